"""Chained equations: each incomplete column is imputed in turn from the others, within each arm."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np
import pandas as pd

from estimators.arrays import Bools, Floats, Ints
from estimators.data.cohort import Cohort
from estimators.errors import DataError, listing
from estimators.imputation.matching import CANDIDATES, match
from estimators.imputation.predictors import Donors, Predictors
from estimators.inputs.request import Request
from estimators.messages import Cause, Record

ROUNDS = 5
OBSERVED_PER_PREDICTOR = 3  # an arm with fewer borrows the other arms
MOST_HORIZONS = 5  # at which the outcome is a predictor
SHARES_OF_EVENTS = (1 / 27, 1 / 9, 1 / 3)  # with curves, it is also one when these shares have occurred


class Chain:
    """`missing` marks each incomplete column's missing values, for which `cohort` has a placeholder."""

    def __init__(
        self, cohort: Cohort, missing: Mapping[str, Bools], request: Request, record: Record
    ) -> None:
        self.cohort = cohort
        self.missing = missing
        self.by = request.by
        self.predictors = Predictors(
            cohort, missing, request.formulas.values(), _outcome_times(cohort, request)
        )
        self.targets = {}
        start = self._start(np.random.default_rng(0))
        is_learned = request.options.get("learners") is not None
        for name in missing:
            self._check(name, record)
            is_categorical = request.is_categorical(name) or name == self.by
            self.targets[name] = self.predictors.targets(name, is_categorical, always_square=is_learned)
            if is_learned or name == self.by:  # the analysis then has interactions that no formula names
                self.predictors.find_interactions(name, self.targets[name], start)
            self._note_borrowing(name, self.predictors.of(name, start), record)

    def _check(self, name: str, record: Record) -> None:
        absent = self.missing[name]
        observed = self.cohort.data[name][~absent]
        if len(observed) <= CANDIDATES:
            raise DataError(
                f"Column {name!r} has only {len(observed)} observed values, too few to impute from. "
                "Leave it out of the models."
            )
        for j, arm in enumerate(self.cohort.arms):
            if absent[self.cohort.rows(j)].all():
                raise DataError(
                    f"Column {name!r} is missing in all of arm {arm}, so it cannot be imputed there. "
                    "Leave it out of the models, or leave out that arm."
                )
        arms = [arm for j, arm in enumerate(self.cohort.arms) if absent[self.cohort.rows(j)].mean() > 0.5]
        if absent.mean() > 0.5 or arms:
            where = (
                f"{absent.mean():.0%} of the rows" if absent.mean() > 0.5 else f"most of arm {listing(arms)}"
            )
            text = f"Column {name!r} is missing in {where}, so the result depends heavily on the imputation."
            record.warn(Cause.MOSTLY_MISSING, text)

    def _note_borrowing(self, name: str, predictors: Floats, record: Record) -> None:
        borrowing = []
        for j, arm in enumerate(self.cohort.arms):
            absent = self.missing[name][self.cohort.rows(j)]
            if absent.any() and not _suffice(~absent, predictors):
                borrowing.append(arm)
        if borrowing:
            record.notes.append(
                f"Arm {listing(borrowing)} has too few observed values of {name}, so its imputation borrows "
                "the other arms."
            )

    def _start(self, rng: np.random.Generator) -> dict[str, Ints]:
        donors = {}
        for name, absent in self.missing.items():
            donors[name] = np.arange(self.cohort.n)
            donors[name][absent] = rng.choice(np.flatnonzero(~absent), absent.sum())
        return donors

    def draw(self, rng: np.random.Generator) -> Donors:
        """One imputation. A single incomplete column needs no second round.

        The first round predicts each column only from those that are complete or already imputed. Columns
        that are missing together would otherwise predict one another, and keep their random start.
        """
        donors = self._start(rng)
        order = sorted(self.missing, key=lambda name: self.missing[name].sum())
        not_yet_imputed = set(order)
        for _ in range(ROUNDS if len(order) > 1 else 1):
            for name in order:
                not_yet_imputed.discard(name)
                predictors = self.predictors.of(name, donors, not_yet_imputed)
                subgroup = np.zeros(self.cohort.n, dtype=int)
                if self.by in self.missing.keys() - {name, *not_yet_imputed}:
                    subgroup = pd.factorize(self.cohort.data[self.by])[0][donors[self.by]]
                for recipients, pool in self._strata(self.missing[name], subgroup, predictors):
                    chosen = match(predictors[pool], self.targets[name][pool], predictors[recipients], rng)
                    donors[name][recipients] = pool[chosen]
        return donors

    def _strata(self, absent: Bools, subgroup: Ints, predictors: Floats) -> Iterator[tuple[Bools, Ints]]:
        """The missing rows of each arm in each subgroup, and the observed rows from which to impute them.

        Those are the stratum's own if they suffice; or else its subgroup's, its arm's, or everyone's.
        """
        for arm, level in product(np.unique(self.cohort.arm[absent]), np.unique(subgroup[absent])):
            in_arm = self.cohort.arm == arm
            in_subgroup = subgroup == level
            pools = (rows & ~absent for rows in (in_arm & in_subgroup, in_subgroup, in_arm))
            pool = next((rows for rows in pools if _suffice(rows, predictors)), ~absent)
            yield absent & in_arm & in_subgroup, np.flatnonzero(pool)


def _suffice(observed: Bools, predictors: Floats) -> bool:
    return bool(observed.sum() >= OBSERVED_PER_PREDICTOR * predictors.shape[1])


def _outcome_times(cohort: Cohort, request: Request) -> Floats:
    """The times by which the outcome is a predictor. A covariate's effect may differ between them.

    Of many horizons, a few are taken, which are spread evenly from the first to the last.
    """
    last = max(request.horizons)
    times = list(np.quantile(request.horizons, np.linspace(0, 1, MOST_HORIZONS), method="nearest"))
    event_times = cohort.time[cohort.event & (cohort.time <= last)]
    if request.curves and len(event_times):
        times.extend(np.quantile(event_times, SHARES_OF_EVENTS, method="nearest"))
    if cohort.time.max() > last:  # later follow-up may tell why a value is missing
        times.append(np.inf)
    return np.unique(times)
