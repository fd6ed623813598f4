"""Which version of each estimator and design is behind each run, numbered alike in all of a folder's runs."""

import json
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.core.registry import BUILT_IN
from simstudy.manifest import Manifest
from simstudy.store.history import read_history
from simstudy.store.run_json import listed_files
from simstudy.store.runs import Run


class Version(NamedTuple):
    """Versions are numbered from 1 as they first ran. The `latest` is the one that ran last."""

    number: int
    latest: int
    total: int

    @property
    def outdated(self) -> bool:
        return self.number != self.latest


class Versions(NamedTuple):
    design: Version
    methods: dict[str, Version]


Results = dict[Hashable, pd.Series]
"""Numbers by replicate, under a key for all the settings that should decide them."""


class _Record(NamedTuple):
    """What one run tells of its versions."""

    manifest: Manifest
    trace: pd.DataFrame
    files: dict[str, str]
    used: float

    def files_behind(self, code: str) -> dict[str, str]:
        """Any of the user's code may read any listed file. A built-in part, with a "version", reads none."""
        return {} if code.startswith("version ") else self.files


@dataclass
class _Seen:
    """One version of the design or estimator of this `name`, and the results of it that have been seen."""

    name: str
    number: int
    code: str
    last_used: float = 0.0
    files: dict[str, str] = field(default_factory=dict)
    results: Results = field(default_factory=dict)

    def fits(self, code: str, files: dict[str, str]) -> bool:
        """Scenarios may list different files. Only a file with two contents makes two versions."""
        shared = self.files.keys() & files.keys()
        return code == self.code and all(self.files[name] == files[name] for name in shared)

    def contradicts(self, results: Results) -> bool:
        shared = self.results.keys() & results.keys()
        return any(_differ(self.results[key], results[key]) for key in shared)


class _Numbering:
    """Code has a new version when its fingerprint or a listed file changes, or when it gives other numbers.

    The last catches a data file that is not listed, and edits in runs of formats that kept no fingerprint.
    """

    def __init__(self) -> None:
        self.by_name: dict[str, list[_Seen]] = {}

    def add(self, name: str, code: str, files: dict[str, str], used: float, results: Results) -> _Seen:
        """The version that one more run has. Add the runs in the order in which they were started."""
        known = self.by_name.setdefault(name, [])
        alike = [seen for seen in known if seen.fits(code, files)]
        if alike and not alike[-1].contradicts(results):
            seen = alike[-1]
        else:
            seen = _Seen(name, len(known) + 1, code)
            known.append(seen)
        seen.files |= files
        seen.results |= results
        seen.last_used = max(seen.last_used, used)
        return seen

    def version(self, seen: _Seen) -> Version:
        """Ask once every run has been added."""
        known = self.by_name[seen.name]
        latest = max(known, key=lambda other: (other.last_used, other.number))
        return Version(seen.number, latest.number, len(known))


def _differ(first: pd.Series, second: pd.Series) -> bool:
    if first.empty or second.empty:
        return False
    both = pd.concat([first, second], axis=1).dropna().to_numpy(dtype=float)
    return not np.allclose(both[:, 0], both[:, 1], rtol=1e-7, atol=1e-7)


def traces(run: Run) -> pd.DataFrame:
    """All that `find_versions` needs of the replicates."""
    columns = ["replicate", "method", "horizon", "estimand", "estimate", "data_checksum"]
    if run.replicates is None:
        return pd.DataFrame(columns=columns).set_index("replicate")
    first_of_each_fit = run.replicates[columns].drop_duplicates(["replicate", "method", "horizon"])
    return first_of_each_fit.set_index("replicate")


def find_versions(runs: Sequence[Run], traced: Sequence[pd.DataFrame] | None = None) -> list[Versions]:
    """Each run's versions. Give `traced`, the runs' `traces`, if they no longer have their replicates."""
    traced = traced or [traces(run) for run in runs]
    histories = [read_history(run.folder) for run in runs]
    designs = _Numbering()
    estimators = _Numbering()
    found = {}
    for k in sorted(range(len(runs)), key=lambda k: histories[k].started):
        manifest = runs[k].manifest
        record = _Record(manifest, traced[k], listed_files(runs[k].folder, manifest), histories[k].used)
        design = _add_design(designs, record)
        found[k] = design, _add_estimators(estimators, record, design)
    versions = []
    for k in range(len(runs)):
        design, by_label = found[k]
        methods = {label: estimators.version(seen) for label, seen in by_label.items()}
        versions.append(Versions(designs.version(design), methods))
    return versions


def _data_settings(manifest: Manifest) -> str:
    return json.dumps([manifest.scenario, manifest.design, manifest.n, manifest.seed], sort_keys=True)


def _add_design(numbering: _Numbering, record: _Record) -> _Seen:
    manifest = record.manifest
    kind = manifest.design["kind"]
    code = manifest.code
    if kind == "parametric" and manifest.format_version == 1:  # which did not name its version
        code = "version 1"
    checksums = record.trace["data_checksum"][~record.trace.index.duplicated()]
    results: Results = {_data_settings(manifest): checksums}
    return numbering.add(kind, code, record.files_behind(code), record.used, results)


def _add_estimators(numbering: _Numbering, record: _Record, design: _Seen) -> dict[str, _Seen]:
    """By the methods' labels. Methods with one estimator share its version."""
    manifest = record.manifest
    trace = record.trace
    data = _data_settings(manifest), design.number
    codes = {label: _estimator_and_code(method) for label, method in manifest.methods.items()}
    results: dict[tuple[str, str], Results] = {code: {} for code in codes.values()}
    for label, method in manifest.methods.items():
        deciding = {key: value for key, value in method.items() if key not in ("digest", "interval")}
        settings = json.dumps(deciding, sort_keys=True)
        for (horizon, estimand), rows in trace[trace["method"] == label].groupby(["horizon", "estimand"]):
            results[codes[label]][data, label, settings, horizon, estimand] = rows["estimate"]
    added = {}
    for (estimator, code), its_results in results.items():
        files = record.files_behind(code)
        added[estimator, code] = numbering.add(estimator, code, files, record.used, its_results)
    return {label: added[codes[label]] for label in manifest.methods}


def _estimator_and_code(method: dict[str, Any]) -> tuple[str, str]:
    """Formats 1 and 2 stored no code."""
    estimator = method["estimator"]
    if "code" in method:
        return estimator, method["code"]
    is_built_in = any(entry.name == estimator for entry in BUILT_IN)
    return estimator, "version 1" if is_built_in else ""


def version_columns(table: pd.DataFrame, of_run: Versions, every: Sequence[Versions]) -> pd.DataFrame:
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
