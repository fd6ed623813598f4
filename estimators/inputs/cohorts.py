"""The cohorts that one analysis is run on: the data as they are, or m completed versions of them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from estimators.arrays import Bools
from estimators.data.cohort import Cohort
from estimators.inputs import columns, preparation
from estimators.inputs.request import Request
from estimators.messages import Record


class Cohorts(ABC):
    """Each is built when it is asked for, so that only one is in memory at a time."""

    request: Request

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def cohort(self, table: int, record: Record) -> Cohort:
        """Tables count from 0."""

    def subgroup(self, value: Hashable, record: Record) -> "Cohorts":
        """Those with this value in the column `by`."""
        return Subgroup(self, value, self.request)

    def everyone(self) -> Cohort:
        """A cohort with every subject whom any table may analyse."""
        return self.cohort(0, Record())

    def missing_values(self) -> pd.DataFrame | None:
        """The observed and the imputed values of each incomplete column, if it is known which are which."""
        return None


@dataclass
class Single(Cohorts):
    only: Cohort
    request: Request

    @property
    def count(self) -> int:
        return 1

    def cohort(self, table: int, record: Record) -> Cohort:
        return self.only


@dataclass
class Subgroup(Cohorts):
    whole: Cohorts
    value: Hashable
    request: Request

    @property
    def count(self) -> int:
        return self.whole.count

    def cohort(self, table: int, record: Record) -> Cohort:
        everyone = self.whole.cohort(table, Record())
        keep = in_subgroup(everyone, self.request, self.value)
        kept = preparation.subgroup(everyone, keep, self.request, record)
        return preparation.checked_part(kept, self.request)

    def everyone(self) -> Cohort:
        return self.whole.everyone()


def in_subgroup(cohort: Cohort, request: Request, value: Hashable) -> Bools:
    factor = columns.factor(cohort.data[request.by], Record())
    codes = [code for code, label in enumerate(columns.labels(factor)) if label == value]
    return pd.Series(factor.codes).isin(codes).to_numpy()
