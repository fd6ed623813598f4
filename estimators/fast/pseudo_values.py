"""Leave-one-out Kaplan–Meier pseudo-values of the risk, exactly and in linear time."""

import numpy as np

from estimators.core.arrays import Bools, Floats, Ints
from estimators.fast.compilation import kernel


@kernel
def pseudo_values(
    last: Ints,
    event: Bools,
    bounds: Ints,
    slot_bounds: Ints,
    end: Ints,
    events: Floats,
    at_risk: Floats,
    out: Floats,
) -> None:
    """N F − (N − 1) F₋ᵢ within each arm, leaving out one copy of subject i.

    Without subject i, the product-limit factors at which i was at risk have one fewer at risk, the factor
    of i's own event has one fewer event too, and the later factors are as they were. So S₋ᵢ is a product
    from the left, times one factor, times a product from the right.

    `events` and `at_risk` are the `tally` of the event process, and `end` is each arm's slot of the horizon.
    """
    left, right, with_event = np.empty(events.shape[1]), np.empty(events.shape[1]), np.empty(events.shape[1])
    for b in range(len(out)):
        for arm in range(len(end)):
            first, final = slot_bounds[arm], end[arm]
            right[final] = left[first] = 1.0
            for k in range(final, first, -1):
                right[k - 1] = right[k] * (1 - events[b, k] / max(at_risk[b, k], 1e-300))
            for k in range(first + 1, final + 1):
                others = at_risk[b, k] - 1
                inverse = 1 / others if others > 0 else 0.0
                left[k] = left[k - 1] * (1 - events[b, k] * inverse)
                with_event[k] = left[k - 1] * (1 - (events[b, k] - 1) * inverse)
            size, risk = at_risk[b, first], 1 - right[first]
            for i in range(bounds[arm], bounds[arm + 1]):
                k = min(last[i], final)
                before = with_event[k] if event[i] and last[i] <= final else left[k]
                out[b, i] = size * risk - (size - 1) * (1 - before * right[k])
