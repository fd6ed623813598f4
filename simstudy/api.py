"""Run a study from Python."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from simstudy.config.build import build_job, check_formulas
from simstudy.config.composition import compose
from simstudy.config.study import Job
from simstudy.errors import StudyError
from simstudy.run.runner import run_job
from simstudy.store.results import StudyResults


def run_study(
    scenario: str | Mapping[str, Any],
    *,
    overrides: Sequence[str] = (),
    config_dir: str | Path | None = None,
    progress: bool = True,
    **options: Any,
) -> StudyResults:
    """Run a study, or carry on with it, as `python -m simstudy` does.

    Parameters
    ----------
    scenario : a scenario's name, or a mapping with the keys of a scenario file
    overrides : as on the command line, such as ``"scenario.design.horizon=120"``
    config_dir : a folder with your own ``scenario/`` files
    progress : whether to show a progress bar
    **options : top-level config keys, such as ``n=500, replicates=100, output_dir="out"``

    Raises
    ------
    StudyError
        For a config that cannot be used, before any work starts.
    """
    job = plan(scenario, overrides=overrides, config_dir=config_dir, **options)
    if job.dry_run or job.replay is not None:
        raise StudyError("dry_run and replay are options of the command line.")
    check_formulas(job.study)
    return run_job(job, progress)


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
