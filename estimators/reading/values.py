"""From a column of text to numbers, labels and missing values."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from estimators.errors import DataError
from estimators.reading.grids import tidy

NA_VALUES = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", ".")
_SPACES = " \u00a0\u202f'"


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


def evident_marks(table: pd.DataFrame, na_values: Collection[str]) -> set[str]:
    """The decimal marks that some column leaves no doubt about."""
    found: set[str] = set()
    for _, column in table.head(2000).items():
        marks = _marks({tidy(value) for value in column if isinstance(value, str)} - {"", *na_values})
        found |= marks if len(marks) == 1 else set()
    return found


def parse(
    column: pd.Series, na_values: Collection[str], decimal: str | None, evident: set[str], dots: bool
) -> pd.Series:
    """Numbers if every value is one, and otherwise tidy text.

    1,234 and 1.234 can be read in two ways. What decides is `decimal`, or else the file's `evident` mark, or
    else `dots`: whether a dot is a decimal point in this kind of file.
    """
    codes, uniques = pd.factorize(column)
    texts = [text if text and text not in na_values else None for text in map(tidy, map(str, uniques))]
    present = [text for text in texts if text is not None]
    marks = _marks(present)
    if decimal is not None and marks and decimal not in marks:
        raise DataError(f"The numbers in column {column.name!r} do not have the decimal mark {decimal!r}.")
    if not marks:
        return pd.Series(np.array([*texts, None], dtype=object)[codes], column.index)
    doubtful = [text for text in present if "." in text or "," in text]
    if len(marks) == 2 and doubtful:
        by_kind = {"."} if dots and not any("," in text for text in doubtful) else marks
        marks = {decimal} if decimal else evident if len(evident) == 1 else by_kind
        if len(marks) == 2:
            raise DataError(
                f"In column {column.name!r}, {doubtful[0]} could have a decimal mark or a thousands "
                "separator. Name the decimal mark with --decimal , or --decimal ."
            )
    mark = min(marks)
    table = str.maketrans({**dict.fromkeys(f",.{_SPACES}", ""), mark: ".", "−": "-"})
    numbers = [np.nan if text is None else float(text.translate(table)) for text in texts]
    values = pd.Series(np.array([*numbers, np.nan])[codes], column.index)
    return values.astype(np.int64) if ((values % 1 == 0) & (values.abs() < 2**53)).all() else values
