"""Leave-one-out Aalen–Johansen pseudo-values of the risk, exactly and in linear time."""

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.data.counting_process import Process
from estimators.fast.compilation import kernel


@kernel
def pseudo_values(
    process: Process,
    event: Bools,
    bounds: Ints,
    end: Ints,
    tallies: tuple[Floats, Floats, Floats],
    out: Floats,
) -> None:
    """N F − (N − 1) F₋ᵢ within each arm, leaving out one copy of subject i.

    Without subject i, the times at which i was at risk have one fewer at risk, i's own time may have one
    fewer event too, and the later times are as they were. So F₋ᵢ joins a part from the left to one from the
    right: `ahead`, the risk of someone who is still free of both kinds of event.

    The `process` is that of the failures, and `end` is each arm's slot of the horizon.
    """
    last = process.last
    failure = process.jump
    slot_bounds = process.bounds
    events, failures, at_risk = tallies
    ahead, without, relief = np.empty((3, events.shape[1]))
    for b in range(len(out)):
        for arm in range(len(end)):
            first = slot_bounds[arm]
            final = end[arm]
            ahead[final] = 0.0
            for k in range(final, first, -1):
                inverse = 1 / max(at_risk[b, k], 1e-300)
                ahead[k - 1] = events[b, k] * inverse + (1 - failures[b, k] * inverse) * ahead[k]
            free = 1.0
            so_far = 0.0
            without[first] = ahead[first]
            relief[first] = 0.0
            for k in range(first + 1, final + 1):
                others = at_risk[b, k] - 1
                relief[k] = free / others if others > 0 else 0.0  # what one subject at k weighs
                so_far += relief[k] * events[b, k]
                free -= relief[k] * failures[b, k]
                without[k] = so_far + free * ahead[k]
            size = at_risk[b, first]
            for i in range(bounds[arm], bounds[arm + 1]):
                slot = np.uint64(min(last[i], final))
                own_time_part = (last[i] <= final) * relief[slot] * (failure[i] * ahead[slot] - event[i])
                out[b, i] = size * ahead[first] - (size - 1) * (without[slot] + own_time_part)
