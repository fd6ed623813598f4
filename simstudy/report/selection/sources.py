"""Stored runs as a report's sources, and the methods that each defines under their latest names."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from simstudy.store.factors import flatten, run_names, settings
from simstudy.store.history import read_history
from simstudy.store.run_json import read_config
from simstudy.store.runs import Run
from simstudy.store.timings import read_timings
from simstudy.store.versions import Version, Versions

METHODS = "scenario.methods."
OF_DATA = ("scenario", "n", "seed")
OF_DESIGN = ("scenario.design.", "scenario.targets.")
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
    key: str
    design_version: int


class Source:
    """A stored run with its config.

    Attributes
    ----------
    settings : its config, under dotted keys
    data_settings : those that decide the data
    shared_settings : those that may bear on any method, such as `bootstrap` and the scenario's formulas
    """

    def __init__(self, run: Run, name: str, versions: Versions) -> None:
        self.run = run
        self.name = name
        self.versions = versions
        self.keys = run.manifest.keys
        self.data = Data(run.manifest.scenario, self.keys.data, versions.design.number)
        self.config = read_config(run.folder)
        self.settings = settings(self.config, run.manifest)
        self.timings = read_timings(run.folder, run.manifest)
        self.data_settings = {}
        self.shared_settings = {}
        for key, value in self.settings.items():
            if key in OF_DATA or key.startswith(OF_DESIGN):
                self.data_settings[key] = value
            elif key not in _CHANGE_NO_NUMBER and not key.startswith(METHODS):
                self.shared_settings[key] = value

    @property
    def reference(self) -> str | None:
        """The key of the scenario's reference method, which need not have run here."""
        for key, definition in self.keys.definitions.items():
            if definition.label == self.run.manifest.reference:
                return key
        return self.settings.get("scenario.reference")


@dataclass(eq=False)
class Entry:
    """A method that one source defines.

    Attributes
    ----------
    stored_key, stored_label : in the source. The label is empty if the method did not run there.
    definition : as `Definition.settings`
    key, label : as the method was last called
    marks : the versions that its label must state, when every version is shown
    """

    source: Source
    stored_key: str
    stored_label: str
    definition: str
    key: str
    label: str
    marks: tuple[str, ...] = ()

    @property
    def method(self) -> tuple[str, str]:
        """Entries that agree in this, in their data and in their versions have the same results."""
        return self.key, self.definition

    @property
    def versions(self) -> list[Version]:
        """Of its design, its estimator and its learners."""
        return [self.source.versions.design, *self.source.versions.methods[self.stored_label]]

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The keys of its config, named in full. If the config is lost, its definition stands in."""
        methods = self.source.config.get("scenario", {}).get("methods", {})
        config = methods.get(self.stored_key) or json.loads(self.definition)
        return flatten(config | {"label": None}, f"{METHODS}{self.key}.")

    @property
    def shown_label(self) -> str:
        return f"{self.label} ({', '.join(self.marks)})" if self.marks else self.label


def latest_first(runs: Sequence[Run], versions: Sequence[Versions]) -> list[Source]:
    sources = map(Source, runs, run_names([run.folder for run in runs]), versions)
    return sorted(sources, key=lambda source: read_history(source.run.folder).used, reverse=True)


def entries_of(sources: Sequence[Source]) -> list[Entry]:
    """The methods of one scenario's sources, latest first, under the keys and labels that they last had."""
    entries = []
    for source in sources:
        for key, (label, definition) in source.keys.definitions.items():
            if definition:
                entries.append(Entry(source, key, label, definition, key, label))
    _follow_renamed_keys(entries)
    have_run = [entry for entry in entries if entry.stored_label]
    _follow_new_labels(have_run)
    _tell_labels_apart(have_run)
    return entries


def _follow_renamed_keys(entries: list[Entry]) -> None:
    """A key was renamed if a later run has the same method under a new key, and no longer has the old."""
    latest_with: dict[str, dict[str, Entry]] = {}
    for entry in entries:
        twins = latest_with.setdefault(entry.definition, {})
        for later in twins.values():
            is_gone = entry.key not in later.source.keys.definitions
            is_new = later.key not in entry.source.keys.definitions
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
