"""Tests of whether several estimates share one true value."""

import numpy as np
from scipy.special import chdtrc, fdtrc

from estimators.arrays import Floats


def independent(estimates: Floats, ses: Floats, df: Floats) -> float:
    """Cochran's Q; with Welch's correction if the SEs have finite degrees of freedom."""
    k = len(estimates)
    weights = 1 / ses**2
    q = weights @ (estimates - np.average(estimates, weights=weights)) ** 2
    doubt = ((1 - weights / weights.sum()) ** 2 / df).sum()
    if not doubt:
        return float(chdtrc(k - 1, q))
    statistic = q / (k - 1) / (1 + 2 * (k - 2) * doubt / (k**2 - 1))
    return float(fdtrc(k - 1, (k**2 - 1) / (3 * doubt), statistic))


def sharing_clusters(estimates: Floats, ses: Floats, deviations: Floats) -> float:
    """Hotelling's test, from the G clusters' (G, k) deviations. It needs G ≥ k.

    Whatever the deviations leave of an estimate's variance is taken to be independent of the others'.
    """
    remainder = np.maximum(ses**2 - (deviations**2).sum(axis=0), 0)
    remainder[remainder < 1e-10 * ses**2] = 0
    gaps = np.diff(estimates)
    of_clusters = np.diff(deviations, axis=1)
    of_remainder = np.diff(np.diag(np.sqrt(remainder)), axis=1)
    spread = np.vstack([of_clusters, of_remainder])
    k = len(gaps)
    if len(deviations) <= k or np.linalg.matrix_rank(spread) < k:
        return np.nan
    covariance = spread.T @ spread
    wald = gaps @ np.linalg.solve(covariance, gaps)
    df = _degrees_of_freedom(of_clusters, covariance)
    return float(fdtrc(k, df - k + 1, wald * (df - k + 1) / (k * df)))


def _degrees_of_freedom(deviations: Floats, covariance: Floats) -> float:
    """Satterthwaite's rule for k contrasts at once: Wishart's, with the spread of the leverages."""
    clusters, k = deviations.shape
    leverages = (deviations * np.linalg.solve(covariance, deviations.T).T).sum(axis=1)
    with np.errstate(divide="ignore"):
        effective = k * (k + 2) / (leverages**2).sum() - 2
    return float(np.clip(effective, k, clusters - 1))
