"""Recognise a file by its content, and read it."""

import gzip
import io
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from estimators.errors import DataError
from estimators.reading import grids, values

_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    b"HEADER RECORD*******LIB": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
}
_SUFFIXES = {".dta": "Stata", ".sas7bdat": "SAS", ".xpt": "SAS transport", ".parquet": "Parquet"}
_SAS_ZERO = 5.397605346934028e-79  # what pandas makes of 0 in a transport file


@dataclass(frozen=True)
class FileOptions:
    """Each is detected if it is None."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    na_values: Sequence[str] = values.NA_VALUES


def read_table(
    path: Path, roles: dict[str, str], used: Callable[[list[str]], Collection[str]], options: FileOptions
) -> tuple[pd.DataFrame, list[str]]:
    """The table, and notes on each guess that reading it took.

    `roles` names the time, event and treatment columns, by which the header is found. `used` gives the
    columns that the analysis needs, from those in the file. Only they are converted, so no other can fail.
    """
    if not path.is_file():
        raise DataError(
            f"{path} is a folder, not a file." if path.is_dir() else f"The file {path} does not exist."
        )
    notes: list[str] = []
    content, kind, dots = path.read_bytes(), "gzip", True
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        signed = (name for signature, name in _SIGNATURES.items() if content.startswith(signature))
        kind = next(signed, _SUFFIXES.get(path.suffix.lower(), "text"))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if kind == "text":
                text = grids.decode(content, options.encoding, notes)
                table, delimiter = grids.read_text(text, roles.values(), options.delimiter, notes)
                dots = delimiter != ";"
            elif kind == "Excel":
                table = grids.read_excel(content, roles.values(), options.sheet, notes)
            else:
                table = _read_typed(content, kind, roles, options.encoding, notes)
        remarks = (w for w in caught if issubclass(w.category, UserWarning | UnicodeWarning))
        notes += dict.fromkeys(" ".join(str(remark.message).split()) for remark in remarks)
    except DataError:
        raise
    except Exception as error:  # the readers raise errors of many kinds on a damaged file
        raise DataError(
            f"Cannot read {path} as a {kind} file. Is it damaged or cut short? ({error})"
        ) from error
    names = list(table.columns)
    needed = [name for name in used(names) if names.count(name) == 1]
    evident = values.evident_marks(table, options.na_values)
    for name in needed:
        if pd.api.types.infer_dtype(table[name]) in ("string", "empty") or kind in ("text", "Excel"):
            table[name] = values.parse(table[name], options.na_values, options.decimal, evident, dots)
    return table, notes


def _read_typed(
    content: bytes, kind: str, roles: dict[str, str], encoding: str | None, notes: list[str]
) -> pd.DataFrame:
    if kind == "Parquet":
        table = pd.read_parquet(io.BytesIO(content))
        table = table.reset_index(drop=all(name is None or name in table for name in table.index.names))
    elif kind == "Stata":
        table = _read_stata(content, roles, notes)
    else:
        table = pd.read_sas(io.BytesIO(content), format="sas7bdat" if kind == "SAS" else "xport")
        table = table.mask(table == _SAS_ZERO, 0.0)
        decoding: list[str] = []
        for name in table.select_dtypes(object):
            texts = {
                v: grids.decode(v, encoding, decoding) for v in table[name].unique() if isinstance(v, bytes)
            }
            table[name] = table[name].map(texts)
        notes += decoding[:1]
    table.columns, table.index = [grids.tidy(str(name)) for name in table.columns], range(1, len(table) + 1)
    return table


def _read_stata(content: bytes, roles: dict[str, str], notes: list[str]) -> pd.DataFrame:
    """A column is categorical only if all of its values have a label. A 0/1 event keeps its codes."""
    table = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    try:
        labelled = pd.read_stata(io.BytesIO(content)).select_dtypes("category")
    except ValueError:
        notes.append("The file's value labels are not unique, so the codes were used.")
        return table
    for name, column in labelled.items():
        complete = all(isinstance(label, str) for label in column.cat.categories)
        is_flag = name == roles["event"] and table[name].dropna().isin([0, 1]).all()
        if not complete:
            notes.append(f"Only some values of {name!r} have labels, so its codes were read as numbers.")
        elif not is_flag and name != roles["time"]:
            table[name] = column
    return table
