"""The times at which cumulative incidences are computed."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import Floats
from estimators.data.cohort import Cohort

MOST_TIMES = 4096  # distinct times of events, of either kind, that each get a step of their own
COARSE_STEPS = 1024
MOST_RESAMPLED_TIMES, RESAMPLE_STEPS = 1024, 32  # the same for a resample, which only feeds an SE


@dataclass(frozen=True, eq=False)
class Grid:
    """Steps in time up to the last horizon, which all arms share.

    Attributes
    ----------
    times : (T,) where each step ends. They include 0 and every horizon.
    centres : (T, J) the mean time of each arm's events in the step
    coarse : whether some steps hold several event times
    """

    horizons: tuple[float, ...]
    times: Floats
    centres: Floats
    coarse: bool

    def with_areas(self, curves: Floats) -> Floats:
        """From (m, T, J) curves to (m, T + H, J): after each curve comes its area up to each horizon."""
        rises = np.diff(curves, axis=1, prepend=0.0)
        spans = []
        for horizon in self.horizons:
            spans.append((horizon - self.centres) * (self.times <= horizon)[:, None])
        return np.concatenate([curves, np.einsum("mtj,htj->mhj", rises, np.array(spans))], axis=1)


def time_grid(cohort: Cohort, horizons: tuple[float, ...]) -> Grid:
    within = cohort.time <= max(horizons)
    times = np.unique(cohort.time[cohort.failure & within])
    coarse = len(times) > MOST_TIMES
    if coarse:
        times = _thinned(cohort, times, COARSE_STEPS)
    times = np.union1d(times, (0.0, *horizons))
    centres = np.repeat(times[:, None], len(cohort.arms), axis=1)
    if coarse:
        for arm in range(len(cohort.arms)):
            event_times = cohort.time[cohort.event & within & (cohort.arm == arm)]
            steps = times.searchsorted(event_times)
            events = np.bincount(steps, minlength=len(times))
            summed_times = np.bincount(steps, event_times, len(times))
            np.divide(summed_times, events, out=centres[:, arm], where=events > 0)
    return Grid(horizons, times, centres, coarse)


def resample_grid(cohort: Cohort, grid: Grid, curves: bool) -> Grid:
    """A few of the grid's times, if it has many. One heavy subject can bend a smaller cohort's curve."""
    if not grid.coarse and len(grid.times) <= MOST_RESAMPLED_TIMES:
        return grid
    steps = RESAMPLE_STEPS * (max(40_000 // cohort.n, 1) if curves else 1)
    times = np.union1d(_thinned(cohort, grid.times, steps), (0.0, *grid.horizons))
    return Grid(grid.horizons, times, grid.centres[grid.times.searchsorted(times)], True)


def _thinned(cohort: Cohort, times: Floats, steps: int) -> Floats:
    """Steps that hold equal shares of the events and of the hazards. A heavy time is a step by itself."""
    clock = np.zeros(len(times))
    for name in ("failure", "censoring"):
        process = cohort.process(name)
        counts = np.bincount(process.last[process.jump], minlength=len(process.times))
        for arm in range(len(cohort.arms)):
            jump_times = process.times[process.slots(arm)]
            slots = jump_times.searchsorted(times, "right" if name == "failure" else "left") - 1
            hazard = cohort.nelson_aalen(process, arm, np.ones(cohort.n))
            for rises in (counts[process.slots(arm)], hazard):
                passed = rises.cumsum()[slots]
                clock += passed / (passed[-1] or 1.0)
    clock *= steps / clock[-1]
    ends = np.diff(np.floor(clock), prepend=0.0) > 0
    ends[:-1] |= np.diff(clock) > 1
    return times[ends]
