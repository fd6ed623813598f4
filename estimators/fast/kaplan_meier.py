"""The Kaplan–Meier estimator."""

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.fast.compilation import kernel


@kernel
def tally(last: Ints, jump: Bools, slot_bounds: Ints, counts: Floats, jumps: Floats, at_risk: Floats) -> None:
    """Add the weight that jumps, and the weight at risk, to each slot of a `Process`: two (B, g) arrays."""
    for b in range(len(counts)):
        for i in range(len(last)):
            slot = np.uint64(last[i])
            jumps[b, slot] += counts[b, i] * jump[i]
            at_risk[b, slot] += counts[b, i]
        for arm in range(len(slot_bounds) - 1):
            later = 0.0
            for k in range(slot_bounds[arm + 1] - 1, slot_bounds[arm] - 1, -1):
                later += at_risk[b, k]
                at_risk[b, k] = later
