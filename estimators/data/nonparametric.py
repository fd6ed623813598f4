"""The Nelson–Aalen and Kaplan–Meier estimators, for checks and diagnostics. The back ends have their own."""

import numpy as np

from estimators.arrays import Bools, Floats, Ints


def hazard_increments(last: Ints, event: Bools, weights: Floats | None = None, size: int = 0) -> Floats:
    """At each of at least `size` ordered times. `last` is each subject's last time at risk, by its number."""
    leaving = np.bincount(last, weights, size)
    events = np.bincount(last, event if weights is None else event * weights, size)
    at_risk = leaving[::-1].cumsum()[::-1]
    return events / np.maximum(at_risk, 1e-300)


def survival_before(time: Floats, event: Bools, times: list[float]) -> Floats:
    """The Kaplan–Meier estimate just before each of the `times`."""
    distinct, last = np.unique(time, return_inverse=True)
    survival = np.cumprod(1 - hazard_increments(last, event))
    return np.append(1.0, survival)[distinct.searchsorted(times)]
