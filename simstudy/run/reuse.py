"""Find a study's folder, and bring into it whatever other runs have computed already."""

import contextlib
import re
import time
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.errors import listing
from simstudy.config.study import Job
from simstudy.designs.base import Target
from simstudy.designs.truth import Truth
from simstudy.errors import StudyError, notify
from simstudy.manifest import Manifest
from simstudy.run.crashes import has_more_time_now, timed_out
from simstudy.run.dispatch import Workers
from simstudy.run.listed_files import ListedFiles
from simstudy.run.verification import Change, Checker, EarlierRun
from simstudy.store import chunks
from simstudy.store.history import HISTORY, History, read_history, write_history
from simstudy.store.run_json import MANIFEST, DamagedManifest, new_manifest, read_manifest, write_manifest
from simstudy.store.runs import summarised

KEYS = ["replicate", "method", "horizon"]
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


def folder_number(job: Job, serial: int) -> Path:
    return job.folder if serial == 1 else job.folder.with_name(f"{job.folder.name}-{serial}")


def latest_folder(job: Job) -> tuple[int, Path]:
    """The number and the path of the study's latest folder, or of the first if it has none yet."""
    serial = max(numbered_folders(job), default=1)
    return serial, folder_number(job, serial)


class Opened(NamedTuple):
    """The folder that a job writes to. The stored failures of the `doubted` methods are to be tried again."""

    folder: Path
    manifest: Manifest
    doubted: tuple[str, ...] = ()


