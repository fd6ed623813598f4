"""From a column of text to numbers, labels and missing values."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from estimators.data.rounding import EXACT_WHOLE
from estimators.errors import DataError
from estimators.file_formats.grids import tidy

NA_VALUES = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", ".")
_SPACES = " \u00a0\u202f'"
FEW_CODES = 10
_PLAIN = re.compile(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?")
_PADDED = re.compile(r"0[0-9]+")


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands}{_SPACES}]\d{{3}})+)"
    return re.compile(
        rf"[-+−]?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity))", re.ASCII
    )


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def _marks(values: Iterable[str]) -> set[str]:
    """The decimal marks under which every value is a number."""
    values = list(values)
    return {mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, values))}


class Parser:
    """Reads the columns of one file.

    1,234 and 1.234 can be read in two ways. The decimal mark is `decimal` if given, or else the mark that one
    of the `measured` columns shows unambiguously. Failing both, `dots` says whether a dot is a decimal point.
    """

    def __init__(
        self,
        na_values: Collection[str],
        decimal: str | None,
        dots: bool,
        measured: list[pd.Series],
        notes: list[str],
    ) -> None:
        self.na_values = na_values
        self.decimal = decimal
        self.dots = dots
        self.notes = notes
        self.evident: set[str] = set()
        for column in measured:
            _, texts = self._distinct(_typed(column.head(2000)))
            marks = _marks(filter(None, texts))
            if len(marks) == 1:
                self.evident |= marks

    def _distinct(self, column: pd.Series) -> tuple[Any, list[str | None]]:
        codes, uniques = pd.factorize(column)
        texts = (tidy(str(value)) for value in uniques.tolist())
        return codes, [text if text and text not in self.na_values else None for text in texts]

    def text(self, column: pd.Series) -> pd.Series:
        codes, texts = self._distinct(column)
        return pd.Series(np.array([*texts, None], dtype=object)[codes], column.index)

    def labels(self, column: pd.Series) -> pd.Series:
        """Labels as text, or as numbers if the conversion loses nothing, so that they sort by size."""
        text = self.text(column)
        distinct = text.dropna().unique()
        plain = all(map(_PLAIN.fullmatch, distinct)) and len(set(map(float, distinct))) == len(distinct)
        return _whole_if_possible(text.astype(float)) if plain else text

    def numbers(self, column: pd.Series, may_be_codes: bool) -> pd.Series:
        """Numbers if every value is one, and otherwise text. A few values with leading zeros are codes."""
        codes, texts = self._distinct(_typed(column))
        present = [text for text in texts if text is not None]
        padded = next(filter(_PADDED.fullmatch, present), None) if may_be_codes else None
        marks = _marks(present)
        if self.decimal is not None and marks and self.decimal not in marks:
            raise DataError(
                f"The numbers in column {column.name!r} do not have the decimal mark {self.decimal!r}."
            )
        if marks and padded and len(present) <= FEW_CODES:
            self.notes.append(
                f"Column {column.name!r} has values such as {padded}, so it was read as categories."
            )
            marks = set()
        elif marks and padded:
            self.notes.append(
                f"Column {column.name!r} was read as numbers. If values such as {padded} are codes, name "
                "the column in --categorical."
            )
        if not marks:
            return self.text(column)
        mark = min(marks) if len(marks) == 1 else self._ambiguous_decimal_mark(column, present)
        table = str.maketrans({**dict.fromkeys(f",.{_SPACES}", ""), mark: ".", "−": "-"})
        plain = [None if text is None else text.translate(table) for text in texts]
        if (codes >= 0).all() and _are_long_whole_numbers(plain):
            whole = np.array([None if text is None else int(text) for text in plain], dtype=object)
            return pd.Series(whole[codes], column.index, dtype=object)
        numbers = [np.nan if text is None else float(text) for text in plain]
        values = np.array([*numbers, np.nan])[codes]
        values[codes < 0] = column[codes < 0].to_numpy(dtype=float, na_value=np.nan)
        return _whole_if_possible(pd.Series(values, column.index))

    def _ambiguous_decimal_mark(self, column: pd.Series, present: list[str]) -> str:
        doubtful = [text for text in present if "." in text or "," in text]
        if self.decimal or len(self.evident) == 1:
            return self.decimal or min(self.evident)
        if not doubtful or (self.dots and not any("," in text for text in doubtful)):
            return "."
        raise DataError(
            f"In column {column.name!r}, {doubtful[0]} could have a decimal mark or a thousands separator. "
            "Name the decimal mark with --decimal , or --decimal ."
        )


def _are_long_whole_numbers(texts: list[str | None]) -> bool:
    """Whether all are whole, and floating point could merge some."""
    present = [text for text in texts if text is not None]
    if not all(text.lstrip("+-").isdigit() for text in present):
        return False
    return any(EXACT_WHOLE <= abs(float(text)) < 1e300 for text in present)


def without(column: pd.Series, missing: pd.Series) -> pd.Series:
    """Numbers with those that are `missing` blanked. Whole ones stay exact."""
    if column.dtype.kind in "iu" and (column.abs() >= EXACT_WHOLE).any():
        column = column.convert_dtypes()
    return column.mask(missing)


def _typed(column: pd.Series) -> pd.Series:
    """Without a spreadsheet's numeric cells, which need no reading."""
    if pd.api.types.infer_dtype(column) == "string":
        return column
    return column.where(column.map(lambda cell: type(cell) is str).astype(bool))


def _whole_if_possible(values: pd.Series) -> pd.Series:
    return values.astype(np.int64) if ((values % 1 == 0) & (values.abs() < EXACT_WHOLE)).all() else values
