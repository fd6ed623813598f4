"""From the arguments of a Python call to a `Job`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig

from simstudy.config.build import build_job
from simstudy.config.composition import compose, config_errors
from simstudy.config.hydra_support import store_config
from simstudy.config.overrides import literal, plain, quote_override
from simstudy.config.study import Job
from simstudy.errors import StudyError


def plan(
    scenario: str | Mapping[str, Any],
    *,
    overrides: Sequence[str] = (),
    config_dir: str | Path | None = None,
    **options: Any,
) -> Job:
    config = composed(scenario, overrides, config_dir, options)
    if config.hydra.mode == RunMode.MULTIRUN:
        raise StudyError(
            "This config is a sweep, which python -m simstudy runs. To run one study, override "
            "hydra.mode=RUN."
        )
    return build_job(config, config.hydra)


def composed(
    scenario: str | Mapping[str, Any],
    overrides: Sequence[str],
    config_dir: str | Path | None,
    options: dict[str, Any],
) -> DictConfig:
    if not isinstance(scenario, str):
        with config_errors():
            store_config("scenario", "custom", plain(scenario))
        scenario = "custom"
    lines = [f"scenario={scenario}"]
    for key, value in options.items():
        if key == "output_dir":
            value = os.path.expanduser(value)
        lines.append(f"{key}={literal(value)}")
    if isinstance(overrides, str):
        overrides = [overrides]
    lines += [quote_override(line, sweep=False) for line in overrides]
    return compose(lines, config_dir)
