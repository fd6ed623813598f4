"""From the arguments of a Python call to a `Job`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from simstudy.config.build import build_job
from simstudy.config.composition import compose
from simstudy.config.study import Job


def plan(
    scenario: str | Mapping[str, Any],
    *,
    overrides: Sequence[str] = (),
    config_dir: str | Path | None = None,
    **options: Any,
) -> Job:
    if isinstance(overrides, str):
        overrides = [overrides]
    if not isinstance(scenario, str):
        ConfigStore.instance().store(group="scenario", name="custom", node=dict(scenario))
    lines = [f"{key}={_literal(value)}" for key, value in options.items()]
    name = scenario if isinstance(scenario, str) else "custom"
    config = compose([f"scenario={name}", *lines, *overrides], config_dir)
    return build_job(config, config.hydra)


def _literal(value: Any) -> str:
    """A Python value in Hydra's override grammar."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_literal, value))}]"
    if isinstance(value, str | os.PathLike):
        return "'" + os.fspath(value).replace("'", "\\'") + "'"
    return "null" if value is None else str(value)
