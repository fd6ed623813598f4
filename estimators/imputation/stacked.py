"""Imputed data sets that were made elsewhere, and come stacked in one table."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from estimators.arrays import Ints
from estimators.data.cohort import Cohort, checked_weights, plain
from estimators.errors import DataError, listing, unknown
from estimators.imputation.comparison import compare
from estimators.inputs import preparation, suspicious_values
from estimators.inputs.cohorts import Cohorts
from estimators.inputs.request import MAX_IMPUTATIONS, Request
from estimators.messages import Cause, Record


class Stacked(Cohorts):
    def __init__(self, data: pd.DataFrame, request: Request, record: Record) -> None:
        # Missing values that the data sets still have are not imputed again.
        self.request = replace(request, missing="drop" if request.missing == "drop" else "error")
        self.data = data
        self.column = str(request.imputations)
        preparation.check_names(data, request)
        self.rows = _rows_by_data_set(data, self.column)
        self.original = self.rows.pop("0", None)
        self.labels = list(self.rows)
        if not 2 <= self.count <= MAX_IMPUTATIONS:
            raise DataError(
                f"Column {self.column!r} must number 2 to {MAX_IMPUTATIONS} imputed data sets, and it has "
                f"{self.count}."
            )
        self._check_subjects()
        record.notes.append(self._note())
        sizes = [len(rows) for rows in self.rows.values()]
        if min(sizes) < max(sizes):
            record.warn(
                Cause.DROPPED_ROWS,
                f"The imputed data sets have from {min(sizes)} to {max(sizes)} rows.",
                "That is right only if each was matched separately. Otherwise rows were lost, and the "
                "estimates are wrong.",
            )

    @property
    def count(self) -> int:
        return len(self.labels)

    def prepare(self, index: int, record: Record) -> Cohort:
        cohort = preparation.prepare(self._data(index), self.request, record)
        if index > 0 and not self._has_weights_or_clusters and cohort.n != self._size:
            raise DataError(
                f"The data sets differ in their subjects: {self._size} rows of the first can be analysed, "
                f"and {cohort.n} of data set {self.labels[index]}."
            )
        return cohort

    def everyone(self) -> Cohort:
        """The first data set, and the subjects who are analysed only in others."""
        rows = self.data.take(np.concatenate(list(self.rows.values())))
        if self.request.options["weights"] is not None:
            rows = rows[checked_weights(rows[self.request.options["weights"]]) > 0]
        in_first = rows[self.column] == rows[self.column].iloc[0]
        keys = [self.request.treatment, self.request.time, self.request.event]
        is_new = ~rows.duplicated([*keys, *filter(None, [self.request.by])])
        return preparation.prepare(rows[in_first | is_new], self.request, Record())

    @property
    def _has_weights_or_clusters(self) -> bool:
        """They may come from matching within each data set, which keeps other subjects in each."""
        return self.request.options["weights"] is not None or self.request.options["cluster"] is not None

    @cached_property
    def _size(self) -> int:
        return self.cohort(0).n

    def _data(self, index: int) -> pd.DataFrame:
        return self.data.take(self.rows[self.labels[index]])

    def _observed(self) -> dict[str, pd.Series]:
        """The observed values of each covariate that has missing values in data set 0."""
        observed = {}
        for name in () if self.original is None else self.request.covariates:
            column = self.data[name].take(self.original)
            absent = preparation.is_missing(column)
            if absent.any() and not absent.all():
                observed[name] = column[~absent]
        return observed

    def missing_values(self) -> pd.DataFrame | None:
        if self.original is None:
            return None
        return compare(self._observed(), map(self._data, range(self.count)), self.request)

    def _note(self) -> str:
        text = f"Imputations: {self.count} imputed data sets, numbered by {self.column}."
        if self.original is not None:
            counts = [
                f"{name} in {len(self.original) - len(seen)} rows" for name, seen in self._observed().items()
            ]
            if counts:
                text += f" Data set 0, the original, which lacks {', '.join(counts)}, is left out."
            else:
                text += (
                    " Data set 0 is left out as the original, although it lacks no covariate. If it is an "
                    "imputation, number the data sets from 1."
                )
        return f"{text} The imputation must have allowed for the outcome, the arm and why values are missing."

    def _check_subjects(self) -> None:
        """Only with identifiers can a subject be recognised whose arm was imputed."""
        identifiers = suspicious_values.subject_columns(self.data)
        if identifiers and self._has_weights_or_clusters and self.original is None:
            self._check_outcomes(identifiers)
            return
        sizes = {label: len(rows) for label, rows in self.rows.items()}
        first = self.labels[0]
        if self.original is not None:
            sizes["0"] = len(self.original)
        for label, size in sizes.items():
            if size != sizes[first]:
                raise DataError(
                    f"The data sets in {self.column!r} differ in their subjects: number {first} has "
                    f"{sizes[first]} rows, and number {label} has {size}. Each must hold every subject; in "
                    "Stata, use mi convert flong. If each was matched separately, give the unmatched "
                    "subjects a weight of 0."
                )
        request = self.request
        keys = [*(identifiers or [request.treatment]), request.time, request.event]
        codes = self.data.groupby(keys, dropna=False, observed=True, sort=False).ngroup().to_numpy()
        for label, rows in self.rows.items():
            if not np.array_equal(np.sort(codes[rows]), np.sort(codes[self.rows[first]])):
                hint = "" if identifiers else " If the arm was imputed, add a column .id that numbers them."
                raise DataError(
                    f"The data sets in {self.column!r} differ in their subjects: numbers {first} and {label} "
                    f"disagree in {listing(keys)}. Leave out subjects whose outcome was imputed.{hint}"
                )

    def _check_outcomes(self, identifiers: list[str]) -> None:
        """A subject may be left out of some data sets, and has the same outcome in all the others."""
        outcome = [self.request.time, self.request.event]
        rows = self.data.drop_duplicates([self.column, *identifiers, *outcome])
        by_data_set = rows.groupby([self.column, *identifiers], observed=True).size()
        # Counting allows for a subject with several rows, as in a cluster.
        expected = by_data_set.groupby(identifiers, observed=True).max()
        found = rows.drop_duplicates([*identifiers, *outcome]).groupby(identifiers, observed=True).size()
        if (found > expected).any():
            raise DataError(
                f"The data sets in {self.column!r} differ in their subjects: some disagree in "
                f"{listing(outcome)}. Leave out subjects whose outcome was imputed."
            )


def _rows_by_data_set(data: pd.DataFrame, name: str) -> dict[str, Ints]:
    """By the data set's label, in sorted order."""
    if name not in data.columns:
        raise DataError(unknown("column of imputations", name, data.columns))
    if (data.columns == name).sum() > 1:
        raise DataError(f"More than one column is called {name!r}.")
    if preparation.is_missing(data[name]).any():
        raise DataError(f"Column {name!r} numbers the imputed data sets, so it cannot have missing values.")
    texts = data[name].astype(object).map(plain).replace("original data", "0")  # as SPSS labels it
    codes, labels = pd.factorize(texts, sort=True)
    by_label = pd.Series(codes).groupby(codes).indices
    in_order = sorted(range(len(labels)), key=lambda code: (len(labels[code]), labels[code]))
    return {labels[code]: by_label[code] for code in in_order}
