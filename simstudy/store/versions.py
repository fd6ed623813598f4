"""Number the recorded versions of each design, estimator and learner, alike for all the runs of a report."""

import os
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from simstudy.manifest import Code
from simstudy.store.history import read_history
from simstudy.store.runs import Run


class Version(NamedTuple):
    """Versions are numbered from 1 as they first ran. The `latest` is the one that ran last.

    `unchecked` says that since this run was last used, the same code has run as another version. An input
    that is not listed has then changed, and this run's results may be from before or after that.
    """

    code: Code
    number: int
    latest: int
    total: int
    unchecked: bool

    @property
    def outdated(self) -> bool:
        return self.number != self.latest or self.unchecked


class Versions(NamedTuple):
    """Of one run. `methods` has, by label, the estimator's version and then those of its learners."""

    design: Version
    methods: dict[str, list[Version]]


class _Use(NamedTuple):
    """A run's last use of some code: when, as which version, in which scenario, and from which file."""

    time: float
    number: int
    scenario: str
    file: str

    def is_related(self, other: "_Use") -> bool:
        """Code of one name is unrelated if two scenarios take it from different files."""
        return self.scenario == other.scenario or self.file == other.file or "" in (self.file, other.file)


class _VersionHistory:
    """The versions of one design, estimator or learner, and each run's use of them."""

    def __init__(self) -> None:
        self.codes: dict[int, Code] = {}  # by the version's number, the last used at the end
        self.uses: dict[Run, _Use] = {}

    def add(self, code: Code, run: Run, time: float) -> None:
        """Call this in the order of time. Code that matches several versions joins the last used."""
        number = len(self.codes) + 1
        for candidate, known in self.codes.items():
            if known.matches(code) and known.revision == code.revision:
                number = candidate
        known = self.codes.pop(number, code)
        self.codes[number] = known._replace(inputs=known.inputs | code.inputs)
        file = os.path.normpath(run.folder.resolve().parent / code.file) if code.file else ""
        self.uses[run] = _Use(time, number, run.manifest.scenario, file)

    def version(self, code: Code, run: Run) -> Version:
        use = self.uses[run]
        related = list(filter(use.is_related, self.uses.values()))
        used_since = {other.number for other in related if other.time > use.time} - {use.number}
        unchecked = any(self.codes[number].matches(code) for number in used_since)
        total = len({other.number for other in related})
        return Version(code, use.number, max(related).number, total, unchecked)


def find_versions(runs: Sequence[Run]) -> list[Versions]:
    """Each run's versions."""
    events = []
    for run in runs:
        history = read_history(run.folder)
        events += [(history.started, run), (history.used, run)]
    histories: dict[tuple[str, str], _VersionHistory] = defaultdict(_VersionHistory)
    for time, run in sorted(events, key=lambda event: event[0]):
        for code in run.manifest.keys.all_code:
            histories[code.role, code.name].add(code, run, time)

    def version(code: Code, run: Run) -> Version:
        return histories[code.role, code.name].version(code, run)

    found = []
    for run in runs:
        keys = run.manifest.keys
        methods = {label: [version(code, run) for code in parts] for label, parts in keys.code.items()}
        found.append(Versions(version(keys.design, run), methods))
    return found


def version_columns(table: pd.DataFrame, of_run: Versions, every: Sequence[Versions]) -> pd.DataFrame:
    """With columns for the parts that have several versions in some run.

    `version` is the estimator's if that has several, and otherwise the design's.
    """
    versions = [
        version for run in every for parts in ([run.design], *run.methods.values()) for version in parts
    ]
    edited = {version.code.role for version in versions if version.total > 1}
    numbers = {}
    texts = {}
    for label, (estimator, *learners) in of_run.methods.items():
        numbers[label] = estimator.number if estimator.total > 1 else of_run.design.number
        named = [f"{learner.code.name} {learner.number}" for learner in learners if learner.total > 1]
        texts[label] = ", ".join(named) or None
    columns: dict[str, pd.Series | int] = {}
    if edited & {"design", "estimator"}:
        columns["version"] = table["method"].map(numbers)
    if "design" in edited:
        columns["design_version"] = of_run.design.number
    if "learner" in edited:
        columns["learner_version"] = table["method"].map(texts)
    return table.assign(**columns)
