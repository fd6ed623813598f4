"""Find a study's folder, and bring into it whatever other runs have computed already."""

import contextlib
import re
import time
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.errors import listing
from simstudy.config.study import Job, Study, digest
from simstudy.designs.base import Target
from simstudy.designs.truth import Truth
from simstudy.errors import StudyError, notify
from simstudy.manifest import Code, Manifest
from simstudy.run.crashes import has_more_time_now, timed_out
from simstudy.run.dispatch import Workers
from simstudy.run.verification import Checker
from simstudy.signals import stop_if_interrupted
from simstudy.store import chunks
from simstudy.store.history import HISTORY, History, read_history, write_history
from simstudy.store.keys import data_key, stored_label, users_code
from simstudy.store.run_json import MANIFEST, UnreadableManifest, new_manifest, read_manifest, write_manifest
from simstudy.store.runs import summarised
from simstudy.store.timings import add_times, read_times

_OTHER_DATA = "the design now draws other data, or has another truth."


def numbered_folders(job: Job) -> dict[int, Path]:
    """The study's folders by number, the latest first."""
    name = job.study.folder_name
    found = {}
    for path in job.output_dir.glob(f"{name}*"):
        match = re.fullmatch(re.escape(name) + r"(?:-(\d+))?", path.name)
        if match and path.is_dir():
            found[int(match[1] or 1)] = path
    return dict(sorted(found.items(), reverse=True))


def fits_of(table: pd.DataFrame) -> pd.MultiIndex:
    """Each row's replicate, method and horizon."""
    return pd.MultiIndex.from_frame(table[["replicate", "method", "horizon"]])


def missing_fits(study: Study, table: pd.DataFrame, numbers: range) -> pd.MultiIndex:
    """The (replicate, method, horizon) fits of these replicates that have no rows in the table."""
    labels = [method.label for method in study.methods]
    wanted = pd.MultiIndex.from_product([numbers, labels, study.horizons])
    return wanted[~wanted.isin(fits_of(table))]


class Opened(NamedTuple):
    """The folder that a job writes to. The stored failures of the `changed` methods are to be tried again."""

    folder: Path
    manifest: Manifest
    changed: tuple[str, ...] = ()


class _Folder(NamedTuple):
    """One of the study's folders, with today's manifest for it and its sound rows."""

    path: Path
    manifest: Manifest
    history: History
    table: pd.DataFrame


