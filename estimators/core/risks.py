"""What a user's own estimator returns, and how it is read."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from estimators.core.estimands import Errors, arm_risks
from estimators.errors import FitError, listing


@dataclass(frozen=True, eq=False)
class Risks:
    """The return value of an estimator that has standard errors of its own. It is then not bootstrapped.

    Attributes
    ----------
    values : each arm's risk: a Series or a dict keyed by arm, or a sequence in the order of `sample.arms`
    covariance : their J × J covariance matrix, in that order, or a DataFrame keyed by arm
    se : in its place, standard errors by estimand, such as ``{"B vs A": 0.03, "risk A": 0.02}``. An
        estimand that is left out has no interval.
    """

    values: Any
    covariance: Any = None
    se: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if self.covariance is not None and self.se is not None:
            raise ValueError("Risks takes a covariance or se, not both.")


def read(result: Any, arms: Sequence[Hashable]) -> tuple[Floats, Errors | None]:
    if not isinstance(result, Risks):
        return _by_arm(result, arms), None
    if result.covariance is not None:
        return _by_arm(result.values, arms), _from_covariance(result.covariance, arms)
    return _by_arm(result.values, arms), None if result.se is None else _from_ses(result.se, arms)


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


def _from_ses(given: Any, arms: Sequence[Hashable]) -> Errors:
    errors = Errors.unknown(len(arms))
    np.fill_diagonal(errors.pairs, 0.0)
    risks = {estimand.name: estimand.arm for estimand in arm_risks(arms)}
    pairs = {f"{a} vs {b}": (j, k) for j, a in enumerate(arms) for k, b in enumerate(arms) if j != k}
    if not isinstance(given, pd.Series | Mapping):
        raise FitError(f"se must be a dict by estimand, with keys among: {listing([*risks, *pairs])}")
    for name, value in given.items():
        if name not in risks and name not in pairs:
            raise FitError(f"se has the key {name!r}, which is not among: {listing([*risks, *pairs])}")
        if not 0 <= value < np.inf:
            raise FitError(f"the se of {name} is negative or not finite")
        if name in risks:
            errors.risks[risks[name]] = value
        else:
            errors.pairs[pairs[name]] = errors.pairs[pairs[name][::-1]] = value
    return errors
