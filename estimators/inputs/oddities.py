"""Data that are valid, and yet probably not what the user means."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from estimators.core.arrays import Bools, Floats
from estimators.errors import listing
from estimators.inputs.record import Cause, Record

_SUBJECT = re.compile(
    r"(?i)id|idnum|mrn|eid|"
    r"(u?subj(ect)?|pat(ient)?|person|participant|member|bene|enrol|record|p|pt)[_ .]?(id|no|num|number)"
)
_ENDPOINT = re.compile(r"(?i)paramcd")
_MISSING_CODE = re.compile(r"-?(9+[78]?|8+|77+)(\.9+)?")
JUST_BEYOND, SLIVER = 0.005, 0.05  # shares of the horizon; and of the follow-up and of its events


def identifies(name: str) -> bool:
    """Whether a column's name says that it tells subjects or endpoints apart."""
    return bool(_SUBJECT.fullmatch(name) or _ENDPOINT.fullmatch(name))


def warn_of_repeats(data: pd.DataFrame, clustered: bool, record: Record) -> None:
    for name, column in data.loc[:, [identifies(name) for name in data.columns]].items():
        values = column.dropna().astype(str) if column.dtype == object else column.dropna()
        distinct = values.nunique()
        if _ENDPOINT.fullmatch(str(name)) and distinct > 1:
            text = f"Column {name!r} has {distinct} endpoints ({listing(values.unique(), 4)})"
            record.warn(Cause.REPEATED_ROWS, f"{text}, and all were analysed together. Keep the rows of one.")
        elif not clustered and max(10, len(values) / 50) <= distinct < len(values):
            record.warn(
                Cause.REPEATED_ROWS,
                f"Column {name!r} has only {distinct} different values in {len(values)} rows, and each row "
                "counts "
                "as a subject, which makes the SEs too small. Keep one row for each, or use "
                f"cluster={name!r}.",
            )


def warn_of_codes(name: str, numbers: Floats, record: Record) -> None:
    """Such as an age of 999: further from the other values than those are from one another."""
    if not any(_MISSING_CODE.fullmatch(f"{end:.10g}") for end in (numbers.min(), numbers.max())):
        return
    distinct = np.unique(numbers)
    ends = np.unique(np.r_[distinct[:3], distinct[-3:]])
    codes = np.array([value for value in ends if _MISSING_CODE.fullmatch(f"{value:.10g}")])
    rest = np.setdiff1d(distinct, codes)
    if len(rest) < 2:
        return
    far = codes[np.maximum(codes - rest[-1], rest[0] - codes) > np.ptp(rest)]
    count = np.isin(numbers, far).sum()
    enough = 1 if np.abs(far).max(initial=0) > 100 else 3  # a single 9 or 99 may well be real
    if count >= enough:
        record.warn(
            Cause.MISSING_CODE,
            f"Column {name!r} has {listing(f'{v:g}' for v in far)} in {count} rows, far from its other "
            f"values ({rest[0]:g} to {rest[-1]:g}). If that means missing, make it so; the command has "
            "--na-values.",
        )


def with_rounded_horizons(times: Floats, horizons: Sequence[float]) -> Floats:
    """8 months written as 0.666667 years is the horizon 8/12, if no other time is nearly as close."""
    distinct = np.unique(times[np.isfinite(times)])
    places = next((k for k in range(10) if (distinct.round(k) == distinct).all()), 0)
    if places < 2 or np.diff(distinct).min(initial=np.inf) < 5 * 10.0**-places:
        return times
    for horizon in horizons:
        times = np.where(np.abs(times - horizon) < 10.0**-places * (1 - 1e-6), horizon, times)
    return times


def warn_of_horizons(time: Floats, event: Bools, horizons: Sequence[float], record: Record) -> None:
    events = np.sort(time[event])
    finite = time[np.isfinite(time)]
    long = np.quantile(finite, 0.9)
    for horizon in horizons:
        before, by, beyond = events.searchsorted(horizon * (1 + JUST_BEYOND * np.array([-1, 0, 1])), "right")
        if beyond - by >= max(5, 0.02 * by, 5 * (by - before)):
            record.warn(
                Cause.HORIZON,
                f"{beyond - by} events lie just beyond the horizon {horizon:.10g}, up to time "
                f"{events[beyond - 1]:.10g}, "
                f"and do not count; {by} do. If they are meant to, make that time the horizon.",
            )
        elif horizon == max(horizons) and horizon < SLIVER * long and 0 < by < SLIVER * len(events):
            record.warn(
                Cause.HORIZON,
                f"The horizon {horizon:g} is a sliver of the follow-up, which reaches {finite.max():.6g}, "
                "and has only "
                f"{by} of the {len(events)} events. Is it in the unit of the times?",
            )