class StoredRuns:
    """The runs in one output folder, as one job sees them."""

    def __init__(self, job: Job, workers: Workers | None = None) -> None:
        self.job = job
        self.listed_files = ListedFiles(job.study)
        self.checker = Checker(job.study, workers or Workers())

    @cached_property
    def alike(self) -> dict[Path, tuple[Manifest, History]]:
        """The runs with this design's parameters, n and seed, the last used first."""
        if self.job.fresh:
            return {}
        study = self.job.study
        found = {}
        for path in self.job.output_dir.glob(f"*-n{study.n}-*/{MANIFEST}"):
            with contextlib.suppress(StudyError, OSError):  # such a run says so when it is opened
                other = read_manifest(path.parent)
                same_draws = (other.design, other.n, other.seed) == (study.parameters, study.n, study.seed)
                if same_draws and other.format_version > 1:
                    found[path.parent] = other, read_history(path.parent)
        last_used = {folder: history.used for folder, (_, history) in found.items()}
        return {folder: found[folder] for folder in sorted(found, key=lambda folder: -last_used[folder])}

    def manifest(self, serial: int = 1) -> Manifest:
        """For a new folder. A simulated truth is taken from another run, if the design is unchanged."""
        known: dict[Target, Truth] = {}
        for other, history in self.alike.values():
            known = self._truths_that_stand(other, history) | known
        return new_manifest(self.job, known, serial)

    def _truths_that_stand(self, other: Manifest, history: History) -> dict[Target, Truth]:
        same_draws = other.truth_draws == self.job.study.truth_draws
        return other.truths if same_draws and self.checker.same_design(other, history) else {}

    def _updated(self, stored: Manifest, history: History, serial: int) -> Manifest:
        """Today's manifest for a folder that has one. It keeps the versions that it was started with."""
        manifest = new_manifest(self.job, self._truths_that_stand(stored, history), serial)
        return replace(manifest, versions=stored.versions, r_packages=stored.r_packages)

    def _candidates(self, folders: dict[int, Path]) -> dict[int, Path]:
        """Those of the study's folders that the job may carry on with.

        For fresh=true that is the latest, if fresh=true began it and it is not finished.
        """
        if not (self.job.fresh and folders):
            return folders
        serial = max(folders)
        latest = folders[serial]
        just_made = not (latest / HISTORY).exists() and not (latest / MANIFEST).exists()  # by another shard
        unfinished = read_history(latest).fresh and not (latest / "summary.csv").exists()
        return {serial: latest} if just_made or unfinished else {}

    def _begin(self, after: dict[int, Path], truths_too: bool = False) -> Opened:
        """Start the folder that comes `after` those that were examined.

        Another shard may have started it meanwhile, and then they share it. With `truths_too`, no other
        run's truth is trusted.
        """
        serial = max(after, default=0) + 1
        folder = folder_number(self.job, serial)
        manifest = new_manifest(self.job, {}, serial) if truths_too else self.manifest(serial)
        self._record_use(folder, manifest, History(started=time.time(), used=0.0, fresh=self.job.fresh))
        return Opened(folder, manifest)

    def _record_use(self, folder: Path, manifest: Manifest, before: History) -> None:
        self.listed_files.check()
        now = time.time()
        history = History(
            started=before.started or now,
            used=now,
            fresh=before.fresh,
            first_data=self.checker.checksums[1],
            design=self.checker.design_files,
            methods=self.checker.method_files,
            earlier_uses=before.uses,
        )
        write_history(folder, history)
        write_manifest(folder, manifest, self.job.config)

    def announce(self) -> None:
        """Give a study that has no folder yet its first, so that `status` shows it before it starts."""
        folders = numbered_folders(self.job)
        if not self._candidates(folders):
            self._begin(folders)

    def open(self) -> Opened:
        """The latest folder whose results still hold, or else a new one. The others are left as they are."""
        if not self.checker.repeatable:
            notify(
                "The design draws other data each time, so no result can be checked, replayed or taken from "
                "another run. Draw every random number from rng."
            )
        reasons = {}
        folders = numbered_folders(self.job)
        for serial, folder in self._candidates(folders).items():
            earlier, manifest = self._read(folder, serial)
            reason = self._why_outdated(folder, earlier, manifest)
            if reason is None:
                return self._carry_on(folder, earlier, manifest)
            reasons[folder.name] = reason
        if reasons:
            latest = next(iter(reasons))
            notify(f"The results in {latest} are not used, and stay as they are: {reasons[latest]}")
        return self._begin(folders, truths_too=_OTHER_DATA in reasons.values())

    def _read(self, folder: Path, serial: int) -> tuple[EarlierRun, Manifest]:
        """What one of the study's folders holds, and the manifest that it would have today."""
        stored = _sound_manifest(folder)
        history = read_history(folder)
        manifest = self.manifest(serial) if stored is None else self._updated(stored, history, serial)
        if stored is not None and stored.id != manifest.id:
            raise StudyError(f"{folder} holds a different study. Move it, or choose another output_dir.")
        return EarlierRun(stored or manifest, history, chunks.read_chunks(folder, manifest).table), manifest

    def _why_outdated(self, folder: Path, earlier: EarlierRun, manifest: Manifest) -> str | None:
        if not _same_truths(earlier.manifest, manifest) or not self.checker.same_data(earlier).all():
            return _OTHER_DATA
        if summarised(folder) > max(earlier.table["replicate"].nunique(), self.job.replicates):
            return "its summary rests on more replicates than are stored or asked for."
        if _corrected_since(earlier.manifest, earlier.table).any():
            return "it is of an earlier release, and some of its fits have been corrected since."
        if _lack_sizes(earlier.table, manifest):
            return "it is of an earlier release, and logit intervals have been corrected since."
        for label, rows in earlier.table.groupby("method", sort=False):
            if not self.checker.holds(rows, label, self.checker.change(earlier, label, label)):
                return f"{label} now gives other results."
        return None

    def _carry_on(self, folder: Path, earlier: EarlierRun, manifest: Manifest) -> Opened:
        if (folder / MANIFEST).exists() and _sound_manifest(folder) is None:
            notify(f"{MANIFEST} was damaged, and has been written again.")
        stored = set(earlier.table["method"].unique())
        checked = [method.label for method in self.job.study.users_methods if method.label in stored]
        checked = [label for label in checked if label not in self.checker.erratic]
        if checked and self.checker.repeatable:
            notify(
                f"Checked and reused: the stored results of {listing(checked, 4)}. "
                "fresh=true computes them again."
            )
        self._record_use(folder, manifest, earlier.history)
        changes = {label: self.checker.change(earlier, label, label) for label in manifest.labels}
        doubted = tuple(label for label, change in changes.items() if change is not Change.NOTHING)
        return Opened(folder, manifest, doubted)

    def borrow(self, folder: Path, manifest: Manifest, missing: pd.MultiIndex) -> bool:
        """Copy the `missing` (replicate, method, horizon) fits that another run has, and that still hold.

        Returns whether there were any.
        """
        if missing.empty or not self.checker.repeatable:
            return False
        borrowed = False
        for path in self.alike:
            table = None if path == folder else self._offered(path, manifest, missing)
            if table is None:
                continue
            todays_checksums = table["replicate"].map(self.checker.checksums)
            table["data_checksum"] = table["data_checksum"].fillna(todays_checksums)  # format 2 has none
            self.listed_files.check()
            chunks.write_chunk(folder, table, manifest)
            notify(
                f"Checked and reused from {path.name}: {listing(table['method'].unique(), 4)}. "
                "fresh=true computes them again."
            )
            missing = missing[~missing.isin(pd.MultiIndex.from_frame(table[KEYS]))]
            borrowed = True
        return borrowed

    def _offered(self, path: Path, manifest: Manifest, missing: pd.MultiIndex) -> pd.DataFrame | None:
        """The rows of the `missing` fits that one other run has and that still hold, under our labels."""
        other, history = self.alike[path]
        twins = {label: _twin(manifest, label, other) for label in missing.unique(level=1)}
        if not any(twins.values()):
            return None
        table = chunks.read_chunks(path, other).table
        usable = table["horizon"].isin(manifest.horizons) & ~_corrected_since(other, table)
        earlier = EarlierRun(other, history, table[usable])
        table = earlier.table[self.checker.same_data(earlier)]
        taken = []
        for label, their_label in twins.items():
            if their_label is None:
                continue
            rows = table[table["method"] == their_label].assign(method=label)
            change = self.checker.change(earlier, their_label, label)
            wanted = pd.MultiIndex.from_frame(rows[KEYS]).isin(missing)
            if change is not Change.NOTHING:  # a failure cannot be checked
                wanted &= (rows["failure"].isna() & (rows["failed_resamples"] == 0)).to_numpy()
            if wanted.any() and self.checker.holds(rows, label, change):
                rows = rows[wanted & ~self.may_succeed_now(rows)]
                taken.append(self.checker.with_sizes(rows, label) if _lack_sizes(rows, manifest) else rows)
        taken = [rows for rows in taken if len(rows)]
        return pd.concat(taken, ignore_index=True) if taken else None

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
                found[place] = rows["method"].iloc[place] in self.checker.opaque
        return found


