"""What each kind of column may hold. The values here are never missing."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estimators.core.arrays import Bools, Floats, Ints
from estimators.core.formulas import MAX_COLUMNS
from estimators.errors import DataError, listing

MAX_ARMS = 20
_EVENT_WORDS = {"1": True, "true": True, "t": True, "yes": True, "y": True}
_EVENT_WORDS |= {"0": False, "false": False, "f": False, "no": False, "n": False}
_LIKE_A_NUMBER = re.compile(r"\s*[-+−$€£]?\s*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*[%€]?\s*")
_LIKE_AN_ID = re.compile(r"(?i)(^|[\W_]|pat|patient|subj|subject|person|^p)(id|idnum|mrn)($|[\W_])")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def first_rows(column: pd.Series, wrong: Any) -> str:
    """The first offending values, each with its row's label."""
    found = column[np.asarray(wrong, dtype=bool)]
    shown = [f"{_quoted(value)} in row {label}" for label, value in found.head(5).items()]
    return ", ".join(shown) + (f" and {len(found) - 5} more" if len(found) > 5 else "")


def _quoted(value: Any) -> str:
    return repr(value[:40]) if isinstance(value, str) else str(value)


def plain(value: Any) -> str:
    """A value in a form in which 1, 1.0 and " 1" are equal, as are "Yes" and "yes"."""
    text = str(value).strip().casefold()
    return text.removesuffix(".0") if re.fullmatch(r"-?\d+\.0", text) else text


def times(column: pd.Series) -> Floats:
    if column.dtype.kind in "mMb":
        raise DataError(
            f"Column {column.name!r} holds {column.dtype} values. Give the time since baseline as a number, "
            "in the unit of the horizon."
        )
    values = (
        column if pd.api.types.is_numeric_dtype(column) else pd.to_numeric(column.astype(object), "coerce")
    )
    if values.isna().any():
        words = values.isna() & ~column.astype(str).str.fullmatch(_LIKE_A_NUMBER)
        found = first_rows(column, words if words.any() else values.isna())
        raise DataError(f"Column {column.name!r} must hold numbers, but has {found}.")
    numbers = values.to_numpy(dtype=float)
    if (wrong := (numbers < 0) | np.isinf(numbers)).any():
        raise DataError(
            f"Column {column.name!r} has negative or infinite times: {first_rows(column, wrong)}."
        )
    return numbers


def events(column: pd.Series, codes: Sequence[Any], warnings: list[str]) -> Bools:
    positions, uniques = pd.factorize(column)
    values, wanted = [plain(value) for value in uniques], [plain(code) for code in codes]
    shown = listing(sorted(map(_quoted, uniques)))
    if not codes:
        if not set(values) <= _EVENT_WORDS.keys():
            raise DataError(
                f"Column {column.name!r} has the values {shown}, not 0/1, true/false or yes/no. Name the "
                "event's code with event_code=CODE. Every other value then counts as censoring, competing "
                "events too, so the risks are those of a world without the competing events."
            )
        is_event = np.array([_EVENT_WORDS[value] for value in values])
    else:
        if absent := [code for code in codes if plain(code) not in values]:
            raise DataError(
                f"The event code {absent[0]!r} is not in column {column.name!r}, which has {shown}."
            )
        is_event = np.isin(values, wanted)
        if len(others := sorted(set(values) - set(wanted))) > 1:
            warnings.append(
                f"The values {listing(others)} of {column.name!r} all count as censoring. If some are "
                "competing events, these risks are those of a world without them, and exceed the cumulative "
                "incidence."
            )
    if not is_event.any():
        raise DataError(f"Column {column.name!r} has no events: its only value is {shown}.")
    return is_event[positions]


