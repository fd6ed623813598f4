"""Find a study's folder, and bring into it whatever other runs have computed already."""

import contextlib
import re
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from estimators.errors import listing
from simstudy.config.study import Job
from simstudy.designs.truth import Truth
from simstudy.errors import StudyError, notify
from simstudy.manifest import Manifest
from simstudy.run.verification import Checker, same_design, sample_sums
from simstudy.store import chunks
from simstudy.store.run_json import MANIFEST, DamagedManifest, new_manifest, read_manifest, write_manifest
from simstudy.store.runs import summarised


def numbered_folders(job: Job) -> dict[int, Path]:
    """The study's folders by number, the latest first."""
    pattern = re.compile(re.escape(job.study.folder_name) + r"(?:-(\d+))?")
    paths = job.output_dir.glob(f"{job.study.folder_name}*")
    found = {int(m[1] or 1): path for path in paths if (m := pattern.fullmatch(path.name)) and path.is_dir()}
    return dict(sorted(found.items(), reverse=True))


class StoredRuns:
    """The runs in one output folder, as one job sees them."""

    def __init__(self, job: Job) -> None:
        self.job, self.sample_sums = job, sample_sums(job.study)

    @cached_property
    def alike(self) -> dict[Path, Manifest]:
        """The runs whose design draws what this one does."""
        study, found = self.job.study, {}
        for path in sorted(self.job.output_dir.glob(f"*-n{study.n}-*/{MANIFEST}"), reverse=True):
            with contextlib.suppress(StudyError, OSError):  # such a run says so when it is opened
                other = read_manifest(path.parent)
                same = (other.design, other.code, other.seed) == (
                    study.parameters,
                    study.design_code,
                    study.seed,
                )
                if same and self.sample_sums is not None and same_design(self.sample_sums, other.sample_sums):
                    found[path.parent] = other
        return found

    def manifest(self, serial: int = 1, stored: Manifest | None = None) -> Manifest:
        known = (
            [stored]
            if stored
            else [m for m in self.alike.values() if m.truth_draws == self.job.study.truth_draws]
        )
        truth: Truth | None = known[0].truth if known and known[0].truth.draws else None
        manifest = new_manifest(self.job, truth, stored.sample_sums if stored else self.sample_sums, serial)
        return replace(manifest, versions=stored.versions) if stored else manifest

    def announce(self) -> None:
        """Give a study that has no folder yet its first, so that `status` shows it before it starts."""
        if not numbered_folders(self.job):
            write_manifest(self.job.folder, self.manifest(), self.job.config)

    def open(self, checker: Checker) -> tuple[Path, Manifest]:
        """The latest serial whose results still hold, or else a new one. The others are left as they are."""
        if self.sample_sums is None:
            notify(
                "The design draws other data each time, so no result can be checked, replayed or taken from "
                "another run. Draw every random number from rng."
            )
        existing, reasons = numbered_folders(self.job), []
        for serial, folder in existing.items():
            stored = _read(folder)
            manifest = self.manifest(serial, stored)
            if stored and stored.id != manifest.id:
                raise StudyError(f"{folder} holds a different study. Move it, or choose another output_dir.")
            if reason := self._outdated(folder, manifest, checker):
                reasons.append(f"The results in {folder.name} are not used, and stay as they are: {reason}")
                continue
            if stored is None and (folder / MANIFEST).exists():
                notify(f"{MANIFEST} was damaged, and has been written again.")
            break
        else:
            serial = max(existing, default=0) + 1
            folder = self.job.folder.with_name(self.job.folder.name + f"-{serial}" * (serial > 1))
            manifest = self.manifest(serial)
        for reason in reasons[:1]:
            notify(reason)
        write_manifest(folder, manifest, self.job.config)
        return folder, manifest

    def _outdated(self, folder: Path, manifest: Manifest, checker: Checker) -> str | None:
        unseen = "Has a file that the code reads changed, or a library? List such files in scenario.files."
        if not same_design(self.sample_sums, manifest.sample_sums):
            return f"the design now draws other data, or has another truth. {unseen}"
        stored = chunks.read_chunks(folder, manifest)
        if summarised(folder) > max(stored.fits()["replicate"].nunique(), self.job.replicates):
            return "its summary rests on more replicates than are stored or asked for."
        if self.sample_sums is not None and (changed := checker.changed(stored.table)):
            return (
                f"{listing(changed)} now gives another result in replicate {min(changed.values())}. {unseen}"
            )
        return None

    def borrow(self, folder: Path, manifest: Manifest, missing: pd.MultiIndex, checker: Checker) -> bool:
        """Copy the `missing` (replicate, method) fits that another run has, and that still hold."""
        copied = False
        for source, other in self.alike.items():
            theirs = {own.get("digest"): label for label, own in other.methods.items()}
            labels = [label for label in missing.unique(1) if manifest.methods[label]["digest"] in theirs]
            if source == folder or not labels:
                continue
            table = chunks.read_chunks(source, other).table
            own = (
                table[table["method"] == theirs[manifest.methods[k]["digest"]]].assign(method=k)
                for k in labels
            )
            table = pd.concat(own, ignore_index=True)
            keys = pd.MultiIndex.from_frame(table[["replicate", "method"]])
            wanted = keys.isin(missing)
            changed = checker.changed(table[table["method"].isin(table["method"][wanted])])
            if len(table := table[wanted & ~table["method"].isin(list(changed))]):
                chunks.write_chunk(folder, table, manifest)
                notify(f"Checked and taken from {source.name}: {listing(table['method'].unique(), 4)}.")
                missing, copied = (
                    missing.difference(keys[wanted].drop(list(changed), level=1, errors="ignore")),
                    True,
                )
        return copied


def _read(folder: Path) -> Manifest | None:
    with contextlib.suppress(DamagedManifest):
        return read_manifest(folder) if (folder / MANIFEST).exists() else None
    return None
