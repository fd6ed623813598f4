"""Data that are valid, and yet probably not what the user means."""

import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import Bools, Floats
from estimators.data.cohort import plain
from estimators.data.rounding import EXACT_WHOLE
from estimators.errors import listing
from estimators.messages import Cause, Record

_SUBJECT = re.compile(
    r"(?i)id|idnum|mrn|eid|"
    r"(u?subj(ect)?|pat(ient)?|person|participant|member|bene|enrol|record|p|pt)[_ .]?(id|no|num|number)"
)
_ENDPOINT = re.compile(r"(?i)paramcd")
_MISSING_CODE = re.compile(r"-?(9+[78]?|8+|77+)(\.9+)?")
# The columns that number stacked imputations, and their subjects, in mice, SAS, SPSS and Stata.
_IMPUTATION = re.compile(r"(?i)\.imp|x?_?imputation_|x?_mi_m|x?_mj")
_IMPUTED_SUBJECT = re.compile(r"(?i)\.id|x?_mi_id|x?_mi")
JUST_BEYOND = 0.005  # as a share of the horizon
EARLY = 0.05  # as a share of the follow-up, and of its events
USUAL_MONTHS = (6, 12, 18, 24, 36, 48)  # horizons that are common in months, and rare in days
MOST_MONTHS = 600  # a follow-up that is longer is not in months


def identifies(name: str) -> bool:
    """Whether a column's name says that it tells subjects, endpoints or imputed data sets apart."""
    return any(pattern.fullmatch(name) for pattern in (_SUBJECT, _ENDPOINT, _IMPUTATION, _IMPUTED_SUBJECT))


def subject_columns(stacked: pd.DataFrame) -> list[str]:
    """The columns that identify subjects across stacked data sets. A running row number does not."""
    named = [*_columns_named(stacked, _IMPUTED_SUBJECT), *_columns_named(stacked, _SUBJECT)]
    return [name for name, values in named if not values.is_unique]


def warn_of_repeats(data: pd.DataFrame, cluster: str | None, record: Record) -> None:
    """Warn of stacked imputations, several endpoints or repeated subjects."""
    stacked = False
    for name, values in _columns_named(data, _IMPUTATION):
        if values.nunique() > 1:
            stacked = True
            record.warn(
                Cause.REPEATED_ROWS,
                f"Column {name!r} seems to number {values.nunique()} stacked imputed data sets.",
                "All their rows were analysed as one cohort, which makes the SEs too small.",
                f"Use imputations={name!r}.",
            )
    for name, values in _columns_named(data, _ENDPOINT):
        if values.nunique() > 1:
            text = f"Column {name!r} has {values.nunique()} endpoints ({listing(values.unique(), 4)})"
            record.warn(
                Cause.REPEATED_ROWS,
                f"{text}, and all were analysed together.",
                advice="Keep the rows of one endpoint.",
            )
    if not stacked:
        _warn_of_repeated_subjects(data, cluster, record)


def _warn_of_repeated_subjects(data: pd.DataFrame, cluster: str | None, record: Record) -> None:
    """A subject's rows count as independent, unless they are in one cluster."""
    for name, values in _columns_named(data.reset_index(drop=True), _SUBJECT):
        distinct = values.nunique()
        if not max(10, len(values) / 50) <= distinct < len(values):
            continue
        if cluster is None:
            record.warn(
                Cause.REPEATED_ROWS,
                f"Column {name!r} has only {distinct} different values in {len(values)} rows.",
                "Each row counts as a subject, which makes the SEs too small.",
                f"Keep one row for each subject, or use cluster={name!r}.",
            )
            continue
        clusters = data[cluster].iloc[values.index].groupby(values.to_numpy()).nunique()
        if clusters.max() > 1:
            record.warn(
                Cause.REPEATED_ROWS,
                f"{(clusters > 1).sum()} values of {name!r} occur in several clusters of {cluster!r}.",
                "If each value is one subject, as after matching with replacement, the SEs are too small.",
                f"Then use cluster={name!r}. If subjects are numbered within each cluster, nothing is wrong.",
            )


