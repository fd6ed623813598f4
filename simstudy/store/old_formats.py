"""Bring what formats 1 to 4 stored into today's form, as it is read. No other module knows of them."""

import glob
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from estimators.specifications.method import OPTIONS
from estimators.specifications.registry import BUILT_IN
from simstudy.config.fields import convert
from simstudy.designs.parametric import Parametric
from simstudy.manifest import Manifest, OldFormat
from simstudy.measures import UNPAIRED, comparable
from simstudy.store.history import read_history
from simstudy.store.keys import as_built_in, make_keys, users_code
from simstudy.user_code.fingerprint import built_in_code

_FIRST_VERSION = built_in_code(1).code
_INEXACT = (
    "An earlier release recorded this true value as exact, but it fails today's check. Run the study again."
)


def update_run_json(stored: dict[str, Any]) -> None:
    """Fill in what the format lacked, apart from the keys."""
    version = stored["format_version"]
    study = stored["study"]
    if version == 1:  # which kept both in one text
        description, *modified = re.split(r"(?:^|; )modified by ", stored["description"], maxsplit=1)
        stored |= {"description": description, "modified": "".join(modified)}
        if study["design"]["kind"] == "parametric":
            study["code"] = _FIRST_VERSION
    if version < 3:
        stored.pop("probe", None)
        study["horizons"] = [float(study["design"]["horizon"])]
        stored["truth"]["target"] = {"horizon": study["horizons"][0]}
        stored["other_truths"] = []
        for label, method in study["methods"].items():
            _update_method(label, method, study["variance"])
    for truth in (stored["truth"], *stored["other_truths"]):
        truth.setdefault("set_size", 0)
        truth.setdefault("warning", "")


def _update_method(label: str, described: dict[str, Any], variance: str) -> None:
    """Formats 1 and 2 stored no code, had one `variance` for a study, and always used all follow-up."""
    has_built_in_name = any(entry.name == described["estimator"] for entry in BUILT_IN)
    described["code"] = _FIRST_VERSION if has_built_in_name else ""
    described.setdefault("interval", "wald")
    described.setdefault("options", {})
    method = as_built_in(label, described)
    for name, value in (("fit_until", "end"), ("variance", variance)):
        if not (OPTIONS[name].why_no_effect(method) if method else name == "variance"):
            described[name] = value


def with_keys(manifest: Manifest, config: dict[str, Any], folder: Path) -> Manifest:
    """Results from before format 4 get no key for reuse, since some of them have been corrected since."""
    version = manifest.format_version
    keys = make_keys(manifest, config, paths={}, version=1, cross_fitting=1)
    if version < 4:
        keys = keys._replace(results={})
    # A numbered folder was started when a check failed, and that left no other record.
    numbered = folder.resolve().parent.glob(f"{glob.escape(manifest.scenario)}-n*-????????-*")
    has_changed = any(not read_history(path).fresh for path in numbered)
    is_users = manifest.code != _FIRST_VERSION or any(users_code(keys, label) for label in manifest.labels)
    corrected = []
    for label, method in manifest.methods.items():
        if "learners" in method or (method.get("weights") and label in manifest.with_logit):
            corrected.append(label)
    old_format = OldFormat(version < 4, is_users and (version < 3 or has_changed), tuple(corrected))
    return replace(manifest, keys=keys, old_format=old_format)


def implied_settings(manifest: Manifest) -> dict[str, Any]:
    """The config keys that had one fixed value before they existed."""
    return {"scenario.fit_until": "end"} if manifest.format_version < 3 else {}


def with_all_columns(chunk: pa.Table, version: int, schema: pa.Schema, manifest: Manifest) -> pa.Table:
    implied = {"horizon": manifest.horizons[0], "population": "ATE", "sizes_known": version >= 4}
    for column in schema:
        if column.name not in chunk.column_names:
            value = pa.scalar(implied.get(column.name), column.type)
            chunk = chunk.append_column(column.name, pa.repeat(value, len(chunk)))
    if version == 4:  # whose effective sizes under sampling weights have been corrected since
        weighted = [label for label, method in manifest.methods.items() if method.get("weights")]
        is_weighted = pc.is_in(chunk["method"], pa.array(weighted, pa.string()))
        known = pc.and_not(chunk["sizes_known"], is_weighted)
        chunk = chunk.drop_columns("sizes_known").append_column("sizes_known", known)
    return chunk


def with_all_measures(summary: pd.DataFrame, columns: pd.Index, manifest: Manifest) -> pd.DataFrame:
    """A stored summary with today's `columns`. The measures that it lacks are empty."""
    implied = {"horizon": manifest.horizons[0], "level": manifest.level}
    lacking = columns.difference(summary.columns, sort=False)
    return summary.assign(**{name: implied.get(name, math.nan) for name in lacking})


def summary_within_populations(summary: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """A stored summary without the ratios across populations, which format 3 had."""
    reference = manifest.reference
    others = [label for label in manifest.labels if reference and not comparable(manifest, label, reference)]
    summary = summary.copy()
    summary.loc[summary["method"].isin(others), list(UNPAIRED)] = list(UNPAIRED.values())
    return summary


def comparisons_within_populations(comparisons: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    """The same for stored comparisons."""
    pairs = zip(comparisons["method"], comparisons["versus"], strict=True)
    return comparisons.loc[[comparable(manifest, *pair) for pair in pairs]].reset_index(drop=True)


def with_checked_truths(manifest: Manifest) -> Manifest:
    """Formats 1 to 4 integrated over time on fixed nodes, and stated the result as exact without a check."""
    if manifest.format_version > 4 or manifest.design["kind"] != "parametric":
        return manifest
    truths = dict(manifest.truths)
    for target, truth in manifest.truths.items():
        if not truth.draws and (target.lost or manifest.design.get("competing")):
            values = {name: value for name, value in manifest.design.items() if name != "kind"}
            exact = convert(Parametric, values, "design").exact(target)
            stored = [truth.values[name] for name in manifest.names("risk", lost=target.lost)]
            if exact is None or not np.allclose(stored, exact, rtol=1e-3, atol=0):
                truths[target] = truth._replace(warning=_INEXACT)
    return replace(manifest, truths=truths)
