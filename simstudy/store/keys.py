"""The keys that tell whether two runs have the same data, the same method, or the same code.

They are computed when a run is planned, and stored in run.json. Reuse and reports only compare them.
"""

import json
import os
from collections.abc import Mapping
from typing import Any

from estimators.cross_fitting import scores
from estimators.errors import DataError
from estimators.specifications.method import OPTIONS, Method
from estimators.specifications.models import CENSORING_KINDS, MODELS
from estimators.specifications.registry import BUILT_IN
from simstudy.config.study import VERSION, Study, digest
from simstudy.manifest import Code, Definition, Keys, Manifest
from simstudy.user_code.fingerprint import built_in_code, is_built_in_code

_NOT_SETTINGS = ("digest", "code", "learner_code", "time_lost")


def data_key(design: dict[str, Any], n: int, seed: int) -> str:
    return digest([design, n, seed])


def planned_keys(study: Study, manifest: Manifest, config: dict[str, Any]) -> Keys:
    paths = {study.design_code.code: study.design_code.paths}
    for label in manifest.labels:
        paths |= {part.code: part.paths for part in study.fingerprints(label)}
    keys = make_keys(manifest, config, paths, VERSION, scores.VERSION)
    for method in study.unused_methods:
        settings = _settings(study.settings_of(method), method.analytic, manifest)
        keys.definitions[method.key] = Definition("", settings)
    return keys


def make_keys(
    manifest: Manifest, config: dict[str, Any], paths: Mapping[str, str], version: int, cross_fitting: int
) -> Keys:
    """The keys of the methods that ran. `config` is empty if it is lost.

    `paths` has each fingerprint's `Fingerprint.paths`. `version` is that of the seeds and the working models,
    and `cross_fitting` that of the learners' numbers.
    """
    names = config.get("scenario", {}).get("files") or range(len(manifest.files))
    files = {os.path.normpath(str(name)): file for name, file in zip(names, manifest.files, strict=False)}

    def code(role: str, name: str, fingerprint: str, file: str = "") -> Code:
        """Any of the user's code may read any listed file. A built-in part reads none."""
        inputs = {} if is_built_in_code(fingerprint) else dict(files)
        if paths.get(fingerprint):
            inputs["<paths>"] = paths[fingerprint]
        return Code(role, name, fingerprint, file, inputs)

    design = code("design", manifest.design["kind"], manifest.code, manifest.design_file)
    design.inputs["<simstudy>"] = str(version)
    keys = Keys(data_key(manifest.design, manifest.n, manifest.seed), design, {}, {}, {}, files)
    for key, label in _labels_by_key(manifest, config).items():
        keys.definitions[key] = Definition(label, _stored_settings(manifest, label) if label else "")
    for label, method in manifest.methods.items():
        name = method["estimator"]
        keys.code[label] = [code("estimator", name, method["code"], manifest.estimator_files.get(name, ""))]
        learners = dict(method.get("learner_code", {}))
        if "learners" in method:
            learners["cross-fitting"] = built_in_code(cross_fitting).code
        keys.code[label] += [code("learner", *learner) for learner in learners.items()]
        level = None if is_built_in_code(method["code"]) else manifest.level  # a user's estimator may read it
        keys.results[label] = digest([method.get("digest"), level])
    return keys


def _labels_by_key(manifest: Manifest, config: dict[str, Any]) -> dict[str, str]:
    """A method that did not run has no label. Without a config, the labels stand in for the keys."""
    found = {}
    for key, method in (config.get("scenario", {}).get("methods") or {}).items():
        label = str(method.get("label") or key)
        has_run = label in manifest.methods and key in (config.get("methods") or [key])
        found[str(key)] = label if has_run else ""
    return found | {label: label for label in manifest.labels if label not in found.values()}


def _stored_settings(manifest: Manifest, label: str) -> str:
    method = as_built_in(label, manifest.methods[label])
    return _settings(manifest.methods[label], method is not None and method.analytic, manifest)


def _settings(described: dict[str, Any], analytic: bool, manifest: Manifest) -> str:
    """The user's options are verbatim. Ours are left out at their defaults, so a new one changes no key."""
    settings = {"backend": manifest.backend, "bootstrap": None if analytic else manifest.bootstrap}
    for name, value in described.items():
        is_default = name in OPTIONS and value == OPTIONS[name].default
        if name not in _NOT_SETTINGS and not is_default:
            settings[name] = value
    return json.dumps(settings, sort_keys=True, default=repr)


def as_built_in(label: str, described: dict[str, Any]) -> Method | None:
    """One of `Manifest.methods`, to ask which settings bear on it. None for a user's estimator: any may."""
    estimator = next((entry for entry in BUILT_IN if entry.name == described["estimator"]), None)
    if estimator is None or not is_built_in_code(described["code"]):
        return None
    options = {name: described[name] for name in OPTIONS if name in described}
    formulas = {model: described[model] for model in MODELS if described[model] not in (None, "1")}
    hazard = "km" if described["censoring"] is None else "cox"
    for kind in CENSORING_KINDS.values():
        if (kind.hazard, kind.process) == (hazard, described["censoring_process"]):
            options["censoring_model"] = kind.name
    try:
        return Method(label, estimator, **formulas, **options)
    except DataError:  # a stored value that is no option's today
        return None


def users_code(keys: Keys, label: str) -> list[Code]:
    """Those of a method's estimator and learners that are not built in."""
    return [code for code in keys.code[label] if not is_built_in_code(code.fingerprint)]


def stored_label(keys: Keys, label: str, other: Keys) -> str | None:
    """The label under which another run has the results that this method would give, if it has them."""
    for their_label, result in other.results.items():
        if result == keys.results[label] and all(
            map(Code.matches, keys.code[label], other.code[their_label])
        ):
            return their_label
    return None


def keys_to_json(keys: Keys) -> dict[str, Any]:
    return keys._asdict() | {
        "design": keys.design._asdict(),
        "definitions": {key: definition._asdict() for key, definition in keys.definitions.items()},
        "code": {label: [code._asdict() for code in parts] for label, parts in keys.code.items()},
    }


def keys_from_json(stored: dict[str, Any]) -> Keys:
    return Keys(**stored)._replace(
        design=Code(**stored["design"]),
        definitions={key: Definition(**entry) for key, entry in stored["definitions"].items()},
        code={label: [Code(**entry) for entry in parts] for label, parts in stored["code"].items()},
    )
