"""Stored runs as a report's sources: which data each has, and which method stands behind each label."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from estimators.errors import DataError
from estimators.specifications.method import OPTIONS, Method
from estimators.specifications.models import CENSORING_KINDS, MODELS
from estimators.specifications.registry import BUILT_IN
from simstudy.manifest import Manifest
from simstudy.store.factors import flatten, read_config, run_names, settings
from simstudy.store.history import read_history
from simstudy.store.run_json import estimator_code, listed_files
from simstudy.store.runs import Run
from simstudy.store.timings import Timing, read_timings
from simstudy.store.versions import Version, Versions
from simstudy.user_code.fingerprint import is_built_in_code

METHODS = "scenario.methods."
_OF_DESIGN = ("scenario.design.", "scenario.targets.")
_OF_DATA = ("scenario", "n", "seed")
# These say what is shown, or where code lies. Code and listed files are told apart by their versions.
# The latest truth serves every run on the same data.
_CHANGE_NO_NUMBER = (
    "methods",
    "level",
    "ratios",
    "truth_draws",
    "scenario.reference",
    "scenario.plugins",
    "scenario.files",
)


class Data(NamedTuple):
    """Runs that agree in this have the same data set under each replicate's number."""

    scenario: str
    design: str
    n: int
    seed: int
    design_version: int


@dataclass(eq=False)
class Source:
    """A stored run with its config, which is None if that is lost."""

    run: Run
    name: str
    versions: Versions
    config: dict[str, Any] | None

    @cached_property
    def data(self) -> Data:
        manifest = self.run.manifest
        design = json.dumps(manifest.design, sort_keys=True)
        return Data(manifest.scenario, design, manifest.n, manifest.seed, self.versions.design.number)

    @cached_property
    def files(self) -> dict[str, str]:
        return listed_files(self.run.folder, self.run.manifest)

    @cached_property
    def timings(self) -> dict[str, Timing]:
        return read_timings(self.run.folder, self.run.manifest)

    @cached_property
    def settings(self) -> dict[str, Any]:
        return settings(self.config, self.run.manifest)

    @cached_property
    def data_settings(self) -> dict[str, Any]:
        return {key: value for key, value in self.settings.items() if key in _OF_DATA or is_of_design(key)}

    @cached_property
    def shared_settings(self) -> dict[str, Any]:
        """Those that may bear on any method, such as `bootstrap` and the scenario's formulas."""
        apart = {*self.data_settings, *_CHANGE_NO_NUMBER}
        return {
            k: value for k, value in self.settings.items() if k not in apart and not k.startswith(METHODS)
        }

    @cached_property
    def defined(self) -> dict[str, dict[str, Any]]:
        """The config of each of the scenario's methods by its key, whether it ran or not."""
        methods = (self.config or {}).get("scenario", {}).get("methods")
        if not methods:  # so the labels stand in for the keys
            return {label: {} for label in self.run.manifest.labels}
        return {str(key): method for key, method in methods.items()}

    @cached_property
    def keys(self) -> dict[str, str]:
        """The key of each method that ran, by its label."""
        chosen = (self.config or {}).get("methods") or self.defined
        key_of = {str(self.defined[key].get("label") or key): key for key in self.defined if key in chosen}
        return {label: key_of.get(label, label) for label in self.run.manifest.labels}

    @property
    def reference(self) -> str | None:
        """The key of the scenario's reference method, which need not have run here."""
        label = self.run.manifest.reference
        return self.keys[label] if label else self.settings.get("scenario.reference")


@dataclass(eq=False)
class Entry:
    """One method of one source.

    Attributes
    ----------
    stored_label : its label in the source
    key, label : as the method was last called
    definition : as JSON, all that decides its numbers on given data, apart from its code
    settings : the keys of its config, such as `options.shift`
    marks : the versions that its label must state, when every version is shown
    """

    source: Source
    stored_label: str
    key: str
    label: str
    definition: str
    settings: dict[str, Any]
    marks: list[str] = field(default_factory=list)

    @property
    def version(self) -> Version:
        return self.source.versions.methods[self.stored_label]

    @property
    def learner_versions(self) -> dict[str, Version]:
        return self.source.versions.learners[self.stored_label]

    @property
    def is_outdated(self) -> bool:
        return any(version.outdated for version in (self.version, *self.learner_versions.values()))

    @property
    def description(self) -> dict[str, Any]:
        return self.source.run.manifest.methods[self.stored_label]

    @property
    def slot(self) -> tuple[str, ...]:
        """A cell has one method in each slot."""
        return self.key, *self.marks

    @property
    def shown_label(self) -> str:
        return f"{self.label} ({', '.join(self.marks)})" if self.marks else self.label


