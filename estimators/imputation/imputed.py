"""Imputed data sets that are made here, for `missing="impute"`."""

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
    """`missing` marks each incomplete column's missing values, for which `incomplete` has a placeholder."""

    def __init__(
        self, incomplete: Cohort, missing: Mapping[str, Bools], request: Request, record: Record
    ) -> None:
        self.incomplete = incomplete
        self.missing = missing
        self.request = request
        counts = ", ".join(f"{name} in {absent.sum()} rows" for name, absent in missing.items())
        record.notes.append(
            f"Missing values: {counts}. They are taken to be missing at random, and imputed {self.count} "
            f"times within each arm (seed {request.seed})."
        )
        self._chain = Chain(incomplete, missing, request, record)
        self._drawn: dict[int, dict[str, Ints]] = {}  # by imputation, the donors of the missing values

    @property
    def count(self) -> int:
        return int(self.request.imputations)

    def prepare(self, index: int, record: Record) -> Cohort:
        cohort = self.incomplete.subset(np.ones(self.incomplete.n, dtype=bool))  # a copy, in the same order
        cohort.data = self._data(index)
        return preparation.checked_part(cohort, self.request)

    def _data(self, imputation: int) -> pd.DataFrame:
        if imputation not in self._drawn:
            rng = np.random.default_rng([self.request.seed, name_seed("imputation"), imputation])
            drawn = self._chain.draw(rng)
            self._drawn[imputation] = {name: rows[self.missing[name]] for name, rows in drawn.items()}
        donors = {}
        for name, absent in self.missing.items():
            donors[name] = np.arange(self.incomplete.n)
            donors[name][absent] = self._drawn[imputation][name]
        return completed(self.incomplete.data, donors)

    def subgroup(self, value: Hashable, record: Record) -> Cohorts:
        """It is imputed by itself, like every other model; unless the subgroups are themselves imputed."""
        if self.request.by in self.missing:
            record.notes.append(f"{self.request.by} is imputed, so the subgroup's members vary.")
            return super().subgroup(value, record)
        keep = in_subgroup(self.incomplete, self.request, value)
        kept = preparation.subgroup(self.incomplete, keep, self.request, record)
        missing = {name: absent[keep] for name, absent in self.missing.items() if absent[keep].any()}
        if not missing:
            return Single(preparation.checked_part(kept, self.request), self.request)
        return Imputed(kept, missing, self.request, record)

    def missing_values(self) -> pd.DataFrame:
        observed = {name: self.incomplete.data[name][~absent] for name, absent in self.missing.items()}
        return compare(observed, map(self._data, range(self.count)), self.request)


def imputed(data: pd.DataFrame, request: Request, record: Record) -> Cohorts:
    """`data` may lack covariates, and nothing else."""
    missing = {name: preparation.is_missing(data[name]) for name in request.covariates}
    missing = {name: absent for name, absent in missing.items() if absent.any()}
    if not missing:
        return Single(preparation.cohort_of(data, request, record), request)
    for name, absent in missing.items():
        values = data[name][~absent].unique()
        if len(values) < 2:
            found = f"only the value {values[0]}" if len(values) else "no observed value"
            raise DataError(
                f"Column {name!r} has {found}, so there is nothing to impute it from. If a blank stands "
                "for a value, such as no, fill it in. Otherwise leave the column out of the models."
            )
    cohort = preparation.incomplete_cohort(data, missing, request, record)
    return Imputed(
        cohort, {name: absent[cohort.subject] for name, absent in missing.items()}, request, record
    )
