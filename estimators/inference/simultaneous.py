"""Critical values and p-values that hold jointly over several comparisons."""

from functools import cache

import numpy as np

from estimators.arrays import Floats
from estimators.specifications.estimands import Estimand, StandardErrors


def covariance_factor(values: Floats, errors: StandardErrors, wanted: list[Estimand]) -> Floats | None:
    """A matrix whose cross-product is the covariance of the comparisons, if that is known."""
    if not wanted:
        return None
    arms = sorted({k for estimand in wanted for k in (estimand.arm, estimand.base)})
    gradient = np.zeros((len(arms), len(wanted)))
    for column, estimand in enumerate(wanted):
        gradient[arms.index(estimand.arm), column] = 1.0
        gradient[arms.index(estimand.base), column] = -1.0
    covariance = -(errors.pairs[np.ix_(arms, arms)] ** 2) / 2  # which serves for differences
    if wanted[0].kind == "log ratio":
        gradient /= values[arms, None]
        covariance = np.array([[errors.covariance(j, k) for k in arms] for j in arms])
    if np.isnan(covariance).any():
        return None
    variances, directions = np.linalg.eigh(gradient.T @ covariance @ gradient)
    variances = np.where(variances > 1e-12 * variances[-1], variances, 0)
    return (directions * np.sqrt(variances)).T


def largest_statistic(
    factor: Floats, level: float, statistics: Floats, df: float = np.inf
) -> tuple[float, Floats]:
    """The `level` quantile of max |z @ factor| for z normal or t, and its tail beyond each statistic.

    z is a length times a direction. The length is integrated exactly, and the direction
    over fixed points, so the result involves no random numbers.
    """
    from scipy.optimize import brentq
    from scipy.special import chdtrc, fdtrc

    _, sizes, rotation = np.linalg.svd(factor, full_matrices=False)
    factor = (sizes[:, None] * rotation)[sizes > 1e-8 * sizes[0]]
    reach = np.abs(_directions(len(factor)) @ factor).max(axis=1)

    def tail(value: float) -> float:
        squares = (value / reach) ** 2
        k = len(factor)
        tails = chdtrc(k, squares) if np.isinf(df) else fdtrc(k, df, squares / k)
        return float(tails.mean())

    critical = brentq(lambda value: tail(value) - (1 - level), 0, 1e6)
    return critical, np.array([tail(statistic) for statistic in statistics])


@cache
def _directions(dimension: int) -> Floats:
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    points = ndtri(Sobol(dimension, scramble=False).random_base2(15) + 2.0**-16)
    return points / np.linalg.norm(points, axis=1, keepdims=True)
