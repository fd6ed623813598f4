"""Read and write run.json."""

import json
import math
import platform
import re
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from simstudy.config.study import SETTINGS, Job, digest
from simstudy.designs.base import Target
from simstudy.designs.truth import Truth, find_truths
from simstudy.errors import StudyError
from simstudy.manifest import Manifest
from simstudy.store.writing import write

FORMAT_VERSION = 4
MANIFEST, CONFIG = "run.json", "config.yaml"

_PACKAGES = ("simstudy", "numpy", "numba", "pandas", "scipy", "formulaic", "statsmodels", "lifelines")
_STUDY = ("scenario", "reference", *SETTINGS, "code", "design", "methods", "horizons", "files")


class DamagedManifest(StudyError):
    pass


@cache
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
        stored = json.loads(path.read_bytes())
        check_version(int(stored["format_version"]), path)
        return _from_json(stored)
    except StudyError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise DamagedManifest(f"{path} is damaged. Running the study's command again rewrites it.") from error


def _from_json(stored: dict[str, Any]) -> Manifest:
    study, truth, order = stored.pop("study"), stored.pop("truth"), stored.pop("method_order")
    if stored["format_version"] == 1:  # which kept both in one text
        stored["description"], *modified = re.split(
            r"(?:^|; )modified by ", stored["description"], maxsplit=1
        )
        stored["modified"] = "".join(modified)
    stored.pop("probe", None)  # format 2's check of its design
    study.setdefault("horizons", [float(study["design"]["horizon"])])
    study["methods"] = {label: study["methods"][label] for label in order}
    truths = {}
    for own in (truth, *stored.pop("other_truths", ())):
        values, mcse = (
            {name: math.nan if v is None else v for name, v in zip(own["estimands"], own[key], strict=True)}
            for key in ("values", "mcse")
        )
        truths[Target(**own.get("target", {"horizon": study["horizons"][0]}))] = Truth(
            values, mcse, own["draws"]
        )
    return Manifest(**stored, **study, truths=truths)


def _to_json(manifest: Manifest) -> dict[str, Any]:
    values = {f.name: getattr(manifest, f.name) for f in fields(manifest) if f.name != "about_time_lost"}
    study, truths = {key: values.pop(key) for key in _STUDY}, []
    for target, truth in values.pop("truths").items():
        numbers = {
            k: [None if math.isnan(v) else v for v in getattr(truth, k).values()] for k in ("values", "mcse")
        }
        truths.append(
            {"target": target._asdict(), "estimands": list(truth.values), **numbers, "draws": truth.draws}
        )
    return values | {
        "study": study,
        "method_order": manifest.labels,
        "truth": truths[0],
        "other_truths": truths[1:],
    }


def new_manifest(job: Job, known: Mapping[Target, Truth], serial: int = 1) -> Manifest:
    """Each numbered folder of a study has an id of its own, so that their chunks cannot be mixed."""
    study = job.study
    manifest = Manifest(
        **study.identity,
        **{key: getattr(study, key) for key in ("description", "modified", "provenance", "solved")},
        format_version=FORMAT_VERSION,
        id=study.id if serial == 1 else digest([study.id, serial]),
        requested=job.replicates,
        truths={},
        versions=versions(),
    )
    truths = find_truths(study.design, manifest.targets, study.truth_draws, study.truth_seed, known)
    return replace(
        manifest,
        truths={
            t: own if t.lost else own.with_ratios(study.design.arms, study.ratios)
            for t, own in truths.items()
        },
    )


def write_manifest(folder: Path, manifest: Manifest, config: str) -> None:
    write(folder / CONFIG, config)
    write(folder / MANIFEST, json.dumps(_to_json(manifest), indent=1, ensure_ascii=False) + "\n")


def find_runs(folder: Path) -> list[Path]:
    """The run folders at or below `folder`."""
    if not folder.is_dir():
        raise StudyError(f"The folder {folder} does not exist.")
    found = sorted(path.parent for path in folder.rglob(MANIFEST))
    if not found:
        raise StudyError(f"There are no runs in {folder}: no folder there has a {MANIFEST}.")
    return found
