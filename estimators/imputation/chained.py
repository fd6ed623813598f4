"""Chained equations: each incomplete column is imputed in turn from the others, within each arm."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.data.cohort import Cohort
from estimators.errors import DataError, listing
from estimators.imputation.matching import CANDIDATES, match
from estimators.imputation.predictors import Donors, Predictors
from estimators.inputs.request import Request
from estimators.messages import Cause, Record

ROUNDS = 5
OBSERVED_PER_PREDICTOR = 3  # an arm with fewer borrows the other arms


class _Step(NamedTuple):
    """Impute the `missing` rows of one column from the `observed` ones, which may be of several arms."""

    missing: Ints
    observed: Ints
    borrows: bool


class Chain:
    """`cohort` has a placeholder wherever `gaps` says that a value is missing."""

    def __init__(self, cohort: Cohort, gaps: Mapping[str, Bools], request: Request, record: Record) -> None:
        self.cohort = cohort
        self.gaps = gaps
        for name in gaps:
            self._check(name, record)
        until = [max(request.horizons)]
        if cohort.time.max() > until[0]:  # later follow-up may tell why a value is missing
            until.append(np.inf)
        self.predictors = Predictors(cohort, gaps, request.formulas.values(), until)
        is_learned = request.options.get("learners") is not None  # a learner may bend any column
        self.targets = {
            name: self.predictors.targets(name, request.is_categorical(name), is_learned) for name in gaps
        }
        start = self._start(np.random.default_rng(0))
        self.steps = {name: self._steps(name, self.predictors.of(name, start), record) for name in gaps}

    def _check(self, name: str, record: Record) -> None:
        gap = self.gaps[name]
        observed = self.cohort.data[name][~gap]
        if len(observed) <= CANDIDATES:
            raise DataError(
                f"Column {name!r} has only {len(observed)} observed values, too few to impute from. "
                "Leave it out of the models."
            )
        for j, arm in enumerate(self.cohort.arms):
            if gap[self.cohort.rows(j)].all():
                raise DataError(
                    f"Column {name!r} is missing in all of arm {arm}, so nothing tells how that arm differs "
                    "in it. Leave it out of the models, or leave out that arm."
                )
        arms = [arm for j, arm in enumerate(self.cohort.arms) if gap[self.cohort.rows(j)].mean() > 0.5]
        if gap.mean() > 0.5 or arms:
            where = f"{gap.mean():.0%} of the rows" if gap.mean() > 0.5 else f"most of arm {listing(arms)}"
            text = f"Column {name!r} is missing in {where}, so the result leans on the imputation."
            record.warn(Cause.MOSTLY_MISSING, text)

    def _steps(self, name: str, predictors: Floats, record: Record) -> list[_Step]:
        """One for each arm that has gaps."""
        cohort = self.cohort
        gap = self.gaps[name]
        needed = OBSERVED_PER_PREDICTOR * predictors.shape[1]
        steps = []
        borrowing = []
        for j, arm in enumerate(cohort.arms):
            missing = np.flatnonzero(gap & (cohort.arm == j))
            observed = np.flatnonzero(~gap & (cohort.arm == j))
            borrows = len(observed) < needed
            if len(missing):
                steps.append(_Step(missing, np.flatnonzero(~gap) if borrows else observed, borrows))
            if len(missing) and borrows:
                borrowing.append(arm)
        if borrowing:
            record.notes.append(
                f"Arm {listing(borrowing)} has too few observed values of {name}, so its imputation borrows "
                "the other arms."
            )
        return steps

    def _start(self, rng: np.random.Generator) -> dict[str, Ints]:
        donors = {}
        for name, gap in self.gaps.items():
            donors[name] = np.arange(self.cohort.n)
            donors[name][gap] = rng.choice(np.flatnonzero(~gap), gap.sum())
        return donors

    def draw(self, rng: np.random.Generator) -> Donors:
        """One imputation. A single incomplete column needs no second round.

        The first round predicts each column only from those that are complete or already imputed. Columns
        that are missing together would otherwise predict one another, and keep their random start.
        """
        donors = self._start(rng)
        order = sorted(self.gaps, key=lambda name: self.gaps[name].sum())
        not_yet_imputed = set(order)
        for _ in range(ROUNDS if len(order) > 1 else 1):
            for name in order:
                not_yet_imputed.discard(name)
                predictors = self.predictors.of(name, donors, not_yet_imputed)
                for step in self.steps[name]:
                    columns = self._with_arms(predictors) if step.borrows else predictors
                    targets = self.targets[name][step.observed]
                    chosen = match(columns[step.observed], targets, columns[step.missing], rng)
                    donors[name][step.missing] = step.observed[chosen]
        return donors

    def _with_arms(self, predictors: Floats) -> Floats:
        later_arms = np.arange(1, len(self.cohort.arms))
        return np.hstack([predictors, self.cohort.arm[:, None] == later_arms])