def arms(column: pd.Series, warnings: list[str]) -> tuple[Ints, list[Hashable]]:
    """Each subject's position among the arms, and their labels."""
    name, count = column.name, column.nunique()
    if count > MAX_ARMS:
        raise DataError(
            f"The treatment column {name!r} has {count} different values; the limit is {MAX_ARMS} arms. "
            "Is it an identifier, or a dose?"
        )
    if count < 2:
        raise DataError(
            f"The treatment column {name!r} has only one arm: {first_rows(column, column.notna())}."
        )
    factor = _factor(column, warnings)
    if isinstance(column.dtype, pd.CategoricalDtype) and count < len(column.cat.categories):
        unused = column.cat.categories.difference(factor.categories)
        warnings.append(
            f"No subject is in the categories {listing(unused)} of {name!r}, so they are not arms."
        )
    labels = factor.categories.tolist()
    if all(isinstance(label, float) and label.is_integer() for label in labels):
        labels = [int(label) for label in labels]
    return factor.codes.astype(np.int64), labels


def covariate(column: pd.Series, categorical: bool, warnings: list[str]) -> Any:
    """Plain numbers, or a Categorical."""
    name = column.name
    if column.dtype.kind in "mMc":
        raise DataError(f"The covariate {name!r} holds {column.dtype} values. Turn it into a real number.")
    categorical = categorical or isinstance(column.dtype, pd.CategoricalDtype)
    if not categorical and pd.api.types.infer_dtype(column) in _NUMBERS:
        numbers = column.to_numpy(dtype=float)
        if np.isinf(numbers).any():
            raise DataError(f"Column {name!r} has infinite values: {first_rows(column, np.isinf(numbers))}.")
        whole = (numbers == numbers.round()).all() and np.abs(numbers).max() < 2**53
        if whole and len(column) >= 50 and _LIKE_AN_ID.search(str(name)) and column.is_unique:
            raise DataError(
                f"The covariate {name!r} looks like an identifier. Remove it, or rename it if it is not."
            )
        return numbers.astype(np.int64) if whole and np.abs(numbers).max() < 1000 else numbers
    counts = column.value_counts()
    counts = counts[counts > 0]
    if not categorical:
        _refuse_stray_words(column, counts)
    if len(counts) > min(MAX_COLUMNS, max(20, len(column) / 2)):
        raise DataError(
            f"The covariate {name!r} has {len(counts)} categories in {len(column)} rows; the limit is "
            f"{MAX_COLUMNS}, or half of the rows. Is it an identifier? Remove it, or merge categories."
        )
    return _factor(column, warnings)


def _refuse_stray_words(column: pd.Series, counts: pd.Series) -> None:
    numeric = counts.index.astype(str).str.fullmatch(_LIKE_A_NUMBER)
    many, nearly_all = (
        numeric.sum() > 10 and numeric.mean() > 0.5,
        counts[numeric].sum() >= 0.95 * len(column),
    )
    way_out = f"If they are categories, say so with categorical={column.name!r}."
    if numeric.all() and many:
        raise DataError(f"Column {column.name!r} holds numbers as text. Convert them to numbers. {way_out}")
    if not numeric.all() and (many or nearly_all):
        words = first_rows(column, column.isin(counts.index[~numeric]))
        raise DataError(f"Column {column.name!r} holds numbers, but also {words}. Correct these. {way_out}")


def _factor(column: pd.Series, warnings: list[str]) -> pd.Categorical:
    if isinstance(column.dtype, pd.CategoricalDtype):
        factor = pd.Categorical(column).remove_unused_categories().as_unordered()
    else:
        mixed = pd.api.types.infer_dtype(column) in ("mixed", "mixed-integer")
        factor = pd.Categorical((column.astype(str) if mixed else column).to_numpy())
    if alike := _alike(factor.categories):
        warnings.append(
            f"Column {column.name!r} has values that differ only in case or spacing, and they count as "
            f"different: {listing(map(repr, alike))}."
        )
    return factor


def _alike(values: Iterable[Any]) -> list[Any]:
    spellings: dict[str, list[Any]] = {}
    for value in values:
        spellings.setdefault(plain(value), []).append(value)
    return [value for group in spellings.values() if len(group) > 1 for value in group]
