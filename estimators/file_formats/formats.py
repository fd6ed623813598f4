"""Read a file into the table that `estimate` takes."""

import contextlib
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from estimators.errors import DataError
from estimators.file_formats import grids, values
from estimators.file_formats.containers import unpack
from estimators.file_formats.grids import Used
from estimators.file_formats.typed import Labels, category_names, read_typed, with_labels

_TIMES = ("time", "censor_time", "start")
_LABELS = ("treatment", "cluster", "by")  # the roles whose values are names, and not amounts
_NUMBERS = (*_TIMES, "event", "weights", "imputations")  # those that keep their codes, whatever the labels


@dataclass(frozen=True)
class FileOptions:
    """How to read a file. An option that is None is detected."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    na_values: Sequence[str] = values.NA_VALUES


class Table(NamedTuple):
    """The data, a note on each assumption made in reading them, and any value labels.

    A column that became categorical has the names of its categories there, by code.
    """

    data: pd.DataFrame
    notes: list[str]
    labels: Labels


class _Raw(NamedTuple):
    """A table as its file has it.

    Attributes
    ----------
    typed : whether the format says for itself which columns hold numbers
    dots : whether a dot is taken for a decimal point, where nothing else decides
    """

    table: pd.DataFrame
    labels: Labels
    typed: bool
    dots: bool = True


def read_table(
    path: Path,
    roles: dict[str, str],
    used: Used,
    options: FileOptions,
    categorical: Collection[str] = (),
    others_too: bool = False,
    watched: Callable[[str], Any] = lambda name: False,
) -> Table:
    """`roles` names the time, event and treatment columns, by which the header is found.

    `used` gives the columns that the analysis needs, from those in the file. Only they are looked at, so no
    other can change a result or fail. With `others_too`, the rest are added if they can all be read. Columns
    that are `watched` are read as labels, for warnings alone.
    """
    if path.is_dir():
        raise DataError(f"{path} is a folder, not a file.")
    if not path.is_file():
        raise DataError(f"The file {path} does not exist.")
    notes: list[str] = []
    used_or_watched = partial(_with_watched, used, watched)
    raw = _read_raw(path, roles, used_or_watched, options, notes)
    table = raw.table
    names = list(table.columns)
    needed = [name for name in used_or_watched(names) if names.count(name) == 1]
    only_watched = set(needed) - set(used(names))
    labelling = {*categorical, *_in_roles(roles, _LABELS), *only_watched}
    _parse_text(raw, needed, roles, labelling, options, notes)
    _blank_missing_codes(table, needed, options.na_values)
    labels = {name: raw.labels[name] for name in needed if name in raw.labels}
    for name in labels:
        if name in _in_roles(roles, _NUMBERS):
            continue
        if name in labelling or _is_fully_labelled(table[name], labels[name], notes):
            labels[name] = category_names(table[name], labels[name])
            table[name] = with_labels(table[name], labels[name])
    if others_too:
        with contextlib.suppress(DataError):
            whole = read_table(path, roles, lambda _: names, options, categorical).data
            table = pd.concat([table[needed], whole.drop(columns=needed)], axis=1)
    return Table(table, notes, labels)


def _in_roles(roles: dict[str, str], wanted: Collection[str]) -> set[str]:
    return {name for role, name in roles.items() if role in wanted}


def _read_raw(path: Path, roles: dict[str, str], used: Used, options: FileOptions, notes: list[str]) -> _Raw:
    content, kind = unpack(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, unused columns, and R's classes
            if kind == "text":
                table, delimiter = _read_text(content, roles.values(), used, options, notes)
                return _Raw(table, {}, typed=False, dots=delimiter != ";")
            if kind == "Excel":
                table = grids.read_excel(content, roles.values(), used, options.sheet, notes)
                return _Raw(table, {}, typed=False)
            dates = _in_roles(roles, _TIMES) if "start" in roles else set()
            table, labels = read_typed(content, kind, used, dates, options.encoding, options.sheet, notes)
            return _Raw(table, labels, typed=True)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # the readers raise errors of many kinds on a damaged file
        raise DataError(
            f"Cannot read {path} as a {kind} file. Is it damaged or cut short? ({error})"
        ) from error


def _parse_text(
    raw: _Raw,
    needed: list[str],
    roles: dict[str, str],
    labelling: set[str],
    options: FileOptions,
    notes: list[str],
) -> None:
    """Turn the table's columns of text into numbers or labels, in place."""
    table = raw.table
    times = _in_roles(roles, _TIMES)
    time_and_event = {*times, roles["event"]}
    if raw.typed:
        texts = [name for name in needed if pd.api.types.infer_dtype(table[name]) in ("string", "empty")]
        measured = [name for name in texts if name in time_and_event]
    else:
        texts = needed
        measured = [name for name in texts if name in time_and_event or name not in labelling]
    evidence = [table[name] for name in measured]
    parser = values.Parser(options.na_values, options.decimal, raw.dots, evidence, notes)
    for name in texts:
        if "start" in roles and name in times:
            table[name] = parser.text(table[name])
        elif name in measured:
            table[name] = parser.numbers(table[name], may_be_codes=name not in time_and_event)
        elif raw.typed:
            table[name] = parser.text(table[name])
        else:
            table[name] = parser.labels(table[name])


def _blank_missing_codes(table: pd.DataFrame, needed: list[str], na_values: Sequence[str]) -> None:
    """Numbers among the `na_values`, such as 999, become missing, in place."""
    codes = pd.to_numeric(pd.Series(na_values, dtype=object), "coerce").dropna()
    for name in needed:
        if len(codes) and table[name].dtype.kind in "iuf":
            table[name] = values.without(table[name], table[name].isin(codes))


def _with_watched(used: Used, watched: Callable[[str], Any], names: list[str]) -> Collection[str]:
    return {*used(names), *filter(watched, names)}


def _read_text(
    content: bytes, wanted: Collection[str], used: Used, options: FileOptions, notes: list[str]
) -> tuple[pd.DataFrame, str]:
    """Bytes that fit no encoding matter only in the columns that are used."""
    for encoding in grids.encodings(content, options.encoding):
        guesses: list[str] = []
        text = grids.decode(content, encoding)
        table, delimiter = grids.read_text(text, wanted, used, options.delimiter, guesses)
        needed = used(list(table.columns))
        if not grids.undecoded(text):
            break
        unsure = not set(needed) <= set(table.columns) and any(map(grids.undecoded, table.columns))
        cells = (table.loc[:, table.columns == name].to_numpy().ravel() for name in needed)
        if not unsure and not any(grids.undecoded("".join(map(str, column))) for column in cells):
            break
    else:
        raise DataError(f"Cannot decode the file as {encoding}. Is it cut short? If not, give --encoding.")
    if encoding == "cp1252" and options.encoding is None:
        guesses.append(
            "The file is not UTF-8, so it was read as Windows-1252. If accents look wrong, give --encoding."
        )
    notes += guesses
    return table, delimiter


def _is_fully_labelled(column: pd.Series, labels: dict[Any, str], notes: list[str]) -> bool:
    """Whether all of its values have a label, with a note if only some have."""
    has_label = column.dropna().isin(list(labels))
    if has_label.any() and not has_label.all():
        code = column.dropna()[has_label].iloc[0]
        notes.append(
            f"Only some values of {column.name!r} have labels, such as {code} for {labels[code]!r}, so its "
            "codes were read as numbers. If they are categories, name the column in --categorical."
        )
    return bool(has_label.all())
