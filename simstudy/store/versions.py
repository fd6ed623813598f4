"""Which version of each design, estimator and learner is behind each run, numbered alike in a folder."""

import json
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.manifest import Manifest
from simstudy.store.history import History, read_history
from simstudy.store.namesakes import Families, design_families, estimator_families
from simstudy.store.run_json import design_code, estimator_code, has_users_code, listed_files
from simstudy.store.runs import Run
from simstudy.user_code.fingerprint import is_built_in_code


class Version(NamedTuple):
    """Versions are numbered from 1 as they first ran. The `latest` is the one that ran last."""

    number: int
    latest: int
    total: int

    @property
    def outdated(self) -> bool:
        return self.number != self.latest


class Versions(NamedTuple):
    """By a method's label: its estimator's version, and that of each learner of the user's, by its name."""

    design: Version
    methods: dict[str, Version]
    learners: dict[str, dict[str, Version]]


_Code = tuple[str, str]
"""The name of an estimator or a learner, and its code."""

Results = dict[Hashable, pd.Series]
"""Numbers by replicate, under a key for all the settings that should decide them."""


class _Record(NamedTuple):
    """What one run tells of its versions."""

    manifest: Manifest
    trace: pd.DataFrame
    files: dict[str, str]
    history: History

    def files_behind(self, code: str) -> dict[str, str]:
        """Any of the user's code may read any listed file. A built-in part reads none."""
        return {} if is_built_in_code(code) else self.files


@dataclass
class _Seen:
    """One version of a design, an estimator or a learner, and the results of it that have been seen."""

    family: tuple[str, int]
    number: int
    code: str
    uses: list[float] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    results: Results = field(default_factory=dict)

    def fits(self, code: str, files: dict[str, str]) -> bool:
        """Scenarios may list different files. Only a file with two contents makes two versions."""
        shared = self.files.keys() & files.keys()
        return code == self.code and all(self.files[name] == files[name] for name in shared)

    def last_use(self, until: float = math.inf) -> float:
        return max((time for time in self.uses if time <= until), default=0.0)

    def has_any(self, results: Results) -> bool:
        """Whether it has a number for a replicate that these have too, under the same settings."""
        shared = self.results.keys() & results.keys()
        return any(len(_side_by_side(self.results[key], results[key])) for key in shared)

    def contradicts(self, results: Results) -> bool:
        shared = self.results.keys() & results.keys()
        return any(_differ(self.results[key], results[key]) for key in shared)


class _Numbering:
    """Code has a new version when its fingerprint or a listed file changes, or when it gives other numbers.

    The last catches a data file that is not listed, and edits in runs of formats that kept no fingerprint.
    """

    def __init__(self, families: Families) -> None:
        self.families = families
        self.by_family: dict[tuple[str, int], list[_Seen]] = {}

    def add(self, name: str, code: str, record: _Record, results: Results) -> _Seen:
        """The version that one more run has. Add the runs in the order in which they were started."""
        family = name, self.families.get((name, record.manifest.scenario), 0)
        known = self.by_family.setdefault(family, [])
        files = record.files_behind(code)
        alike = [seen for seen in known if seen.fits(code, files)]
        seen = _same_as(alike, results, record.history.started)
        if seen is None:
            seen = _Seen(family, len(known) + 1, code)
            known.append(seen)
        seen.files |= files
        seen.results |= results
        seen.uses += [record.history.started, *record.history.uses]
        return seen

    def version(self, seen: _Seen) -> Version:
        """Ask once every run has been added."""
        known = self.by_family[seen.family]
        latest = max(known, key=lambda other: (other.last_use(), other.number))
        return Version(seen.number, latest.number, len(known))

    def versions(self, several: dict[str, _Seen]) -> dict[str, Version]:
        return {key: self.version(seen) for key, seen in several.items()}


def _same_as(alike: list[_Seen], results: Results, started: float) -> _Seen | None:
    """Of versions with one fingerprint, one that gave these results; or else the one that was in use then."""
    last_used_first = sorted(alike, key=lambda seen: (seen.last_use(started), seen.number), reverse=True)
    for seen in last_used_first:
        if seen.has_any(results) and not seen.contradicts(results):
            return seen
    if alike and not last_used_first[0].has_any(results):
        return last_used_first[0]
    return None


def _side_by_side(first: pd.Series, second: pd.Series) -> np.ndarray:
    """(m, 2) the numbers of the replicates that have both."""
    if first.empty or second.empty:
        return np.empty((0, 2))
    return pd.concat([first, second], axis=1).dropna().to_numpy(dtype=float)


def _differ(first: pd.Series, second: pd.Series) -> bool:
    both = _side_by_side(first, second)
    return not np.allclose(both[:, 0], both[:, 1], rtol=1e-7, atol=1e-7)


def traces(run: Run) -> pd.DataFrame:
    """All that `find_versions` needs of the replicates."""
    columns = ["replicate", "method", "horizon", "estimand", "estimate", "data_checksum"]
    if run.replicates is None:
        return pd.DataFrame(columns=columns).set_index("replicate")
    table = run.replicates[columns]
    methods = run.manifest.methods
    users = [label for label, method in methods.items() if has_users_code(method)]
    # An edit may move any one estimand of the user's code. Of other methods, one row for each fit will do.
    is_first_of_its_fit = ~table.duplicated(["replicate", "method", "horizon"])
    return table[table["method"].isin(users) | is_first_of_its_fit].set_index("replicate")


