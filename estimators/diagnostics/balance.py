"""How alike the arms are in the models' terms, before and after weighting."""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Floats
from estimators.data.cohort import Cohort
from estimators.inputs.preparation import usable
from estimators.inputs.request import Request
from estimators.specifications.models import MODELS

BALANCED = 0.1


class Balance(NamedTuple):
    """Each term's largest standardised difference between two arms.

    `before` is without any weights, and `sampling_weighted` with the sampling weights alone. `z` is that of
    the difference `after` all weighting.
    """

    terms: list[str]
    before: Floats
    sampling_weighted: Floats
    after: Floats
    z: Floats


def moments(cohort: Cohort, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """(J, k) means and SDs of (k, n) values. With equal weights the SD is the usual one, on n − 1."""
    means = np.empty((len(cohort.arms), len(values)))
    sds = np.empty_like(means)
    for j in range(len(cohort.arms)):
        rows = cohort.rows(j)
        shares = weights[rows] / weights[rows].sum()
        means[j] = values[:, rows] @ shares
        squares = (values[:, rows] - means[j, :, None]) ** 2
        correction = max(1 - shares @ shares, 1e-12)
        sds[j] = np.sqrt(squares @ shares / correction)
    return means, sds


def standardised_difference(means: Floats, sds: Floats) -> Floats:
    """The largest gap between two arms' (J, k) means, over the root of the arms' mean variance."""
    scale = np.sqrt((sds**2).mean(axis=0))
    return np.ptp(means, axis=0) / np.where(scale > 0, scale, np.nan)


def balance(cohort: Cohort, request: Request, weights: Floats) -> Balance:
    """`before` and `after` are in unweighted SDs. The z is 0 for a term that is balanced."""
    terms = _terms(cohort, request)
    values = np.array(list(terms.values())).reshape(len(terms), cohort.n)
    means, sds = moments(cohort, values, np.ones(cohort.n))
    weighted_means, _ = moments(cohort, values, weights)
    before = standardised_difference(means, sds)
    after = standardised_difference(weighted_means, sds)
    sampling_weighted = before
    if cohort.weighted:
        sampling_weighted = standardised_difference(*moments(cohort, values, cohort.weights))
    z = np.zeros(len(terms))
    for k in np.flatnonzero(after > BALANCED):
        z[k] = _z_of_gap(cohort, values[k], weighted_means[:, k], weights)
    return Balance(list(terms), before, sampling_weighted, after, z)


def _terms(cohort: Cohort, request: Request) -> dict[str, Floats]:
    """The columns of all three models. A factor's first level, which has none, comes before its others."""
    terms: dict[str, Floats] = {}
    for model in MODELS:
        design = cohort.design(usable(cohort, getattr(request, model)))
        for j in range(1, len(design.names)):
            for first_level, others in design.first_levels.items():
                if others[0] == j:  # up to a constant, its indicator is minus the sum of the others'
                    terms.setdefault(first_level, -design.scale[others] @ design.columns[others])
            terms.setdefault(design.names[j], design.columns[j])
    return terms


def _z_of_gap(cohort: Cohort, values: Floats, means: Floats, weights: Floats) -> float:
    """The gap between the highest and the lowest of the arms' weighted means, over its SE."""
    arm_totals = np.add.reduceat(weights, cohort.bounds[:-1])
    shares = weights / arm_totals[cohort.arm]
    signs = np.zeros(len(cohort.arms))
    signs[means.argmax()] = 1
    signs[means.argmin()] = -1
    influence = signs[cohort.arm] * shares * (values - means.mean())
    by_unit = cohort.by_unit(influence[:, None])
    return np.ptp(means) / np.linalg.norm(by_unit - by_unit.mean())
