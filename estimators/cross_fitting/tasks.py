"""What the classifiers predict: the arm, or whether an event or a censoring falls in a time interval."""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.cross_fitting.subjects import Subjects
from estimators.data.cohort import Cohort
from estimators.specifications.models import ProcessName

MOST_INTERVALS = 4
EVENTS_PER_INTERVAL = 10


class Task(NamedTuple):
    """Rows to classify. A row is a subject's features, followed by the columns of a cell.

    Attributes
    ----------
    cells : (c, q) for a hazard, the arm's indicators and the time interval's number, arm by arm.
        The propensity has one cell, without columns.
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
    """When each subject leaves the risk set, and whether they leave by an event before the horizon.

    For a censoring process, the events are the censorings.
    """
    time = cohort.time
    if process == "censoring":  # an event leaves just before a censoring at the same time
        time = np.where(cohort.failure, np.nextafter(time, -np.inf), time)
    elif process == "observed_censoring":
        assert cohort.censor_time is not None
        time = cohort.censor_time
    event = cohort.process(process).jump
    if horizon is None:
        return time, event
    early = time <= horizon if process in ("event", "competing") else time < horizon
    return time, event & early


def hazard_task(subjects: Subjects, time: Floats, event: Bools) -> Task:
    """Cut follow-up into intervals, for a discrete-time hazard.

    A subject contributes a row to an interval if their event falls in it, or if they are still at risk at
    its median event time.
    """
    time = time[subjects.rows]
    event = event[subjects.rows]
    count = int(np.clip(event.sum() // EVENTS_PER_INTERVAL, 1, MOST_INTERVALS))
    ends = np.unique(np.quantile(time[event], np.arange(1, count + 1) / count, method="inverted_cdf"))
    last_interval = ends.searchsorted(time)
    event_in = event[:, None] & (last_interval[:, None] == np.arange(len(ends)))
    medians = [np.quantile(time[cases], 0.5, method="inverted_cdf") for cases in event_in.T]
    subject, interval = np.nonzero(event_in | (time[:, None] >= medians))

    arms = len(subjects.arms)
    indicators = np.repeat(np.eye(arms), len(ends), axis=0)
    cells = np.column_stack([indicators, np.tile(np.arange(len(ends)), arms)])
    cell = subjects.arm[subject] * len(ends) + interval
    return Task(subjects, cells, subject, cell, event_in[subject, interval].astype(np.int64), 2)
