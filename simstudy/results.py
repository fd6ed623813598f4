"""A run's results as users get them: the stored tables, and a printed form."""

from pathlib import Path

from simstudy.store.results import Run, read_run
from simstudy.terminal import describe


class StudyResults(Run):
    __doc__ = Run.__doc__

    def __repr__(self) -> str:
        return describe(self)


def load_study(folder: str | Path) -> StudyResults:
    """Open a run's folder, finished or not, without simulating or changing anything."""
    return StudyResults(**vars(read_run(Path(folder))))