def warn_of_copies(time: Floats, record: Record) -> None:
    """Detect stacked data sets from their repeated times, whatever the columns are called."""
    _, counts = np.unique(time, return_counts=True)
    copies = np.gcd.reduce(counts)
    already_told = any(message.cause is Cause.REPEATED_ROWS for message in record.messages)
    if copies > 1 and len(counts) >= 20 and not already_told:
        record.warn(
            Cause.REPEATED_ROWS,
            f"Every time occurs in {copies} rows, or a multiple of that, and each row counts as a subject.",
            advice="If these are stacked imputations, the SEs are too small: name the column that numbers "
            "them with imputations=COLUMN. If they are repeated subjects, use cluster=COLUMN.",
        )


def _columns_named(data: pd.DataFrame, pattern: re.Pattern[str]) -> Iterator[tuple[str, pd.Series]]:
    """The name and the known values of each column whose name fits."""
    for name, column in data.items():
        if pattern.fullmatch(str(name)):
            values = column.dropna()
            yield str(name), values.astype(str) if values.dtype == object else values


def warn_of_codes(name: str, numbers: Floats, record: Record) -> None:
    """Warn of a likely code for missing values, such as an age of 999, far from the other values."""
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
            Cause.MISSING_VALUE_CODE,
            f"Column {name!r} has {listing(f'{v:g}' for v in far)} in {count} rows, far from its other "
            f"values ({rest[0]:g} to {rest[-1]:g}).",
            advice="If that is a code for missing values, recode it, or give the command --na-values.",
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
    for horizon in horizons:
        around = horizon * (1 + JUST_BEYOND * np.array([-1, 0, 1]))
        before, by, beyond = events.searchsorted(around, "right")
        if beyond - by >= max(5, 0.02 * by, 5 * (by - before)):
            record.warn(
                Cause.DOUBTFUL_HORIZON,
                f"{beyond - by} events lie just beyond the horizon {horizon:.10g}, up to time "
                f"{events[beyond - 1]:.10g}, and do not count; {by} do.",
                advice="If those events should count, use the later time as the horizon.",
            )
        elif horizon == max(horizons):
            _warn_of_unit(time[np.isfinite(time)], horizon, int(by), len(events), record)


def _warn_of_unit(time: Floats, horizon: float, events_by: int, events: int, record: Record) -> None:
    """The last horizon is far too early, or it looks like months where the times look like days."""
    longest = time.max()
    far_too_early = horizon < EARLY * np.quantile(time, 0.9) and events_by < EARLY * events
    as_days = horizon * 365.25 / 12
    could_be_months = horizon in USUAL_MONTHS and longest > MOST_MONTHS and as_days < 1.25 * longest
    in_months = could_be_months and events_by < 0.2 * events
    if not far_too_early and not in_months:
        return
    text = (
        f"The horizon {horizon:g} is very early: the follow-up reaches {longest:.6g}, and only {events_by} "
        f"of the {events} events happen by the horizon."
    )
    advice = "Is the horizon in the same unit as the times?"
    if in_months:
        advice += f" {horizon:g} months are {as_days:.0f} days."
    record.warn(Cause.DOUBTFUL_HORIZON, text, advice=advice)


def warn_of_labels(name: Hashable, factor: pd.Categorical, record: Record) -> None:
    """Categories that may have been merged, or split, by mistake."""
    if factor.categories.dtype.kind == "f" and (np.abs(factor.categories) >= EXACT_WHOLE).any():
        record.warn(
            Cause.SPELLING,
            f"Column {name!r} holds long codes in floating point, which keeps about 16 digits, so "
            "different codes may have been merged.",
            advice="Read or save the column as text.",
        )
    alike = _alike(factor.categories)
    if alike:
        record.warn(
            Cause.SPELLING,
            f"Column {name!r} has values that differ only in case or spacing, and they count as "
            f"different: {listing(map(repr, alike))}.",
        )


def _alike(values: Iterable[Any]) -> list[Any]:
    spellings: dict[str, list[Any]] = {}
    for value in values:
        spellings.setdefault(plain(value), []).append(value)
    alike = []
    for group in spellings.values():
        if len(group) > 1:
            alike += group
    return alike
