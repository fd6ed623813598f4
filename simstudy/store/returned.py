"""Estimands that a user's estimator returns by name: which there are, and their truths in truths.json.

The names are known only once a method has run, so neither is part of run.json or of a study's identity.
"""

import contextlib
import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from estimators.specifications.estimands import arm_risks
from estimators.user_estimators.named_estimands import estimates_by_name, from_json
from simstudy.config.study import MethodAtHorizon
from simstudy.designs.base import Target
from simstudy.designs.truth import Truth
from simstudy.manifest import GivenByName, Manifest
from simstudy.store.run_json import truth_from_json, truth_to_json
from simstudy.store.writing import write
from simstudy.user_code.fingerprint import is_built_in_code

TRUTHS = "truths.json"


def with_returned(manifest: Manifest, table: pd.DataFrame) -> Manifest:
    """The manifest with what the methods returned by name in these stored rows."""
    risk = arm_risks(manifest.design["arms"])[0]
    fits = table[table["estimand"] == risk.name]
    returned: dict[MethodAtHorizon, GivenByName] = {}
    for label in fits.loc[fits["stated"].notna(), "method"].unique():
        of_method = fits[fits["method"] == label]
        for horizon in manifest.horizons:
            rows = of_method[of_method["horizon"] == horizon]
            if rows["failure"].notna().all():  # then its other horizons tell what it failed to estimate
                rows = of_method
            names: dict[str, float] = {}  # as they first appear
            for text in rows["stated"].dropna():
                names |= estimates_by_name(from_json(text))
            if names:
                has_risks = bool(rows["estimate"].notna().any())
                returned[label, horizon] = GivenByName(tuple(names), has_risks)
    return replace(manifest, returned=returned)


def as_summarised(manifest: Manifest, summary: pd.DataFrame) -> Manifest:
    """The same from a stored summary, which also has the truths."""
    risk = arm_risks(manifest.design["arms"])[0]
    returned: dict[MethodAtHorizon, GivenByName] = {}
    for (label, horizon), rows in summary.groupby(["method", "horizon"], sort=False):
        fit = str(label), float(horizon)
        if label not in manifest.methods or is_built_in_code(manifest.methods[label]["code"]):
            continue
        names = list(rows["estimand"])
        has_risks = risk.name in names
        if has_risks:
            usual = [estimand.name for estimand in manifest.as_stored.estimands_of(*fit)]
            names = [name for name in names if name not in usual]
        if names:
            returned[fit] = GivenByName(tuple(names), has_risks)
    return _with_truths_in(summary, replace(manifest, returned=returned))


def _with_truths_in(summary: pd.DataFrame, manifest: Manifest) -> Manifest:
    truths = dict(manifest.truths)
    values: dict[str, float] = {}
    others = manifest.names("other")
    lost = manifest.names(lost=True)
    row: Any
    for row in summary.itertuples():
        if row.estimand in others and math.isnan(values.get(row.estimand, math.nan)):
            values[row.estimand] = row.truth
        if row.estimand in lost and row.method in manifest.methods and not math.isnan(row.truth):
            target = manifest.target(row.method, row.horizon, lost=True)
            truth = truths.get(target, Truth({}, {}, draws=0))
            truths[target] = truth._replace(
                values={row.estimand: row.truth} | truth.values,
                mcse={row.estimand: row.truth_mcse} | truth.mcse,
            )
    return replace(manifest, truths=truths, true_values=values)


class ReturnedTruths(NamedTuple):
    """The content of truths.json.

    Attributes
    ----------
    design : a digest of all that they rest on, apart from the design's parameters and n
    values : as `Manifest.true_values`
    times_lost : the truths of the times lost that run.json lacks
    """

    design: str
    values: dict[str, float]
    times_lost: dict[Target, Truth]

    def added_to(self, manifest: Manifest) -> Manifest:
        return replace(manifest, truths=self.times_lost | manifest.truths, true_values=self.values)


def read_truths(folder: Path) -> ReturnedTruths:
    """There are none if the file is missing or damaged. The study's command then writes it again."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        stored = json.loads((folder / TRUTHS).read_bytes())
        values = {name: math.nan if value is None else value for name, value in stored["values"].items()}
        times_lost = {Target(**entry["target"]): truth_from_json(entry) for entry in stored["times_lost"]}
        return ReturnedTruths(stored["design"], values, times_lost)
    return ReturnedTruths("", {}, {})


def write_truths(folder: Path, truths: ReturnedTruths) -> None:
    """What another shard has written for the same design is kept."""
    earlier = read_truths(folder)
    if earlier.design == truths.design:
        truths = ReturnedTruths(
            truths.design, earlier.values | truths.values, earlier.times_lost | truths.times_lost
        )
    if _to_json(truths) != _to_json(earlier):
        write(folder / TRUTHS, _to_json(truths))


def _to_json(truths: ReturnedTruths) -> str:
    stored = {
        "design": truths.design,
        "values": {name: None if math.isnan(value) else value for name, value in truths.values.items()},
        "times_lost": [truth_to_json(target, truth) for target, truth in truths.times_lost.items()],
    }
    return json.dumps(stored, indent=1, ensure_ascii=False) + "\n"
