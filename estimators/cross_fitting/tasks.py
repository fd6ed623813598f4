"""What the classifiers predict: the arm, or whether a process jumps in a piece of time."""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.cross_fitting.subjects import Subjects
from estimators.data.cohort import Cohort
from estimators.specifications.models import ProcessName

MOST_PIECES = 4
JUMPS_PER_PIECE = 10


class Task(NamedTuple):
    """Rows to classify. A row is a subject's features, followed by the columns of a cell.

    Attributes
    ----------
    cells : (c, q) for a hazard, the arm's indicators and the piece's number, arm by arm. The propensity has
        one cell, without columns.
    subject, cell, label : (m,) the rows that were observed, with their classes
    """

    subjects: Subjects
    cells: Floats
    subject: Ints
    cell: Ints
    label: Ints
    classes: int

    @property
    def weights(self) -> Floats | None:
        return None if self.subjects.weights is None else self.subjects.weights[self.subject]

    def rows(self, subject: Ints, cell: Ints) -> Floats:
        return np.hstack([self.subjects.features[subject], self.cells[cell]])

    def in_every_cell(self, subject: Ints) -> Floats:
        cells = np.arange(len(self.cells))
        return self.rows(np.repeat(subject, len(cells)), np.tile(cells, len(subject)))


def arm_task(subjects: Subjects) -> Task:
    everyone = np.arange(len(subjects.arm))
    return Task(
        subjects, np.empty((1, 0)), everyone, np.zeros_like(everyone), subjects.arm, len(subjects.arms)
    )


def follow_up(cohort: Cohort, process: ProcessName, horizon: float | None) -> tuple[Floats, Bools]:
    """When each subject leaves the risk set, and whether that is by a jump that matters to the horizon."""
    time = cohort.time
    if process == "censoring":  # an event leaves just before a censoring at the same time
        time = np.where(cohort.failure, np.nextafter(time, -np.inf), time)
    elif process == "observed_censoring":
        assert cohort.censor_time is not None
        time = cohort.censor_time
    jump = cohort.process(process).jump
    if horizon is None:
        return time, jump
    early = time <= horizon if process in ("event", "competing") else time < horizon
    return time, jump & early


def hazard_task(subjects: Subjects, time: Floats, jump: Bools) -> Task:
    """A subject has a row for each piece in which they jump, or in which they stay until the median jump."""
    time = time[subjects.rows]
    jump = jump[subjects.rows]
    count = int(np.clip(jump.sum() // JUMPS_PER_PIECE, 1, MOST_PIECES))
    ends = np.unique(np.quantile(time[jump], np.arange(1, count + 1) / count, method="inverted_cdf"))
    last_piece = ends.searchsorted(time)
    jumps_in = jump[:, None] & (last_piece[:, None] == np.arange(len(ends)))
    medians = [np.quantile(time[jumping], 0.5, method="inverted_cdf") for jumping in jumps_in.T]
    subject, piece = np.nonzero(jumps_in | (time[:, None] >= medians))

    arms = len(subjects.arms)
    indicators = np.repeat(np.eye(arms), len(ends), axis=0)
    cells = np.column_stack([indicators, np.tile(np.arange(len(ends)), arms)])
    cell = subjects.arm[subject] * len(ends) + piece
    return Task(subjects, cells, subject, cell, jumps_in[subject, piece].astype(np.int64), 2)
