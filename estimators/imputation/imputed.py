"""Completed tables that are made here, for `missing="impute"`."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from estimators.arrays import Bools, Ints
from estimators.data.cohort import Cohort
from estimators.errors import DataError
from estimators.imputation.chained import Chain
from estimators.imputation.comparison import compare
from estimators.imputation.predictors import completed
from estimators.inputs import preparation
from estimators.inputs.cohorts import Cohorts, Single, in_subgroup
from estimators.inputs.request import Request
from estimators.messages import Record
from estimators.user_estimators.seeding import name_seed


class Imputed(Cohorts):
    """`incomplete` has a placeholder wherever `gaps` says that a value is missing."""

    def __init__(
        self, incomplete: Cohort, gaps: Mapping[str, Bools], request: Request, record: Record
    ) -> None:
        self.incomplete = incomplete
        self.gaps = gaps
        self.request = request
        counts = ", ".join(f"{name} in {gap.sum()} rows" for name, gap in gaps.items())
        record.notes.append(
            f"Missing values: {counts}. They are taken to be missing at random, and imputed {self.count} "
            f"times within each arm (seed {request.seed})."
        )
        self._chain = Chain(incomplete, gaps, request, record)
        self._drawn: dict[int, dict[str, Ints]] = {}  # by table, the donors of the gaps alone

    @property
    def count(self) -> int:
        return int(self.request.imputations)

    def cohort(self, table: int, record: Record) -> Cohort:
        cohort = self.incomplete.subset(np.ones(self.incomplete.n, dtype=bool))  # a copy, in the same order
        cohort.data = self._data(table)
        return preparation.checked_part(cohort, self.request)

    def _data(self, table: int) -> pd.DataFrame:
        if table not in self._drawn:
            rng = np.random.default_rng([self.request.seed, name_seed("imputation"), table])
            self._drawn[table] = {name: rows[self.gaps[name]] for name, rows in self._chain.draw(rng).items()}
        donors = {}
        for name, gap in self.gaps.items():
            donors[name] = np.arange(self.incomplete.n)
            donors[name][gap] = self._drawn[table][name]
        return completed(self.incomplete.data, donors)

    def subgroup(self, value: Hashable, record: Record) -> Cohorts:
        """It is imputed by itself, like every other model; unless the subgroups are themselves imputed."""
        if self.request.by in self.gaps:
            record.notes.append(f"{self.request.by} is imputed, so the subgroup's members vary by table.")
            return super().subgroup(value, record)
        keep = in_subgroup(self.incomplete, self.request, value)
        kept = preparation.subgroup(self.incomplete, keep, self.request, record)
        gaps = {name: gap[keep] for name, gap in self.gaps.items() if gap[keep].any()}
        if not gaps:
            return Single(preparation.checked_part(kept, self.request), self.request)
        return Imputed(kept, gaps, self.request, record)

    def missing_values(self) -> pd.DataFrame:
        observed = {name: self.incomplete.data[name][~gap] for name, gap in self.gaps.items()}
        return compare(observed, map(self._data, range(self.count)), self.request)


def imputed(data: pd.DataFrame, request: Request, record: Record) -> Cohorts:
    """`data` may lack covariates, and nothing else."""
    gaps = {name: preparation.is_missing(data[name]) for name in request.covariates}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    if not gaps:
        return Single(preparation.cohort_of(data, request, record), request)
    for name, gap in gaps.items():
        values = data[name][~gap].unique()
        if len(values) < 2:
            found = f"only the value {values[0]}" if len(values) else "no observed value"
            raise DataError(
                f"Column {name!r} has {found}, so there is nothing to impute it from. If a blank stands "
                "for a value, such as no, fill it in. Otherwise leave the column out of the models."
            )
    cohort = preparation.incomplete_cohort(data, gaps, request, record)
    return Imputed(cohort, {name: gap[cohort.subject] for name, gap in gaps.items()}, request, record)
