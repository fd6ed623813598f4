"""Chained equations: each incomplete column is imputed in turn from the others, within each arm."""

from collections.abc import Iterator, Mapping
from itertools import pairwise, product
from typing import NamedTuple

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
FEWEST_TOGETHER = 0.01  # the least share of the rows in which columns count as missing together
OBSERVED_PER_PREDICTOR = 3  # an arm with fewer is imputed together with the others
MOST_HORIZONS = 5  # at which the outcome is a predictor
SHARES_OF_EVENTS = (1 / 27, 1 / 9, 1 / 3)  # with curves, it is also one when these shares have occurred


class Step(NamedTuple):
    """Impute these rows of one column, without the predictors that read an `ignored` column."""

    name: str
    rows: Bools
    ignored: list[str]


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
                f"Arm {listing(borrowing)} has too few observed values of {name}, so it is imputed together "
                "with the other arms."
            )

    def _start(self, rng: np.random.Generator) -> dict[str, Ints]:
        donors = {}
        for name, absent in self.missing.items():
            donors[name] = np.arange(self.cohort.n)
            donors[name][absent] = rng.choice(np.flatnonzero(~absent), absent.sum())
        return donors

    def draw(self, rng: np.random.Generator) -> Donors:
        """One imputation."""
        donors = self._start(rng)
        for name, rows, ignored in _steps(self.missing):
            predictors = self.predictors.of(name, donors, ignored)
            subgroup = np.zeros(self.cohort.n, dtype=int)
            if self.by in self.missing.keys() - {name, *ignored}:
                subgroup = pd.factorize(self.cohort.data[self.by])[0][donors[self.by]]
            for recipients, pool in self._strata(rows, ~self.missing[name], subgroup, predictors):
                chosen = match(predictors[pool], self.targets[name][pool], predictors[recipients], rng)
                donors[name][recipients] = pool[chosen]
        return donors

    def _strata(
        self, absent: Bools, observed: Bools, subgroup: Ints, predictors: Floats
    ) -> Iterator[tuple[Bools, Ints]]:
        """The `absent` rows of each arm in each subgroup, and the observed rows from which to impute them.

        Those are the stratum's own if they suffice; or else its subgroup's, its arm's, or everyone's.
        """
        for arm, level in product(np.unique(self.cohort.arm[absent]), np.unique(subgroup[absent])):
            in_arm = self.cohort.arm == arm
            in_subgroup = subgroup == level
            pools = (rows & observed for rows in (in_arm & in_subgroup, in_subgroup, in_arm))
            pool = next((rows for rows in pools if _suffice(rows, predictors)), observed)
            yield absent & in_arm & in_subgroup, np.flatnonzero(pool)


def _steps(missing: Mapping[str, Bools]) -> list[Step]:
    """The steps of every round. Each round starts with the most complete column."""
    order = sorted(missing, key=lambda name: missing[name].sum())
    first_round = [Step(name, missing[name], order[k + 1 :]) for k, name in enumerate(order)]
    is_monotone = all(missing[second][missing[first]].all() for first, second in pairwise(order))
    if is_monotone:  # further rounds would only repeat the first
        return first_round
    return first_round + (ROUNDS - 1) * _further_round({name: missing[name] for name in order})


def _further_round(to_impute: dict[str, Bools]) -> list[Step]:
    """Columns that are missing together are imputed one after the other, each without the later ones.

    If they were predicted from one another's earlier imputations, they would lose some of their relation to
    the outcome in every round.
    """
    steps = []
    for name in to_impute:
        while to_impute[name].any():
            together, rows = _missing_together(name, to_impute)
            for k, column in enumerate(together):
                steps.append(Step(column, rows, together[k + 1 :]))
                to_impute[column] = to_impute[column] & ~rows
    return steps


def _missing_together(name: str, missing: Mapping[str, Bools]) -> tuple[list[str], Bools]:
    """This column and those that are mostly missing with it, and the rows that lack them all."""
    rows = missing[name]
    together = {name}
    for other in sorted(missing, key=lambda other: -missing[other][missing[name]].sum()):
        lack_both = rows & missing[other]
        if lack_both.mean() > max(rows.mean() / 2, FEWEST_TOGETHER):
            together.add(other)
            rows = lack_both
    return [column for column in missing if column in together], rows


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
