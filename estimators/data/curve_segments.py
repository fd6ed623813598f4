"""The part of a curve that belongs to one horizon."""

from dataclasses import dataclass

from estimators.arrays import Floats
from estimators.data.cohort import Cohort
from estimators.data.time_grids import Grid, time_grid


@dataclass(frozen=True, eq=False)
class CurveSegment(Grid):
    """A grid up to one horizon, of which the times from `first` on are reported, and then the whole area.

    Each horizon has Cox fits of its own. A curve is put together from their segments, so that it passes
    through each horizon's estimate.
    """

    first: int

    @property
    def reported_times(self) -> Floats:
        return self.times[self.first :]

    @property
    def rows(self) -> int:
        return len(self.reported_times) + 1

    def with_areas(self, curves: Floats) -> Floats:
        return super().with_areas(curves)[:, self.first :].copy()


def curve_segment(cohort: Cohort, horizon: float, after: float = -1.0) -> CurveSegment:
    grid = time_grid(cohort, (horizon,))
    first = int(grid.times.searchsorted(after, "right"))
    return CurveSegment(grid.horizons, grid.times, grid.centres, grid.coarse, first)
