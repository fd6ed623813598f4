"""The config keys in which some runs differ, and their summaries in one table."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.errors import StudyError
from simstudy.manifest import Manifest
from simstudy.store.old_formats import implied_settings
from simstudy.store.run_json import read_config
from simstudy.store.runs import Run
from simstudy.store.versions import Versions, version_columns

_RECORDED = ("scenario", "n", "seed", "bootstrap", "variance", "backend", "truth_draws", "level", "ratios")
_NOT_FACTORS = (
    "replicates",
    "time_lost",
    *(f"scenario.{key}" for key in ("name", "description", "provenance", "n", "variance", "horizons")),
)


def settings(config: dict[str, Any], manifest: Manifest) -> dict[str, Any]:
    """A run's config under dotted keys. Without a config, run.json still has the main ones."""
    found = {key: getattr(manifest, key) for key in _RECORDED}
    for key, value in flatten(config or {"scenario": {"design": manifest.design}}).items():
        is_default = key.endswith(".censoring_model") and value == "cox"
        if key not in (*_RECORDED, *_NOT_FACTORS) and not is_default:
            found[key] = value
    for key, applied in flatten(manifest.design, "scenario.design.").items():
        if found.get(key) == "null":  # which may have stood for the field's default
            found[key] = applied
    return found | implied_settings(manifest)


def flatten(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values that are set, under dotted keys. A list becomes its JSON text.

    Among a design's fields and an estimator's options, an empty value is a value too.
    """
    is_verbatim = prefix.startswith("scenario.design.") or "options" in prefix.split(".")
    flat: dict[str, Any] = {}
    for key, value in node.items():
        is_empty = value in (None, [], {})
        if is_empty and not is_verbatim:
            continue
        if is_empty or isinstance(value, list):
            flat[f"{prefix}{key}"] = json.dumps(value, ensure_ascii=False)
        elif isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def run_names(folders: Sequence[Path]) -> list[str]:
    """Each folder's name, after its parent's if two folders have one name."""
    paths = [folder.resolve() for folder in folders]
    if len({path.name for path in paths}) == len(paths):
        return [path.name for path in paths]
    return [f"{path.parent.name}/{path.name}" for path in paths]


def factor_table(runs: Sequence[tuple[Path, Manifest]]) -> pd.DataFrame:
    """A row for each run: `run`, `scenario`, `n`, and each other key that varies. One it lacks is NaN."""
    table = pd.DataFrame([settings(read_config(folder), manifest) for folder, manifest in runs])
    varying = [key for key in table if key in ("scenario", "n") or table[key].nunique(dropna=False) > 1]
    names = pd.Series(run_names([folder for folder, _ in runs]), name="run")
    return pd.concat([names, table[varying]], axis=1)


def combined(runs: Sequence[Run], versions: Sequence[Versions]) -> pd.DataFrame:
    """Every run's summary, after the columns of its `factor_table`."""
    if not runs:
        raise StudyError("No run has any replicates yet.")
    tables = []
    for run, run_versions in zip(runs, versions, strict=True):
        tables.append(version_columns(run.summary, run_versions, versions))
    summaries = pd.concat(tables, ignore_index=True)
    factors = factor_table([(run.folder, run.manifest) for run in runs])
    run_of_row = factors.index.repeat([len(table) for table in tables])
    factors = factors.loc[run_of_row].reset_index(drop=True)
    return pd.concat([factors, summaries.drop(columns=factors.columns, errors="ignore")], axis=1)
