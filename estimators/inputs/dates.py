"""From columns of dates, as stored or as typed, to days since the start."""

import datetime
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import Ints
from estimators.errors import DataError
from estimators.inputs.columns import first_rows

_CLOCK = r"(?:[ T,]+(?P<clock>\d{1,2}:\d\d.*))?"
_TIME_OF_DAY = r"[ T:,]+\d{1,2}:\d\d.*"
_SAS_COLON = r"([a-zA-Z]{3}\d\d(\d\d)?):(?=\d\d?:\d\d)"  # as in 10JUN2019:12:00:00
_TIME_ZONE = r"(:\d\d(\.\d+)?) ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$"
_YEAR_LAST = re.compile(r"^(?P<a>\d{1,2})[-/. ]+(?P<b>\d{1,2})[-/. ]+(?P<year>\d{4}|\d\d)" + _CLOCK + "$")
_YEAR_FIRST = re.compile(r"(\d{4}([-/.])\d{1,2}\2\d{1,2}|(19|20)\d{6})(?:[ T].*)?")
_MONTH_NAME = re.compile(
    r"(?i)(\d{1,2}\w{0,2}[-/. ]*[a-z]{3,9}[-/., ]*(\d{4}|\d\d)"
    r"|[a-z]{3,9}\.? \d{1,2}\w{0,2},? \d{4})([ :,].*)?"
)
_NO_END = re.compile(
    r"(?=.*(?<!\d)(2999|3000|4712|8888|9000|999\d)(?!\d))(?=.*\w[-/. a-zA-Z]+\d).{8,}|9999\d{4}"
)


def days_since(start: pd.Series, ends: list[pd.Series], notes: list[str]) -> list[pd.Series]:
    """The days from `start` to each of the `ends`. A placeholder date, such as 9999-12-31, gives infinity."""
    dates = _dates([start, *ends], notes)
    with_clock = [_has_time_of_day(column) for column in dates]
    if any(with_clock) and not all(with_clock):
        notes.append("Only some of the date columns have a time of day, so whole days are counted.")
        dates = [column.dt.normalize() for column in dates]
    days = []
    for column, end in zip(ends, dates[1:], strict=True):
        elapsed = (end.to_numpy() - dates[0].to_numpy()) / np.timedelta64(1, "D")
        elapsed[np.isnan(elapsed)] = np.inf
        if (elapsed < 0).any():
            raise DataError(
                f"Column {column.name!r} is before {start.name!r}: {first_rows(column, elapsed < 0)}."
            )
        days.append(pd.Series(elapsed, column.index, name=column.name))
    return days


class _Distinct(NamedTuple):
    """A column's distinct values as text, which of them mean no end, and each row's place among them."""

    texts: pd.Series
    open_ended: pd.Series
    places: Ints


def _distinct(column: pd.Series, may_be_open_ended: bool) -> _Distinct:
    places, uniques = pd.factorize(column)
    texts = pd.Series([_text(value) for value in uniques], dtype=object)
    without_clock = texts.str.replace(_TIME_OF_DAY, "", regex=True)
    open_ended = without_clock.str.fullmatch(_NO_END) & may_be_open_ended
    return _Distinct(texts.mask(open_ended, ""), open_ended, places)


def _dates(columns: list[pd.Series], notes: list[str]) -> list[pd.Series]:
    """The start and the ends, with NaT for no end. All of them together settle the order of day and month."""
    distinct = [_distinct(column, may_be_open_ended=k > 0) for k, column in enumerate(columns)]
    day_first = _day_first(pd.concat([values.texts for values in distinct], ignore_index=True), notes)
    dates = []
    for column, (texts, open_ended, places) in zip(columns, distinct, strict=True):
        parsed = _parse(texts, day_first).take(places).set_axis(column.index)
        absent = parsed.isna()
        unread = absent & ~open_ended.to_numpy()[places]
        if unread.any():
            raise DataError(
                f"With start, column {column.name!r} must hold dates, but has "
                f"{first_rows(column, unread)}. Write the dates as 2020-12-31."
            )
        if absent.any():
            example = column[absent].iloc[0]
            notes.append(f"{absent.sum()} dates in {column.name!r}, such as {example}, mean no end.")
        dates.append(parsed)
    return dates


def _has_time_of_day(dates: pd.Series) -> bool:
    known = dates.dropna()
    return bool((known != known.dt.normalize()).any())


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime):  # by the wall clock, so that summer time shortens no day
        return value.replace(tzinfo=None).isoformat()
    return str(value).strip().removesuffix(".0")


def _day_first(texts: pd.Series, notes: list[str]) -> bool:
    parts = texts.str.extract(_YEAR_LAST).dropna(subset="a")
    first = parts["a"].astype(int)
    second = parts["b"].astype(int)
    with_day_first = texts[parts.index[first > 12]]
    with_day_second = texts[parts.index[second > 12]]
    undecided = texts[parts.index[first != second]]
    if len(with_day_first) and len(with_day_second):
        raise DataError(
            f"The dates have the day first in {with_day_first.iloc[0]!r} and second in "
            f"{with_day_second.iloc[0]!r}. Write the dates as 2020-12-31."
        )
    if not len(with_day_first) and not len(with_day_second) and len(undecided):
        raise DataError(
            f"The date {undecided.iloc[0]!r} is ambiguous: nothing shows whether the day or the "
            "month comes first. Write the dates as 2020-12-31."
        )
    if len(parts):
        leading = "day" if len(with_day_first) else "month"
        notes.append(f"Dates such as {texts[parts.index[0]]} were read with the {leading} first.")
    return len(with_day_first) > 0


def _parse(texts: pd.Series, day_first: bool) -> pd.Series:
    """NaT for anything but a whole date: pandas alone would make one of "61" or "March"."""
    parts = texts.str.extract(_YEAR_LAST)
    day, month = (parts["a"], parts["b"]) if day_first else (parts["b"], parts["a"])
    spelled = texts.str.fullmatch(_YEAR_FIRST) | texts.str.fullmatch(_MONTH_NAME)
    texts = texts.str.replace(_SAS_COLON, r"\1 ", regex=True)
    texts = texts.str.replace(_TIME_ZONE, r"\1", regex=True)
    american = month + "/" + day + "/" + parts["year"] + " " + parts["clock"].fillna("")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a time zone's name; what cannot be read is reported
        return pd.to_datetime(texts.where(spelled, american), format="mixed", errors="coerce")
