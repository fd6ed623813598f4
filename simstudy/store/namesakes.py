"""Two scenarios' files may each define a design or an estimator of one name. Those are no versions."""

import os
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

from simstudy.store.runs import Run

Families = dict[tuple[str, str], int]
"""By a name and a scenario, a number that is the same for the scenarios in which the name means one thing."""
_Files = dict[str, dict[str, set[str]]]
"""The files that have defined each name, by the name and then the scenario. "" is an unknown file."""


def design_families(runs: Sequence[Run]) -> Families:
    files: _Files = defaultdict(lambda: defaultdict(set))
    for run in runs:
        manifest = run.manifest
        files[manifest.design["kind"]][manifest.scenario].add(_located(run, manifest.design_file))
    return _families(files)


def estimator_families(runs: Sequence[Run]) -> Families:
    files: _Files = defaultdict(lambda: defaultdict(set))
    for run in runs:
        manifest = run.manifest
        for method in manifest.methods.values():
            name = method["estimator"]
            files[name][manifest.scenario].add(_located(run, manifest.estimator_files.get(name, "")))
    return _families(files)


def _located(run: Run, file: str) -> str:
    return os.path.normpath(run.folder.resolve().parent / file) if file else ""


def _families(files: _Files) -> Families:
    """Scenarios are of one family if they have taken the name from one file, or may have."""
    families: Families = {}
    for name, by_scenario in files.items():
        family_of = {scenario: number for number, scenario in enumerate(by_scenario)}
        for first, second in combinations(by_scenario, 2):
            if _may_share(by_scenario[first], by_scenario[second]):
                joining = [scenario for scenario in family_of if family_of[scenario] == family_of[second]]
                family_of |= dict.fromkeys(joining, family_of[first])
        families |= {(name, scenario): number for scenario, number in family_of.items()}
    return families


def _may_share(first: set[str], second: set[str]) -> bool:
    return "" in first | second or not first.isdisjoint(second)
