"""The numerators Nₜ and denominators Dₜ of the Zhang–Schaubel estimators, in time linear in n.

The sums over subjects go through the nodes of `interpolation`. The formulas are in docs/methods.md.
"""

from typing import NamedTuple

import numpy as np

from estimators.core.arrays import Bools, Floats, Ints
from estimators.fast.compilation import helper, index, kernel
from estimators.fast.cox import CensoringHazard, CoxFit
from estimators.fast.interpolation import (
    DECAY,
    GROWTH,
    Groups,
    band,
    form_groups,
    set_nodes,
    spread,
    spread_all,
)
from estimators.fast.lanes import WIDTH, exp, load, store, total, zeros
from estimators.fast.workspace import list_drawn, predictor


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
    censoring: CensoringHazard,
    groups: Groups,
    sums: Floats,
) -> None:
    """Add CIPW-ZS's Nₜ and Dₜ to the (2, B, g) `sums` over the event slots.

    `weights` is count/π, and `inverse_survival` R/G.
    """
    scores, cumulative, numerator, denominator = censoring.scores, censoring.cumulative, sums[0], sums[1]
    joining = groups.by_slot  # the risk set, going back in time
    for b in range(len(weights)):
        for arm in range(len(line.end)):
            start, stop, end = line.bounds[arm], line.bounds[arm + 1], line.end[arm]
            for i in range(start, stop):
                row = np.uint64(i)
                if line.last_event[row] > end:
                    break
                weight = weights[b, row] * inverse_survival[b, row]
                numerator[b, np.uint64(line.last_event[row])] += weight * line.event[row]
            scale = _scale_growth(groups, scores[b], cumulative[b, line.censoring_before[end]], start, stop)
            for group in range(form_groups(groups, list_drawn(groups.drawn, weights[b], start, stop))):
                set_nodes(groups, group)
                nodes, within = load(groups.nodes, (GROWTH, 0)), band(groups, group, GROWTH)
                begin, latest = groups.starts[group], line.first[arm]
                for position in range(begin, groups.starts[group + 1]):
                    row = np.uint64(groups.members[np.uint64(position)])
                    latest = min(end, line.last_event[row])
                    own = weights[b, row] * spread(groups, groups.growth[row], within, position - begin)
                    store(joining, (latest, 0), load(joining, (latest, 0)) + own)
                mass = zeros(groups.nodes)
                for slot in range(latest, line.first[arm], -1):
                    mass += load(joining, (slot, 0))
                    store(joining, (slot, 0), 0.0)
                    hazard = cumulative[b, np.uint64(line.censoring_before[np.uint64(slot)])] / scale
                    denominator[b, np.uint64(slot)] += total(mass * exp(nodes * hazard))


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
    case_weights: tuple[Floats, Floats, Floats],
    censored: Floats,
    censoring: CensoringHazard,
    padded: Floats,
    outcome: CoxFit,
    groups: Groups,
    sums: Floats,
) -> float:
    """Add CAIPW-ZS's terms Σ aᵢ(t) dΛᵢ(t) and Σ aᵢ(t) to Nₜ and Dₜ, and return the largest node.

    aᵢ(t) starts at the averaging weight less wᵢ, receives wᵢ exp(Λᶜᵢ(u)) dMᶜᵢ(u) at each censoring time,
    and shrinks by exp(−dΛᵢ(t)) at each event time. So exp(Λᵢ(u)), which can overflow, never appears.

    The `case_weights` are the counts, and those times the averaging weights and times w. `padded` is the
    design of the `outcome` model. `censored` is exp(Λᶜᵢ) at the censoring of those who are censored
    before the last event time, and otherwise 0.
    """
    (counts, averaging, weights), (scores, cumulative, increments) = case_weights, censoring
    coefficients, event_increments, numerator, denominator = (
        outcome.values,
        outcome.increments,
        sums[0],
        sums[1],
    )
    n, widest = counts.shape[1], 0.0
    inflow = groups.by_slot  # what the nodes receive before each event slot
    slots, hazards = np.empty(increments.shape[1], np.int64), np.empty((increments.shape[1], 2))
    for b in range(len(counts)):
        drawn = list_drawn(groups.drawn, counts[b], index(0), n)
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
            jumping = index(0)
            for slot in range(line.censoring_before[end], line.censoring_before[first], -1):
                k, source = np.uint64(jumping), np.uint64(slot)
                slots[k], hazards[k, 0], hazards[k, 1] = slot, cumulative[b, source], increments[b, source]
                jumping += increments[b, source] > 0
            for step in range(jumping):
                hazards[step, 0] /= scale
                hazards[step, 1] /= scale
            for group in range(form_groups(groups, drawn)):
                set_nodes(groups, group)
                widest = max(widest, groups.nodes[DECAY].max())
                before, within = _inflow(line, arm, groups, group, averaging[b], weights[b], censored[b])
                if within:
                    reached, late = line.last_censoring[groups.members[before + within - 1]], index(0)
                    while late < jumping and slots[late] > reached:
                        late += 1
                    own = slots[late:jumping], hazards[late:jumping]
                    _compensate(line, groups, before, within, own[0], own[1])
                nodes, state = load(groups.nodes, (DECAY, 0)), zeros(groups.nodes)
                for slot in range(first + 1, end + 1):
                    jumps = nodes * (event_increments[b, np.uint64(slot)] / largest)
                    state = (state + load(inflow, (slot, 0))) * exp(0.0 - jumps)
                    store(inflow, (slot, 0), 0.0)
                    numerator[b, np.uint64(slot)] += total(state * jumps)
                    denominator[b, np.uint64(slot)] += total(state)
    return widest


