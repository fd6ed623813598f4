"""Sums over the risk sets of one arm's fitted hazard model, in linear time."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.data.cohort import Cohort
from estimators.data.counting_process import Process


class ArmHazard(NamedTuple):
    """One arm's hazard model: a subject's survival is exp(−score × the sum of `steps` so far).

    Attributes
    ----------
    times, increments : the jump times, and the baseline hazard at each
    steps : the increments for Cox; −log(1 − increment) for Kaplan–Meier
    scores : (n,) risk scores of all subjects, whatever their arm
    """

    times: Floats
    increments: Floats
    steps: Floats
    scores: Floats

    def before(self, times: Floats) -> Floats:
        return np.append(0.0, self.steps.cumsum())[self.times.searchsorted(times, "left")]

    def at(self, times: Floats) -> Floats:
        return np.append(0.0, self.steps.cumsum())[self.times.searchsorted(times, "right")]


class RiskSets:
    """The whole sample's counting process, with one step for each subject who jumps.

    Under Efron's rule, the l-th of m tied steps lacks the fraction l/m of each of the m subjects. Under
    Breslow's it lacks nothing.

    Attributes
    ----------
    scores : the arm's risk scores r
    slot, fraction : for each step, its slot within the arm, and that fraction
    weights : the arm's sampling weights k
    size : for each step, the mean k of the subjects who jump at its time
    inverse, hazard : for each step, one over the sum of k r at risk; and that times its size
    """

    def __init__(self, cohort: Cohort, process: Process, arm: int, scores: Floats, ties: str) -> None:
        rows = cohort.rows(arm)
        self.times = process.times[process.slots(arm)]
        self.scores = scores
        self.last = process.last[rows] - process.bounds[arm]
        self.jump = process.jump[rows]
        self.tied = np.bincount(self.last[self.jump], minlength=len(self.times))
        self.slot = np.repeat(np.arange(len(self.times)), self.tied)
        self.efron = ties == "efron" and self.tied.max() > 1
        rank = np.arange(len(self.slot)) - (self.tied.cumsum() - self.tied)[self.slot]
        self.fraction = rank / self.tied[self.slot] if self.efron else np.zeros(len(rank))
        self.weights = cohort.weights[rows]
        jumping_weight = np.bincount(self.last, self.weights * self.jump, len(self.times))
        self.size = jumping_weight[self.slot] / self.tied[self.slot]
        self.inverse = 1 / self._at_risk(self.weights * scores)
        self.hazard = self.size * self.inverse

    def from_slot_on(self, slot: Ints, values: Floats) -> Floats:
        """For each step, the sum of the values of subjects whose `slot` is the step's or later."""
        return np.bincount(slot, values, len(self.times))[::-1].cumsum()[::-1][self.slot]

    def _at_risk(self, values: Floats) -> Floats:
        total = self.from_slot_on(self.last, values)
        if self.efron:
            total -= self.fraction * np.bincount(self.last, values * self.jump, len(self.times))[self.slot]
        return total

    def by_slot(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.slot, values, len(self.times)), dtype=float)

    def mean(self, column: Floats) -> Floats:
        """For each step, a covariate's mean over the risk set."""
        return self._at_risk(self.weights * self.scores * column) * self.inverse

    def at_jump(self, values: Floats) -> Floats:
        """For each subject, the mean of the values over the steps at their own jump, or 0 without one."""
        return self.jump * (self.by_slot(values) / np.maximum(self.tied, 1))[self.last]

    def compensator(self, values: Floats) -> Floats:
        """For each subject, Σ values × r × hazard over the steps at which they are at risk."""
        total = self.by_slot(values * self.hazard).cumsum()[self.last]
        if self.efron:
            total -= self.jump * self.by_slot(values * self.hazard * self.fraction)[self.last]
        return self.scores * total

    def integral(self, values: Floats) -> Floats:
        """kᵢ Σ values dMᵢ."""
        return self.weights * (self.at_jump(values) - self.compensator(values))

    @cached_property
    def expected(self) -> Floats:
        return self.compensator(np.ones(len(self.slot)))

    def moments(self, columns: Floats) -> tuple[Floats, Floats]:
        """The (p, steps) risk-set means of the arm's (p, n) columns, and the (p, p) information."""
        means = np.array([self.mean(column) for column in columns]).reshape(len(columns), len(self.slot))
        second_moments = (columns * (self.weights * self.expected)) @ columns.T
        return means, second_moments - (means * self.size) @ means.T
