"""The numerators Nₜ and denominators Dₜ of the Zhang–Schaubel estimators, in time linear in n.

The sums over subjects go through the nodes of `interpolation`. The formulas are in docs/methods.md.
"""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Ints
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
    scores = censoring.scores
    cumulative = censoring.cumulative
    numerator = sums[0]
    denominator = sums[1]
    joining = groups.by_slot  # the risk set, going back in time
    for b in range(len(weights)):
        for arm in range(len(line.end)):
            start = line.bounds[arm]
            stop = line.bounds[arm + 1]
            end = line.end[arm]
            for i in range(start, stop):
                row = np.uint64(i)
                if line.last_event[row] > end:
                    break
                weight = weights[b, row] * inverse_survival[b, row]
                numerator[b, np.uint64(line.last_event[row])] += weight * line.event[row]
            scale = _scale_growth(groups, scores[b], cumulative[b, line.censoring_before[end]], start, stop)
            for group in range(form_groups(groups, list_drawn(groups.drawn, weights[b], start, stop))):
                set_nodes(groups, group)
                nodes = load(groups.nodes, (GROWTH, 0))
                within = band(groups, group, GROWTH)
                begin = groups.starts[group]
                latest = line.first[arm]
                for position in range(begin, groups.starts[group + 1]):
                    row = np.uint64(groups.members[np.uint64(position)])
                    latest = min(end, line.last_event[row])
                    node_weights = weights[b, row] * spread(
                        groups, groups.growth[row], within, position - begin
                    )
                    store(joining, (latest, 0), load(joining, (latest, 0)) + node_weights)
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
    (counts, averaging, weights) = case_weights
    (scores, cumulative, increments) = censoring
    coefficients = outcome.values
    event_increments = outcome.increments
    numerator = sums[0]
    denominator = sums[1]
    n = counts.shape[1]
    widest = 0.0
    inflow = groups.by_slot  # what the nodes receive before each event slot
    slots = np.empty(increments.shape[1], np.int64)
    hazards = np.empty((increments.shape[1], 2))
    for b in range(len(counts)):
        drawn = list_drawn(groups.drawn, counts[b], index(0), n)
        for arm in range(len(line.end)):
            first = line.first[arm]
            end = line.end[arm]
            largest = 0.0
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
                k = np.uint64(jumping)
                source = np.uint64(slot)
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
                    reached = line.last_censoring[groups.members[before + within - 1]]
                    late = index(0)
                    while late < jumping and slots[late] > reached:
                        late += 1
                    _compensate(line, groups, before, within, slots[late:jumping], hazards[late:jumping])
                nodes = load(groups.nodes, (DECAY, 0))
                state = zeros(groups.nodes)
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
    shares = groups.by_subject
    inflow = groups.by_slot
    members = groups.members
    begin = groups.starts[group]
    stop = groups.starts[group + 1]
    decay_band = band(groups, group, DECAY)
    growth_band = band(groups, group, GROWTH)
    initial = spread_all(groups, group, groups.decay, decay_band, counts)
    before = begin
    after = begin
    within = index(0)
    for position in range(begin, stop):
        before += members[np.uint64(position)] < line.bounds[arm]
        after += members[np.uint64(position)] < line.bounds[arm + 1]
    for position in range(before, after):
        row = np.uint64(members[np.uint64(position)])
        decay_shares = spread(groups, groups.decay[row], decay_band, position - begin)
        growth = groups.growth[row]
        weight = weights[row]
        target = (line.last_event[row] + 1, 0)
        initial -= weight * decay_shares
        store(inflow, target, load(inflow, target) + (weight * censored[row]) * decay_shares)
        store(shares, (within, 0), decay_shares)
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
    nodes = load(groups.nodes, (GROWTH, 0))
    factors = groups.by_step
    shares = groups.by_subject
    mass = groups.by_node
    inflow = groups.by_slot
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
            decay_shares = load(shares, (waiting, 0))
            for k in range(WIDTH):
                store(
                    mass,
                    k * WIDTH,
                    load(mass, k * WIDTH) + shares[np.uint64(waiting), WIDTH + k] * decay_shares,
                )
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
    hazard = np.empty((len(events), len(line.end)))
    lowest = np.empty((len(events), len(line.end)))
    for b in range(len(events)):
        for arm in range(len(line.end)):
            summed = 0.0
            smallest = np.inf
            for slot in range(line.first[arm] + 1, line.end[arm] + 1):
                k = np.uint64(slot)
                at_risk = denominator[b, k] + 1e300 * (not events[b, k] > 0)  # without a branch
                summed += numerator[b, k] / at_risk
                smallest = min(smallest, at_risk)
            hazard[b, arm], lowest[b, arm] = summed, smallest
    return hazard, lowest