def _corrected_since(manifest: Manifest, table: pd.DataFrame) -> pd.Series:
    """The rows of formats before 4 whose fits may come out otherwise now. docs/storage.md lists them."""
    if manifest.format_version >= 4 or table.empty:
        return pd.Series(False, table.index)
    labels = [label for label, method in manifest.methods.items() if _has_corrected_option(method)]
    found = table["method"].isin(labels) | table["failure"].notna() | (table["failed_resamples"] > 0)
    for column in ("warnings", "resample_warnings"):
        found |= table[column].fillna("").str.contains("separation on|all follow-up")
    is_risk = table["estimand"].isin(manifest.names("risk", lost=False))
    found |= is_risk & ~table["estimate"].between(1e-8, 1 - 1e-8, inclusive="neither")
    return found.groupby([table[key] for key in KEYS]).transform("any")


def _lack_sizes(rows: pd.DataFrame, manifest: Manifest) -> bool:
    """Whether a method with logit intervals has rows without the effective sizes that those may need."""
    return bool((rows["method"].isin(manifest.with_logit) & ~rows["sizes_known"]).any())


def _has_corrected_option(method: dict[str, Any]) -> bool:
    truncates_given_weights = method.get("truncate") and method.get("weights") and method["propensity"] == "1"
    return bool(method.get("cluster") or truncates_given_weights)


def _same_truths(then: Manifest, now: Manifest) -> bool:
    def numbers(manifest: Manifest) -> list[float]:
        return [value for truth in manifest.truths.values() for value in truth.values.values()]

    return bool(np.allclose(numbers(then), numbers(now), rtol=1e-9, atol=1e-12, equal_nan=True))


def _twin(manifest: Manifest, label: str, other: Manifest) -> str | None:
    """The other run's label for the same method, if it has one."""
    if other.format_version == 2:
        return _twin_in_format_2(manifest, label, other)
    for their_label, theirs in other.methods.items():
        if theirs["digest"] == manifest.methods[label]["digest"]:
            return their_label
    return None


def _twin_in_format_2(manifest: Manifest, label: str, other: Manifest) -> str | None:
    """That format has other digests, and lacks the later options."""
    ours = manifest.methods[label]
    other_population = manifest.target(label, 1.0) != Target(1.0)
    if other_population or ours["time_lost"] or ours["cluster"] or ours["truncate"] or "learners" in ours:
        return None
    if (other.bootstrap, other.backend) != (manifest.bootstrap, manifest.backend):
        return None
    for their_label, theirs in other.methods.items():
        if all(ours[key] == theirs[key] for key in theirs.keys() - {"digest", "interval"}):
            return their_label
    return None


def _sound_manifest(folder: Path) -> Manifest | None:
    """None if run.json is missing or damaged."""
    if not (folder / MANIFEST).exists():
        return None
    try:
        return read_manifest(folder)
    except DamagedManifest:
        return None
