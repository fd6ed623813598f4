"""Find a study's folder, and bring into it whatever other runs have computed already."""

import contextlib
import re
import time
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from estimators.errors import listing
from simstudy.config.study import Job
from simstudy.designs.base import Target
from simstudy.designs.truth import Truth
from simstudy.errors import StudyError, notify
from simstudy.manifest import Manifest
from simstudy.run.dispatch import Workers
from simstudy.run.verification import Checker, Source
from simstudy.store import chunks
from simstudy.store.history import History, read_history, write_history
from simstudy.store.run_json import MANIFEST, DamagedManifest, new_manifest, read_manifest, write_manifest
from simstudy.store.runs import summarised

KEYS = ["replicate", "method", "horizon"]
_OTHER_DATA = "the design now draws other data, or has another truth."


def numbered_folders(job: Job) -> dict[int, Path]:
    """The study's folders by number, the latest first."""
    pattern = re.compile(re.escape(job.study.folder_name) + r"(?:-(\d+))?")
    paths = job.output_dir.glob(f"{job.study.folder_name}*")
    found = {int(m[1] or 1): path for path in paths if (m := pattern.fullmatch(path.name)) and path.is_dir()}
    return dict(sorted(found.items(), reverse=True))


class StoredRuns:
    """The runs in one output folder, as one job sees them."""

    def __init__(self, job: Job, workers: Workers | None = None) -> None:
        self.job, self.checker = job, Checker(job.study, workers or Workers())
        self.doubted: list[
            str
        ] = []  # methods whose files changed, so that their stored failures do not count

    @cached_property
    def alike(self) -> dict[Path, tuple[Manifest, History]]:
        """The runs with this design's parameters, n and seed, the last used first."""
        study, found = self.job.study, {}
        for path in [] if self.job.fresh else self.job.output_dir.glob(f"*-n{study.n}-*/{MANIFEST}"):
            with contextlib.suppress(StudyError, OSError):  # such a run says so when it is opened
                other = read_manifest(path.parent)
                if (other.design, other.seed) == (study.parameters, study.seed) and other.format_version > 1:
                    found[path.parent] = other, read_history(path.parent)
        return dict(sorted(found.items(), key=lambda item: -item[1][1].used))

    def manifest(self, serial: int = 1, own: tuple[Manifest, History] | None = None) -> Manifest:
        """A simulated truth is taken from the study's `own` folder or from another, if the design is
        unchanged.
        """
        known: dict[Target, Truth] = {}
        for other, history in [own] if own else self.alike.values():
            if other.truth_draws == self.job.study.truth_draws and self.checker.same_design(other, history):
                known = other.truths | known
        manifest = new_manifest(self.job, known, serial)
        return replace(manifest, versions=own[0].versions) if own else manifest

    def _folders(self) -> dict[int, Path]:
        """Those that it may carry on with.

        For fresh=true that is one that it began itself, and has not finished.
        """
        folders = numbered_folders(self.job)
        if self.job.fresh:
            last = list(folders.items())[:1]
            return {
                k: path
                for k, path in last
                if read_history(path).fresh and not (path / "summary.csv").exists()
            }
        return folders

    def _begin(self, truths_too: bool = False) -> tuple[Path, Manifest]:
        serial = max(numbered_folders(self.job), default=0) + 1
        folder = self.job.folder.with_name(self.job.folder.name + f"-{serial}" * (serial > 1))
        manifest = new_manifest(self.job, {}, serial) if truths_too else self.manifest(serial)
        return self._use(folder, manifest, History(time.time(), 0.0, self.job.fresh))

    def _use(self, folder: Path, manifest: Manifest, history: History) -> tuple[Path, Manifest]:
        checker, now = self.checker, time.time()
        checked = checker.checksums[1], checker.design_files, checker.method_files
        write_history(folder, History(history.started or now, now, history.fresh, *checked))
        write_manifest(folder, manifest, self.job.config)
        return folder, manifest

    def announce(self) -> None:
        """Give a study that has no folder yet its first, so that `status` shows it before it starts."""
        if not self._folders():
            self._begin()

    def open(self) -> tuple[Path, Manifest]:
        """The latest folder whose results still hold, or else a new one. The others are left as they are."""
        if not self.checker.repeatable:
            notify(
                "The design draws other data each time, so no result can be checked, replayed or taken from "
                "another run. Draw every random number from rng."
            )
        reasons = {}
        for serial, folder in self._folders().items():
            stored, history = _read(folder), read_history(folder)
            manifest = self.manifest(serial, (stored, history) if stored else None)
            if stored and stored.id != manifest.id:
                raise StudyError(f"{folder} holds a different study. Move it, or choose another output_dir.")
            source = Source(stored or manifest, history, chunks.read_chunks(folder, manifest).table)
            if reason := self._outdated(folder, source, manifest):
                reasons[folder.name] = reason
                continue
            if stored is None and (folder / MANIFEST).exists():
                notify(f"{MANIFEST} was damaged, and has been written again.")
            self.doubted = [label for label in manifest.labels if self.checker.changes(source, label, label)]
            users = [
                k for k in source.table["method"].unique() if self.job.study.method(k).estimator.function
            ]
            if users := [
                label for label in users if label not in self.checker.erratic and self.checker.repeatable
            ]:
                notify(
                    f"Checked and reused: the stored results of {listing(users, 4)}. fresh=true computes "
                    "them again."
                )
            return self._use(folder, manifest, history)
        for name, reason in list(reasons.items())[:1]:
            notify(f"The results in {name} are not used, and stay as they are: {reason}")
        return self._begin(truths_too=_OTHER_DATA in reasons.values())

    def _outdated(self, folder: Path, source: Source, manifest: Manifest) -> str | None:
        then, now = [
            [v for own in m.truths.values() for v in own.values.values()] for m in (source.manifest, manifest)
        ]
        if (
            not np.allclose(then, now, rtol=1e-9, atol=1e-12, equal_nan=True)
            or not self.checker.same_data(source).all()
        ):
            return _OTHER_DATA
        if summarised(folder) > max(source.table["replicate"].nunique(), self.job.replicates):
            return "its summary rests on more replicates than are stored or asked for."
        for label, rows in source.table.groupby("method", sort=False):
            if not self.checker.holds(rows, label, self.checker.changes(source, label, label)):
                return f"{label} now gives other results."
        return None

    def borrow(self, folder: Path, manifest: Manifest, missing: pd.MultiIndex) -> bool:
        """Copy the `missing` (replicate, method, horizon) fits that another run has, and that still hold."""
        before = len(missing)
        for path, (other, history) in self.alike.items() if self.checker.repeatable else ():
            twins = {label: _twin(manifest, label, other) for label in missing.unique(1)}
            if path == folder or not any(twins.values()):
                continue
            source = Source(other, history, chunks.read_chunks(path, other).table)
            source = source._replace(table=source.table[source.table["horizon"].isin(manifest.horizons)])
            table, taken = source.table[self.checker.same_data(source)], []
            for label, theirs in ((label, theirs) for label, theirs in twins.items() if theirs):
                rows, changes = (
                    table[table["method"] == theirs].assign(method=label),
                    self.checker.changes(source, theirs, label),
                )
                wanted = pd.MultiIndex.from_frame(rows[KEYS]).isin(missing)
                if changes:
                    wanted &= (rows["failure"].isna() & (rows["failed_resamples"] == 0)).to_numpy()
                if wanted.any() and self.checker.holds(rows, label, changes):
                    taken.append(rows[wanted])
            if taken:
                table = pd.concat(taken, ignore_index=True)
                table["data_checksum"] = table["data_checksum"].fillna(
                    table["replicate"].map(self.checker.checksums)
                )
                chunks.write_chunk(folder, table, manifest)
                notify(
                    f"Checked and reused from {path.name}: {listing(table['method'].unique(), 4)}. "
                    "fresh=true computes them again."
                )
                missing = missing[~missing.isin(pd.MultiIndex.from_frame(table[KEYS]))]
        return len(missing) < before


def _twin(manifest: Manifest, label: str, other: Manifest) -> str | None:
    """The other run's label for the same method. Format 2 has other digests, and lacks the later options."""
    own = manifest.methods[label]
    if other.format_version > 2:
        return next((k for k, theirs in other.methods.items() if theirs["digest"] == own["digest"]), None)
    plain = manifest.target(label, 1.0) == Target(1.0) and not (
        own["time_lost"] or own["cluster"] or own["truncate"]
    )
    if not plain or (other.bootstrap, other.backend) != (manifest.bootstrap, manifest.backend):
        return None
    alike = (
        k
        for k, theirs in other.methods.items()
        if all(own[key] == theirs[key] for key in theirs.keys() - {"digest", "interval"})
    )
    return next(alike, None)


def _read(folder: Path) -> Manifest | None:
    with contextlib.suppress(DamagedManifest):
        return read_manifest(folder) if (folder / MANIFEST).exists() else None
    return None
