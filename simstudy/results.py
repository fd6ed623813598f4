"""Results as users get them: one run's tables with a printed form, or many runs' in one table."""

from dataclasses import fields
from pathlib import Path

import pandas as pd

from simstudy.store.factors import combined
from simstudy.store.run_json import find_runs
from simstudy.store.runs import Run, read_run, read_summaries
from simstudy.store.versions import find_versions
from simstudy.terminal import describe


class StudyResults(Run):
    """The results of one run, as `run_study` and `load_study` return them. It prints as its main table.

    Attributes
    ----------
    folder : pathlib.Path
        Where the run is stored.
    summary : pandas.DataFrame
        The performance measures with their Monte Carlo SEs, for each method, horizon and estimand.
    replicates : pandas.DataFrame or None
        Each estimate and SE, with its truth and its interval. None if the folder keeps only summaries.
    comparisons : pandas.DataFrame
        The paired RMSE and variance ratios of every two methods.
    problems : pandas.DataFrame
        Failures and warnings, counted by method and reason.
    done : int
        How many of the requested replicates are stored.
    requested : int
        How many replicates were asked for.
    partial : bool
        Whether some of them are missing.

    Examples
    --------
    >>> from simstudy import run_study
    >>> small = dict(n=200, replicates=5, bootstrap=0, methods=["naive"], n_jobs=1, progress=False)
    >>> results = run_study("setting1_30pct", output_dir="example", **small)
    >>> results.done, results.partial
    (5, False)
    >>> results.summary["estimand"].tolist()
    ['2 vs 1', '3 vs 1', '3 vs 2', 'risk 1', 'risk 2', 'risk 3']
    """

    def __repr__(self) -> str:
        return describe(self)


def presentable(run: Run) -> StudyResults:
    return StudyResults(**{field.name: getattr(run, field.name) for field in fields(run)})


def load_study(folder: str | Path) -> StudyResults:
    """Open a run's folder, finished or not, without simulating or changing anything.

    Parameters
    ----------
    folder : str or pathlib.Path
        The folder of one run, which holds its ``run.json``.

    Returns
    -------
    StudyResults
        The run's tables, over the replicates that are stored.

    Raises
    ------
    StudyError
        If the folder holds no run, or one of a newer format.

    Examples
    --------
    >>> from simstudy import load_study, run_study
    >>> small = dict(n=200, replicates=5, bootstrap=0, methods=["naive"], n_jobs=1, progress=False)
    >>> folder = run_study("setting1_30pct", output_dir="example", **small).folder
    >>> load_study(folder).done
    5
    """
    return presentable(read_run(Path(folder).expanduser()))


def load_summaries(folder: str | Path) -> pd.DataFrame:
    """The summaries of every run at or below a folder, in one table.

    Parameters
    ----------
    folder : str or pathlib.Path
        A run, or any folder of runs.

    Returns
    -------
    pandas.DataFrame
        A row for each run, method, horizon and estimand, as in a report's ``all.csv``. The columns are
        ``run``, each config key that varies, and those of a summary. Every run is kept, so a method that
        was part of two runs has rows in both.

    Raises
    ------
    StudyError
        If no run there has any replicates.

    Examples
    --------
    >>> from simstudy import load_summaries, run_study
    >>> small = dict(replicates=5, bootstrap=0, methods=["naive"], n_jobs=1, progress=False)
    >>> for n in (200, 400):
    ...     results = run_study("setting1_30pct", n=n, output_dir="sweep", **small)
    >>> load_summaries("sweep").query("estimand == '2 vs 1'")["n"].tolist()
    [200, 400]
    """
    runs = read_summaries(find_runs(Path(folder).expanduser()))
    runs = [run for run in runs if run.done]
    return combined(runs, find_versions(runs))