@helper
def _inflow(
    line: Timeline, arm: int, groups: Groups, group: int, counts: Floats, weights: Floats, censored: Floats
) -> tuple[int, int]:
    """Add one group's starting values and its censorings to `inflow`.

    Returns where the arm's own subjects start among the members, and their number. `shares` receives each
    one's shares of the decay nodes, and its weight on the growth nodes.
    """
    shares, inflow = groups.by_subject, groups.by_slot
    members, begin, stop = groups.members, groups.starts[group], groups.starts[group + 1]
    decay_band, growth_band = band(groups, group, DECAY), band(groups, group, GROWTH)
    initial = spread_all(groups, group, groups.decay, decay_band, counts)
    before, after, within = begin, begin, index(0)
    for position in range(begin, stop):
        before += members[np.uint64(position)] < line.bounds[arm]
        after += members[np.uint64(position)] < line.bounds[arm + 1]
    for position in range(before, after):
        row = np.uint64(members[np.uint64(position)])
        own = spread(groups, groups.decay[row], decay_band, position - begin)
        growth, weight, target = groups.growth[row], weights[row], (line.last_event[row] + 1, 0)
        initial -= weight * own
        store(inflow, target, load(inflow, target) + (weight * censored[row]) * own)
        store(shares, (within, 0), own)
        store(
            shares, (within, WIDTH), weight * growth * spread(groups, growth, growth_band, position - begin)
        )
        within += 1
    start = (line.first[arm] + 1, 0)
    store(inflow, start, load(inflow, start) + initial)
    return before, within


@helper
def _compensate(
    line: Timeline, groups: Groups, before: int, within: int, slots: Ints, hazards: Floats
) -> None:
    """Take one group's compensator out of `inflow`, at the censoring `slots`, which run backwards.

    Back in time subjects only ever join the risk set, so nothing cancels. `mass` holds the weight at risk on
    each pair of growth and decay nodes, flat so that its offsets are constants. `hazards` has each slot's Λᶜ
    and dΛᶜ.
    """
    nodes, factors = load(groups.nodes, (GROWTH, 0)), groups.by_step
    shares, mass, inflow = groups.by_subject, groups.by_node, groups.by_slot
    for step in range(len(slots)):
        store(factors, step * WIDTH, exp(nodes * hazards[step, 0]) * hazards[step, 1])
    for k in range(WIDTH):
        store(mass, k * WIDTH, 0.0)
    waiting = within - 1
    for step in range(len(slots)):
        while (
            waiting >= 0
            and line.last_censoring[np.uint64(groups.members[np.uint64(before + waiting)])] >= slots[step]
        ):
            own = load(shares, (waiting, 0))
            for k in range(WIDTH):
                store(mass, k * WIDTH, load(mass, k * WIDTH) + shares[np.uint64(waiting), WIDTH + k] * own)
            waiting -= 1
        even = odd = zeros(groups.nodes)
        for k in range(0, WIDTH, 2):
            even += factors[np.uint64(step * WIDTH + k)] * load(mass, k * WIDTH)
            odd += factors[np.uint64(step * WIDTH + k + 1)] * load(mass, (k + 1) * WIDTH)
        target = (line.next_event[np.uint64(slots[step])], 0)
        store(inflow, target, load(inflow, target) - (even + odd))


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
                k = np.uint64(slot)
                at_risk = denominator[b, k] + 1e300 * (not events[b, k] > 0)  # without a branch
                summed += numerator[b, k] / at_risk
                smallest = min(smallest, at_risk)
            hazard[b, arm], lowest[b, arm] = summed, smallest
    return hazard, lowest
