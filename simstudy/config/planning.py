"""From the arguments of a Python call to a `Job`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from simstudy.config.build import build_job
from simstudy.config.composition import compose, first_cause
from simstudy.config.hydra_support import store_config
from simstudy.config.overrides import as_meant, literal, plain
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
    name = scenario if isinstance(scenario, str) else _stored(scenario)
    lines = [f"scenario={name}"]
    for key, value in options.items():
        if key == "output_dir":
            value = os.path.expanduser(value)
        lines.append(f"{key}={literal(value)}")
    if isinstance(overrides, str):
        overrides = [overrides]
    lines += [as_meant(line, sweep=False) for line in overrides]
    return compose(lines, config_dir)


def _stored(scenario: Mapping[str, Any]) -> str:
    """Hand Hydra a scenario that has no file. Returns its name."""
    try:
        store_config("scenario", "custom", plain(scenario))
    except OmegaConfBaseException as error:
        raise StudyError(first_cause(error)) from error
    return "custom"
