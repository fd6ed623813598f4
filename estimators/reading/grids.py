"""Text files and spreadsheets: from rows of cells, with whatever surrounds the table, to a table of text."""

import codecs
import csv
import io
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from estimators.errors import DataError, listing, unknown

DELIMITERS = (",", "\t", ";", "|", " ")
TOP = 200  # rows in which to look for the header
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
Row = tuple[int, list[str]]  # its number in the file, and its cells


def tidy(text: str) -> str:
    """Without surrounding spaces, and with each accent in one spelling."""
    return unicodedata.normalize("NFC", text.strip().strip("\ufeff\u200b").strip())


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > min(len(content), 400) / 4:
        encoding = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        try:
            return content.decode(encoding or "utf-8").lstrip("\ufeff")
        except UnicodeDecodeError:
            if encoding is not None:
                raise
        notes.append(
            "The file is not UTF-8, so it was read as Windows-1252. If accents look wrong, give --encoding."
        )
        return content.decode("cp1252")
    except (UnicodeDecodeError, LookupError) as error:
        raise DataError(
            f"Cannot decode the file ({error}). Is it cut short? If not, give --encoding."
        ) from error


def read_text(
    text: str, wanted: Collection[str], delimiter: str | None, notes: list[str]
) -> tuple[pd.DataFrame, str]:
    """The table, and the delimiter under which a row has most of the `wanted` names."""
    if "\0" in text:
        raise DataError("The file is not text, nor Excel, Parquet, Stata or SAS: it has NUL characters.")
    text = text.rstrip("\x1a")  # an old end-of-file mark

    def fit(candidate: str) -> tuple[int, bool, int]:
        rows = list(islice(_rows(text[:1_000_000], candidate, strict=False), TOP))
        return (
            max((_matches(cells, wanted) for _, cells in rows), default=0),
            candidate != " ",
            _usual_width(rows),
        )

    delimiter = delimiter or max(DELIMITERS, key=fit)
    return _table(list(_rows(text, delimiter, strict=True)), wanted, notes), delimiter


def _rows(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    csv.field_size_limit(2**31 - 1)
    reader, line = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True), 1
    cells: list[str] = []
    for cells in reader:
        if any(map(str.strip, cells)):
            yield line, cells
        start, line = line, reader.line_num + 1
    if strict and cells and "\n" in cells[-1] and not text.rstrip().endswith('"'):
        raise DataError(f"A quotation mark in row {start} is never closed.")


def read_excel(content: bytes, wanted: Collection[str], sheet: str | None, notes: list[str]) -> pd.DataFrame:
    """The named sheet, or else the only one with the most of the `wanted` names."""
    sheets = pd.read_excel(
        io.BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False
    )
    grids = {name: list(_cells(frame)) for name, frame in sheets.items()}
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
    return _table(grids[sheet], wanted, notes)


def _cells(frame: Any) -> Iterator[Row]:
    for number, values in enumerate(frame.itertuples(index=False), start=1):
        cells = ["" if pd.isna(value) else str(value) for value in values]
        if any(map(str.strip, cells)):
            yield number, cells


def _matches(cells: Sequence[str], wanted: Collection[str]) -> int:
    return len({tidy(cell).casefold() for cell in cells} & {name.casefold() for name in wanted})


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _usual_width(rows: Sequence[Row]) -> int:
    return max(
        Counter(_filled(cells) for _, cells in rows).items(), key=lambda item: item[::-1], default=(0, 0)
    )[0]


def _table(rows: list[Row], wanted: Collection[str], notes: list[str]) -> pd.DataFrame:
    """Each row is labelled with its number in the file, so that errors point to what the user sees."""
    if not rows:
        raise DataError("The file is empty.")
    top, usual = rows[:TOP], _usual_width(rows[:TOP])
    start = max(range(len(top)), key=lambda k: (_matches(top[k][1], wanted), _filled(top[k][1]) >= usual - 1))
    (line, header), body = rows[start], rows[start + 1 :]
    if start:
        notes.append(f"The header is in row {line}; the {start} rows of text above it were skipped.")
    names = [tidy(cell) for cell in header]
    width = max(k + 1 for k, name in enumerate(names) if name)
    for number, cells in body if _matches(header, wanted) else ():  # otherwise the names are what is wrong
        if len(cells) < width or any(map(str.strip, cells[len(names) :])):
            raise DataError(
                f"Row {number} has {len(cells)} fields, and the header in row {line} has {width}. Is it a "
                "note or a total, is the file cut short, or does a value contain the delimiter without "
                "quotes?"
            )
    table = pd.DataFrame(
        [cells[:width] for _, cells in body], index=[number for number, _ in body], dtype=object
    )
    return table.reindex(columns=range(width)).set_axis(names[:width], axis=1)
