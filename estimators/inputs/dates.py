"""From columns of dates, as stored or as typed, to days since the start."""

import datetime
import re
import warnings

import numpy as np
import pandas as pd

from estimators.errors import DataError
from estimators.inputs.columns import first_rows

_CLOCK = r"(?:[ T,]+(?P<clock>\d{1,2}:\d\d.*))?"
_TIME_OF_DAY = r"[ T:,]+\d{1,2}:\d\d.*"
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
    """The order of day and month is settled for all the columns together."""
    factors = [pd.factorize(column) for column in (start, *ends)]
    texts = [pd.Series([_text(value) for value in uniques], dtype=object) for _, uniques in factors]
    endless = [
        text.str.replace(_TIME_OF_DAY, "", regex=True).str.fullmatch(_NO_END) & (k > 0)
        for k, text in enumerate(texts)
    ]
    texts = [text.mask(own, "") for text, own in zip(texts, endless, strict=True)]
    day_first, dates = _day_first(pd.concat(texts, ignore_index=True), notes), []
    for column, (codes, _), text, no_end in zip((start, *ends), factors, texts, endless, strict=True):
        parsed = _parse(text, day_first).take(codes).set_axis(column.index)
        if (unread := parsed.isna() & ~no_end.to_numpy()[codes]).any():
            raise DataError(
                f"With start, column {column.name!r} must hold dates, but has "
                f"{first_rows(column, unread)}. Write them as 2020-12-31."
            )
        if count := parsed.isna().sum():
            notes.append(
                f"{count} dates in {column.name!r}, such as {column[parsed.isna()].iloc[0]}, mean no end."
            )
        dates.append(parsed)
    with_clock = [(own.dropna() != own.dropna().dt.normalize()).any() for own in dates]
    if any(with_clock) and not all(with_clock):
        notes.append("Only some of the date columns have a time of day, so whole days are counted.")
        dates = [own.dt.normalize() for own in dates]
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


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime):  # by the wall clock, so that summer time shortens no day
        return value.replace(tzinfo=None).isoformat()
    return str(value).strip().removesuffix(".0")


def _day_first(texts: pd.Series, notes: list[str]) -> bool:
    parts = texts.str.extract(_YEAR_LAST).dropna(subset="a")
    a, b = parts["a"].astype(int), parts["b"].astype(int)
    days, months = texts[a.index[a > 12]], texts[b.index[b > 12]]
    if len(days) and len(months):
        raise DataError(
            f"The dates have the day first in {days.iloc[0]!r} and second in {months.iloc[0]!r}. "
            "Write them as 2020-12-31."
        )
    if not len(days) and not len(months) and (a != b).any():
        raise DataError(
            f"The date {texts[a.index[a != b]].iloc[0]!r} is ambiguous: nothing shows whether the day or the "
            "month comes first. Write the dates as 2020-12-31."
        )
    if len(parts):
        notes.append(
            f"Dates such as {texts[a.index[0]]} were read with the {'day' if len(days) else 'month'} first."
        )
    return len(days) > 0


def _parse(texts: pd.Series, day_first: bool) -> pd.Series:
    """NaT for anything but a whole date: pandas alone would make one of "61" or "March"."""
    parts = texts.str.extract(_YEAR_LAST)
    day, month = (parts["a"], parts["b"]) if day_first else (parts["b"], parts["a"])
    spelled = texts.str.fullmatch(_YEAR_FIRST) | texts.str.fullmatch(_MONTH_NAME)
    texts = texts.str.replace(
        r"([a-zA-Z]{3}\d\d(\d\d)?):(?=\d\d?:\d\d)", r"\1 ", regex=True
    )  # SAS writes 10JUN2019:12:00:00
    texts = texts.str.replace(r"(:\d\d(\.\d+)?) ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$", r"\1", regex=True)
    american = month + "/" + day + "/" + parts["year"] + " " + parts["clock"].fillna("")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a time zone's name; what cannot be read is reported
        return pd.to_datetime(texts.where(spelled, american), format="mixed", errors="coerce")
