"""The files of statistical packages, which store each column's type."""

import io
import re
from collections.abc import Collection
from typing import Any

import pandas as pd

from estimators.data.rounding import EXACT_WHOLE
from estimators.file_formats.grids import Used, tidy
from estimators.file_formats.r_data import as_dates, read_r

Labels = dict[str, dict[Any, str]]
"""Each labelled column's labels, by code."""
_READSTAT = {"Stata": "read_dta", "SAS": "read_sas7bdat", "SAS transport": "read_xport", "SPSS": "read_sav"}


def read_typed(
    content: bytes,
    kind: str,
    used: Used,
    dates: Collection[str],
    encoding: str | None,
    table_name: str | None,
    notes: list[str],
) -> tuple[pd.DataFrame, Labels]:
    """A column that is not `used` may be left empty. `table_name` picks one of an R file's tables.

    `dates` are the columns that are to hold dates.
    """
    labels: Labels = {}
    if kind == "Parquet":
        table = _parquet(content, used)
    elif kind == "R data":
        table, labels = read_r(content, used, encoding, table_name, notes)
    else:
        table, labels = _readstat(content, kind, used, dates, encoding, notes)
    table.columns = [tidy(str(column)) for column in table.columns]
    table.index = range(1, len(table) + 1)
    return table, labels


def _only(names: list[str], used: Used) -> list[str]:
    wanted = used([tidy(name) for name in names])
    return [name for name in names if tidy(name) in wanted] or names[:1]


def _parquet(content: bytes, used: Used) -> pd.DataFrame:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(content))
    names = list(dict.fromkeys(file.schema_arrow.names))
    stored = file.read(_only(names, used))
    table = stored.to_pandas(ignore_metadata=True)
    for name, column in zip(stored.column_names, stored.columns, strict=True):
        became_floats = column.null_count > 0 and str(column.type) in ("int64", "uint64")
        if became_floats and (table[name].abs() >= EXACT_WHOLE).any():
            table[name] = pd.array(column.to_pylist(), dtype="Int64" if column.type == "int64" else "UInt64")
    return table.reindex(columns=names)


def _readstat(
    content: bytes, kind: str, used: Used, dates: Collection[str], encoding: str | None, notes: list[str]
) -> tuple[pd.DataFrame, Labels]:
    import pyreadstat

    def read(encoding: str | None) -> tuple[pd.DataFrame, Labels]:
        reader = getattr(pyreadstat, _READSTAT[kind])
        names = reader(io.BytesIO(content), metadataonly=True, encoding=encoding)[1].column_names
        table, details = reader(io.BytesIO(content), usecols=_only(names, used), encoding=encoding)
        for name in dates:
            if kind == "Stata" and name in table:
                table[name] = _stata_dates(table[name], details.original_variable_types[name])
        return table.reindex(columns=names), details.variable_value_labels

    if kind == "SAS transport" and len(content) % 80:
        raise ValueError("its length is not a whole number of records")
    if kind == "Stata" and content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-40:]:
        raise ValueError("its end is missing")
    try:
        return read(encoding)
    except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
        if encoding is not None or not (isinstance(error, UnicodeDecodeError) or "encoding" in str(error)):
            raise
    notes.append("The file's text was read as Windows-1252. If accents look wrong, give --encoding.")
    return read("WINDOWS-1252")


def _stata_dates(column: pd.Series, display_format: str) -> pd.Series:
    """Dates that pyreadstat leaves as numbers, since it does not know a format such as %tdDD/NN/CCYY."""
    shown = re.match(r"%-?(t?d|t[cC])", display_format)
    if shown is None or column.dtype.kind not in "if":
        return column
    seconds_each = 86400 if "d" in shown[1] else 1e-3
    return as_dates(column * seconds_each, "1960-01-01")


def category_names(column: pd.Series, labels: dict[Any, str]) -> dict[Any, str]:
    """A name for each code that occurs, in order. Codes that share a label are shown beside it."""
    codes = sorted(column.dropna().unique())
    texts = [tidy(str(labels.get(code, ""))) for code in codes]
    names = {}
    for code, text in zip(codes, texts, strict=True):
        shown = str(code).removesuffix(".0") if isinstance(code, float) else str(code)
        if not text:
            names[code] = shown
        elif texts.count(text) > 1:
            names[code] = f"{text} ({shown})"
        else:
            names[code] = text
    return names


def with_labels(column: pd.Series, names: dict[Any, str]) -> pd.Series:
    """The column as categories, given their `category_names`."""
    categories = pd.Categorical(column, list(names)).rename_categories(list(names.values()))
    return pd.Series(categories, column.index, name=column.name)
