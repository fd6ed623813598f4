"""A run's results: read from its folder, and written there."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from simstudy import measures
from simstudy.errors import StudyError
from simstudy.manifest import Manifest
from simstudy.store.chunks import COMBINED, Stored, read_chunks, to_parquet
from simstudy.store.manifest import read_manifest
from simstudy.store.writing import write

TABLES = ("comparisons", "problems", "summary")  # the summary last, so that it marks a finished folder
_TEXT = dict.fromkeys(("scenario", "method", "versus", "estimand", "kind", "reason"), str)


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The results of one run.

    Attributes
    ----------
    folder : where it is stored
    summary : performance measures, for each method and estimand
    replicates : each estimate and SE with its truth; None if the folder keeps only summaries
    comparisons : paired RMSE and variance ratios of every two methods
    problems : failures and warnings, counted by method and reason
    """

    folder: Path
    summary: pd.DataFrame
    replicates: pd.DataFrame | None
    comparisons: pd.DataFrame
    problems: pd.DataFrame
    _manifest: Manifest
    _damaged: dict[Path, str] = field(default_factory=dict)

    @property
    def done(self) -> int:
        """How many of the requested replicates are stored."""
        return int(self.summary["replicates"].iloc[0] + self.summary["failed"].iloc[0])

    @property
    def requested(self) -> int:
        return self._manifest.requested

    @property
    def partial(self) -> bool:
        return self.done < self.requested


def assemble(folder: Path, manifest: Manifest, stored: Stored) -> Run:
    """Summarise the stored replicates, up to the number requested."""
    table = stored.table[stored.table["replicate"] <= manifest.requested]
    return Run(
        folder,
        summary=measures.summarise(table, manifest),
        replicates=table.assign(truth=table["estimand"].map(manifest.truth.values)),
        comparisons=measures.compare(table, manifest),
        problems=measures.count_problems(table, manifest),
        _manifest=manifest,
        _damaged=stored.damaged,
    )


def read_run(folder: Path) -> Run:
    """Open a run's folder, finished or not, without simulating or changing anything."""
    manifest = read_manifest(folder)
    stored = read_chunks(folder, manifest)
    if len(stored.table) or stored.damaged or not (folder / "summary.csv").exists():
        return assemble(folder, manifest, stored)
    comparisons, problems, summary = (_read_table(folder / f"{name}.csv") for name in TABLES)
    if len(summary) != len(manifest.labels) * len(manifest.names()):
        raise StudyError(
            f"{folder / 'summary.csv'} is incomplete, and there are no replicates to rebuild it."
        )
    return Run(folder, summary, None, comparisons, problems, manifest)


def _read_table(path: Path) -> pd.DataFrame:
    try:
        if not path.read_bytes().endswith(b"\n"):
            raise ValueError("it is cut short")
        return pd.read_csv(
            path, dtype=_TEXT, keep_default_na=False, na_values=[""], float_precision="round_trip"
        )
    except (OSError, ValueError) as error:
        raise StudyError(f"Cannot read {path}: {error}") from error


def write_tables(run: Run, stored: Stored) -> None:
    """Write the files that derive from the chunks."""
    write(run.folder / COMBINED, to_parquet(stored.table, run._manifest))
    for name in TABLES:
        write(run.folder / f"{name}.csv", as_csv(getattr(run, name)))


def as_csv(table: pd.DataFrame) -> str:
    return table.to_csv(index=False, lineterminator="\n")