def is_of_design(key: str) -> bool:
    return key.startswith(_OF_DESIGN)


def latest_first(runs: Sequence[Run], versions: Sequence[Versions]) -> list[Source]:
    names = run_names([run.folder for run in runs])
    sources = []
    for run, name, run_versions in zip(runs, names, versions, strict=True):
        sources.append(Source(run, name, run_versions, read_config(run.folder)))
    return sorted(sources, key=lambda source: read_history(source.run.folder).used, reverse=True)


def entries_of(sources: Sequence[Source]) -> list[Entry]:
    """The methods of one scenario's sources, latest first, under the keys and labels that they last had."""
    entries = []
    for source in sources:
        for label, key in source.keys.items():
            config = flatten(source.defined.get(key, {}))
            config.pop("label", None)
            entries.append(Entry(source, label, key, label, _definition(source.run.manifest, label), config))
    _follow_renamed_keys(entries)
    _follow_new_labels(entries)
    _tell_labels_apart(entries)
    return entries


def _definition(manifest: Manifest, label: str) -> str:
    """It leaves out whatever is at its default or has no effect, so that it is the same in every format."""
    described = {"interval": "wald"} | manifest.methods[label]  # format 1 had no other
    method = as_built_in(label, described)
    if manifest.format_version < 3:  # which kept these two for the whole study
        for name, value in (("fit_until", "end"), ("variance", manifest.variance)):
            if method is None or not OPTIONS[name].idle(method):
                described[name] = value
    if method is None or not method.analytic:
        described["bootstrap"] = manifest.bootstrap
    described["backend"] = manifest.backend
    for name in ("digest", "code", "learner_code", "time_lost"):
        described.pop(name, None)
    for name, option in OPTIONS.items():
        if described.get(name) == option.default:
            described.pop(name, None)
    return json.dumps(flatten(described), sort_keys=True)


def as_built_in(label: str, described: dict[str, Any]) -> Method | None:
    """The method, to ask which settings bear on it. None for a user's: any may."""
    estimator = next((entry for entry in BUILT_IN if entry.name == described["estimator"]), None)
    if estimator is None or not is_built_in_code(estimator_code(described)):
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


def _follow_renamed_keys(entries: list[Entry]) -> None:
    """A key was renamed if a later run has the same method under a new key, and no longer has the old."""
    latest_with: dict[str, dict[str, Entry]] = {}
    for entry in entries:
        twins = latest_with.setdefault(entry.definition, {})
        for later in twins.values():
            is_gone = entry.key not in later.source.defined
            is_new = later.key not in entry.source.defined
            if is_gone and is_new and entry.key not in twins:
                _rename(entries, entry.key, later.key)
                break
        twins.setdefault(entry.key, entry)


def _rename(entries: list[Entry], old: str, new: str) -> None:
    with_new = {entry.source for entry in entries if entry.key == new}
    for entry in entries:
        if entry.key == old and entry.source not in with_new:
            entry.key = new


def _follow_new_labels(entries: list[Entry]) -> None:
    """A method that ran again under a new label has it in every cell where it had the old.

    A label that differs along with the settings, as "Trimmed at 0.9" and "Trimmed at 0.99", is not new.
    """
    labels: dict[str, dict[str, str]] = {}  # by key, and then by definition
    for entry in reversed(entries):
        of_key = labels.setdefault(entry.key, {})
        old = of_key.setdefault(entry.definition, entry.stored_label)
        for definition, label in of_key.items():
            if label == old:
                of_key[definition] = entry.stored_label
    for entry in entries:
        entry.label = labels[entry.key][entry.definition]


def _tell_labels_apart(entries: list[Entry]) -> None:
    """A label belongs to the method that had it last. Another that had it gets its key as well."""
    owners: dict[str, str] = {}
    for entry in entries:
        while owners.setdefault(entry.label, entry.key) != entry.key:
            entry.label += f" ({entry.key})"
