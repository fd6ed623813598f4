"""Text files and spreadsheets: from rows of cells, with whatever surrounds the table, to a table of text."""

import codecs
import contextlib
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from estimators.errors import DataError, listing, unknown
from estimators.file_formats.containers import FORMATS

DELIMITERS = (",", "\t", ";", "|", " ")
TOP = 200  # rows in which to look for the header
GAP = 200  # consecutive empty columns, beyond which cells are ignored
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
NumberedRow = tuple[int, list[str]]  # its number in the file, and its cells
Used = Callable[[list[str]], Collection[str]]  # the columns that are needed, from those that there are


class _Number(str):
    """A spreadsheet's numeric cell, which must not be taken for text with a thousands separator."""


def tidy(text: str) -> str:
    """Strip surrounding spaces, and normalise Unicode accents."""
    return unicodedata.normalize("NFC", text.strip().strip("\ufeff\u200b").strip())


def encodings(content: bytes, given: str | None) -> list[str]:
    """The encodings to try, in order."""
    if given:
        return [given]
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return [name]
    start = content[:400]
    if start.count(0) > len(start) / 4:  # in UTF-16, every other byte of Latin text is 0
        zeros_come_second = start[1::2].count(0) > start[::2].count(0)
        return ["utf-16-le" if zeros_come_second else "utf-16-be"]
    return ["utf-8", "cp1252"]


def decode(content: bytes, encoding: str) -> str:
    """Bytes that do not fit are kept, for `undecoded` to find."""
    try:
        return content.decode(encoding, "surrogateescape").lstrip("\ufeff")
    except (UnicodeDecodeError, LookupError) as error:
        raise DataError(
            f"Cannot decode the file ({error}). Is it cut short? If not, give --encoding."
        ) from error


def undecoded(text: str) -> bool:
    return not text.isascii() and re.search("[\udc80-\udcff]", text) is not None


def read_text(
    text: str, wanted: Collection[str], used: Used, delimiter: str | None, notes: list[str]
) -> tuple[pd.DataFrame, str]:
    """The table, and the delimiter under which a row has most of the `wanted` names."""
    if "\0" in text:
        raise DataError(f"The file is in a format that cannot be read. Save the table as {FORMATS}.")
    text = text.rstrip("\x1a")  # an old end-of-file mark

    def how_well_it_splits(candidate: str) -> tuple[int, bool, int]:
        rows = list(islice(_rows(text[:1_000_000], candidate, strict=False), TOP))
        return (
            max((_matches(cells, wanted) for _, cells in rows), default=0),
            candidate != " ",
            _usual_width(rows),
        )

    delimiter = delimiter or max(DELIMITERS, key=how_well_it_splits)
    return _table(_rows(text, delimiter, strict=True), wanted, used, notes), delimiter


def _rows(text: str, delimiter: str, strict: bool) -> Iterator[NumberedRow]:
    csv.field_size_limit(2**31 - 1)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    cells: list[str] = []
    for cells in reader:
        if any(map(str.strip, cells)):
            yield line, cells
        start = line
        line = reader.line_num + 1
    if strict and cells and "\n" in cells[-1] and not text.rstrip().endswith('"'):
        raise DataError(f"A quotation mark in row {start} is never closed.")


def read_excel(
    content: bytes, wanted: Collection[str], used: Used, sheet: str | None, notes: list[str]
) -> pd.DataFrame:
    """The named sheet, or else the only one with the most of the `wanted` names."""
    grids = {name: _unmerged(_cells(rows), wanted, used) for name, rows in _sheets(content)}
    if sheet is None:
        sheet = _best_sheet(grids, wanted)
        if len(grids) > 1:
            notes.append(f"The data were read from the sheet {sheet!r}.")
    elif sheet not in grids:
        raise DataError(unknown("sheet", sheet, grids))
    table = _table(grids[sheet], wanted, used, notes)
    return table.map(lambda cell: float(cell) if isinstance(cell, _Number) else cell).astype(object)


def _best_sheet(grids: dict[str, list[NumberedRow]], wanted: Collection[str]) -> str:
    scores = {}
    for name, rows in grids.items():
        scores[name] = max((_matches(cells, wanted) for _, cells in rows[:TOP]), default=-1)
    highest = max(scores.values())
    best = [name for name, score in scores.items() if score == highest]
    if len(best) > 1 and highest >= 0:
        raise DataError(
            f"The data could be in the sheets {listing(map(repr, best))}. Choose one with --sheet."
        )
    return best[0]


def _sheets(content: bytes) -> Iterator[tuple[str, Iterable[Any]]]:
    """Rows as long as their last cell. pandas would fill the rectangle up to a stray cell at XFD1048576."""
    if not content.startswith(b"PK"):
        frames = pd.read_excel(
            io.BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False
        )
        yield from ((name, frame.itertuples(index=False)) for name, frame in frames.items())
        return
    import openpyxl

    with contextlib.closing(
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    ) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            yield sheet.title, map(_without_errors, sheet.rows)


