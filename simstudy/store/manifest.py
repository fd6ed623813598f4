"""run.json: what a run is, what it was asked for, and the versions that started it."""

import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

from estimators.files import write_atomically
from simstudy.config.study import Job
from simstudy.designs.truth import find_truth
from simstudy.errors import StudyError

FORMAT_VERSION = 1
MANIFEST = "run.json"
Manifest = dict[str, Any]

_PACKAGES = ("simstudy", "numpy", "numba", "pandas", "scipy", "formulaic", "statsmodels", "lifelines")
_KEYS = {"id", "study", "description", "provenance", "method_order", "requested", "truth", "versions"}


class DamagedManifest(StudyError):
    pass


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def difference_names(manifest: Manifest) -> list[str]:
    """The estimands that compare two arms. One risk for each arm follows them."""
    return manifest["truth"]["estimands"][: -len(manifest["study"]["design"]["arms"])]


def check_version(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise StudyError(
            f"{path} has format version {version}, and this simstudy reads up to {FORMAT_VERSION}. Upgrade "
            "it."
        )


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise StudyError(f"{folder} is not a run's folder: it has no {MANIFEST}.")
    try:
        manifest = json.loads(path.read_bytes())
        version = int(manifest["format_version"])
    except (ValueError, KeyError, TypeError):
        manifest, version = {}, FORMAT_VERSION
    check_version(version, path)
    if not manifest.keys() >= _KEYS:
        raise DamagedManifest(f"{path} is damaged. Running the study's command again rewrites it.")
    return manifest


def new_manifest(job: Job, truth: dict[str, Any] | None = None) -> Manifest:
    study = job.study
    return {
        "format_version": FORMAT_VERSION,
        "id": study.id,
        "description": study.description,
        "provenance": study.provenance,
        "requested": job.replicates,
        "study": study.identity,
        "method_order": [method.label for method in study.methods],
        "truth": truth or find_truth(study.design, study.truth_draws, study.truth_rng()),
        "versions": versions(),
    }


def register(job: Job) -> tuple[Manifest, list[str]]:
    """Create the job's folder, or record its request there. Returns the manifest, and notices to show."""
    stored, notices = None, []
    if (job.folder / MANIFEST).exists():
        try:
            stored = read_manifest(job.folder)
        except DamagedManifest:
            notices.append(f"{MANIFEST} was damaged, and has been written again.")
    if stored and stored["id"] != job.study.id:
        raise StudyError(f"{job.folder} holds a different study. Move it, or choose another output_dir.")
    manifest = new_manifest(job, stored["truth"] if stored else None)
    if stored:
        now, then = manifest["versions"], stored["versions"]
        if changes := [f"{name} {then[name]} (now {now[name]})" for name in then if now[name] != then[name]]:
            notices.append(f"This study was started with {', '.join(changes)}. Each chunk records its own.")
        manifest["versions"] = then
    write_atomically(job.folder / "config.yaml", job.config)
    write_atomically(job.folder / MANIFEST, json.dumps(manifest, indent=1, ensure_ascii=False) + "\n")
    return manifest, notices


def find_runs(folder: Path) -> list[Path]:
    """The run folders at or below `folder`."""
    if not folder.is_dir():
        raise StudyError(f"The folder {folder} does not exist.")
    found = sorted(path.parent for path in folder.rglob(MANIFEST))
    if not found:
        raise StudyError(f"There are no runs in {folder}: no folder there has a {MANIFEST}.")
    return found
