"""Read and write run.json."""

import json
import platform
import re
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

from simstudy.config.study import Job
from simstudy.designs.truth import Truth, find_truth
from simstudy.errors import StudyError
from simstudy.manifest import Manifest
from simstudy.store.writing import write

FORMAT_VERSION = 1
MANIFEST = "run.json"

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
    return _from_json(manifest)


def _from_json(stored: dict[str, Any]) -> Manifest:
    study, truth = stored["study"], stored["truth"]
    description, *modified = re.split(r"(?:^|; )modified by ", stored["description"], maxsplit=1)
    values, mcse = (dict(zip(truth["estimands"], truth[key], strict=True)) for key in ("values", "mcse"))
    return Manifest(
        **{key: stored[key] for key in ("id", "provenance", "requested", "versions")},
        **study | {"methods": {label: study["methods"][label] for label in stored["method_order"]}},
        description=description,
        modified="".join(modified),
        truth=Truth(values, mcse, truth["draws"]),
    )


def _to_json(manifest: Manifest) -> dict[str, Any]:
    values, mcse, draws = manifest.truth
    return {
        "format_version": FORMAT_VERSION,
        "id": manifest.id,
        "description": manifest.full_description,
        "provenance": manifest.provenance,
        "requested": manifest.requested,
        "study": manifest.identity,
        "method_order": list(manifest.methods),
        "truth": {
            "estimands": [*values],
            "values": [*values.values()],
            "mcse": [*mcse.values()],
            "draws": draws,
        },
        "versions": manifest.versions,
    }


def new_manifest(job: Job, truth: Truth | None = None) -> Manifest:
    study = job.study
    return Manifest(
        **study.identity,
        id=study.id,
        description=study.description,
        modified=study.modified,
        provenance=study.provenance,
        requested=job.replicates,
        truth=truth or find_truth(study.design, study.truth_draws, study.truth_rng()),
        versions=versions(),
    )


def register(job: Job) -> tuple[Manifest, list[str]]:
    """Create the job's folder, or record its request there. Returns the manifest, and notices to show."""
    stored, notices = None, []
    if (job.folder / MANIFEST).exists():
        try:
            stored = read_manifest(job.folder)
        except DamagedManifest:
            notices.append(f"{MANIFEST} was damaged, and has been written again.")
    if stored and stored.id != job.study.id:
        raise StudyError(f"{job.folder} holds a different study. Move it, or choose another output_dir.")
    manifest = new_manifest(job, stored.truth if stored else None)
    if stored:
        now, then = manifest.versions, stored.versions
        if changes := [f"{name} {then[name]} (now {now[name]})" for name in then if now[name] != then[name]]:
            notices.append(f"This study was started with {', '.join(changes)}. Each chunk records its own.")
        manifest = replace(manifest, versions=then)
    write(job.folder / "config.yaml", job.config)
    write(job.folder / MANIFEST, json.dumps(_to_json(manifest), indent=1, ensure_ascii=False) + "\n")
    return manifest, notices


def find_runs(folder: Path) -> list[Path]:
    """The run folders at or below `folder`."""
    if not folder.is_dir():
        raise StudyError(f"The folder {folder} does not exist.")
    found = sorted(path.parent for path in folder.rglob(MANIFEST))
    if not found:
        raise StudyError(f"There are no runs in {folder}: no folder there has a {MANIFEST}.")
    return found