class StoredRuns:
    """The runs in one output folder, as one job sees them."""

    def __init__(self, job: Job, workers: Workers | None = None) -> None:
        self.job = job
        self.checker = Checker(job.study, workers or Workers())
        self.folders = numbered_folders(job)
        self.rejected: dict[str, str] = {}  # why the results in some of those folders no longer hold
        self.passed: list[Code] = []  # the code behind stored results that passed their check
        self.failed: list[Code] = []

    @cached_property
    def runs(self) -> dict[Path, tuple[Manifest, History]]:
        """The last used first."""
        found = {}
        for path in self.job.output_dir.glob(f"*-n*-*/{MANIFEST}"):
            with contextlib.suppress(StudyError, OSError):  # such a run says so when it is opened
                found[path.parent] = read_manifest(path.parent), read_history(path.parent)
        return dict(sorted(found.items(), key=lambda run: -run[1][1].used))

    @cached_property
    def on_same_data(self) -> list[Path]:
        """Those of the `runs` with this design's parameters, n and seed, whose results may be reused."""
        study = self.job.study
        data = data_key(study.parameters, study.n, study.seed)
        return [path for path, (run, _) in self.runs.items() if run.keys.data == data and run.keys.results]

    @property
    def with_reusable_truths(self) -> list[Path]:
        """The runs from which a simulated truth may be taken."""
        return [path for path in self.on_same_data if not self.job.fresh or path in self._candidates.values()]

    @cached_property
    def planned(self) -> Manifest:
        known: dict[Target, Truth] = {}
        for path in self.with_reusable_truths:
            other, history = self.runs[path]
            if other.truth_draws == self.job.study.truth_draws and self.checker.same_design(other, history):
                known = other.truths | known
        return new_manifest(self.job, known)

    def _numbered(self, serial: int) -> _Folder:
        """Each numbered folder has an id of its own, so that their chunks cannot be mixed."""
        path = self.job.folder
        manifest = self.planned
        if serial > 1:
            path = path.with_name(f"{path.name}-{serial}")
            manifest = replace(manifest, id=digest([manifest.id, serial]))
        return _Folder(path, manifest, read_history(path), chunks.read_chunks(path, manifest).table)

    @cached_property
    def _candidates(self) -> dict[int, Path]:
        """Those of the study's folders that the job may carry on with.

        For fresh=true that is the latest, if fresh=true began it and it is not finished.
        """
        if not (self.job.fresh and self.folders):
            return self.folders
        serial, latest = next(iter(self.folders.items()))
        just_made = not (latest / HISTORY).exists() and not (latest / MANIFEST).exists()  # by another shard
        unfinished = read_history(latest).fresh and not (latest / "summary.csv").exists()
        return {serial: latest} if just_made or unfinished else {}

    def _next_folder(self) -> _Folder:
        """The one after those that were examined. Another shard may have started it meanwhile."""
        if _OTHER_DATA in self.rejected.values():  # then no stored truth is trusted
            self.planned = new_manifest(self.job, {})
        folder = self._numbered(max(self.folders, default=0) + 1)
        return folder._replace(history=History(started=time.time(), used=0.0, fresh=self.job.fresh))

    def announce(self) -> None:
        """Give a study that has no folder yet its first, so that `status` shows it before it starts."""
        if not self._candidates:
            self._record(self._next_folder(), used=0.0)

    def in_use(self) -> tuple[Path, Manifest]:
        """The folder to compare with: of several, the one whose results still hold. Nothing is written."""
        folder = self._valid_folder() if len(self.folders) > 1 else None
        folder = folder or self._numbered(max(self.folders, default=1))
        return folder.path, folder.manifest

    def open(self) -> Opened:
        """The latest folder whose results still hold, or a new one; with what it can take from others."""
        if not self.checker.repeatable:
            notify(
                "The design draws other data each time, so no result can be checked, replayed or taken from "
                "another run. Draw every random number from rng."
            )
        folder = self._valid_folder()
        if folder is not None:
            self._tell_of_reuse(folder)
        elif self.rejected:
            name, reason = next(iter(self.rejected.items()))
            notify(f"The results in {name} are not used, and stay as they are: {reason}")
        folder = folder or self._next_folder()
        reusable = self._reusable_rows(folder)  # even with fresh=true, since a failed check starts a version
        self._check_last_used_version()
        folder = folder._replace(manifest=self._with_revisions(folder.manifest))
        self._record(folder, used=time.time())
        if not self.job.fresh:
            for path, table in reusable.items():
                self._copy_rows(folder, path, table)
        labels = folder.table["method"].unique()
        changed = tuple(label for label in labels if self.checker.has_changed(folder.history, label, label))
        return Opened(folder.path, folder.manifest, changed)

    def _record(self, folder: _Folder, used: float) -> None:
        stop_if_interrupted()
        self.job.study.check_listed_files()
        history = History(
            started=folder.history.started or time.time(),
            used=used,
            fresh=folder.history.fresh,
            first_data=self.checker.checksums[1],
            design=self.checker.design_files,
            methods=self.checker.method_files,
        )
        write_history(folder.path, history)
        write_manifest(folder.path, folder.manifest, self.job.config)

    # The study's own folders

    def _valid_folder(self) -> _Folder | None:
        """The latest whose results still hold. It keeps the versions of the software that started it."""
        for serial in self._candidates:
            folder = self._numbered(serial)
            stored = _sound_manifest(folder.path) or folder.manifest
            if stored.id != folder.manifest.id:
                raise StudyError(
                    f"{folder.path} holds a different study. Move it, or choose another output_dir."
                )
            reason = self._why_outdated(folder, stored)
            if reason is None:
                manifest = replace(folder.manifest, versions=stored.versions, r_packages=stored.r_packages)
                return folder._replace(manifest=manifest)
            self.rejected[folder.path.name] = reason
        return None

    def _why_outdated(self, folder: _Folder, stored: Manifest) -> str | None:
        with_logit = folder.table[folder.table["method"].isin(stored.with_logit)]
        if not (stored.keys.results and with_logit["sizes_known"].all()):
            return "it is of an earlier release, some of whose results have been corrected since."
        same_data = self._same_data(folder.path, stored, folder.history, folder.table)
        same_code = stored.keys.design.matches(self.planned.keys.design)
        if not (same_data and same_code and _same_truths(stored, folder.manifest)):
            return _OTHER_DATA
        if summarised(folder.path) > max(folder.table["replicate"].nunique(), self.job.replicates):
            return "its summary rests on more replicates than are stored or asked for."
        for label, rows in folder.table.groupby("method", sort=False):
            if stored_label(self.planned.keys, label, stored.keys) is None:
                return f"the code of {label} now names other files."
            if not self._holds(folder.path, folder.history, rows, label, label):
                return f"{label} now gives other results."
        return None

    def _tell_of_reuse(self, folder: _Folder) -> None:
        if (folder.path / MANIFEST).exists() and _sound_manifest(folder.path) is None:
            notify(f"{MANIFEST} was damaged, and has been written again.")
        stored = set(folder.table["method"].unique()) - self.checker.irreproducible
        checked = [method.label for method in self.job.study.users_methods if method.label in stored]
        if checked and self.checker.repeatable:
            notify(
                f"Checked and reused: the stored results of {listing(checked, 4)}. "
                "fresh=true computes them again."
            )

    # Checks, and the versions that follow from them

    def _same_data(self, path: Path, manifest: Manifest, history: History, table: pd.DataFrame) -> bool:
        same = self.checker.same_data(manifest, history, table)
        if len(table) and path in self.runs:
            (self.passed if same else self.failed).append(manifest.keys.design)
        return same

    def _holds(self, path: Path, history: History, rows: pd.DataFrame, their_label: str, label: str) -> bool:
        """A failed check is put down to the user's code, if the method has any."""
        holds = self.checker.holds(rows, label, self.checker.has_changed(history, their_label, label))
        if rows["failure"].isna().any() and path in self.runs:
            keys = self.runs[path][0].keys
            (self.passed if holds else self.failed).extend(
                users_code(keys, their_label) or keys.code[their_label]
            )
        return holds

    def _check_last_used_version(self) -> None:
        """If another version was used last than those checked, check this study at that run's n and seed."""
        checked = self.passed + self.failed
        for code in checked:
            last, last_code = self._runs_with(code)[0]
            is_checked = any(
                other.matches(code) and other.revision == last_code.revision for other in checked
            )
            if not is_checked:
                study = replace(self.job.study, n=last.n, seed=last.seed)
                resized = StoredRuns(replace(self.job, study=study, fresh=False), self.checker.workers)
                resized._valid_folder()
                self.passed = resized.passed + self.passed
                self.failed += resized.failed
                return

    def _runs_with(self, code: Code) -> list[tuple[Manifest, Code]]:
        """The runs that have any revision of this code, with that revision. The last used comes first."""
        return [
            (run, other)
            for run, _ in self.runs.values()
            for other in run.keys.all_code
            if other.matches(code)
        ]

    def _with_revisions(self, manifest: Manifest) -> Manifest:
        keys = manifest.keys
        code = {label: list(map(self._revised, parts)) for label, parts in keys.code.items()}
        return replace(manifest, keys=keys._replace(design=self._revised(keys.design), code=code))

    def _revised(self, code: Code) -> Code:
        """With a revision that passed its check; or else the last used; or a new one if that one failed.

        Every shard finds the same: it either makes the same checks, or sees what another has recorded.
        With fresh=true nothing is taken from the run that passed, so it has no say.
        """

        def revisions(among: list[Code]) -> list[int]:
            return [other.revision for other in among if other.matches(code)]

        known = [other.revision for _, other in self._runs_with(code)]
        passed = [] if self.job.fresh else revisions(self.passed)
        for revision in passed + known[:1]:
            if revision not in revisions(self.failed):
                return code._replace(revision=revision)
        return code._replace(revision=max(known, default=-1) + 1)

    # Other runs

    def _reusable_rows(self, folder: _Folder) -> dict[Path, pd.DataFrame]:
        """By run, the rows that still hold of the fits that the folder lacks, under our labels."""
        missing = missing_fits(self.job.study, folder.table, range(1, self.job.replicates + 1))
        keys = self.planned.keys
        reusable = {}
        for path in self.on_same_data:
            if missing.empty or path == folder.path or not self.checker.repeatable:
                continue
            other, history = self.runs[path]
            labels = {label: stored_label(keys, label, other.keys) for label in missing.unique(level=1)}
            design_is_checked = any(map(keys.design.matches, self.passed + self.failed))
            if design_is_checked and not any(labels.values()):
                continue
            table = chunks.read_chunks(path, other).table
            if not self._same_data(path, other, history, table):
                continue
            table = table[table["horizon"].isin(self.job.study.horizons)]
            taken = [table[:0]]
            for label, their_label in labels.items():
                if their_label is not None:
                    rows = table[table["method"] == their_label].assign(method=label)
                    taken.append(self._usable(path, rows, their_label, label, missing))
            table = pd.concat(taken, ignore_index=True)
            if len(table):
                reusable[path] = table
                missing = missing[~missing.isin(fits_of(table))]
        return reusable

    def _usable(
        self, path: Path, rows: pd.DataFrame, their_label: str, label: str, missing: pd.MultiIndex
    ) -> pd.DataFrame:
        """Those of one method's rows in another run that are `missing` and may be taken."""
        _, history = self.runs[path]
        wanted = pd.Series(fits_of(rows).isin(missing), rows.index)
        if self.checker.has_changed(history, their_label, label):  # a failure cannot be checked
            wanted &= rows["failure"].isna() & (rows["failed_resamples"] == 0)
        if label in self.planned.with_logit:
            wanted &= rows["sizes_known"]
        if wanted.any() and self._holds(path, history, rows, their_label, label):
            return rows[wanted & ~self.may_succeed_now(rows)]
        return rows[:0]

    def _copy_rows(self, folder: _Folder, path: Path, table: pd.DataFrame) -> None:
        """Results bring their times, if those are of the same horizons."""
        other, _ = self.runs[path]
        labels = table["method"].unique()
        if other.horizons == folder.manifest.horizons:
            times = read_times(path)
            theirs = {label: stored_label(self.planned.keys, label, other.keys) for label in labels}
            add_times(folder.path, {label: times[name] for label, name in theirs.items() if name in times})
        chunks.write_chunk(folder.path, table, folder.manifest)
        notify(f"Checked and reused from {path.name}: {listing(labels, 4)}. fresh=true computes them again.")

    def may_succeed_now(self, rows: pd.DataFrame) -> np.ndarray:
        """Which stored rows are failures that today's run might not have, although no code has changed.

        Those are timeouts if there is more time now, and the failures of code that depends on what lies
        outside it.
        """
        found = np.zeros(len(rows), dtype=bool)
        if not self.checker.repeatable:  # a second try would have other data
            return found
        for place in np.flatnonzero(rows["failure"].notna()):
            failure = rows["failure"].iloc[place]
            if timed_out(failure):
                found[place] = has_more_time_now(failure, self.job.timeout)
            else:
                found[place] = rows["method"].iloc[place] in self.checker.with_external_inputs
        return found


def _same_truths(then: Manifest, now: Manifest) -> bool:
    def numbers(manifest: Manifest) -> list[float]:
        return [value for truth in manifest.truths.values() for value in truth.values.values()]

    return bool(np.allclose(numbers(then), numbers(now), rtol=1e-9, atol=1e-12, equal_nan=True))


def _sound_manifest(folder: Path) -> Manifest | None:
    """None if run.json is missing or damaged."""
    try:
        return read_manifest(folder)
    except UnreadableManifest:
        return None
