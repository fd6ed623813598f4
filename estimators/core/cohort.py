"""A cohort, sorted once, and the counting processes that the tie rules define on it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from estimators.core.arrays import Bools, Floats, Ints
from estimators.core.formulas import DesignMatrix, Terms, design_matrix
from estimators.core.specification import ProcessName


@dataclass(frozen=True)
class Process:
    """The times at which one counting process jumps, arm by arm.

    Attributes
    ----------
    times : (g,) each arm's distinct jump times, after a leading slot at minus infinity
    bounds : (J + 1,) where each arm's slots start
    jump : (n,) whether the subject jumps
    last : (n,) the last slot at which the subject is at risk, which is its own if it jumps
    order : (n,) the subjects by arm and then by `last`
    """

    times: Floats
    bounds: Ints
    jump: Bools
    last: Ints
    order: Ints

    def slots(self, arm: int) -> slice:
        return slice(self.bounds[arm], self.bounds[arm + 1])

    def slot(self, times: Floats, bounds: Ints, inclusive: bool) -> Ints:
        """The last slot before (or at) each time, for times that `bounds` groups by arm."""
        found = np.empty(len(times), dtype=np.int64)
        for arm in range(len(bounds) - 1):
            rows, own = slice(bounds[arm], bounds[arm + 1]), self.times[self.slots(arm)][1:]
            found[rows] = self.bounds[arm] + own.searchsorted(times[rows], "right" if inclusive else "left")
        return found

    def slot_of_horizon(self, horizon: float, inclusive: bool) -> Ints:
        """Each arm's last slot before (or at) the horizon."""
        return self.slot(np.full(len(self.bounds) - 1, horizon), np.arange(len(self.bounds)), inclusive)


class Cohort:
    """Valid data, sorted by arm and time with events before censorings.

    Parameters
    ----------
    data : the columns that formulas and users' estimators read
    time, event : (n,) observed time and event flag
    arm : (n,) position of each subject's arm in `arms`
    censor_time : (n,) the censoring time, where it is known for everyone
    """

    def __init__(
        self,
        data: pd.DataFrame,
        time: Floats,
        event: Bools,
        arm: Ints,
        arms: Sequence[Hashable],
        censor_time: Floats | None = None,
    ) -> None:
        order = np.lexsort((~event, time, arm))
        self.n = len(order)
        self.position = np.empty(self.n, dtype=np.int64)  # of each given row, after sorting
        self.position[order] = np.arange(self.n)
        self.data = data.take(order)
        self.time, self.event, self.arm = time[order], event[order], arm[order].astype(np.int64)
        self.censor_time = None if censor_time is None else censor_time[order]
        self.arms = tuple(arms)
        self.bounds = self.arm.searchsorted(np.arange(len(arms) + 1)).astype(np.int64)
        self._designs: dict[Terms, DesignMatrix] = {}
        self._processes: dict[ProcessName, Process] = {}

    def rows(self, arm: int) -> slice:
        return slice(self.bounds[arm], self.bounds[arm + 1])

    def outcome(self, horizon: float) -> Bools:
        """Y: the event happened by the horizon."""
        return self.event & (self.time <= horizon)

    def known(self, horizon: float) -> Bools:
        """R: it is known whether the event happened by the horizon."""
        return self.event | (self.time >= horizon)

    def design(self, terms: Terms) -> DesignMatrix:
        if terms not in self._designs:
            self._designs[terms] = design_matrix(self.data, terms)
        return self._designs[terms]

    def process(self, name: ProcessName) -> Process:
        if name not in self._processes:
            self._processes[name] = self._build_process(name)
        return self._processes[name]

    def last_at_risk_of_censoring(self, process: Process) -> Ints:
        """Each subject's last slot in the censoring risk set, which an event leaves just before its time."""
        before, at = (process.slot(self.time, self.bounds, inclusive) for inclusive in (False, True))
        return np.where(self.event, before, at)

    def _build_process(self, name: ProcessName) -> Process:
        time, jump, order = self.time, self.event if name == "event" else ~self.event, np.arange(self.n)
        if name == "observed_censoring":
            assert self.censor_time is not None
            time, jump = self.censor_time, np.ones(self.n, dtype=bool)
            order = np.lexsort((time, self.arm))
        rows = [self.rows(arm) for arm in range(len(self.arms))]
        times = [np.append(-np.inf, np.unique(time[own][jump[own]])) for own in rows]
        bounds = np.cumsum([0, *map(len, times)])
        process = Process(np.concatenate(times), bounds, jump, np.empty(self.n, dtype=np.int64), order)
        if name == "censoring":
            process.last[:] = self.last_at_risk_of_censoring(process)
        else:
            process.last[:] = process.slot(time, self.bounds, inclusive=True)
        return process
