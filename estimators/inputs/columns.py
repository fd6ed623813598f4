"""Check and convert the columns of times, events, arms and covariates. No value is missing here."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import Bools, Floats, Ints
from estimators.data.cohort import plain
from estimators.data.rounding import EXACT_WHOLE
from estimators.errors import DataError, listing
from estimators.inputs import suspicious_values
from estimators.messages import Cause, Record
from estimators.specifications.formulas import MAX_COLUMNS

MAX_ARMS = 20
EVENT_WORDS = {"1": True, "true": True, "t": True, "yes": True, "y": True}
EVENT_WORDS |= {"0": False, "false": False, "f": False, "no": False, "n": False}
_LIKE_A_NUMBER = re.compile(r"\s*[-+−$€£]?\s*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*[%€]?\s*")
_LIKE_AN_ID = re.compile(r"(?i)(^|[\W_]|pat|patient|subj|subject|person|^p)(id|idnum|mrn)($|[\W_])")
_LIKE_CENSORING = re.compile(
    r"(?i)(?<!un)(?<!not )(?<!non-)censor|zensiert|\b(alive|living|lost to|no event|event.free)\b"
)
_NAMED_CENSORING = re.compile(r"(?i)cnsr|(?<!un)(?<!not_)(?<!non_)(censor|(?<![a-z])cens(?![a-z]))")
_NAME_THE_EVENT = "Name the event's value with event_code=CODE."
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def first_rows(column: pd.Series, wrong: Any) -> str:
    """The first offending values, each with its row's label."""
    found = column[np.asarray(wrong, dtype=bool)]
    shown = [f"{_quoted(value)} in row {label}" for label, value in found.head(5).items()]
    text = ", ".join(shown)
    if len(found) > 5:
        text += f" and {len(found) - 5} more"
    return text


def _quoted(value: Any) -> str:
    return repr(value[:40]) if isinstance(value, str) else str(value)


def times(column: pd.Series) -> Floats:
    if column.dtype.kind in "mMb":
        raise DataError(
            f"Column {column.name!r} holds {column.dtype} values. Give the time since baseline as a number, "
            "in the unit of the horizon, or name the column of starting dates with start=COLUMN."
        )
    values = (
        column if pd.api.types.is_numeric_dtype(column) else pd.to_numeric(column.astype(object), "coerce")
    )
    if values.isna().any():
        words = values.isna() & ~column.astype(str).str.fullmatch(_LIKE_A_NUMBER)
        found = first_rows(column, words if words.any() else values.isna())
        dated = column.astype(str).str.contains(r"\d[-/.]\w+[-/.]\d|\d[a-zA-Z]{3}\d").any()
        hint = " If these are dates, name the column of starting dates with start=COLUMN." if dated else ""
        raise DataError(f"Column {column.name!r} must hold numbers, but has {found}.{hint}")
    numbers = values.to_numpy(dtype=float)
    wrong = (numbers < 0) | np.isinf(numbers)
    if wrong.any():
        raise DataError(
            f"Column {column.name!r} has negative or infinite times: {first_rows(column, wrong)}."
        )
    return numbers


def events(
    column: pd.Series, codes: Sequence[Any], competing: Sequence[Any], record: Record
) -> tuple[Bools, Bools]:
    """The indicators of the event and of a competing event."""
    positions, uniques = pd.factorize(column)
    values = [plain(value) for value in uniques]
    wanted = [plain(code) for code in codes]
    competing_values = [plain(code) for code in competing]
    absent = [code for code in codes if plain(code) not in values]
    shown = listing(sorted(map(_quoted, uniques)))
    is_competing = np.isin(values, competing_values)
    if not codes:
        if not set(values) - set(competing_values) <= EVENT_WORDS.keys():
            raise DataError(ask_for_codes(column.name, shown))
        wanted = [value for value in values if EVENT_WORDS.get(value)]
    elif absent:
        raise DataError(f"The event code {absent[0]!r} is not in column {column.name!r}, which has {shown}.")
    both = set(wanted) & set(competing_values)
    if both:
        raise DataError(
            f"{listing(both)} cannot be both the event and a competing event. Give event_code=CODE."
        )
    if not wanted:
        raise DataError(f"Column {column.name!r} has no events: its only values are {shown}.")
    others = sorted(set(values) - {*wanted, *competing_values})
    if codes and len(others) > 1:
        record.warn(
            Cause.EVENT_CODING,
            f"The values {listing(others)} of {column.name!r} all count as censoring.",
            "If some of these values are competing events, the estimated risks exceed the cumulative "
            "incidence.",
            "Name any competing events with competing=CODE.",
        )
    unseen = [code for code in competing if plain(code) not in values]
    if unseen:
        text = f"No subject has the competing event {listing(map(_quoted, unseen))}: "
        text += f"{column.name!r} has {shown}."
        record.warn(Cause.EVENT_CODING, text)
    check_event_label(column.name, [str(value) for value in uniques if plain(value) in wanted], record)
    if not codes and _NAMED_CENSORING.search(str(column.name)):
        text = f"{wanted[0]} in column {column.name!r} counts as the event."
        record.warn(Cause.EVENT_CODING, text, "If it means censored, every result is wrong.", _NAME_THE_EVENT)
    return np.isin(values, wanted)[positions], is_competing[positions]


