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
import pyarrow.parquet as pq

from estimators.core.arrays import Floats
from simstudy.errors import StudyError
from simstudy.manifest import Manifest
from simstudy.store.manifest import FORMAT_VERSION, check_version, versions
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


class Replicate(NamedTuple):
    """The results of M methods for E estimands.

    Attributes
    ----------
    estimates, ses : (M, E)
    failures, warnings : for each method, why it has no estimate, and the caveats of its fits
    failed_resamples, resample_failures : for each method, their number, and a JSON count by reason
    resample_warnings : for each method, a JSON count of the resamples' caveats
    censored : the share of subjects whose outcome at the horizon is unknown
    """

    number: int
    estimates: Floats
    ses: Floats
    failures: list[str | None]
    warnings: list[str | None]
    failed_resamples: list[int]
    resample_failures: list[str | None]
    resample_warnings: list[str | None]
    censored: float
    seconds: float


class Stored(NamedTuple):
    """The sound rows, by replicate, method and estimand; and why each other chunk is unusable."""

    table: pd.DataFrame
    damaged: dict[Path, str]

    @property
    def numbers(self) -> set[int]:
        return set(self.table["replicate"].unique().tolist())


def to_table(replicates: Sequence[Replicate], manifest: Manifest) -> pd.DataFrame:
    methods, estimands = manifest.labels, manifest.names()

    def per_method(name: str) -> np.ndarray:
        values = [value for replicate in replicates for value in getattr(replicate, name)]
        return np.repeat(np.array(values, dtype=object), len(estimands))

    def per_replicate(name: str) -> np.ndarray:
        return np.repeat(
            [getattr(replicate, name) for replicate in replicates], len(methods) * len(estimands)
        )

    return pd.DataFrame(
        {
            "replicate": per_replicate("number"),
            "method": np.tile(np.repeat(methods, len(estimands)), len(replicates)),
            "estimand": np.tile(estimands, len(replicates) * len(methods)),
            "estimate": np.ravel([replicate.estimates for replicate in replicates]),
            "se": np.ravel([replicate.ses for replicate in replicates]),
            "failure": per_method("failures"),
            "warnings": per_method("warnings"),
            "failed_resamples": per_method("failed_resamples").astype(np.int64),
            "resample_failures": per_method("resample_failures"),
            "resample_warnings": per_method("resample_warnings"),
            "censored": per_replicate("censored"),
        }
    )


def to_parquet(table: pd.DataFrame, manifest: Manifest, **extra: str) -> bytes:
    details = {"format_version": str(FORMAT_VERSION), "study_id": manifest.id, **extra}
    sink, columns = pa.BufferOutputStream(), pa.Table.from_pandas(table, SCHEMA, preserve_index=False)
    pq.write_table(columns.replace_schema_metadata(details), sink, write_page_checksum=True)
    return sink.getvalue().to_pybytes()


def write_chunk(folder: Path, replicates: Sequence[Replicate], manifest: Manifest) -> None:
    content = to_parquet(to_table(replicates, manifest), manifest, versions=json.dumps(versions()))
    _store(folder, min(replicate.number for replicate in replicates), content)


def _store(folder: Path, first: int, content: bytes) -> None:
    write(folder / "chunks" / f"{first:06d}-{_checksum(content)}.parquet", content)


def read_chunks(folder: Path, manifest: Manifest) -> Stored:
    """Read without changing anything. A folder that has lost its chunks/ is read from the combined file."""
    paths = sorted((folder / "chunks").glob("[!.]*.parquet"))
    if not (folder / "chunks").exists() and (folder / COMBINED).exists():
        paths = [folder / COMBINED]
    tables, damaged = [SCHEMA.empty_table()], {}
    for path in paths:
        try:
            tables.append(_read(path, manifest))
        except FileNotFoundError:
            continue  # another process has just set it aside
        except _Unusable as error:
            damaged[path] = str(error)
    table = pa.concat_tables(tables).to_pandas()
    method = table["method"].map({label: k for k, label in enumerate(manifest.labels)})
    estimand = table["estimand"].map({name: k for k, name in enumerate(manifest.names())})
    keys = table["replicate"].to_numpy(), method.to_numpy(dtype=np.int64), estimand.to_numpy(dtype=np.int64)
    shape = (
        int(keys[0].max(initial=0)) + 1,
        len(manifest.labels),
        len(manifest.names()),
    )
    _, first = np.unique(np.ravel_multi_index(keys, shape), return_index=True)  # two processes may overlap
    return Stored(table.take(first).reset_index(drop=True), damaged)


def resume(folder: Path, manifest: Manifest) -> Stored:
    """Read in order to add more: damaged chunks are moved to damaged/, and never deleted."""
    stored = read_chunks(folder, manifest)
    for path in stored.damaged:
        (folder / "damaged").mkdir(exist_ok=True)
        with contextlib.suppress(FileNotFoundError):
            path.replace(folder / "damaged" / f"{path.name}.{uuid.uuid4().hex[:6]}")
    if len(stored.table) and not (folder / "chunks").exists():
        _store(folder, 1, to_parquet(stored.table, manifest))
    return stored


class _Unusable(Exception):
    pass


def _read(path: Path, manifest: Manifest) -> pa.Table:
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
    return table.replace_schema_metadata()


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
