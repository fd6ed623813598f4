"""Run a study from Python."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from simstudy.config.build import check_formulas
from simstudy.config.planning import plan
from simstudy.errors import StudyError
from simstudy.results import StudyResults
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
    check_formulas(job.study)
    return run_job(job, progress)
