"""The part of a curve that belongs to one horizon."""

from dataclasses import dataclass

from estimators.arrays import Floats
from estimators.data.cohort import Cohort
from estimators.data.time_grids import Grid, time_grid


@dataclass(frozen=True, eq=False)
class Stretch(Grid):
    """A grid up to one horizon, of which the times from `first` on are reported, and then the whole area.

    Each horizon has Cox fits of its own. A curve is put together from their stretches, so that it passes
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


def stretch(cohort: Cohort, horizon: float, after: float = -1.0) -> Stretch:
    grid = time_grid(cohort, (horizon,))
    first = int(grid.times.searchsorted(after, "right"))
    return Stretch(grid.horizons, grid.times, grid.centres, grid.coarse, first)
