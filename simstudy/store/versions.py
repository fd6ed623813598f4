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

    A run is `unchecked` if the same code has given other results since the run was last used.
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
    """A version, with a scenario that used it and the file that defined it."""

    number: int
    scenario: str
    file: str

    def is_related(self, other: "_Use") -> bool:
        """Code of one name is unrelated if two scenarios take it from different files."""
        return self.scenario == other.scenario or self.file == other.file or "" in (self.file, other.file)


class _Name:
    """The versions of the code of one name, and when each was last used."""

    def __init__(self) -> None:
        self.known: list[Code] = []
        self.last_used: dict[_Use, float] = defaultdict(float)

    def use(self, code: Code, run: Run) -> _Use:
        """Call this for the runs in the order in which they were started."""
        file = os.path.normpath(run.folder.resolve().parent / code.file) if code.file else ""
        for number, known in enumerate(self.known, start=1):
            if known.matches(code) and known.revision == code.revision:
                self.known[number - 1] = known._replace(inputs=known.inputs | code.inputs)
                return _Use(number, run.manifest.scenario, file)
        self.known.append(code)
        return _Use(len(self.known), run.manifest.scenario, file)

    def version(self, code: Code, run: Run, used: float) -> Version:
        use = self.use(code, run)
        related = [(time, other.number) for other, time in self.last_used.items() if use.is_related(other)]
        since = {number for time, number in related if time > used} - {use.number}
        unchecked = any(self.known[number - 1].matches(code) for number in since)
        total = len({number for _, number in related})
        return Version(code, use.number, max(related)[1], total, unchecked)


def find_versions(runs: Sequence[Run]) -> list[Versions]:
    """Each run's versions."""
    histories = {run: read_history(run.folder) for run in runs}
    names: dict[tuple[str, str], _Name] = defaultdict(_Name)
    for run in sorted(runs, key=lambda run: histories[run].started):
        for code in run.manifest.keys.all_code:
            name = names[code.role, code.name]
            use = name.use(code, run)
            name.last_used[use] = max(name.last_used[use], histories[run].used)

    def version(code: Code, run: Run) -> Version:
        return names[code.role, code.name].version(code, run, histories[run].used)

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