def _without_errors(row: Iterable[Any]) -> list[Any]:
    """A row's values. An error, such as #DIV/0!, is an empty cell."""
    return [None if cell.data_type == "e" else cell.value for cell in row]


def _cells(rows: Iterable[Any]) -> list[NumberedRow]:
    """The rows that hold something, as wide as the first ones."""
    filled = ((number, row) for number, row in enumerate(rows, start=1) if any(map(_holds_something, row)))
    top = list(islice(filled, TOP))
    in_use: set[int] = set()
    for _, row in top:
        in_use.update(k for k, value in enumerate(row) if _holds_something(value))
    width = 0
    for k in sorted(in_use):
        if k - width < GAP:
            width = k + 1
    found = []
    for number, row in chain(top, filled):
        cells = [_text(value) for value in row[:width]]
        cells += [""] * (width - len(cells))
        if any(map(str.strip, cells)):
            found.append((number, cells))
    return found


def _holds_something(value: Any) -> bool:
    return bool(_text(value).strip())


def _text(value: Any) -> str:
    if value is None:
        return ""
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    return str(int(value)) if value.is_integer() else _Number(value)


def _unmerged(rows: list[NumberedRow], wanted: Collection[str], used: Used) -> list[NumberedRow]:
    """A header over two rows has each name in the lower cell, or in the upper if the two are merged."""
    best = max(range(min(len(rows), TOP)), key=lambda k: _matches(rows[k][1], wanted), default=0)
    for k in (best - 1, best):
        if not 0 <= k < len(rows) - 1:
            continue
        upper_number, upper = rows[k]
        lower_number, lower = rows[k + 1]
        if lower_number != upper_number + 1:
            continue
        _, single = rows[best]
        joined = [below.strip() or above for above, below in zip(upper, lower, strict=True)]
        needed = [*wanted, *used([tidy(cell) for cell in joined])]
        loses_nothing = _matches(joined, wanted) >= _matches(single, wanted)
        if loses_nothing and _matches(joined, needed) > _matches(single, needed):
            return [*rows[:k], (lower_number, joined), *rows[k + 2 :]]
    return rows


def _matches(cells: Sequence[str], wanted: Collection[str]) -> int:
    return len({tidy(cell).casefold() for cell in cells} & {name.casefold() for name in wanted})


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _usual_width(rows: Sequence[NumberedRow]) -> int:
    """The commonest number of filled cells; of two that are equally common, the larger."""
    counts = Counter(_filled(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _table(
    rows: Iterable[NumberedRow], wanted: Collection[str], used: Used, notes: list[str]
) -> pd.DataFrame:
    """Each row is labelled with its number in the file, so that errors point to what the user sees.

    The columns that are not `used` are left empty.
    """
    rows = iter(rows)
    top = list(islice(rows, TOP))
    if not top:
        raise DataError("The file is empty.")
    usual = _usual_width(top)

    def likeness_to_a_header(row: int) -> tuple[int, bool]:
        _, cells = top[row]
        return _matches(cells, wanted), _filled(cells) >= usual - 1

    start = max(range(len(top)), key=likeness_to_a_header)
    line, header = top[start]
    first = [cells for _, cells in top[start + 1 :]]
    if start:
        notes.append(f"The header is in row {line}; the {start} rows of text above it were skipped.")
    names = [tidy(cell) for cell in header]
    if _has_row_names(names, first):
        names.insert(0, "")
        notes.append("Each row has one field more than the header. The first was taken for R's row names.")
    width = max(k + 1 for k, name in enumerate(names) if name)
    needed = used(names)
    kept = [k for k in range(width) if names[k] in needed]
    numbers = []
    cells_kept = []
    if not _matches(header, wanted):  # the names are what is wrong, which the caller will say
        return pd.DataFrame(columns=names[:width])
    for number, cells in chain(top[start + 1 :], rows):
        if len(cells) < width or (len(cells) > len(names) and any(map(str.strip, cells[len(names) :]))):
            raise DataError(
                f"Row {number} has {len(cells)} fields, and the header in row {line} has {width}. Is the "
                "row a note or a total, is the file cut short, or does a value contain the delimiter "
                "without quotes?"
            )
        numbers.append(number)
        cells_kept += [cells[k] for k in kept]
    grid = np.array(cells_kept, dtype=object).reshape(len(numbers), len(kept))
    table = pd.DataFrame(grid, index=numbers, columns=kept)
    return table.reindex(columns=range(width)).set_axis(names[:width], axis=1)


def _has_row_names(names: list[str], rows: list[list[str]]) -> bool:
    """R's write.table gives no name to its first column, whose values are all different."""
    if not rows or not all(names):
        return False
    one_longer = all(len(cells) == len(names) + 1 for cells in rows)
    last_is_used = any(cells[-1].strip() for cells in rows)
    first_differ = len({cells[0] for cells in rows}) == len(rows)
    return one_longer and last_is_used and first_differ
