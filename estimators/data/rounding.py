"""Times that differ only by rounding are the same time."""

from collections.abc import Sequence

import numpy as np

from estimators.arrays import Floats

SINGLE, DOUBLE = 4e-7, 1e-11  # relative gaps that a few operations leave in each precision
EXACT_WHOLE = 2**53  # from here on, floating point skips whole numbers


def tie_times(times: Floats, horizons: Sequence[float]) -> Floats:
    """Give one value to each run of times within rounding of one another: a horizon, if one is among them.

    Whole numbers are exact. Other times count as single precision if they can all be stored in it, or if most
    of them are repeated, as when visit times went through a text file. A horizon always has that reach.
    """
    distinct, place = np.unique(times.ravel(), return_inverse=True)
    finite = distinct[np.isfinite(distinct)]
    exact = (finite == finite.round()).all()
    mostly_repeated = 2 * len(finite) <= np.isfinite(times).sum()
    with np.errstate(over="ignore"):
        fits_single = (finite == finite.astype(np.float32)).all()
    relative = SINGLE if not exact and (mostly_repeated or fits_single) else 0.0
    widest_gap = np.maximum(relative * finite[1:], DOUBLE * min(horizons))
    starts = np.ones(len(distinct), dtype=bool)
    starts[1 : len(finite)] = np.diff(finite) > widest_gap
    run = starts.cumsum() - 1
    values = distinct[starts]
    for horizon in horizons:
        near = np.abs(distinct - horizon) <= (DOUBLE if exact else SINGLE) * horizon
        values[run[near]] = horizon
    return values[run][place].reshape(times.shape)


def tied_horizon(times: Floats, horizon: float) -> float:
    """For times that are already tied with one another: the one within rounding of the horizon, if any."""
    near = times[np.abs(times - horizon) <= SINGLE * horizon]
    return float(near.max()) if len(near) and not (times == times.round()).all() else horizon
