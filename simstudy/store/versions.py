"""Which version of each estimator and design is behind each run, numbered alike in all of a folder's runs."""

import json
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.core.registry import BUILT_IN
from simstudy.store.history import read_history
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


class _Numbering:
    """Code has a new version when its fingerprint changes, or when the same settings give other numbers.

    The second catches a changed data file, and edits in runs of formats that kept no fingerprint of a method.
    """

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}
        self.current: dict[tuple[str, str], tuple[int, dict[Hashable, pd.Series]]] = {}
        self.last: dict[str, tuple[float, int]] = {}

    def add(self, name: str, code: str, used: float, results: dict[Hashable, pd.Series]) -> tuple[str, int]:
        number, seen = self.current.get((name, code), (0, {}))
        if not number or any(key in seen and _differ(seen[key], own) for key, own in results.items()):
            number = self.counts[name] = self.counts.get(name, 0) + 1
            seen = {}
        self.current[name, code] = number, seen | results
        self.last[name] = max(self.last.get(name, (used, number)), (used, number))
        return name, number

    def version(self, name: str, number: int) -> Version:
        return Version(number, self.last[name][1], self.counts[name])


def _differ(first: pd.Series, second: pd.Series) -> bool:
    both = pd.concat([first, second], axis=1).dropna().to_numpy(dtype=float)
    return not np.allclose(both[:, 0], both[:, 1], rtol=1e-7, atol=1e-7)


def traces(run: Run) -> pd.DataFrame:
    """All that `find_versions` needs of the replicates."""
    columns = ["replicate", "method", "horizon", "estimate", "data_checksum"]
    if run.replicates is None:
        return pd.DataFrame(columns=columns).set_index("replicate")
    return run.replicates.loc[run.replicates["estimand"] == run.manifest.names()[0], columns].set_index(
        "replicate"
    )


def find_versions(runs: Sequence[Run], traced: Sequence[pd.DataFrame] | None = None) -> list[Versions]:
    designs, methods, found = _Numbering(), _Numbering(), {}
    histories, built_in = [read_history(run.folder) for run in runs], {entry.name for entry in BUILT_IN}
    for k in sorted(range(len(runs)), key=lambda k: histories[k].started):
        manifest, used, trace = runs[k].manifest, histories[k].used, traced[k] if traced else traces(runs[k])
        data = json.dumps([manifest.scenario, manifest.design, manifest.n, manifest.seed], sort_keys=True)
        shipped = manifest.design["kind"] == "parametric" and manifest.format_version == 1
        sums = trace["data_checksum"][~trace.index.duplicated()]
        design = designs.add(
            manifest.design["kind"], "version 1" if shipped else manifest.code, used, {data: sums}
        )
        by_code: dict[tuple[str, str], dict[Hashable, pd.Series]] = {}
        codes = {}
        for label, own in manifest.methods.items():
            codes[label] = (
                own["estimator"],
                own.get("code", "version 1" if own["estimator"] in built_in else ""),
            )
            settings = json.dumps(
                {key: v for key, v in own.items() if key not in ("digest", "interval")}, sort_keys=True
            )
            by_code.setdefault(codes[label], {}).update(
                ((data, design, label, settings, horizon), rows["estimate"])
                for horizon, rows in trace[trace["method"] == label].groupby("horizon")
            )
        numbers = {code: methods.add(*code, used, results) for code, results in by_code.items()}
        found[k] = design, {label: numbers[code] for label, code in codes.items()}
    return [
        Versions(designs.version(*design), {label: methods.version(*own) for label, own in labels.items()})
        for design, labels in (found[k] for k in range(len(runs)))
    ]


def version_columns(table: pd.DataFrame, own: Versions, every: Sequence[Versions]) -> pd.DataFrame:
    """With `version` if any part has several: the method's if it has, and otherwise the design's."""
    designs = any(other.design.total > 1 for other in every)
    if not designs and all(version.total == 1 for other in every for version in other.methods.values()):
        return table
    numbers = {label: (v if v.total > 1 else own.design).number for label, v in own.methods.items()}
    return table.assign(
        version=table["method"].map(numbers), **{"design_version": own.design.number} if designs else {}
    )
