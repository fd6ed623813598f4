"""The files of statistical packages, which say for themselves what each column holds."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from estimators.errors import DataError, listing, unknown
from estimators.reading.grids import Used, tidy

Labels = dict[str, dict[Any, str]]
"""Each labelled column's labels, by code."""
_READSTAT = {"Stata": "read_dta", "SAS": "read_sas7bdat", "SAS transport": "read_xport", "SPSS": "read_sav"}


def read_typed(
    content: bytes, kind: str, used: Used, encoding: str | None, name: str | None, notes: list[str]
) -> tuple[pd.DataFrame, Labels]:
    """A column that is not `used` may be left empty. `name` picks one of an R file's tables."""
    labels: Labels = {}
    if kind == "Parquet":
        table = _parquet(content, used)
    elif kind == "R data":
        table = _r_data(content, encoding, name, notes)
    else:
        table, labels = _readstat(content, kind, used, encoding, notes)
    table.columns, table.index = [tidy(str(column)) for column in table.columns], range(1, len(table) + 1)
    return table, labels


def _only(names: list[str], used: Used) -> list[str]:
    wanted = used([tidy(name) for name in names])
    return [name for name in names if tidy(name) in wanted] or names[:1]


def _parquet(content: bytes, used: Used) -> pd.DataFrame:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(content))
    names = list(dict.fromkeys(file.schema_arrow.names))
    return file.read(_only(names, used)).to_pandas(ignore_metadata=True).reindex(columns=names)


def _readstat(
    content: bytes, kind: str, used: Used, encoding: str | None, notes: list[str]
) -> tuple[pd.DataFrame, Labels]:
    import pyreadstat

    def read(encoding: str | None) -> tuple[pd.DataFrame, Labels]:
        reader = getattr(pyreadstat, _READSTAT[kind])
        names = reader(io.BytesIO(content), metadataonly=True, encoding=encoding)[1].column_names
        table, details = reader(io.BytesIO(content), usecols=_only(names, used), encoding=encoding)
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


def _r_data(content: bytes, encoding: str | None, name: str | None, notes: list[str]) -> pd.DataFrame:
    import rdata

    def dates(unit: str) -> Callable[[Any, Any], Any]:
        return lambda values, _: pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit=unit)

    def labelled(values: Any, attributes: Any) -> Any:
        """As haven leaves a column of Stata's or SPSS's: categories, if every value has a label."""
        column, codes = pd.Series(values), attributes.get("labels")
        if not hasattr(codes, "coords"):
            return values
        text = dict(
            zip(codes.values.tolist(), next(iter(codes.coords.values())).values.tolist(), strict=True)
        )
        return with_labels(column, text).array if column.dropna().isin(list(text)).all() else values

    known: dict[Any, Any] = {"Date": dates("D"), "POSIXct": dates("s"), "haven_labelled": labelled}
    parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
    found = rdata.conversion.convert(
        parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **known}, default_encoding=encoding or "utf-8"
    )
    if isinstance(found, pd.DataFrame):
        return found
    tables = {
        str(k): v
        for k, v in (found if isinstance(found, dict) else {}).items()
        if isinstance(v, pd.DataFrame)
    }
    if not tables:
        raise DataError("The R file holds no data frame.")
    if name is None and len(tables) > 1:
        raise DataError(f"The R file holds the data frames {listing(tables)}. Choose one with --sheet.")
    if (name := name or next(iter(tables))) not in tables:
        raise DataError(unknown("data frame", name, tables))
    notes.append(f"The data frame {name} was read.")
    return tables[name]


def with_labels(column: pd.Series, labels: dict[Any, str]) -> pd.Series:
    """Categories in the order of their codes. Codes that share a label stay apart, and show their codes."""
    codes = sorted(column.dropna().unique())
    texts = [tidy(str(labels.get(code, ""))) for code in codes]
    shown = [f"{code:g}" if isinstance(code, float) else str(code) for code in codes]
    names = [
        t if t and texts.count(t) == 1 else f"{t} ({s})" if t else s
        for t, s in zip(texts, shown, strict=True)
    ]
    return pd.Series(pd.Categorical(column, codes).rename_categories(names), column.index, name=column.name)