def ask_for_codes(name: Hashable, shown: str) -> str:
    return (
        f"Column {name!r} has the values {shown}, not 0/1, true/false or yes/no. Name the event's code with "
        "event_code=CODE, and a competing event's, such as death from another cause, with competing=CODE. "
        "Every other value counts as censoring."
    )


def check_event_label(name: Hashable, labels: Iterable[str], record: Record) -> None:
    for label in filter(_LIKE_CENSORING.search, labels):
        text = f"{label!r} in column {name!r} counts as the event, but suggests censoring."
        record.warn(Cause.EVENT_CODING, text, "If it means censored, every result is wrong.", _NAME_THE_EVENT)


def arms(column: pd.Series, record: Record) -> tuple[Ints, list[Hashable]]:
    """Each subject's position among the arms, and their labels."""
    name = column.name
    count = column.nunique()
    if count > MAX_ARMS:
        raise DataError(
            f"The treatment column {name!r} has {count} different values; the limit is {MAX_ARMS} arms. "
            "Is it an identifier, or a dose?"
        )
    if count < 2:
        raise DataError(
            f"The treatment column {name!r} has only one arm: {first_rows(column, column.notna())}."
        )
    found = factor(column)
    suspicious_values.warn_of_labels(name, found, record)
    if isinstance(column.dtype, pd.CategoricalDtype) and count < len(column.cat.categories):
        unused = column.cat.categories.difference(found.categories)
        record.warn(
            Cause.EMPTY_CATEGORY,
            f"No subject is in the categories {listing(unused)} of {name!r}, so they are not arms.",
        )
    return found.codes.astype(np.int64), labels(found)


def labels(found: pd.Categorical) -> list[Hashable]:
    values = found.categories.tolist()
    whole = all(isinstance(value, float) and value.is_integer() for value in values)
    return [int(value) for value in values] if whole else values


def covariate(column: pd.Series, categorical: bool) -> Any:
    """A covariate as a numeric or Boolean array, or as a Categorical."""
    name = column.name
    if column.dtype.kind in "mMc":
        raise DataError(f"The covariate {name!r} holds {column.dtype} values. Convert it to numbers.")
    categorical = categorical or isinstance(column.dtype, pd.CategoricalDtype)
    if not categorical and pd.api.types.infer_dtype(column) in _NUMBERS:
        return _numeric_covariate(column)
    counts = column.value_counts()
    counts = counts[counts > 0]
    if not categorical:
        _refuse_numbers_as_text(column, counts)
    if len(counts) > min(MAX_COLUMNS, max(20, len(column) / 2)):
        raise DataError(
            f"The covariate {name!r} has {len(counts)} categories in {len(column)} rows; the limit is "
            f"{MAX_COLUMNS}, or half of the rows. Is it an identifier? Remove it, or merge categories."
        )
    return factor(column)


def _numeric_covariate(column: pd.Series) -> Any:
    """Keep the column's Boolean, integer or float type, which matters within a formula."""
    name = column.name
    numbers = column.to_numpy(dtype=float)
    if np.isinf(numbers).any():
        raise DataError(f"Column {name!r} has infinite values: {first_rows(column, np.isinf(numbers))}.")
    if np.abs(numbers).max() >= EXACT_WHOLE and len(np.unique(numbers)) < column.nunique():
        raise DataError(
            f"The covariate {name!r} has numbers too long to tell apart in a model. If they are codes, "
            f"say so with categorical={name!r}."
        )
    whole = (numbers == numbers.round()).all() and np.abs(numbers).max() < EXACT_WHOLE
    if whole and len(column) >= 50 and _LIKE_AN_ID.search(str(name)) and column.is_unique:
        raise DataError(
            f"The covariate {name!r} looks like an identifier. Remove it, or rename it if it is not."
        )
    kind = pd.api.types.infer_dtype(column)
    if kind == "boolean":
        return numbers.astype(bool)
    return numbers.astype(np.int64 if whole and kind == "integer" else float)


def _refuse_numbers_as_text(column: pd.Series, counts: pd.Series) -> None:
    numeric = counts.index.astype(str).str.fullmatch(_LIKE_A_NUMBER)
    many = numeric.sum() > 10 and numeric.mean() > 0.5
    nearly_all = counts[numeric].sum() >= 0.95 * len(column)
    advice = f"If they are categories, say so with categorical={column.name!r}."
    if numeric.all() and many:
        raise DataError(
            f"Column {column.name!r} holds numbers as text. If they are measurements, convert them to "
            f"numbers. {advice}"
        )
    if not numeric.all() and (many or nearly_all):
        words = first_rows(column, column.isin(counts.index[~numeric]))
        raise DataError(f"Column {column.name!r} holds numbers, but also {words}. Correct them. {advice}")


def factor(column: pd.Series) -> pd.Categorical:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column).remove_unused_categories().as_unordered()
    mixed = pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer")
    return pd.Categorical(_exact_values(column.astype(str) if mixed else column))


def _exact_values(column: pd.Series) -> Any:
    """numpy would turn whole numbers with missing values into floating point."""
    return column.array if column.dtype.kind in "iu" and column.hasnans else column.to_numpy()
