"""Finished replicates, in Parquet files that are written once and named for their own checksum."""

import contextlib
import hashlib
import json
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from estimators.core.arrays import Floats
from simstudy.config.study import MethodAtHorizon
from simstudy.errors import StudyError
from simstudy.manifest import Manifest
from simstudy.store.run_json import FORMAT_VERSION, check_version, versions
from simstudy.store.writing import write

COMBINED = "replicates.parquet"
SCHEMA = pa.schema(
    {
        "replicate": pa.int64(),
        "method": pa.string(),
        "estimand": pa.string(),
        "estimate": pa.float64(),
        "se": pa.float64(),
        "failure": pa.string(),
        "warnings": pa.string(),
        "failed_resamples": pa.int64(),
        "resample_failures": pa.string(),
        "resample_warnings": pa.string(),
        "censored": pa.float64(),
        "horizon": pa.float64(),
        "population": pa.string(),
        "df": pa.float64(),
        "own_lower": pa.float64(),
        "own_upper": pa.float64(),
        "data_checksum": pa.float64(),
    }
)


class MethodResult(NamedTuple):
    """One method's result at one horizon of one replicate.

    Attributes
    ----------
    estimates, ses : one for each stored estimand
    failure, warnings : why it has no estimate, and the caveats of its fits
    resample_failures, resample_warnings : JSON counts by reason
    df, own_limits : finite degrees of freedom, and the (2, E) limits that an estimator gave itself; or NaN
    resampled : whether the SEs come from resamples. It is not stored.
    """

    estimates: Floats
    ses: Floats
    failure: str | None = None
    warnings: str | None = None
    failed_resamples: int = 0
    resample_failures: str | None = None
    resample_warnings: str | None = None
    df: float = np.nan
    own_limits: Floats | None = None
    resampled: bool = False


class Replicate(NamedTuple):
    """Some results, the censored share at each horizon, and the data's checksum."""

    number: int
    rows: dict[MethodAtHorizon, MethodResult]
    censored: dict[float, float]
    checksum: float
    seconds: float


class Stored(NamedTuple):
    """The sound rows, by replicate and then as `Manifest.cells`; why other files are unusable; the last
    retry.
    """

    table: pd.DataFrame
    damaged: dict[Path, str]
    attempt: int = 0

    def fits(self) -> pd.DataFrame:
        """One row for each stored replicate, method and horizon."""
        return (
            self.table[self.table["estimand"] == self.table["estimand"].iloc[0]]
            if len(self.table)
            else self.table
        )


def to_table(replicates: Sequence[Replicate], manifest: Manifest) -> pd.DataFrame:
    """Each replicate's rows are in the order of `Manifest.cells`."""
    names, rows = manifest.names("difference", "risk"), []
    fits = [(label, horizon) for label in manifest.methods for horizon in manifest.horizons]
    for own in replicates:
        for label, horizon in filter(own.rows.__contains__, fits):
            result, population = own.rows[label, horizon], manifest.target(label, horizon).population
            limits = np.full((2, len(result.ses)), np.nan) if result.own_limits is None else result.own_limits
            common = *result[2:7], own.censored[horizon], horizon, population, result.df
            each = zip(names, result.estimates, result.ses, *limits, strict=False)
            rows += [
                (own.number, label, name, value, se, *common, low, high, own.checksum)
                for name, value, se, low, high in each
            ]
    return pd.DataFrame(rows, columns=SCHEMA.names)


def cell_of(table: Any, manifest: Manifest) -> Any:
    """Each row's place among `Manifest.cells`, or −1. The table is pandas' or Arrow's."""
    keys: dict[str, list[Any]] = {
        "method": manifest.labels,
        "horizon": manifest.horizons,
        "estimand": manifest.names(),
    }

    def codes(own: Any) -> tuple[Any, ...]:
        columns = (
            own[k] if isinstance(own, pa.Table) else pa.array(own[k], SCHEMA.field(k).type) for k in keys
        )
        return tuple(
            np.asarray(pc.index_in(c, pa.array(v)).fill_null(-1))
            for c, v in zip(columns, keys.values(), strict=True)
        )

    places = np.full([len(values) + 1 for values in keys.values()], -1)
    places[codes(manifest.cells)] = np.arange(len(manifest.cells))
    return places[codes(table)]


