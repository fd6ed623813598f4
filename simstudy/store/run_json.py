"""Read and write run.json."""

import inspect
import json
import math
import os
import platform
import re
import sys
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import yaml

from estimators.user_estimators.seeding import collected_warnings
from estimators.version import __version__
from simstudy.config.study import SETTINGS, Job, Study
from simstudy.designs.base import Target, is_built_in
from simstudy.designs.truth import Truth, find_truths
from simstudy.errors import StudyError
from simstudy.manifest import NOT_IN_RUN_JSON, Manifest
from simstudy.store import old_formats
from simstudy.store.history import MANIFEST as MANIFEST
from simstudy.store.keys import keys_from_json, keys_to_json, planned_keys
from simstudy.store.writing import write
from simstudy.user_code.modules import is_defined_by_user
from simstudy.user_code.r_plugins import REstimator

FORMAT_VERSION = 5
CONFIG = "config.yaml"

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_PACKAGES = ("numpy", "numba", "pandas", "scipy", "formulaic", "statsmodels", "lifelines")
_STUDY = ("scenario", "reference", *SETTINGS, "code", "design", "methods", "horizons", "files")


class UnreadableManifest(StudyError):
    """run.json is missing or damaged."""


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "simstudy": __version__}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def versions_for(study: Study) -> dict[str, str]:
    """With those of R and of scikit-learn, if the study uses them."""
    found = dict(versions())
    if any(method.learners for method in study.methods):
        found["scikit-learn"] = metadata.version("scikit-learn")
    for plugin in study.r_plugins:
        found |= plugin.versions
    return found


def check_version(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise StudyError(
            f"{path} has format version {version}, and this simstudy reads up to {FORMAT_VERSION}. "
            "Upgrade it."
        )


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise UnreadableManifest(f"{folder} is not a run's folder: it has no {MANIFEST}.")
    try:
        stored = json.loads(path.read_bytes())
        check_version(int(stored["format_version"]), path)
        return _from_json(stored, folder)
    except StudyError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise UnreadableManifest(
            f"{path} is damaged. Running the study's command again rewrites it."
        ) from error


def _from_json(stored: dict[str, Any], folder: Path) -> Manifest:
    old_formats.update_run_json(stored)
    keys = stored.pop("keys", None)
    study = stored.pop("study")
    study["methods"] = {label: study["methods"][label] for label in stored.pop("method_order")}
    entries = stored.pop("truth"), *stored.pop("other_truths")
    truths = {Target(**entry["target"]): truth_from_json(entry) for entry in entries}
    manifest = Manifest(**stored, **study, truths=truths)
    if manifest.format_version < FORMAT_VERSION:
        return old_formats.with_keys(manifest, read_config(folder), folder)
    return replace(manifest, keys=keys_from_json(keys))


def read_config(folder: Path) -> dict[str, Any]:
    """A run's config.yaml. It is empty if that is lost or damaged."""
    try:
        config = yaml.load((folder / CONFIG).read_bytes(), _LOADER)
    except (OSError, yaml.YAMLError):
        return {}
    return config if isinstance(config, dict) else {}


def truth_from_json(entry: dict[str, Any]) -> Truth:
    def by_estimand(numbers: list[float | None]) -> dict[str, float]:
        with_nan = [math.nan if number is None else number for number in numbers]
        return dict(zip(entry["estimands"], with_nan, strict=True))

    return Truth(
        values=by_estimand(entry["values"]),
        mcse=by_estimand(entry["mcse"]),
        draws=entry["draws"],
        set_size=entry["set_size"],
        warning=entry["warning"],
    )


def truth_to_json(target: Target, truth: Truth) -> dict[str, Any]:
    def without_nan(numbers: dict[str, float]) -> list[float | None]:
        return [None if math.isnan(number) else number for number in numbers.values()]

    return {
        "target": target._asdict(),
        "estimands": list(truth.values),
        "values": without_nan(truth.values),
        "mcse": without_nan(truth.mcse),
        "draws": truth.draws,
        "set_size": truth.set_size,
        "warning": truth.warning,
    }


def _to_json(manifest: Manifest) -> dict[str, Any]:
    stored = {field.name: getattr(manifest, field.name) for field in fields(manifest)}
    for name in NOT_IN_RUN_JSON:
        del stored[name]
    truths = [truth_to_json(target, truth) for target, truth in stored.pop("truths").items()]
    stored["study"] = {key: stored.pop(key) for key in _STUDY}
    stored["keys"] = keys_to_json(manifest.keys)
    stored["method_order"] = manifest.labels
    stored["truth"] = truths[0]
    stored["other_truths"] = truths[1:]
    return stored


def new_manifest(job: Job, known: Mapping[Target, Truth]) -> Manifest:
    """`known` are simulated truths that need not be found again."""
    study = job.study
    r_packages: dict[str, str] = {}
    for plugin in study.r_plugins:
        r_packages |= plugin.packages
    with collected_warnings():  # the replicate itself counts them
        events = study.data_set(1).data["event"]
    functions = {method.estimator.name: method.estimator.function for method in study.methods}
    docstrings = {name: _docstring(code) for name, code in functions.items() if inspect.isfunction(code)}
    manifest = Manifest(
        **study.identity,
        format_version=FORMAT_VERSION,
        id=study.id,
        description=study.description,
        modified=study.modified,
        provenance=study.provenance,
        solved=study.solved,
        requested=job.replicates,
        truths={},
        versions=versions_for(study),
        r_packages=r_packages,
        competing_event=events.dtype != bool,
        design_docstring="" if is_built_in(study.design) else _docstring(type(study.design)),
        estimator_docstrings=docstrings,
        design_file=_file_of(type(study.design), job.output_dir),
        estimator_files={name: _file_of(code, job.output_dir) for name, code in functions.items() if code},
    )
    truths = find_truths(
        study.design, manifest.targets, study.truth_draws, study.truth_seed, known, n=study.n
    )
    for target, truth in truths.items():
        if not target.lost:
            truths[target] = truth.with_ratios(study.design.arms, study.ratios)
    return replace(
        manifest, truths=truths, keys=planned_keys(study, manifest, yaml.load(job.config, _LOADER))
    )


def _file_of(code: Any, output_dir: Path) -> str:
    """The user's file that defines it, or "". The path is relative, since a project may be moved."""
    module = sys.modules.get(getattr(code, "__module__", ""))
    file = code.plugin.path if isinstance(code, REstimator) else getattr(module, "__file__", None)
    if file is None or not is_defined_by_user(code):
        return ""
    try:
        return Path(os.path.relpath(Path(file).resolve(), output_dir.resolve())).as_posix()
    except ValueError:  # on another drive
        return Path(file).as_posix()


def _docstring(code: Any) -> str:
    """Up to its first underlined heading. A dataclass without one has its signature there."""
    text = inspect.cleandoc(code.__doc__ or "")
    if text == code.__name__ or text.startswith(f"{code.__name__}("):
        return ""
    return " ".join(re.split(r"^.+\n-{3,}$", text, maxsplit=1, flags=re.MULTILINE)[0].split())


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
