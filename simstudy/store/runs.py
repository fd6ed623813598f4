"""A run's results: read from its folder, and written there."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from estimators.formatting.text import defused, to_spreadsheet
from simstudy import measures
from simstudy.errors import StudyError
from simstudy.manifest import Manifest, Topic
from simstudy.store import old_formats
from simstudy.store.chunks import COMBINED, Stored, read_chunks, to_parquet
from simstudy.store.derived import as_shown, with_intervals
from simstudy.store.returned import as_summarised, read_truths
from simstudy.store.run_json import read_manifest
from simstudy.store.writing import write

TABLES = ("comparisons", "problems", "summary")  # the summary last, so that it marks a finished folder
_TEXT = dict.fromkeys(("scenario", "method", "versus", "estimand", "kind", "reason"), str)


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The results of one run. `StudyResults`, which users get, describes the attributes."""

    folder: Path
    summary: pd.DataFrame
    replicates: pd.DataFrame | None
    problems: pd.DataFrame
    manifest: Manifest
    damaged_files: dict[Path, str] = field(default_factory=dict)
    _comparisons: pd.DataFrame | None = None  # as stored, in a folder without replicates
    one_of_several_horizons: bool = False  # of a `part` of a run

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        if self._comparisons is None and self.replicates is not None:
            return measures.compare(self.replicates, self.manifest)
        return self._comparisons

    def summary_only(self) -> Self:
        return replace(self, replicates=None)

    def part(self, horizon: float, labels: dict[str, str]) -> Self:
        """The run at one horizon, with only these methods, each under its new label."""
        manifest = self.manifest
        same_labels = labels == {label: label for label in manifest.labels}
        if manifest.horizons == [horizon] and same_labels:
            return self

        def chosen(table: pd.DataFrame) -> pd.DataFrame:
            columns = [name for name in ("method", "versus") if name in table]
            keep = table[columns].isin(list(labels)).all(axis=1)
            if "horizon" in table:
                keep &= table["horizon"] == horizon
            table = table[keep].reset_index(drop=True)
            return table.assign(**{name: table[name].map(labels) for name in columns})

        methods = {new: manifest.methods[old] for old, new in labels.items()}
        reference = labels.get(manifest.reference or "")
        returned = {}
        for old, new in labels.items():
            if (old, horizon) in manifest.returned:
                returned[new, horizon] = manifest.returned[old, horizon]
        summary = chosen(self.summary)
        if reference is None:
            summary = summary.assign(**measures.UNPAIRED)
        return replace(
            self,
            summary=summary,
            replicates=None if self.replicates is None else chosen(self.replicates),
            problems=chosen(self.problems).drop(columns="horizon", errors="ignore"),
            manifest=replace(
                manifest, horizons=[horizon], methods=methods, reference=reference, returned=returned
            ),
            _comparisons=None if self._comparisons is None else chosen(self._comparisons),
            one_of_several_horizons=len(manifest.horizons) > 1,
        )

    def about(self, topic: Topic) -> Self:
        return replace(self, manifest=replace(self.manifest, about=topic))

    @property
    def has_horizons(self) -> bool:
        """Whether its horizon needs naming, as one of several or not the design's own."""
        return self.one_of_several_horizons or self.manifest.horizons != [self.manifest.design["horizon"]]

    @property
    def done(self) -> int:
        """How many of the requested replicates are stored."""
        return int(self.summary["replicates"].iloc[0] + self.summary["failed"].iloc[0])

    @property
    def requested(self) -> int:
        return self.manifest.requested

    @property
    def partial(self) -> bool:
        return self.done < self.requested


def assemble(folder: Path, manifest: Manifest, stored: Stored) -> Run:
    """Summarise the replicates that every method has, up to the number requested."""
    numbers = stored.table["replicate"].to_numpy()
    rows_of_its_replicate = np.bincount(numbers)[numbers]
    whole = rows_of_its_replicate == manifest.as_stored.cells["stored"].sum()
    table = stored.table[whole & (numbers <= manifest.requested)].reset_index(drop=True)
    table, manifest = as_shown(table, manifest)
    summary = measures.summarise(table, manifest)
    problems = measures.count_problems(table, manifest)
    return Run(folder, summary, table, problems, manifest, stored.damaged)


def read_run(folder: Path) -> Run:
    """Open a run's folder, finished or not, without simulating or changing anything."""
    manifest = read_truths(folder).added_to(old_formats.with_checked_truths(read_manifest(folder)))
    stored = read_chunks(folder, manifest)
    run = assemble(folder, manifest, stored)
    if len(stored.table) or stored.damaged or not (folder / "summary.csv").exists():
        return run
    return _from_its_tables(run)


def read_summaries(folders: Sequence[Path]) -> list[Run]:
    """Only one run's replicates are in memory at a time."""
    return [read_run(folder).summary_only() for folder in folders]


def _from_its_tables(empty: Run) -> Run:
    """A run whose replicates were deleted is read from its CSV files."""
    folder = empty.folder
    manifest = empty.manifest
    comparisons = _read_table(folder / "comparisons.csv")
    problems = _read_table(folder / "problems.csv")
    summary = _read_table(folder / "summary.csv")
    summary = old_formats.with_all_measures(summary, empty.summary.columns, manifest)
    manifest = as_summarised(manifest, summary)
    if len(summary) != len(manifest.cells):
        raise StudyError(
            f"{folder / 'summary.csv'} is incomplete, and there are no replicates to rebuild it."
        )
    summary = summary.assign(population=manifest.cells["population"])
    summary = old_formats.summary_within_populations(summary, manifest)
    comparisons = old_formats.comparisons_within_populations(comparisons, manifest)
    return Run(folder, summary, None, problems, manifest, _comparisons=comparisons)


def summarised(folder: Path) -> int:
    """How many replicates the folder's summary.csv rests on, or 0 if it has none that can be read."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        counts = pd.read_csv(folder / "summary.csv", nrows=1, usecols=["replicates", "failed"])
        return int(counts.iloc[0].sum())
    return 0


def _read_table(path: Path) -> pd.DataFrame:
    try:
        if not path.read_bytes().endswith(b"\n"):
            raise ValueError("it is cut short")
        table = pd.read_csv(
            path, dtype=_TEXT, keep_default_na=False, na_values=[""], float_precision="round_trip"
        )
    except (OSError, ValueError) as error:
        raise StudyError(f"Cannot read {path}: {error}") from error
    for column in table.columns.intersection(list(_TEXT)):
        as_given = {text: text[1:] for text in table[column].dropna().unique() if defused(text[1:]) == text}
        table[column] = table[column].replace(as_given)
    return table


def write_tables(run: Run, stored: Stored) -> None:
    """Write the files that derive from the chunks."""
    write(run.folder / COMBINED, to_parquet(with_intervals(stored.table, run.manifest), run.manifest))
    for name in TABLES:
        write(run.folder / f"{name}.csv", to_spreadsheet(getattr(run, name)))