def to_parquet(table: pd.DataFrame, manifest: Manifest, **extra: str) -> bytes:
    details = {"format_version": str(FORMAT_VERSION), "study_id": manifest.id, **extra}
    sink, columns = pa.BufferOutputStream(), pa.Table.from_pandas(table, SCHEMA, preserve_index=False)
    pq.write_table(columns.replace_schema_metadata(details), sink, write_page_checksum=True)
    return sink.getvalue().to_pybytes()


def write_chunk(folder: Path, table: pd.DataFrame, manifest: Manifest, attempt: int = 0) -> None:
    """A retry has a later `attempt` than the failures that it is to replace."""
    content = to_parquet(table, manifest, versions=json.dumps(versions()), attempt=str(attempt))
    write(folder / "chunks" / f"{table['replicate'].min():06d}-{_checksum(content)}.parquet", content)


def read_chunks(folder: Path, manifest: Manifest, combined: bool = True) -> Stored:
    """Read without changing anything. The `combined` file supplies whatever the chunks have lost."""
    paths = sorted((folder / "chunks").glob("[!.]*.parquet")) + [folder / COMBINED] * combined
    tables, attempts, damaged = [SCHEMA.empty_table()], [0], {}
    for path in paths:
        try:
            own, attempt = _read(path, manifest)
        except FileNotFoundError:
            continue  # it is yet to be written, or another process has just set it aside
        except _Unusable as error:
            damaged[path] = str(error)
        else:
            tables.append(own)
            attempts.append(attempt)
    whole = pa.concat_tables(tables)
    cell = cell_of(whole, manifest)
    place = whole["replicate"].to_numpy() * len(manifest.cells) + cell
    # Two processes may overlap, and a failure may have been tried again: the fullest result counts.
    failed, lost = whole["failure"].is_valid().to_numpy(), whole["failed_resamples"].to_numpy()
    order = np.lexsort((-np.repeat(attempts, [len(own) for own in tables]), lost, failed, place))
    order = order[np.append(manifest.cells["stored"], False)[cell[order]]]
    first = order[np.diff(place[order], prepend=-1) > 0]
    return Stored(whole.take(first).to_pandas(), damaged, max(attempts))


def resume(folder: Path, manifest: Manifest) -> Stored:
    """Read in order to add more: damaged files are moved to damaged/, and never deleted."""
    stored = read_chunks(folder, manifest)
    for path in stored.damaged:
        (folder / "damaged").mkdir(exist_ok=True)
        with contextlib.suppress(FileNotFoundError):
            path.replace(folder / "damaged" / f"{path.name}.{uuid.uuid4().hex[:6]}")
    if len(stored.table) > len(read_chunks(folder, manifest, combined=False).table):
        write_chunk(folder, stored.table, manifest, stored.attempt)
    return stored


class _Unusable(Exception):
    pass


def _read(path: Path, manifest: Manifest) -> tuple[pa.Table, int]:
    content = path.read_bytes()
    if path.name != COMBINED and _checksum(content) not in path.name:
        raise _Unusable("its checksum does not match")
    try:
        table = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True).read(
            use_threads=False
        )
        details = table.schema.metadata
        check_version(int(details[b"format_version"]), path)
    except StudyError:
        raise
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise _Unusable("it cannot be read") from error
    if details.get(b"study_id") != manifest.id.encode():
        raise _Unusable("it belongs to another study")
    for name in (name for name in SCHEMA.names if name not in table.column_names):  # before format 3
        value = {"horizon": manifest.horizons[0], "population": "ATE"}.get(name)
        table = table.append_column(name, pa.repeat(pa.scalar(value, SCHEMA.field(name).type), len(table)))
    return table.replace_schema_metadata(), int(details.get(b"attempt", 0))


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
