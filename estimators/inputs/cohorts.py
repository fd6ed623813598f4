"""The cohorts that one analysis is run on: the data as they are, or m imputed data sets."""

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
    """Each cohort is built on demand, so that only one is in memory at a time."""

    request: Request

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def prepare(self, index: int, record: Record) -> Cohort:
        """Build one data set, counting from 0, and record what is found in it."""

    def cohort(self, index: int) -> Cohort:
        """Build one data set without recording its notes and warnings again."""
        return self.prepare(index, Record())

    def subgroup(self, value: Hashable, record: Record) -> "Cohorts":
        """The subjects with this value in the column `by`."""
        return Subgroup(self, value, self.request)

    def everyone(self) -> Cohort:
        """A cohort with every subject whom any data set may analyse."""
        return self.cohort(0)

    def missing_values(self) -> pd.DataFrame | None:
        """Each incomplete column's observed and imputed values, or None if they cannot be told apart."""
        return None


@dataclass
class Single(Cohorts):
    only: Cohort
    request: Request

    @property
    def count(self) -> int:
        return 1

    def prepare(self, index: int, record: Record) -> Cohort:
        return self.only


@dataclass
class Subgroup(Cohorts):
    whole: Cohorts
    value: Hashable
    request: Request

    @property
    def count(self) -> int:
        return self.whole.count

    def prepare(self, index: int, record: Record) -> Cohort:
        everyone = self.whole.cohort(index)
        keep = in_subgroup(everyone, self.request, self.value)
        kept = preparation.subgroup(everyone, keep, self.request, record)
        return preparation.checked_part(kept, self.request)

    def everyone(self) -> Cohort:
        return self.whole.everyone()


def in_subgroup(cohort: Cohort, request: Request, value: Hashable) -> Bools:
    factor = columns.factor(cohort.data[request.by])
    codes = [code for code, label in enumerate(columns.labels(factor)) if label == value]
    return pd.Series(factor.codes).isin(codes).to_numpy()
