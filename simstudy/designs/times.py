"""The distributions of event and censoring times, given a linear predictor η and the arm.

Each has its survival function, for quadrature, and that function's inverse, for drawing.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy.special import ndtr, ndtri

from estimators.arrays import Floats, Ints
from simstudy.errors import StudyError

PerArm = float | tuple[float, ...]
"""One value for all arms, or one for each."""
Arm = Ints | int


def of_arm(value: PerArm, arm: Arm) -> Any:
    return np.asarray(value)[arm] if isinstance(value, tuple | list) else value


class Regression:
    """A time with `coefficients`. All of its other parameters are positive."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name not in ("distribution", "coefficients") and not np.min(value, initial=1) > 0:
                raise StudyError(f"{name} must be positive")


@dataclass(frozen=True, kw_only=True)
class Logistic(Regression):
    """η + scale × a standard logistic variate, and 0 if that is negative."""

    distribution: Literal["logistic"] = "logistic"
    scale: PerArm
    coefficients: dict[str, PerArm] = field(default_factory=dict)

    def survival(self, t: Any, eta: Floats, arm: int) -> Floats:
        return (1 - np.tanh((t - eta) / of_arm(self.scale, arm) / 2)) / 2

    def inverse(self, u: Floats, eta: Floats, arm: Arm) -> Floats:
        return np.maximum(eta + of_arm(self.scale, arm) * (np.log1p(-u) - np.log(u)), 0.0)


@dataclass(frozen=True, kw_only=True)
class Weibull(Regression):
    """A Cox model whose cumulative hazard is rate × exp(η) × t^shape. Shape 1 is the exponential."""

    distribution: Literal["weibull"] = "weibull"
    rate: PerArm
    shape: PerArm
    coefficients: dict[str, PerArm] = field(default_factory=dict)

    def survival(self, t: Any, eta: Floats, arm: int) -> Floats:
        return np.exp(-of_arm(self.rate, arm) * np.exp(eta) * np.power(t, of_arm(self.shape, arm)))

    def inverse(self, u: Floats, eta: Floats, arm: Arm) -> Floats:
        return np.exp((np.log(-np.log(u) / of_arm(self.rate, arm)) - eta) / of_arm(self.shape, arm))


@dataclass(frozen=True, kw_only=True)
class LogNormal(Regression):
    """exp(η + scale × a standard normal variate)."""

    distribution: Literal["lognormal"] = "lognormal"
    scale: PerArm
    coefficients: dict[str, PerArm] = field(default_factory=dict)

    def survival(self, t: Any, eta: Floats, arm: int) -> Floats:
        return ndtr((eta - np.log(t)) / of_arm(self.scale, arm))

    def inverse(self, u: Floats, eta: Floats, arm: Arm) -> Floats:
        return np.exp(eta - of_arm(self.scale, arm) * ndtri(u))


@dataclass(frozen=True, kw_only=True)
class TwoPhase(Regression):
    """Crossing hazards: rate × exp(η) up to `change_time`, and late_ratio × rate × exp(−η) after it."""

    distribution: Literal["two_phase"] = "two_phase"
    rate: PerArm
    late_ratio: PerArm
    change_time: PerArm
    coefficients: dict[str, PerArm] = field(default_factory=dict)

    def _phases(self, eta: Floats, arm: Arm) -> tuple[Floats, Floats, Any]:
        """The early hazard, the late hazard, and the time of the change."""
        rate = of_arm(self.rate, arm)
        ratio = of_arm(self.late_ratio, arm)
        return rate * np.exp(eta), ratio * rate * np.exp(-eta), of_arm(self.change_time, arm)

    def survival(self, t: Any, eta: Floats, arm: int) -> Floats:
        early, late, change = self._phases(eta, arm)
        return np.exp(-early * np.minimum(t, change) - late * np.maximum(t - change, 0.0))

    def inverse(self, u: Floats, eta: Floats, arm: Arm) -> Floats:
        early, late, change = self._phases(eta, arm)
        hazard = -np.log(u)  # cumulative
        return np.where(hazard < early * change, hazard / early, change + (hazard - early * change) / late)


@dataclass(frozen=True, kw_only=True)
class UniformTime:
    """Uniform between `low` and `high`, whatever the covariates."""

    distribution: Literal["uniform"] = "uniform"
    low: PerArm
    high: PerArm

    def __post_init__(self) -> None:
        low = np.asarray(self.low)
        high = np.asarray(self.high)
        if low.ndim and high.ndim and low.size != high.size:
            raise StudyError("low and high must have the same length")
        if not ((low >= 0) & (low < high)).all():
            raise StudyError("low must be at least 0, and less than high")

    def survival(self, t: Any, eta: Floats, arm: int) -> Floats:
        low = of_arm(self.low, arm)
        high = of_arm(self.high, arm)
        return np.clip((high - t) / (high - low), 0, 1) * np.ones_like(eta)

    def inverse(self, u: Floats, eta: Floats, arm: Arm) -> Floats:
        return of_arm(self.high, arm) * (1 - u) + of_arm(self.low, arm) * u


@dataclass(frozen=True, kw_only=True)
class Never:
    """No such time."""

    distribution: Literal["never"] = "never"

    def survival(self, t: Any, eta: Floats, arm: int) -> Floats:
        return np.ones_like(t + eta)

    def inverse(self, u: Floats, eta: Floats, arm: Arm) -> Floats:
        return np.full(len(u), np.inf)


TimeLaw = Logistic | Weibull | LogNormal | TwoPhase | UniformTime | Never


def coefficients(law: TimeLaw) -> dict[str, PerArm]:
    return getattr(law, "coefficients", {})


def kinks(law: TimeLaw, arm: int) -> list[float]:
    """The times at which the survival function is not smooth."""
    if isinstance(law, TwoPhase):
        return [float(of_arm(law.change_time, arm))]
    if isinstance(law, UniformTime):
        return [float(of_arm(law.low, arm)), float(of_arm(law.high, arm))]
    return []
