"""Run a study from Python."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.config.build import build_job, check_on_data
from simstudy.config.planning import composed, plan
from simstudy.errors import StudyError, notify
from simstudy.results import StudyResults
from simstudy.run.replay import as_drawn
from simstudy.run.runner import run_job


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
    for notice in check_on_data(job.study):
        notify(notice)
    return run_job(job, progress)


def simulate(
    scenario: str | Mapping[str, Any],
    *,
    replicate: int = 1,
    overrides: Sequence[str] = (),
    config_dir: str | Path | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The data of one replicate, as a study with the same arguments draws them. Nothing is stored.

    The columns are the covariates, `arm`, `time`, `event` (0, 1, or 2 for a competing event) and
    `censor_time`. The other arguments are those of `run_study`, such as ``n=500`` and ``seed=7``.
    """
    if not isinstance(replicate, Integral) or replicate < 1:
        raise StudyError(f"replicate must be a whole number from 1 up, not {replicate!r}.")
    config = composed(scenario, overrides, config_dir, options)
    return as_drawn(build_job(config, config.hydra, with_methods=False).study, int(replicate))
