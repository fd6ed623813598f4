"""Finished replicates, in Parquet files that are written once and named for their own checksum."""

import contextlib
import hashlib
import json
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from estimators.core.arrays import Floats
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
    }
)


class MethodResult(NamedTuple):
    """One method's result in one replicate.

    Attributes
    ----------
    estimates, ses : one for each estimand
    failure, warnings : why it has no estimate, and the caveats of its fits
    resample_failures, resample_warnings : JSON counts by reason
    """

    estimates: Floats
    ses: Floats
    failure: str | None = None
    warnings: str | None = None
    failed_resamples: int = 0
    resample_failures: str | None = None
    resample_warnings: str | None = None


class Replicate(NamedTuple):
    """The rows of some methods by label, and the share of subjects whose outcome is unknown."""

    number: int
    rows: dict[str, MethodResult]
    censored: float
    seconds: float


class Stored(NamedTuple):
    """The sound rows, by replicate, method and estimand; why other files are unusable; the last retry."""

    table: pd.DataFrame
    damaged: dict[Path, str]
    attempt: int = 0

    def fits(self) -> pd.DataFrame:
        """One row for each stored replicate and method."""
        return (
            self.table[self.table["estimand"] == self.table["estimand"].iloc[0]]
            if len(self.table)
            else self.table
        )


def to_table(replicates: Sequence[Replicate], manifest: Manifest) -> pd.DataFrame:
    fits = [(own.number, label, *row, own.censored) for own in replicates for label, row in own.rows.items()]
    table, names = (
        pd.DataFrame(fits, columns=[name for name in SCHEMA.names if name != "estimand"]),
        manifest.simulated,
    )
    values = {name: np.concatenate(table[name].tolist()) for name in ("estimate", "se")}
    table = table.take(np.repeat(np.arange(len(table)), len(names))).reset_index(drop=True)
    return table.assign(estimand=np.tile(names, len(fits)), **values)[SCHEMA.names]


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
    orders = {"method": manifest.labels, "estimand": manifest.simulated}
    method, estimand = (
        pc.index_in(whole[k], pa.array(v)).fill_null(-1).to_numpy() for k, v in orders.items()
    )
    place = (whole["replicate"].to_numpy() * len(manifest.labels) + method) * len(
        manifest.simulated
    ) + estimand
    # Two processes may overlap, and a failure may have been tried again: the fullest result counts.
    failed, lost = whole["failure"].is_valid().to_numpy(), whole["failed_resamples"].to_numpy()
    order = np.lexsort((-np.repeat(attempts, [len(own) for own in tables]), lost, failed, place))
    order = order[estimand[order] >= 0]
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
    return table.replace_schema_metadata(), int(details.get(b"attempt", 0))


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
