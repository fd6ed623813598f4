"""Run a study from Python."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from simstudy.config.build import build_job, check_on_data
from simstudy.config.planning import composed, plan
from simstudy.errors import StudyError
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
    scenario : str or dict
        A scenario's name, or a dict with the keys of a scenario file.
    overrides : list of str, optional
        As on the command line, such as ``["scenario.design.horizon=120"]``.
    config_dir : str or Path, optional
        A folder with your own ``scenario/`` files.
    progress : bool, default True
        Whether to show a progress bar.
    **options
        Top-level config keys, such as ``n=500, replicates=100, output_dir="out"``.

    Returns
    -------
    StudyResults
        Its `summary`, `replicates`, `comparisons` and `problems` are tables, which are stored in `folder`.

    Raises
    ------
    StudyError
        For a config that cannot be used, before any work starts.

    Examples
    --------
    >>> from simstudy import run_study
    >>> results = run_study(
    ...     "setting1_40pct", n=200, replicates=5, bootstrap=0, methods=["naive"], n_jobs=1, progress=False
    ... )
    >>> results.summary["estimand"].tolist()
    ['2 vs 1', '3 vs 1', '3 vs 2', 'risk 1', 'risk 2', 'risk 3']
    """
    job = plan(scenario, overrides=overrides, config_dir=config_dir, **options)
    if job.dry_run or job.replay is not None:
        raise StudyError("dry_run and replay are options of the command line.")
    check_on_data(job.study)
    return run_job(job, progress)


def simulate(
    scenario: str | Mapping[str, Any],
    *,
    replicate: int = 1,
    overrides: Sequence[str] = (),
    config_dir: str | Path | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Draw the data of one replicate, as a study with the same arguments does. Nothing is stored.

    Parameters
    ----------
    scenario : str or dict
        A scenario's name, or a dict with the keys of a scenario file. It needs no methods.
    replicate : int, default 1
        The replicate's number, from 1 up.
    overrides : list of str, optional
        As on the command line, such as ``["scenario.design.horizon=120"]``.
    config_dir : str or Path, optional
        A folder with your own ``scenario/`` files.
    **options
        Top-level config keys, such as ``n=500, seed=7``.

    Returns
    -------
    pandas.DataFrame
        The covariates, `arm`, `time`, `event` (0, 1, or 2 for a competing event) and `censor_time`.

    Raises
    ------
    StudyError
        For a config that cannot be used.

    Examples
    --------
    >>> from simstudy import simulate
    >>> data = simulate("setting1_40pct", n=500, replicate=17)
    >>> len(data), list(data.columns[-4:])
    (500, ['arm', 'time', 'event', 'censor_time'])
    """
    if not isinstance(replicate, Integral) or replicate < 1:
        raise StudyError(f"replicate must be a whole number from 1 up, not {replicate!r}.")
    config = composed(scenario, overrides, config_dir, options)
    job = build_job(config, config.hydra, with_methods=False)
    return as_drawn(job.study, int(replicate))
