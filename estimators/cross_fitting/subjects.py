"""A cohort as the learners see it: features and folds that no label and no order of rows can change."""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.data.cohort import Cohort
from estimators.data.design_matrices import DesignMatrix

DECIMALS = 8  # of a standardised feature, whose last digits depend on the order of a sum


class Subjects(NamedTuple):
    """The subjects in an order that their data and the seed decide.

    Attributes
    ----------
    rows : (n,) where each is in the cohort
    features : (n, p) standardised continuous covariates, and indicators of 0 and 1
    arms : (J,) the cohort's arms in the learners' order, the largest first
    arm : (n,) each subject's place in `arms`
    weights : (n,) the sampling weights, if there are any
    duplicates : (n,) an id shared by subjects whose data are identical
    """

    rows: Ints
    features: Floats
    arms: Ints
    arm: Ints
    weights: Floats | None
    fold: Ints
    duplicates: Ints

    def in_cohort_order(self, scores: Floats) -> Floats:
        """From (n, k) to (k, n). Identical subjects get their mean score, since their folds are arbitrary."""
        sizes = np.bincount(self.duplicates)
        ordered = np.empty(scores.shape[::-1])
        for k, column in enumerate(scores.T):
            ordered[k, self.rows] = (np.bincount(self.duplicates, column) / sizes)[self.duplicates]
        return ordered


def arrange(cohort: Cohort, design: DesignMatrix, folds: int, rng: np.random.Generator) -> Subjects:
    status = np.select([cohort.event, cohort.competing], [0, 1], default=2)
    history = _ranks(status, cohort.time)
    # A sum of these random integers identifies a set of subjects, whatever the set's label is.
    history_hashes = rng.integers(2**62, size=cohort.n)[history]
    sizes = np.diff(cohort.bounds)
    arms = np.lexsort((np.add.reduceat(history_hashes, cohort.bounds[:-1]), -sizes))
    arm = arms.argsort()[cohort.arm]
    subject_hashes = rng.integers(2**62, size=cohort.n)[_ranks(arm, history)]
    columns = _features(design, subject_hashes)
    weights = cohort.weights.astype(np.float32).astype(float)  # their scale moves their last digits

    identity = _ranks(arm, history, weights, *columns)
    # Identical rows are separate subjects: a fold that held them all would reveal their arm and outcome.
    unit = cohort.cluster if cohort.clustered else np.arange(cohort.n)
    signature = np.zeros(unit.max() + 1, dtype=np.int64)
    np.add.at(signature, unit, rng.integers(2**62, size=cohort.n)[identity])
    fold = _assign_folds(unit, signature, arm, status, history, folds, rng)[unit]
    duplicates = _ranks(signature[unit], identity)
    # Shuffled, for a learner that splits its rows again.
    rows = np.lexsort((fold, duplicates))[rng.permutation(cohort.n)]
    features = np.ascontiguousarray(columns.T[rows])
    sampling_weights = weights[rows] if cohort.weighted else None
    return Subjects(rows, features, arms, arm[rows], sampling_weights, fold[rows], duplicates[rows])


def categories(design: DesignMatrix) -> list[Bools]:
    """Who is in each level of a category, or on the high side of another column with two values."""
    is_high = design.columns > 0
    members = list(is_high[design.indicator])
    for other_levels in design.first_levels.values():
        if design.indicator[other_levels].all():
            members.append(~is_high[other_levels].any(axis=0))
    return members


def _ranks(*keys: Floats | Ints) -> Ints:
    """Each row's place among the distinct rows, sorted by the first key, then the second, and so on."""
    order = np.lexsort(keys[::-1])
    differs = np.zeros(len(order), dtype=bool)
    for key in keys:
        ordered = key[order]
        differs[1:] |= ordered[1:] != ordered[:-1]
    ranks = np.empty(len(order), dtype=np.int64)
    ranks[order] = differs.cumsum()
    return ranks


def _features(design: DesignMatrix, hashes: Ints) -> Floats:
    """(p, n) the columns that vary. A category has an indicator of every level, so that none is special."""
    columns = list(design.columns[~design.indicator].round(DECIMALS) + 0.0)  # adding 0 turns −0 into 0
    for indicator in categories(design):
        rarer = min(indicator, ~indicator, key=lambda side: (side.sum(), hashes[side].sum()))
        if rarer.any():
            columns.append(rarer.astype(float))
    distinct = {column.tobytes(): column for column in columns}
    ordered = sorted(distinct.values(), key=lambda column: _ranks(column) @ hashes)
    return np.array(ordered).reshape(len(ordered), len(hashes))


def _assign_folds(
    unit: Ints, signature: Ints, arm: Ints, status: Ints, history: Ints, folds: int, rng: np.random.Generator
) -> Ints:
    """Each unit's fold, by block randomisation of the units sorted by arm, status and time.

    So the folds are stratified by the status at every horizon, and do not depend on the horizon.
    """
    units = len(signature)
    by_arm = np.zeros((units, arm.max() + 1), dtype=np.int64)
    np.add.at(by_arm, (unit, arm), 1)
    first_status = np.full(units, status.max())
    np.minimum.at(first_status, unit, status)
    stratum = _ranks(by_arm.argmax(axis=1), first_status)
    order = np.lexsort((signature, np.bincount(unit, history), by_arm.sum(axis=1), stratum))
    stratum = stratum[order]
    block = (np.arange(units) - stratum.searchsorted(stratum)) // folds
    order = order[np.lexsort((rng.random(units), block, stratum))]
    fold = np.empty(units, dtype=np.int64)
    fold[order] = np.arange(units) % folds
    return fold
