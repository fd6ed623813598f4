"""A counting process, in the form that the kernels take."""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Ints


class Process(NamedTuple):
    """The times at which one counting process jumps, arm by arm.

    Attributes
    ----------
    times : (g,) each arm's distinct jump times, after a leading slot at minus infinity
    bounds : (J + 1,) where each arm's slots start
    jump : (n,) whether the subject jumps
    last : (n,) the last slot at which the subject is at risk, which is its own if it jumps
    order : (n,) the subjects by arm and then by `last`, with those who jump first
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
            rows = slice(bounds[arm], bounds[arm + 1])
            jump_times = self.times[self.slots(arm)][1:]
            passed = jump_times.searchsorted(times[rows], "right" if inclusive else "left")
            found[rows] = self.bounds[arm] + passed
        return found

    def slot_of_horizon(self, horizon: float, inclusive: bool) -> Ints:
        """Each arm's last slot before (or at) the horizon."""
        arms = len(self.bounds) - 1
        one_row_each = np.arange(arms + 1)
        return self.slot(np.full(arms, horizon), one_row_each, inclusive)
