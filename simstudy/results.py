"""Results as users get them: one run's tables with a printed form, or many runs' in one table."""

from dataclasses import fields, replace
from pathlib import Path

import pandas as pd

from simstudy.store.factors import combined
from simstudy.store.run_json import find_runs
from simstudy.store.runs import Run, read_run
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
    runs = (replace(read_run(path), replicates=None) for path in find_runs(Path(folder).expanduser()))
    return combined([run for run in runs if run.done])
