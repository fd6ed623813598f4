"""Convert values between Python and R. No number is rounded in either direction.

They go in the binary format of R's `serialize`, which "R Internals" describes. They come back as JSON.
"""

import json
import re
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

# R's codes for its types, and its flags.
_SYMBOL = 1
_PAIRS = 2
_CHARACTERS = 9
_LOGICAL = 10
_INTEGER = 13
_DOUBLE = 14
_TEXTS = 16
_LIST = 19
_NULL = 254
_HAS_CLASS = 1 << 8
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_IS_UTF8 = 1 << 15
_NA_INTEGER = -(2**31)
_NA_DOUBLE = 0x7FF00000000007A2  # the bits of the NaN that is R's NA
_SECONDS_IN_A_DAY = 86_400
_HEADER = b"X\n" + struct.pack(">3i", 2, 0x030500, 0x020300)  # format 2, which every R since 2.3.0 reads


def serialized(value: Any) -> bytes:
    """What R's `unserialize` reads. A dict becomes a named list, and a DataFrame a data frame."""
    return _HEADER + _value(value)


def _integers(*numbers: int) -> bytes:
    return struct.pack(f">{len(numbers)}i", *numbers)


def _value(value: Any) -> bytes:
    if value is None:
        return _integers(_NULL)
    if isinstance(value, pd.DataFrame):
        rows = pd.Series(range(1, len(value) + 1))
        columns = dict(value.items())
        return _list(columns, {"class": "data.frame", "row.names": rows})
    if isinstance(value, pd.Series):
        return _column(value)
    if isinstance(value, Mapping):
        return _list(value, {})
    return _vector_or_list(value if isinstance(value, list | tuple) else [value])


def _vector_or_list(items: Sequence[Any]) -> bytes:
    """Values of one kind make a vector. Whole numbers are doubles, as they are when typed in R."""
    if all(isinstance(item, str) for item in items):
        return _vector(_TEXTS, len(items), b"".join(map(_characters, items)))
    if all(isinstance(item, bool | np.bool_) for item in items):
        return _column(pd.Series(items, dtype=bool))
    if all(isinstance(item, int | float | np.number) and not isinstance(item, bool) for item in items):
        return _column(pd.Series(items, dtype=float))
    if len(items) == 1 and not isinstance(items[0], Mapping | list | tuple | None):
        raise TypeError(f"{items[0]!r} cannot be sent to R")
    return _vector(_LIST, len(items), b"".join(map(_value, items)))


def _list(entries: Mapping[Any, Any], attributes: dict[str, Any]) -> bytes:
    content = b"".join(map(_value, entries.values()))
    return _vector(_LIST, len(entries), content, {"names": [str(name) for name in entries]} | attributes)


def _column(column: pd.Series) -> bytes:
    """Text becomes a factor, and whatever pandas counts as missing becomes NA."""
    content = pd.api.types.infer_dtype(column.dropna())
    if content == "date":
        return _doubles(_seconds_since_1970(column) / _SECONDS_IN_A_DAY, {"class": "Date"})
    if content in ("datetime", "datetime64"):
        return _doubles(_seconds_since_1970(column), {"class": ["POSIXct", "POSIXt"], "tzone": _zone(column)})
    if content in ("timedelta", "timedelta64"):
        days = pd.to_timedelta(column) / pd.Timedelta(days=1)
        return _doubles(days, {"class": "difftime", "units": "days"})
    if content in ("boolean", "empty"):
        return _whole_numbers(_LOGICAL, column.astype("boolean"))
    if content == "integer" and column.dropna().between(_NA_INTEGER + 1, -_NA_INTEGER - 1).all():
        return _whole_numbers(_INTEGER, column)
    if content in ("integer", "floating", "mixed-integer-float", "decimal"):
        return _doubles(column)
    return _factor(column)


def _seconds_since_1970(column: pd.Series) -> pd.Series:
    """One value at a time, since a date such as 9999-12-31 overflows a column of nanoseconds."""
    return pd.Series([np.nan if pd.isna(time) else pd.Timestamp(time).timestamp() for time in column])


def _zone(column: pd.Series) -> str:
    """The column's time zone, if that has a name such as Europe/Paris. R shows any other time in UTC."""
    zone = str(getattr(column.dtype, "tz", None))
    return zone if re.fullmatch(r"\w+/[\w/+-]+", zone) else "UTC"


def _whole_numbers(kind: int, column: pd.Series, attributes: dict[str, Any] | None = None) -> bytes:
    integers = column.astype("Int64").to_numpy(dtype=">i4", na_value=_NA_INTEGER)
    return _vector(kind, len(column), integers.tobytes(), attributes)


def _doubles(column: pd.Series, attributes: dict[str, Any] | None = None) -> bytes:
    doubles = column.to_numpy(dtype=float, na_value=np.nan)
    bits = np.where(np.isnan(doubles), np.uint64(_NA_DOUBLE), doubles.view(np.uint64))
    return _vector(_DOUBLE, len(column), bits.astype(">u8").tobytes(), attributes)


def _factor(column: pd.Series) -> bytes:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        column = column.map(str, na_action="ignore").astype("category")
    codes = column.cat.codes.astype(int) + 1
    attributes = {
        "levels": [str(level) for level in column.cat.categories],
        "class": ["ordered", "factor"] if column.cat.ordered else "factor",
    }
    return _whole_numbers(_INTEGER, codes.mask(codes == 0), attributes)


def _vector(kind: int, length: int, content: bytes, attributes: dict[str, Any] | None = None) -> bytes:
    if not attributes:
        return _integers(kind, length) + content
    flags = kind | _HAS_ATTRIBUTES
    if "class" in attributes:
        flags |= _HAS_CLASS
    parts = [_integers(flags, length), content]
    for name, value in attributes.items():
        parts += [_integers(_PAIRS | _HAS_TAG, _SYMBOL), _characters(name), _value(value)]
    return b"".join([*parts, _integers(_NULL)])


def _characters(text: str) -> bytes:
    encoded = text.encode(errors="surrogateescape")
    return _integers(_CHARACTERS | _IS_UTF8, len(encoded)) + encoded


class RValue(NamedTuple):
    """A vector, a matrix or a list from R. NA is NaN.

    Attributes
    ----------
    kind : "numbers", "text", "list", or "other" for what cannot come back, such as a function
    items : a matrix's are by column, and a list's are each an RValue or None
    dim, dimnames : of an array
    """

    kind: str
    items: list[Any]
    names: list[str] | None = None
    dim: list[int] | None = None
    dimnames: list[list[str] | None] | None = None

    def fields(self) -> dict[str, Any]:
        return dict(zip(self.names or (), self.items, strict=True))


def parsed(answer: bytes) -> RValue:
    return json.loads(answer, object_hook=_from_json, parse_int=float)


def _from_json(entry: dict[str, Any]) -> RValue:
    items = entry["items"]
    if entry["kind"] == "text":
        items = [bytes.fromhex(digits).decode(errors="replace") for digits in items]
    value = RValue(entry["kind"], items)
    if entry.get("names"):
        value = value._replace(names=entry["names"].items)
    if entry.get("dim"):
        value = value._replace(dim=[int(size) for size in entry["dim"].items])
    if entry.get("dimnames"):
        labels = [None if side is None else side.items for side in entry["dimnames"].items]
        value = value._replace(dimnames=labels)
    return value
