"""Predictive mean matching: a missing value is taken from an observed row with a similar prediction."""

import numpy as np
from scipy.spatial import cKDTree

from estimators.arrays import Floats, Ints

CANDIDATES = 5
RIDGE = 1e-5  # of each diagonal element


def match(observed: Floats, targets: Floats, missing: Floats, rng: np.random.Generator) -> Ints:
    """For each row of the `missing` predictors, a row of the `observed` ones, which have these `targets`.

    The missing rows are predicted from a fit with random weights, so that the doubt about the fit shows in
    the differences between the tables.
    """
    weights = rng.exponential(size=len(observed))
    of_observed = observed @ _least_squares(observed, observed, targets)
    of_missing = missing @ _least_squares(observed * weights[:, None], observed, targets)
    count = min(CANDIDATES, len(observed))
    _, nearest = cKDTree(of_observed, balanced_tree=False).query(of_missing, np.arange(1, count + 1))
    chosen = nearest[np.arange(len(missing)), rng.integers(count, size=len(missing))]
    return _any_equal(chosen, of_observed, weights, rng)


def _least_squares(weighted: Floats, predictors: Floats, targets: Floats) -> Floats:
    squares = weighted.T @ predictors
    diagonal = np.diag_indices_from(squares)
    squares[diagonal] += RIDGE * squares[diagonal] + 1e-10  # a column may be all 0
    return np.linalg.solve(squares, weighted.T @ targets).astype(float)


def _any_equal(chosen: Ints, predictions: Floats, weights: Floats, rng: np.random.Generator) -> Ints:
    """Draw again, by weight, among all rows with the chosen one's prediction.

    With only categories as predictors, hundreds can be equal, and the same five would give every value.
    """
    # One number for each row, which is equal only for equal rows, since the multipliers are irrational.
    multipliers = np.sqrt(np.pi + np.arange(predictions.shape[1]))
    key = (predictions @ multipliers).round(10)
    order = key.argsort(kind="stable")
    ordered = key[order]
    first = ordered.searchsorted(key[chosen], "left")
    end = ordered.searchsorted(key[chosen], "right")
    cumulative = np.append(0.0, weights[order].cumsum())
    drawn = cumulative[first] + rng.random(len(chosen)) * (cumulative[end] - cumulative[first])
    place = cumulative.searchsorted(drawn, "right") - 1
    return order[np.clip(place, first, end - 1)]
