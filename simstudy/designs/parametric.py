"""The built-in design: independent covariates, a multinomial logit, and two regression models for times."""

from math import prod
from typing import Any

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats, Ints
from estimators.errors import unknown
from simstudy.designs.base import Design, register_design
from simstudy.designs.covariates import Covariate, Normal
from simstudy.designs.times import PerArm, TimeLaw, of_arm
from simstudy.errors import StudyError

NORMAL_NODES, OTHER_NODES, MAX_NODES = 1001, 48, 5_000_000


@register_design("parametric")
class Parametric(Design):
    """Coefficients are keyed by covariate, or by "intercept". One that is left out is 0."""

    baseline: dict[str, Covariate]
    treatment: dict[str, PerArm]
    event: TimeLaw
    censoring: TimeLaw

    def __post_init__(self) -> None:
        if "intercept" in self.baseline:
            raise StudyError("a covariate cannot be called 'intercept'")
        groups: dict[str, Any] = {"treatment": self.treatment}
        for name, law in (("event", self.event), ("censoring", self.censoring)):
            groups |= {name: vars(law), f"{name}.coefficients": coefficients(law)}
        for group, values in groups.items():
            for key, value in values.items():
                if group not in ("event", "censoring") and key not in ("intercept", *self.baseline):
                    raise StudyError(unknown(f"covariate in {group}", key, ("intercept", *self.baseline)))
                if isinstance(value, tuple) and len(value) != len(self.arms):
                    raise StudyError(f"{group}.{key} has {len(value)} values for {len(self.arms)} arms")

    def covariates(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        # In sorted order, here and in `predictor`, so that the order of a config's keys changes nothing.
        columns = {name: self.baseline[name].draw(n, rng) for name in sorted(self.baseline)}
        return pd.DataFrame(columns, index=pd.RangeIndex(n))

    def propensities(self, x: pd.DataFrame) -> Floats:
        eta = np.array([predictor(self.treatment, x, arm) for arm in range(len(self.arms))])
        odds = np.exp(eta - eta.max(axis=0))
        return (odds / odds.sum(axis=0)).T

    def event_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
        return _draw_times(self.event, x, arm, rng)

    def censoring_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
        return _draw_times(self.censoring, x, arm, rng)

    def true_risks(self) -> list[float] | None:
        """By quadrature over the event's linear predictor, unless that needs too many nodes."""
        risks = []
        for arm in range(len(self.arms)):
            slopes = {name: of_arm(value, arm) for name, value in coefficients(self.event).items()}
            mean, variance, rules = slopes.pop("intercept", 0.0), 0.0, []
            for name, slope in sorted(slopes.items()):
                law = self.baseline[name]
                if isinstance(law, Normal):  # their sum is one normal variable
                    mean, variance = mean + slope * law.mean, variance + (slope * law.sd) ** 2
                elif slope:
                    nodes, weights = law.quadrature(OTHER_NODES)
                    rules.append((slope * nodes, weights))
            if NORMAL_NODES * prod(len(nodes) for nodes, _ in rules) > MAX_NODES:
                return None
            eta, mass = Normal(mean=mean, sd=variance**0.5).quadrature(NORMAL_NODES)
            for nodes, weights in rules:
                eta, mass = np.add.outer(eta, nodes).ravel(), np.outer(mass, weights).ravel()
            risks.append(float(1 - np.sum(mass * self.event.survival(self.horizon, eta, arm))))
        return risks


def coefficients(law: TimeLaw) -> dict[str, PerArm]:
    return getattr(law, "coefficients", {})


def predictor(slopes: dict[str, PerArm], x: pd.DataFrame, arm: Ints | int) -> Floats:
    eta = np.zeros(len(x))
    for name in sorted(slopes):
        eta += of_arm(slopes[name], arm) * (1.0 if name == "intercept" else x[name].to_numpy())
    return eta


def _draw_times(law: TimeLaw, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
    u = rng.uniform(np.finfo(float).tiny, 1.0, len(x))
    return law.inverse(u, predictor(coefficients(law), x, arm), arm)
