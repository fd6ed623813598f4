"""R's .rds and .RData files. rdata parses them, and only the columns that are used are then converted."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from estimators.errors import DataError, listing, unknown
from estimators.file_formats.grids import Used, tidy

# R's codes for kinds of object, and for encodings.
_RAW = 24
_BASE_NAMESPACE = 250
_UNBOUND = 252
_NIL = 254
_LATIN1 = 4
_UTF8 = 8
_LAST_SECOND = 253402214400  # 9999-12-31


def read_r(
    content: bytes, used: Used, encoding: str | None, name: str | None, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    parsed = _parse(content)
    reader = _Reader(encoding or parsed.extra.encoding or "utf-8", notes)
    frame = parsed.object if reader.is_frame(parsed.object) else reader.chosen_frame(parsed.object, name)
    names = [tidy(title or "") for title in reader.attribute(frame, "names")]
    wanted = used(names)
    columns = {}
    labels = {}
    for k, (title, column) in enumerate(zip(names, frame.value, strict=True)):
        if title not in wanted:
            continue
        columns[k] = reader.column(column, title)
        codes = _pairs(column.attributes).get("labels")
        if codes is not None and _pairs(codes.attributes):
            texts = reader.attribute(codes, "names")
            labels[title] = dict(zip(reader.values(codes).tolist(), texts, strict=True))
    return pd.DataFrame(columns).reindex(columns=range(len(names))).set_axis(names, axis=1), labels


def _parse(content: bytes) -> Any:
    from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectInfo, RObjectType
    from rdata.parser._xdr import ParserXDR

    class Parser(ParserXDR):
        def parse_R_object(self, *lists: Any, **given: Any) -> Any:
            """Pass over what rdata cannot parse, and a fitted model in a workspace may hold."""
            start = self.file.tell()
            if given.get("info_int") is None and len(lists) < 3:
                flags = self.parse_int()
                if flags & 255 == _RAW:
                    self.file.seek(self.parse_int(), 1)
                    if flags & 512:  # it has attributes
                        self.parse_R_object(*lists, **given)
                if flags & 255 in (_RAW, _BASE_NAMESPACE, _UNBOUND):
                    return RObject(RObjectInfo(RObjectType(_NIL), False, False, False, 0, 0), None, None)
                self.file.seek(start)
            return super().parse_R_object(*lists, **given)

    skipped = 3 if content.startswith(b"RD") else 0  # a workspace starts with RDX2 or RDX3
    body = memoryview(content)[content.index(b"X\n", skipped, 9) + 2 :]
    return Parser(body, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP).parse_all()


def _pairs(node: Any) -> dict[str, Any]:
    """A list of named objects, as attributes and workspaces are."""
    found = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        name = symbol.value.value.decode(errors="replace")
        found[name] = node.value[0]
        node = node.value[1]
    return found


def as_dates(seconds: pd.Series, origin: str = "1970-01-01", zone: str = "UTC") -> pd.Series:
    """By the wall clock of the `zone`. An infinite date becomes 9999-12-31, which means no end."""
    seconds = (seconds.astype(float) + pd.Timestamp(origin).timestamp()).clip(-_LAST_SECOND, _LAST_SECOND)
    dates = pd.Series(seconds.round().to_numpy().astype("datetime64[s]"), seconds.index)
    return dates.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)


class _Reader:
    def __init__(self, encoding: str, notes: list[str]) -> None:
        self.encoding = encoding
        self.notes = notes

    def _text(self, char: Any) -> str | None:
        if char.value is None:
            return None
        marked = self.encoding
        if char.info.gp & _LATIN1:
            marked = "latin-1"
        elif char.info.gp & _UTF8:
            marked = "utf-8"
        with contextlib.suppress(UnicodeDecodeError, LookupError):
            return char.value.decode(marked)
        note = (
            "The file is not UTF-8, so it was read as Windows-1252. If accents look wrong, give --encoding."
        )
        if note not in self.notes:
            self.notes.append(note)
        return char.value.decode("cp1252", "replace")

    def values(self, vector: Any) -> pd.Series:
        kind = vector.info.type.name
        if kind == "STR":
            return pd.Series([self._text(char) for char in vector.value], dtype=object)
        if kind not in ("LGL", "INT", "REAL"):  # which is refused by name if it is analysed
            return pd.Series([[] for _ in vector.value or ()], dtype=object)
        missing = np.ma.getmaskarray(vector.value)
        values = np.ma.getdata(vector.value)
        return pd.Series(values, dtype={"LGL": "boolean", "INT": "Int64", "REAL": float}[kind]).mask(missing)

    def attribute(self, item: Any, name: str) -> list[Any]:
        found = _pairs(item.attributes).get(name)
        return [] if found is None else self.values(found).tolist()

    def is_frame(self, item: Any) -> bool:
        return item.info.type.name == "VEC" and "data.frame" in self.attribute(item, "class")

    def chosen_frame(self, workspace: Any, name: str | None) -> Any:
        objects = _pairs(workspace)
        if workspace.info.type.name == "VEC":  # a named list
            objects.update(zip(self.attribute(workspace, "names"), workspace.value, strict=False))
        frames = {key: item for key, item in objects.items() if self.is_frame(item)}
        if not frames:
            raise DataError("The R file holds no data frame.")
        if name is None and len(frames) > 1:
            raise DataError(f"The R file holds the data frames {listing(frames)}. Choose one with --sheet.")
        name = name or next(iter(frames))
        if name not in frames:
            raise DataError(unknown("data frame", name, frames))
        self.notes.append(f"The data frame {name} was read.")
        return frames[name]

    def column(self, item: Any, name: str) -> pd.Series:
        values = self.values(item)
        classes = self.attribute(item, "class")
        if np.prod(self.attribute(item, "dim")[1:]) > 1 or self.is_frame(item):
            raise DataError(
                f"Column {name!r} holds several values in each row. Save each as a column of its own."
            )
        if "factor" in classes:
            levels = self.attribute(item, "levels")
            categories = pd.CategoricalDtype([level for level in levels if level is not None])
            return values.map(dict(enumerate(levels, start=1))).astype(categories)
        if "integer64" in classes:
            whole = values.to_numpy().view(np.int64)
            return pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min)
        if "Date" in classes:
            return as_dates(86400 * np.floor(values.astype(float)))
        if "POSIXct" in classes:
            zone = next(filter(None, self.attribute(item, "tzone")), None)
            if zone is None:
                self.notes.append(f"Column {name!r} names no time zone, so its times were read in UTC.")
            return as_dates(values, zone=zone or "UTC")
        if "difftime" in classes:
            self.notes.append(
                f"Column {name!r} is in {self.attribute(item, 'units')[0]}, and is used in that unit."
            )
        missing = values.isin(self.attribute(item, "na_values"))  # as haven keeps SPSS's
        ends = self.attribute(item, "na_range")
        if ends:
            missing |= values.between(*ends)
        return values.mask(missing)
