"""The test of whether several subgroups' estimates share one true value."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, fdtrc

from estimators.arrays import Floats
from estimators.inference.pooling import barnard_rubin


def p_value(
    estimates: Floats, ses: Floats, df: Floats, clusters: Sequence[Floats] = (), between: Floats | None = None
) -> float:
    """Wald's test of K estimates: Cochran's Q, Welch's test for finite `df`, or Hotelling's with `clusters`.

    Parameters
    ----------
    ses, df : (K,) with `between`, the total SEs, and the degrees of freedom of a complete data set
    clusters : if G ≥ K clusters span the subgroups, their (G, K) deviations in each data set
    between : if the subgroups share m imputed data sets, the (m, K) deviations between those. The
        contrasts are then pooled by Rubin's rules, in Li, Raghunathan and Rubin's form.
    """
    contrasts = np.diff(estimates)
    k = len(contrasts)
    variances = ses**2 if between is None else ses**2 - (between**2).sum(axis=0)
    of_clusters = sum(deviations.T @ deviations for deviations in clusters) / max(len(clusters), 1)
    # Whatever the clusters leave of an estimate's variance is taken to be independent of the others'.
    covariance = of_clusters + np.zeros((k + 1, k + 1))
    np.fill_diagonal(covariance, np.maximum(variances, covariance.diagonal()))
    within = np.diff(np.diff(covariance, axis=0), axis=1)
    too_few_clusters = any(len(deviations) <= k for deviations in clusters)
    if too_few_clusters or np.linalg.matrix_rank(within, tol=1e-10 * variances.min()) < k:
        return np.nan
    statistic = contrasts @ np.linalg.solve(within, contrasts) / k
    factor, denominator_df = _hotelling(clusters, within) if clusters else _welch(variances, df)
    statistic *= factor
    if between is not None:
        of_contrasts = np.diff(between, axis=1)
        increase = np.trace(np.linalg.solve(within, of_contrasts.T @ of_contrasts)) / k
        statistic /= 1 + increase
        draws = k * (len(between) - 1) + 1
        denominator_df = float(barnard_rubin(increase / (1 + increase), draws, np.array(denominator_df)))
    if np.isinf(denominator_df):
        return float(chdtrc(k, k * statistic))
    return float(fdtrc(k, denominator_df, statistic))


def _welch(variances: Floats, df: Floats) -> tuple[float, float]:
    """The factor of the F statistic, and its denominator degrees of freedom."""
    groups = len(variances)
    weights = 1 / variances
    correction = ((1 - weights / weights.sum()) ** 2 / df).sum()
    if not correction:
        return 1.0, np.inf
    return 1 / (1 + 2 * (groups - 2) * correction / (groups**2 - 1)), (groups**2 - 1) / (3 * correction)


def _hotelling(clusters: Sequence[Floats], covariance: Floats) -> tuple[float, float]:
    """The same, by Satterthwaite's rule for k contrasts: Wishart's, with the spread of the leverages."""
    k = len(covariance)
    squared_leverages = []
    for deviations in clusters:
        of_contrasts = np.diff(deviations, axis=1)
        leverages = (of_contrasts * np.linalg.solve(covariance, of_contrasts.T).T).sum(axis=1)
        squared_leverages.append((leverages**2).sum())
    with np.errstate(divide="ignore"):
        effective = k * (k + 2) / np.mean(squared_leverages) - 2
    df = float(np.clip(effective, k, min(map(len, clusters)) - 1))
    return (df - k + 1) / df, df - k + 1
