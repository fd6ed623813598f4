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
from estimators.reading.containers import FORMATS

DELIMITERS = (",", "\t", ";", "|", " ")
TOP = 200  # rows in which to look for the header
GAP = 200  # empty columns, beyond which a cell is a stray one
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
    """Without surrounding spaces, and with each accent in one spelling."""
    return unicodedata.normalize("NFC", text.strip().strip("\ufeff\u200b").strip())


def encodings(content: bytes, given: str | None) -> list[str]:
    """Those to try, in turn."""
    if marked := given or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None):
        return [marked]
    if content[:400].count(0) > min(len(content), 400) / 4:
        return ["utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"]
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

    def fit(candidate: str) -> tuple[int, bool, int]:
        rows = list(islice(_rows(text[:1_000_000], candidate, strict=False), TOP))
        return (
            max((_matches(cells, wanted) for _, cells in rows), default=0),
            candidate != " ",
            _usual_width(rows),
        )

    delimiter = delimiter or max(DELIMITERS, key=fit)
    return _table(_rows(text, delimiter, strict=True), wanted, used, notes), delimiter


def _rows(text: str, delimiter: str, strict: bool) -> Iterator[NumberedRow]:
    csv.field_size_limit(2**31 - 1)
    reader, line = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True), 1
    cells: list[str] = []
    for cells in reader:
        if any(map(str.strip, cells)):
            yield line, cells
        start, line = line, reader.line_num + 1
    if strict and cells and "\n" in cells[-1] and not text.rstrip().endswith('"'):
        raise DataError(f"A quotation mark in row {start} is never closed.")


def read_excel(
    content: bytes, wanted: Collection[str], used: Used, sheet: str | None, notes: list[str]
) -> pd.DataFrame:
    """The named sheet, or else the only one with the most of the `wanted` names."""
    grids = {name: _unmerged(_cells(rows), wanted, used) for name, rows in _sheets(content)}
    if sheet is None:
        scores = {
            name: max((_matches(c, wanted) for _, c in rows[:TOP]), default=-1)
            for name, rows in grids.items()
        }
        best = [name for name, score in scores.items() if score == max(scores.values())]
        if len(best) > 1 and scores[best[0]] >= 0:
            raise DataError(
                f"The data could be in the sheets {listing(map(repr, best))}. Choose one with --sheet."
            )
        sheet = best[0]
        notes += [f"The data were read from the sheet {sheet!r}."] * (len(grids) > 1)
    elif sheet not in grids:
        raise DataError(unknown("sheet", sheet, grids))
    return (
        _table(grids[sheet], wanted, used, notes)
        .map(lambda v: float(v) if isinstance(v, _Number) else v)
        .astype(object)
    )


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
            yield (
                sheet.title,
                ([None if cell.data_type == "e" else cell.value for cell in row] for row in sheet.rows),
            )


def _cells(rows: Iterable[Any]) -> list[NumberedRow]:
    """The rows that hold something, as wide as the first ones."""
    filled = ((number, row) for number, row in enumerate(rows, start=1) if any(_text(v).strip() for v in row))
    top, width = list(islice(filled, TOP)), 0
    for k in sorted({k for _, row in top for k, value in enumerate(row) if _text(value).strip()}):
        width = k + 1 if k - width < GAP else width
    found = (
        (number, [*map(_text, row[:width]), *[""] * (width - len(row))]) for number, row in chain(top, filled)
    )
    return [(number, cells) for number, cells in found if any(map(str.strip, cells))]


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else str(int(value)) if value.is_integer() else _Number(value)
    return "" if value is None else str(value)


def _unmerged(rows: list[NumberedRow], wanted: Collection[str], used: Used) -> list[NumberedRow]:
    """A header over two rows has each name in the lower cell, or in the upper if the two are merged."""
    best = max(range(min(len(rows), TOP)), key=lambda k: _matches(rows[k][1], wanted), default=0)
    for k in (k for k in (best - 1, best) if 0 <= k < len(rows) - 1 and rows[k][0] + 1 == rows[k + 1][0]):
        joined = [lower.strip() or upper for upper, lower in zip(rows[k][1], rows[k + 1][1], strict=True)]
        needed = [*wanted, *used([tidy(cell) for cell in joined])]
        gains = [_matches(joined, own) - _matches(rows[best][1], own) for own in (wanted, needed)]
        if gains[0] >= 0 and gains[1] > 0:
            return [*rows[:k], (rows[k + 1][0], joined), *rows[k + 2 :]]
    return rows


def _matches(cells: Sequence[str], wanted: Collection[str]) -> int:
    return len({tidy(cell).casefold() for cell in cells} & {name.casefold() for name in wanted})


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _usual_width(rows: Sequence[NumberedRow]) -> int:
    return max(
        Counter(_filled(cells) for _, cells in rows).items(), key=lambda item: item[::-1], default=(0, 0)
    )[0]


def _table(
    rows: Iterable[NumberedRow], wanted: Collection[str], used: Used, notes: list[str]
) -> pd.DataFrame:
    """Each row is labelled with its number in the file, so that errors point to what the user sees.

    The columns that are not `used` are left empty.
    """
    rows = iter(rows)
    if not (top := list(islice(rows, TOP))):
        raise DataError("The file is empty.")
    usual = _usual_width(top)
    start = max(range(len(top)), key=lambda k: (_matches(top[k][1], wanted), _filled(top[k][1]) >= usual - 1))
    (line, header), first = top[start], [cells for _, cells in top[start + 1 :]]
    if start:
        notes.append(f"The header is in row {line}; the {start} rows of text above it were skipped.")
    names = [tidy(cell) for cell in header]
    if _has_row_names(names, first):
        names.insert(0, "")
        notes.append("Each row has one field more than the header. The first was taken for R's row names.")
    width, needed = max(k + 1 for k, name in enumerate(names) if name), used(names)
    kept, numbers, cells_kept = [k for k in range(width) if names[k] in needed], [], []
    if not _matches(header, wanted):  # the names are what is wrong, which the caller will say
        return pd.DataFrame(columns=names[:width])
    for number, cells in chain(top[start + 1 :], rows):
        if len(cells) < width or (len(cells) > len(names) and any(map(str.strip, cells[len(names) :]))):
            raise DataError(
                f"Row {number} has {len(cells)} fields, and the header in row {line} has {width}. Is it a "
                "note or a total, is the file cut short, or does a value contain the delimiter without "
                "quotes?"
            )
        numbers.append(number)
        cells_kept += [cells[k] for k in kept]
    grid = np.array(cells_kept, dtype=object).reshape(len(numbers), len(kept))
    return pd.DataFrame(grid, numbers, kept).reindex(columns=range(width)).set_axis(names[:width], axis=1)


def _has_row_names(names: list[str], rows: list[list[str]]) -> bool:
    """R's write.table gives no name to its first column, whose values are all different."""
    longer = bool(rows) and all(len(cells) == len(names) + 1 for cells in rows) and all(names)
    return (
        longer and any(cells[-1].strip() for cells in rows) and len({cells[0] for cells in rows}) == len(rows)
    )
