"""The numerators Nₜ and denominators Dₜ of the Zhang–Schaubel estimators, in time linear in n.

The sums over subjects go through the nodes of `interpolation`. The formulas are in docs/methods.md.
"""

from typing import NamedTuple

import numpy as np

from estimators.core.arrays import Bools, Floats, Ints
from estimators.fast.compilation import helper, index, kernel
from estimators.fast.interpolation import DECAY, GROWTH, Groups, band, form_groups, set_nodes, spread
from estimators.fast.lanes import WIDTH, exp, load, splat, store, total
from estimators.fast.workspace import predictor


class Timeline(NamedTuple):
    """How subjects, event slots and censoring slots lie to one another, up to one horizon.

    Attributes
    ----------
    bounds : (J + 1,) where each arm's subjects start
    event : (n,) event flags
    last_event, last_censoring : (n,) the last slot of each kind at which the subject is at risk
    first, end : (J,) each arm's leading event slot, and its last one at or before the horizon
    censoring_before : for each event slot, the last censoring slot before it
    next_event : for each censoring slot, the first event slot after it
    """

    bounds: Ints
    event: Bools
    last_event: Ints
    last_censoring: Ints
    first: Ints
    end: Ints
    censoring_before: Ints
    next_event: Ints


@kernel
def weighted_sums(
    line: Timeline,
    weights: Floats,
    inverse_survival: Floats,
    scores: Floats,
    cumulative: Floats,
    groups: Groups,
    numerator: Floats,
    denominator: Floats,
) -> None:
    """Add CIPW-ZS's Nₜ and Dₜ to two (B, g) arrays over the event slots.

    `weights` is count/π, and `inverse_survival` R/G. `scores` and `cumulative` are the censoring model.
    """
    for b in range(len(weights)):
        for arm in range(len(line.end)):
            start, stop, end = line.bounds[arm], line.bounds[arm + 1], line.end[arm]
            for i in range(start, stop):
                if line.last_event[i] > end:
                    break
                numerator[b, line.last_event[i]] += weights[b, i] * inverse_survival[b, i] * line.event[i]
            scale = _scale_growth(groups, scores[b], cumulative[b, line.censoring_before[end]], start, stop)
            for group in range(form_groups(groups, weights[b], start, stop)):
                set_nodes(groups, group)
                nodes, within = load(groups.nodes, (GROWTH, 0)), band(groups, group, GROWTH)
                begin, position = groups.starts[group], groups.starts[group + 1] - 1
                mass = splat(0.0)
                for slot in range(min(end, line.last_event[groups.members[position]]), line.first[arm], -1):
                    if numerator[b, slot] == 0:
                        continue
                    while position >= begin and line.last_event[groups.members[position]] >= slot:
                        row = groups.members[position]
                        mass += weights[b, row] * spread(groups.growth[row], within, position - begin)
                        position -= 1
                    hazard = cumulative[b, line.censoring_before[slot]] / scale
                    denominator[b, slot] += total(mass * exp(nodes * hazard))


@helper
def _scale_growth(groups: Groups, scores: Floats, largest_hazard: float, start: int, stop: int) -> float:
    """Put the censoring scores in the units of `interpolation`, and return the unit."""
    scale = largest_hazard if largest_hazard > 0 else 1e-300
    for i in range(start, stop):
        groups.growth[np.uint64(i)] = scores[np.uint64(i)] * scale
    return scale


@kernel
def add_augmentation(
    line: Timeline,
    counts: Floats,
    weights: Floats,
    scores: Floats,
    cumulative: Floats,
    increments: Floats,
    padded: Floats,
    coefficients: Floats,
    event_increments: Floats,
    groups: Groups,
    numerator: Floats,
    denominator: Floats,
) -> None:
    """Add CAIPW-ZS's terms Σ aᵢ(t) dΛᵢ(t) and Σ aᵢ(t) to Nₜ and Dₜ.

    aᵢ(t) starts at 1 − wᵢ, receives wᵢ exp(Λᶜᵢ(u)) dMᶜᵢ(u) at each censoring time, and shrinks by
    exp(−dΛᵢ(t)) at each event time. In that form exp(Λᵢ(u)), which can overflow, never appears.

    `scores`, `cumulative` and `increments` are the censoring model, and `padded`, `coefficients` and
    `event_increments` the outcome model.
    """
    n = counts.shape[1]
    inflow = np.zeros((numerator.shape[1] + 1, WIDTH))  # what the nodes receive before each event slot
    mass = np.zeros((WIDTH + 2, WIDTH))
    for b in range(len(counts)):
        for arm in range(len(line.end)):
            first, end, largest = line.first[arm], line.end[arm], 0.0
            for slot in range(first, end + 1):
                largest += event_increments[b, slot]
            if not largest > 0:
                continue
            beta = coefficients[b, arm]
            for i in range(0, n, WIDTH):
                store(groups.decay, i, largest * exp(predictor(padded, i, beta, 0, len(padded))))
                store(groups.growth, i, 0.0)
            hazard = cumulative[b, line.censoring_before[end]]
            scale = _scale_growth(groups, scores[b], hazard, line.bounds[arm], line.bounds[arm + 1])
            for group in range(form_groups(groups, counts[b], index(0), n)):
                set_nodes(groups, group)
                _inflow(
                    line,
                    arm,
                    groups,
                    group,
                    counts[b],
                    weights[b],
                    cumulative[b],
                    increments[b],
                    scale,
                    mass,
                    inflow,
                )
                nodes, state = load(groups.nodes, (DECAY, 0)), splat(0.0)
                for slot in range(first + 1, end + 1):
                    state += load(inflow, (slot, 0))
                    store(inflow, (slot, 0), 0.0)
                    if event_increments[b, slot] > 0:
                        jumps = nodes * (event_increments[b, slot] / largest)
                        state *= exp(0.0 - jumps)
                        numerator[b, slot] += total(state * jumps)
                        denominator[b, slot] += total(state)


