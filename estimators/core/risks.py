"""What a user's own estimator returns, and how it is read."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from estimators.core.estimands import Errors, arm_risks
from estimators.errors import FitError, listing


@dataclass(frozen=True, eq=False)
class Risks:
    """The return value of an estimator that has errors or limits of its own. It is then not resampled.

    Attributes
    ----------
    values : each arm's risk: a Series or a dict keyed by arm, or a sequence in the order of `sample.arms`
    covariance : their J × J covariance matrix, in that order, or a DataFrame keyed by arm
    se : in its place, standard errors by estimand, such as ``{"B vs A": 0.03, "risk A": 0.02}``. An
        estimand that is left out has no interval.
    df : degrees of freedom, for intervals from t in place of the normal distribution
    limits : the intervals themselves, at `sample.level`, by estimand: ``{"B vs A": (-0.01, 0.08)}``
    """

    values: Any
    covariance: Any = None
    se: Mapping[str, float] | None = None
    df: float | None = None
    limits: Mapping[str, Sequence[float]] | None = None

    def __post_init__(self) -> None:
        if self.covariance is not None and self.se is not None:
            raise ValueError("Risks takes a covariance or se, not both.")


class OwnErrors(NamedTuple):
    """What an estimator says of its own precision. `limits` are (2, J, J): risks on the diagonal."""

    errors: Errors | None = None
    df: float | None = None
    limits: Floats | None = None


def read(result: Any, arms: Sequence[Hashable]) -> tuple[Floats, OwnErrors]:
    if not isinstance(result, Risks):
        return _by_arm(result, arms), OwnErrors()
    if result.df is not None and not (isinstance(result.df, Real) and float(result.df) > 0):
        raise FitError(f"df must be one positive number, not {result.df!r}")
    limits = None if result.limits is None else _from_limits(result.limits, arms)
    if result.covariance is not None:
        errors = _from_covariance(result.covariance, arms)
    else:
        errors = _from_ses({} if result.se is None else result.se, arms)
    given = any(own is not None for own in (result.covariance, result.se, limits))
    return _by_arm(result.values, arms), OwnErrors(errors if given else None, result.df, limits)


def _by_arm(result: Any, arms: Sequence[Hashable]) -> Floats:
    if isinstance(result, pd.Series | Mapping):
        if set(result.keys()) != set(arms):
            raise FitError(f"the estimator returned the arms {list(result.keys())}, not {list(arms)}")
        result = [result[arm] for arm in arms]
    risks = np.asarray(result, dtype=float)
    if risks.shape != (len(arms),):
        raise FitError(f"the estimator returned the shape {risks.shape}, not one risk for each of the arms")
    return risks


def _from_covariance(given: Any, arms: Sequence[Hashable]) -> Errors:
    if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns) == set(arms):
        given = given.loc[list(arms), list(arms)]
    matrix = np.asarray(given, dtype=float)
    if matrix.shape != (len(arms),) * 2:
        raise FitError(f"the covariance has the shape {matrix.shape}, not {(len(arms),) * 2}")
    if not np.isfinite(matrix).all():
        raise FitError("the covariance is not finite")
    rounding = 1e-6 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding or np.linalg.eigvalsh(matrix).min() < -rounding:
        raise FitError("the covariance is not symmetric, or gives some contrast a negative variance")
    return Errors.from_covariance((matrix + matrix.T) / 2)


def _by_estimand(given: Any, what: str, arms: Sequence[Hashable]) -> Iterator[tuple[str, int, int, Any]]:
    places = {estimand.name: (estimand.arm, estimand.arm) for estimand in arm_risks(arms)}
    places |= {f"{a} vs {b}": (j, k) for j, a in enumerate(arms) for k, b in enumerate(arms) if j != k}
    if not isinstance(given, pd.Series | Mapping):
        raise FitError(f"{what} must be a dict by estimand, with keys among: {listing(places)}")
    for name, value in given.items():
        if name not in places:
            raise FitError(f"{what} has the key {name!r}, which is not among: {listing(places)}")
        yield str(name), *places[name], value


def _from_ses(given: Any, arms: Sequence[Hashable]) -> Errors:
    errors = Errors.unknown(len(arms))
    np.fill_diagonal(errors.pairs, 0.0)
    for name, j, k, value in _by_estimand(given, "se", arms):
        if not 0 <= value < np.inf:
            raise FitError(f"the se of {name} is negative or not finite")
        if j == k:
            errors.risks[j] = value
        else:
            errors.pairs[j, k] = errors.pairs[k, j] = value
    return errors


def _from_limits(given: Any, arms: Sequence[Hashable]) -> Floats:
    limits = np.full((2, len(arms), len(arms)), np.nan)
    for name, j, k, value in _by_estimand(given, "limits", arms):
        ends = np.asarray(value, dtype=float)
        if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] > ends[1]:
            raise FitError(f"the limits of {name} must be two finite numbers, the lower one first")
        limits[:, k, j] = -ends[::-1]
        limits[:, j, k] = ends
    return limits
