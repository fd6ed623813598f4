"""Predictive mean matching: a missing value is taken from an observed row with a similar prediction."""

import numpy as np
from scipy.spatial import cKDTree

from estimators.arrays import Floats, Ints

CANDIDATES = 5
RIDGE = 1e-5  # of each diagonal element
JITTER = 1e-7  # the targets are standardised, so this only breaks ties


def match(observed: Floats, targets: Floats, missing: Floats, rng: np.random.Generator) -> Ints:
    """For each row of the `missing` predictors, a row of the `observed` ones, which have these `targets`.

    The regression and the donors both come from one bootstrap resample of the observed rows, so that their
    uncertainty shows in the differences between imputations. Donors and recipients must be predicted from
    the same fit. Otherwise, where hundreds of rows have the same predictors, the recipients' prediction
    would miss the donors', and five other rows would give all their values.
    """
    resample = rng.integers(len(observed), size=len(observed))
    donors = observed[resample]
    coefficients = least_squares(donors, targets[resample])
    of_donors = rng.normal(donors @ coefficients, JITTER)
    of_missing = rng.normal(missing @ coefficients, JITTER)
    _, nearest = cKDTree(of_donors, balanced_tree=False).query(of_missing, CANDIDATES)
    chosen = nearest[np.arange(len(missing)), rng.integers(CANDIDATES, size=len(missing))]
    return resample[chosen]


def least_squares(predictors: Floats, targets: Floats) -> Floats:
    """The coefficients, with a slight ridge, since predictors may be collinear."""
    squares = predictors.T @ predictors
    diagonal = np.diag_indices_from(squares)
    squares[diagonal] += RIDGE * squares[diagonal] + 1e-10  # a column may be all 0
    return np.linalg.solve(squares, predictors.T @ targets).astype(float)