def find_versions(runs: Sequence[Run], traced: Sequence[pd.DataFrame] | None = None) -> list[Versions]:
    """Each run's versions. Give `traced`, the runs' `traces`, if they no longer have their replicates."""
    traced = traced or [traces(run) for run in runs]
    histories = [read_history(run.folder) for run in runs]
    designs = _Numbering(design_families(runs))
    estimators = _Numbering(estimator_families(runs))
    learners = _Numbering({})  # whose names include their modules'
    found = {}
    for k in sorted(range(len(runs)), key=lambda k: histories[k].started):
        manifest = runs[k].manifest
        record = _Record(manifest, traced[k], listed_files(runs[k].folder, manifest), histories[k])
        design = _add_design(designs, record)
        found[k] = design, *_add_methods(estimators, learners, record, design)
    versions = []
    for k in range(len(runs)):
        design, its_estimators, its_learners = found[k]
        of_learners = {label: learners.versions(seen) for label, seen in its_learners.items()}
        versions.append(Versions(designs.version(design), estimators.versions(its_estimators), of_learners))
    return versions


def _data_settings(manifest: Manifest) -> str:
    return json.dumps([manifest.scenario, manifest.design, manifest.n, manifest.seed], sort_keys=True)


def _add_design(numbering: _Numbering, record: _Record) -> _Seen:
    manifest = record.manifest
    kind = manifest.design["kind"]
    code = design_code(manifest)
    checksums = record.trace["data_checksum"][~record.trace.index.duplicated()]
    results: Results = {_data_settings(manifest): checksums}
    return numbering.add(kind, code, record, results)


def _add_methods(
    estimators: _Numbering, learners: _Numbering, record: _Record, design: _Seen
) -> tuple[dict[str, _Seen], dict[str, dict[str, _Seen]]]:
    """The estimators and the learners, by the methods' labels. Methods that share one share its version.

    If a built-in estimator gives other numbers with the user's learners, those have changed and it has not.
    """
    methods = record.manifest.methods
    estimator_of = {label: (method["estimator"], estimator_code(method)) for label, method in methods.items()}
    learners_of = {label: list(method.get("learner_code", {}).items()) for label, method in methods.items()}
    of_estimators: dict[_Code, Results] = {code: {} for code in estimator_of.values()}
    of_learners: dict[_Code, Results] = {code: {} for codes in learners_of.values() for code in codes}
    for label, method in methods.items():
        results = _results(record, label, design)
        if learners_of[label] and is_built_in_code(estimator_code(method)):
            for code in learners_of[label]:
                of_learners[code] |= results
        else:
            of_estimators[estimator_of[label]] |= results
    seen_estimators = _add_each(estimators, of_estimators, record)
    seen_learners = _add_each(learners, of_learners, record)
    its_learners = {}
    for label, codes in learners_of.items():
        its_learners[label] = {name: seen_learners[name, code] for name, code in codes}
    return {label: seen_estimators[code] for label, code in estimator_of.items()}, its_learners


def _add_each(numbering: _Numbering, results: dict[_Code, Results], record: _Record) -> dict[_Code, _Seen]:
    return {(name, code): numbering.add(name, code, record, results[name, code]) for name, code in results}


def _results(record: _Record, label: str, design: _Seen) -> Results:
    method = record.manifest.methods[label]
    data = _data_settings(record.manifest), design.number
    deciding = {key: value for key, value in method.items() if key not in ("digest", "interval")}
    settings = json.dumps(deciding, sort_keys=True)
    results: Results = {}
    of_method = record.trace[record.trace["method"] == label]
    for (horizon, estimand), rows in of_method.groupby(["horizon", "estimand"]):
        results[data, label, settings, horizon, estimand] = rows["estimate"]
    return results


def version_columns(table: pd.DataFrame, of_run: Versions, every: Sequence[Versions]) -> pd.DataFrame:
    """With columns for the versions of those parts that have several."""
    return _with_learner_version(_with_version(table, of_run, every), of_run, every)


def _with_learner_version(table: pd.DataFrame, of_run: Versions, every: Sequence[Versions]) -> pd.DataFrame:
    """As text, such as "mine.Forest 2", since a method may have several learners."""
    of_methods = [versions for other in every for versions in other.learners.values()]
    if all(version.total == 1 for versions in of_methods for version in versions.values()):
        return table
    texts = {}
    for label, versions in of_run.learners.items():
        texts[label] = ", ".join(f"{name} {version.number}" for name, version in versions.items()) or None
    return table.assign(learner_version=table["method"].map(texts))


def _with_version(table: pd.DataFrame, of_run: Versions, every: Sequence[Versions]) -> pd.DataFrame:
    """With `version` if any part has several: the method's if it has, and otherwise the design's."""
    several_designs = any(other.design.total > 1 for other in every)
    method_versions = [version for other in every for version in other.methods.values()]
    if not several_designs and all(version.total == 1 for version in method_versions):
        return table
    numbers = {}
    for label, version in of_run.methods.items():
        numbers[label] = version.number if version.total > 1 else of_run.design.number
    table = table.assign(version=table["method"].map(numbers))
    if several_designs:
        table["design_version"] = of_run.design.number
    return table
