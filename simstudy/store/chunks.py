"""Finished replicates, in Parquet files that are written once and named for their own checksum."""

import contextlib
import hashlib
import json
import uuid
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from estimators.arrays import Floats
from simstudy.config.study import MethodAtHorizon
from simstudy.errors import StudyError
from simstudy.manifest import Manifest
from simstudy.store.old_formats import with_all_columns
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
        "effective_size": pa.float64(),
        "stated": pa.string(),
        "sizes_known": pa.bool_(),  # false if the fit's effective sizes were never computed
    }
)


class MethodResult(NamedTuple):
    """One method's result at one horizon of one replicate.

    Attributes
    ----------
    estimates, ses : one for each stored estimand
    failure, warnings : why it has no estimate, and the caveats of its fits
    resample_failures, resample_warnings : JSON counts by reason
    df : finite degrees of freedom, for all estimands or for each; or NaN
    own_limits : the (2, E) limits that an estimator gave itself; or NaN
    sizes : for each estimand that is a risk with a Wilson limit, the effective size; or NaN
    stated : as `to_json` writes them, the results by name that go beyond these fields
    resampled : whether the SEs come from resamples. It is not stored.
    """

    estimates: Floats
    ses: Floats
    failure: str | None = None
    warnings: str | None = None
    failed_resamples: int = 0
    resample_failures: str | None = None
    resample_warnings: str | None = None
    df: Floats | float = np.nan
    own_limits: Floats | float = np.nan
    resampled: bool = False
    sizes: Floats | float = np.nan
    stated: str | None = None


class Replicate(NamedTuple):
    """Some results, the censored share at each horizon, and the data's checksum.

    `seconds` is how long it all took, and `times` has the share of each method that could be timed.
    `started_program` tells whether a method started another program, if the study has `watch_programs`.
    """

    number: int
    rows: dict[MethodAtHorizon, MethodResult]
    censored: dict[float, float]
    checksum: float
    seconds: float
    times: dict[str, float]
    started_program: bool = False


class Stored(NamedTuple):
    """What a run's chunks hold.

    Attributes
    ----------
    table : the sound rows, by replicate and then as `Manifest.cells`
    damaged : why other files are unusable
    attempt : the number of the last retry
    """

    table: pd.DataFrame
    damaged: dict[Path, str]
    attempt: int = 0

    def fits(self) -> pd.DataFrame:
        """One row for each stored replicate, method and horizon."""
        if self.table.empty:
            return self.table
        estimand = self.table["estimand"]
        return self.table[estimand == estimand.iloc[0]]


def to_table(replicates: Sequence[Replicate], manifest: Manifest) -> pd.DataFrame:
    """Each replicate's rows are in the order of `Manifest.cells`."""
    names = manifest.as_stored.names("difference", "risk")
    rows = []
    for replicate, label, horizon in product(replicates, manifest.labels, manifest.horizons):
        if (label, horizon) in replicate.rows:
            rows += _rows(replicate, label, horizon, manifest.target(label, horizon).population, names)
    return pd.DataFrame(rows, columns=SCHEMA.names)


def _rows(
    replicate: Replicate, label: str, horizon: float, population: str, names: list[str]
) -> list[dict[str, Any]]:
    result = replicate.rows[label, horizon]
    count = len(result.estimates)
    shared = {
        "replicate": replicate.number,
        "method": label,
        "horizon": horizon,
        "population": population,
        "failure": result.failure,
        "warnings": result.warnings,
        "failed_resamples": result.failed_resamples,
        "resample_failures": result.resample_failures,
        "resample_warnings": result.resample_warnings,
        "censored": replicate.censored[horizon],
        "data_checksum": replicate.checksum,
        "stated": result.stated,
        "sizes_known": True,
    }
    lower, upper = np.full((2, count), result.own_limits)
    by_estimand = {
        "estimand": names,
        "estimate": result.estimates,
        "se": result.ses,
        "df": np.full(count, result.df),
        "own_lower": lower,
        "own_upper": upper,
        "effective_size": np.full(count, result.sizes),
    }
    return [shared | {column: values[k] for column, values in by_estimand.items()} for k in range(count)]


