"""Results as users get them: one run's tables with a printed form, or many runs' in one table."""

from dataclasses import fields
from pathlib import Path

import pandas as pd

from simstudy.store.factors import combined
from simstudy.store.run_json import find_runs
from simstudy.store.runs import Run, read_run
from simstudy.store.versions import find_versions, traces
from simstudy.terminal import describe


class StudyResults(Run):
    __doc__ = Run.__doc__

    def __repr__(self) -> str:
        return describe(self)


def presentable(run: Run) -> StudyResults:
    return StudyResults(**{field.name: getattr(run, field.name) for field in fields(run)})


def load_study(folder: str | Path) -> StudyResults:
    """Open a run's folder, finished or not, without simulating or changing anything."""
    return presentable(read_run(Path(folder).expanduser()))


def load_summaries(folder: str | Path) -> pd.DataFrame:
    """The summary of every run at or below a folder, with a column for each config key that varies."""
    runs, traced = [], []
    for run in (run for run in map(read_run, find_runs(Path(folder).expanduser())) if run.done):
        traced.append(traces(run))
        runs.append(run.summary_only())
    return combined(runs, find_versions(runs, traced))
