"""The config keys in which some runs differ, and their summaries in one table."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from simstudy.errors import StudyError
from simstudy.manifest import Manifest
from simstudy.store.run_json import CONFIG
from simstudy.store.runs import Run
from simstudy.store.versions import Versions, version_columns

_RECORDED = ("scenario", "n", "seed", "bootstrap", "variance", "backend", "truth_draws", "level", "ratios")
_NOT_FACTORS = (
    "replicates",
    "time_lost",
    *(f"scenario.{key}" for key in ("name", "description", "provenance", "n", "variance", "horizons")),
)


def settings(folder: Path, manifest: Manifest) -> dict[str, Any]:
    """A run's config under dotted keys. If config.yaml is lost, run.json still has the main ones."""
    config: Any = None
    with contextlib.suppress(OSError, yaml.YAMLError):
        config = yaml.load((folder / CONFIG).read_bytes(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    flat = _flatten(config if isinstance(config, dict) else {"scenario": {"design": manifest.design}})
    flat = {
        key: value for key, value in flat.items() if not (key.endswith(".censoring_model") and value == "cox")
    }
    if manifest.format_version < 3:  # when there was no choice
        flat["scenario.fit_until"] = "end"
    recorded = {key: getattr(manifest, key) for key in _RECORDED}
    return recorded | {key: value for key, value in flat.items() if key not in (*_NOT_FACTORS, *_RECORDED)}


def _flatten(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in node.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        elif value is not None and value != []:
            flat[f"{prefix}{key}"] = (
                json.dumps(value, ensure_ascii=False) if isinstance(value, list) else value
            )
    return flat


def factor_table(runs: Sequence[tuple[Path, Manifest]]) -> pd.DataFrame:
    """A row for each run: `run`, `scenario`, `n`, and each other key that varies. One it lacks is NaN."""
    table = pd.DataFrame([settings(*run) for run in runs])
    varying = [key for key in table if key in ("scenario", "n") or table[key].nunique(dropna=False) > 1]
    names = [folder.resolve().name for folder, _ in runs]
    if len(set(names)) < len(names):
        names = [
            f"{folder.resolve().parent.name}/{name}" for name, (folder, _) in zip(names, runs, strict=True)
        ]
    return pd.concat([pd.Series(names, name="run"), table[varying]], axis=1)


def combined(runs: Sequence[Run], versions: Sequence[Versions]) -> pd.DataFrame:
    if not runs:
        raise StudyError("No run has any replicates yet.")
    factors = factor_table([(run.folder, run.manifest) for run in runs])
    summaries = pd.concat(
        [version_columns(run.summary, own, versions) for run, own in zip(runs, versions, strict=True)],
        ignore_index=True,
    )
    factors = factors.loc[factors.index.repeat([len(run.summary) for run in runs])].reset_index(drop=True)
    return pd.concat([factors, summaries.drop(columns=factors.columns, errors="ignore")], axis=1)