@helper
def _inflow(
    line: Timeline,
    arm: int,
    groups: Groups,
    group: int,
    counts: Floats,
    weights: Floats,
    cumulative: Floats,
    increments: Floats,
    scale: float,
    mass: Floats,
    inflow: Floats,
) -> None:
    """Fill `inflow` for one group.

    It goes back in time, so that subjects only ever join the risk set, and nothing cancels. `mass` holds
    the weight at risk on each pair of growth and decay nodes, and two rows of scratch.
    """
    members, begin, end = groups.members, groups.starts[group], line.end[arm]
    decay_band, growth_band = band(groups, group, DECAY), band(groups, group, GROWTH)
    initial, before, within = splat(0.0), begin, index(0)
    for position in range(begin, groups.starts[group + 1]):
        row = members[np.uint64(position)]
        before += row < line.bounds[arm]
        own = line.bounds[arm] <= row < line.bounds[arm + 1]
        within += own
        if not own:
            initial += counts[np.uint64(row)] * spread(
                groups.decay[np.uint64(row)], decay_band, position - begin
            )
    start = (line.first[arm] + 1, 0)
    store(inflow, start, load(inflow, start) + initial)
    if within == 0:
        return
    for k in range(WIDTH + 2):
        store(mass, (k, 0), 0.0)
    slot = min(line.censoring_before[end], line.last_censoring[members[before + within - 1]])
    for position in range(before + within - 1, before - 1, -1):
        subject = np.uint64(members[np.uint64(position)])
        growth, weight = groups.growth[subject], weights[subject]
        store(mass, (WIDTH, 0), weight * growth * spread(growth, growth_band, position - begin))
        shares = spread(groups.decay[subject], decay_band, position - begin)
        for k in range(WIDTH):
            store(mass, (k, 0), load(mass, (k, 0)) + mass[WIDTH, k] * shares)
        store(inflow, start, load(inflow, start) + shares * (counts[subject] - weight))
        if not line.event[subject] and line.last_event[subject] < end:
            target = (line.last_event[subject] + 1, 0)
            censored = weight * np.exp(growth * cumulative[line.last_censoring[subject]] / scale)
            store(inflow, target, load(inflow, target) + shares * censored)
        until = line.censoring_before[line.first[arm]]
        if position > before:
            until = line.last_censoring[np.uint64(members[np.uint64(position - 1)])]
        while slot > until:  # the compensator, at the times that the next subject does not reach
            if increments[slot] > 0:
                store(mass, (WIDTH + 1, 0), exp(load(groups.nodes, (GROWTH, 0)) * (cumulative[slot] / scale)))
                even = odd = splat(0.0)
                for k in range(0, WIDTH, 2):
                    even += mass[WIDTH + 1, k] * load(mass, (k, 0))
                    odd += mass[WIDTH + 1, k + 1] * load(mass, (k + 1, 0))
                target = (line.next_event[slot], 0)
                store(inflow, target, load(inflow, target) - (even + odd) * (increments[slot] / scale))
            slot -= 1


@kernel
def cumulative_hazard(
    line: Timeline, events: Floats, numerator: Floats, denominator: Floats
) -> tuple[Floats, Floats]:
    """Σ Nₜ/Dₜ over the slots that have `events` in the resample, and the smallest Dₜ; both (B, J)."""
    hazard, lowest = np.empty((len(events), len(line.end))), np.empty((len(events), len(line.end)))
    for b in range(len(events)):
        for arm in range(len(line.end)):
            summed, smallest = 0.0, np.inf
            for slot in range(line.first[arm] + 1, line.end[arm] + 1):
                at_risk = denominator[b, slot] if events[b, slot] > 0 else np.inf
                summed += numerator[b, slot] / at_risk
                smallest = min(smallest, at_risk)
            hazard[b, arm], lowest[b, arm] = summed, smallest
    return hazard, lowest
