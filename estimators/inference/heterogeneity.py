"""Tests of whether several estimates share one true value."""

import numpy as np
from scipy.special import chdtrc, fdtrc

from estimators.core.arrays import Floats


def independent(estimates: Floats, ses: Floats, df: Floats) -> float:
    """Cochran's Q; with Welch's correction if the SEs have finite degrees of freedom."""
    k, weights = len(estimates), 1 / ses**2
    q = weights @ (estimates - np.average(estimates, weights=weights)) ** 2
    if not (doubt := ((1 - weights / weights.sum()) ** 2 / df).sum()):
        return float(chdtrc(k - 1, q))
    return float(fdtrc(k - 1, (k**2 - 1) / (3 * doubt), q / (k - 1) / (1 + 2 * (k - 2) * doubt / (k**2 - 1))))


def sharing_clusters(estimates: Floats, deviations: Floats) -> float:
    """Hotelling's test, from (G, k) deviations whose cross-products are the covariance. It needs G ≥ k."""
    clusters, gaps, spread = len(deviations), np.diff(estimates), np.diff(deviations, axis=1)
    if clusters < len(estimates) or np.linalg.matrix_rank(spread) < len(gaps):
        return np.nan
    wald, k = gaps @ np.linalg.solve(spread.T @ spread, gaps), len(gaps)
    return float(fdtrc(k, clusters - k, wald * (clusters - k) / (k * (clusters - 1))))