def cell_of(table: Any, manifest: Manifest) -> Any:
    """Each row's place among `Manifest.cells`, or −1. The table is pandas' or Arrow's."""
    levels: dict[str, list[Any]] = {
        "method": manifest.labels,
        "horizon": manifest.horizons,
        "estimand": manifest.names(),
    }
    # One more slot on each axis takes the code −1, of a value that the manifest does not have.
    places = np.full([len(values) + 1 for values in levels.values()], -1)
    places[_codes(manifest.cells, levels)] = np.arange(len(manifest.cells))
    return places[_codes(table, levels)]


def _codes(table: Any, levels: dict[str, list[Any]]) -> tuple[Any, ...]:
    codes = []
    for name, values in levels.items():
        column = (
            table[name] if isinstance(table, pa.Table) else pa.array(table[name], SCHEMA.field(name).type)
        )
        codes.append(np.asarray(pc.index_in(column, pa.array(values)).fill_null(-1)))
    return tuple(codes)


def to_parquet(table: pd.DataFrame, manifest: Manifest, **extra: str) -> bytes:
    details = {"format_version": str(FORMAT_VERSION), "study_id": manifest.id, **extra}
    columns = pa.Table.from_pandas(table, SCHEMA, preserve_index=False)
    sink = pa.BufferOutputStream()
    pq.write_table(columns.replace_schema_metadata(details), sink, write_page_checksum=True)
    return sink.getvalue().to_pybytes()


def write_chunk(folder: Path, table: pd.DataFrame, manifest: Manifest, attempt: int = 0) -> None:
    """A retry has a later `attempt` than the failures that it is to replace."""
    content = to_parquet(table, manifest, versions=json.dumps(versions()), attempt=str(attempt))
    write(folder / "chunks" / f"{table['replicate'].min():06d}-{_checksum(content)}.parquet", content)


def read_chunks(folder: Path, manifest: Manifest, combined: bool = True) -> Stored:
    """Read without changing anything. The `combined` file supplies whatever the chunks have lost."""
    paths = sorted((folder / "chunks").glob("[!.]*.parquet"))
    if combined:
        paths.append(folder / COMBINED)
    tables = [SCHEMA.empty_table()]
    attempts = [0]
    damaged = {}
    for path in paths:
        try:
            table, attempt = _read(path, manifest)
        except FileNotFoundError:
            continue  # it is yet to be written, or another process has just set it aside
        except _Unusable as error:
            damaged[path] = str(error)
        else:
            tables.append(table)
            attempts.append(attempt)
    attempt_of_row = np.repeat(attempts, [len(table) for table in tables])
    fullest = _fullest_rows(pa.concat_tables(tables), attempt_of_row, manifest.as_stored)
    return Stored(fullest.to_pandas(), damaged, max(attempts))


def _fullest_rows(table: pa.Table, attempt: Any, manifest: Manifest) -> pa.Table:
    """Two processes may overlap, and a failure may have been tried again. The fullest result counts."""
    cell = cell_of(table, manifest)
    place = table["replicate"].to_numpy() * len(manifest.cells) + cell
    sort_keys = [
        place,
        table["failure"].is_valid().to_numpy(),  # within a place, a success comes first,
        table["failed_resamples"].to_numpy(),  # then the fit that lost the fewest resamples,
        -attempt,  # and then the latest try
    ]
    order = np.lexsort(sort_keys[::-1])  # which sorts by its last key first
    is_stored = np.append(manifest.cells["stored"], False)[cell]
    order = order[is_stored[order]]
    first_of_its_place = np.diff(place[order], prepend=-1) > 0
    return table.take(order[first_of_its_place])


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
        version = int(details[b"format_version"])
        check_version(version, path)
    except StudyError:
        raise
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise _Unusable("it cannot be read") from error
    if details.get(b"study_id") != manifest.id.encode():
        raise _Unusable("it belongs to another study")
    table = with_all_columns(table, version, SCHEMA, manifest)
    return table.replace_schema_metadata(), int(details.get(b"attempt", 0))


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
