"""The sums over subjects and times behind the G-formula and AIPW, for one arm.

docs/methods.md defines F and C by a recursion from the horizon backwards. Carried forwards they give the
estimate at every time in one pass. With S the chance of being free of both kinds of event, and Y at risk:

    dF = S h₁                            S ← S (1 − h)
    dC = (dN₁ − Y h₁)/G − B h₁           B ← B (1 − h) + (dN₁ + dN₂ − Y h)/G

A step may hold several event times. The same formulas then hold with the hazards summed over it, and with
1/G at its hazard-weighted middle, up to terms of second order. A subject's own last step is split exactly.
"""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.fast.compilation import helper, index, inline, kernel
from estimators.fast.lanes import WIDTH, Lanes, exp, load, positive, store, total, zeros

BLOCK = 1024 * WIDTH  # subjects after which the sums move to doubles


class Baselines(NamedTuple):
    """(B, g) values at the arm's failure slots.

    Attributes
    ----------
    event, competing : the cumulative baseline hazards
    censoring : that of censoring, just before the slot
    moment : the cumulative sum of `censoring` times the jumps of the first two
    """

    event: Floats
    competing: Floats
    censoring: Floats
    moment: Floats


@inline
def _chances(first: float, second: float, scores: Floats, i: int) -> tuple[Lanes, Lanes]:
    """1 − h and h₁ of 16 subjects, given the two baseline hazards of a step."""
    a1 = first * load(scores, (0, i))
    a = a1 + second * load(scores, (1, i))
    free = exp(0.0 - a)
    if second == 0:
        return free, 1.0 - free
    if first == 0:
        return free, zeros(scores)
    return free, (1.0 - free) * a1 / a


@helper
def _jumping_steps(event: Floats, competing: Floats, edges: Ints, steps: Ints, hazards: Floats) -> int:
    """List the steps in which a hazard jumps in this resample, with those jumps; return their number."""
    found = index(0)
    for k in range(len(edges) - 1):
        steps[found] = k
        hazards[0, found] = event[edges[k + 1]] - event[edges[k]]
        hazards[1, found] = competing[edges[k + 1]] - competing[edges[k]]
        found += not hazards[0, found] + hazards[1, found] <= 0
    return found


@inline
def _record(rise: Lanes, weight: Lanes, k: int, i: int, sums: Floats, each: Floats) -> None:
    store(sums, (k, 0), load(sums, (k, 0)) + weight * rise)
    if len(each):
        place = (min(k, len(each) - 1), i)
        store(each, place, load(each, place) + rise)


@helper
def _collect(sums: Floats, out: Floats) -> None:
    for k in range(len(out)):
        out[k] += total(load(sums, (k, 0)))
        store(sums, (k, 0), 0.0)


@kernel
def predicted(scores: Floats, weights: Floats, lines: Baselines, edges: Ints, each: Floats) -> Floats:
    """Σ weights × dF in each step: (B, K), for steps that end at the slots `edges[1:]`.

    `scores` is (2, B, m), and sets the precision; `weights` is (B, m). For the whole sample, `each` may
    have m + WIDTH columns, and receives each subject's dF. Steps beyond its rows are added to the last.
    """
    out = np.zeros((len(weights), len(edges) - 1))
    sums = np.zeros((len(edges), WIDTH), scores.dtype)
    steps = np.empty(len(edges), dtype=np.int64)
    hazards = np.empty((2, len(edges)))
    drawn = np.ones((3, weights.shape[1] + WIDTH), scores.dtype)
    for b in range(len(weights)):
        m = index(0)
        for i in range(weights.shape[1]):
            drawn[0, m], drawn[1, m], drawn[2, m] = scores[0, b, i], scores[1, b, i], weights[b, i]
            m += weights[b, i] > 0
        store(drawn, (2, m), 0.0)
        jumping = _jumping_steps(lines.event[b], lines.competing[b], edges, steps, hazards)
        for i in range(0, m, WIDTH):
            survival = zeros(scores) + 1.0
            for k in range(jumping):
                free, h1 = _chances(hazards[0, k], hazards[1, k], drawn, i)
                _record(survival * h1, load(drawn, (2, i)), steps[k], i, sums, each)
                survival *= free
            if (i + WIDTH) % BLOCK == 0:
                _collect(sums, out[b])
        _collect(sums, out[b])
    return out


@inline
def _middle(lines: Baselines, b: int, start: int, stop: int) -> float:
    """The censoring hazard at the hazard-weighted middle of the slots after `start`, up to `stop`."""
    span = lines.event[b, stop] - lines.event[b, start] + lines.competing[b, stop] - lines.competing[b, start]
    low = lines.censoring[b, start + 1]
    high = lines.censoring[b, stop]
    return min(max((lines.moment[b, stop] - lines.moment[b, start]) / span, low), high) if span > 0 else low


@helper
def _part(lines: Baselines, b: int, start: int, stop: int, r1: float, r2: float) -> tuple[float, float]:
    """h and h₁ of one subject over part of a step."""
    a1 = r1 * (lines.event[b, stop] - lines.event[b, start])
    a = a1 + r2 * (lines.competing[b, stop] - lines.competing[b, start])
    if a == 0:
        return 0.0, 0.0
    h = 1 - np.exp(-a)
    return h, h * a1 / a


@kernel
def corrections(
    scores: Floats,
    weights: Floats,
    last: Ints,
    event: Bools,
    failure: Bools,
    lines: Baselines,
    edges: Ints,
    each: Floats,
) -> Floats:
    """Σ weights × dC in each step, over subjects of the arm in order of time. It is laid out as `predicted`.

    `scores` has a third row, for censoring. `last` is each subject's last failure slot at risk.
    """
    out = np.zeros((len(weights), len(edges) - 1))
    sums = np.zeros((len(edges), WIDTH), scores.dtype)
    steps = np.empty(len(edges), dtype=np.int64)
    hazards = np.empty((3, len(edges)))
    # The rows are three scores, the weight, the last step, and its dC and dB.
    drawn = np.ones((7, len(last) + WIDTH), scores.dtype)
    for b in range(len(weights)):
        m = index(0)
        k = index(-1)
        for i in range(len(last)):
            while k < len(edges) - 1 and edges[k + 1] < last[i]:
                k += 1
            if not weights[b, i] > 0:
                continue
            r1 = np.float64(scores[0, b, i])
            r2 = np.float64(scores[1, b, i])
            rc = np.float64(scores[2, b, i])
            to_c = to_b = 0.0
            if 0 <= k < len(edges) - 1:
                h, h1 = _part(lines, b, edges[k], last[i], r1, r2)
                rest, rest1 = _part(lines, b, last[i], edges[k + 1], r1, r2)
                during = np.exp(rc * _middle(lines, b, edges[k], last[i])) if h > 0 else 0.0
                at_end = np.exp(rc * lines.censoring[b, last[i]]) if failure[i] else 0.0
                to_c = event[i] * at_end - h1 * during - (at_end - h * during) * rest1
                to_b = (at_end - h * during) * (1 - rest)
            drawn[0, m], drawn[1, m], drawn[2, m], drawn[3, m] = r1, r2, rc, weights[b, i]
            drawn[4, m], drawn[5, m], drawn[6, m] = k, to_c, to_b
            m += 1
        store(drawn, (3, m), 0.0)
        store(drawn, (4, m), -1.0)
        jumping = _jumping_steps(lines.event[b], lines.competing[b], edges, steps, hazards)
        for k in range(jumping):
            hazards[2, k] = _middle(lines, b, edges[steps[k]], edges[steps[k] + 1])
        for i in range(0, m, WIDTH):
            carried = zeros(scores)
            latest = drawn[4, min(i + WIDTH, m) - 1]
            for k in range(jumping):
                free, h1 = _chances(hazards[0, k], hazards[1, k], drawn, i)
                rise = 0.0 - carried * h1
                carried = carried * free
                if steps[k] <= latest:
                    ahead = load(drawn, (4, i)) - steps[k]
                    at_risk = positive(ahead)
                    ending = positive(ahead + 1.0) - at_risk
                    inverse = at_risk * exp(hazards[2, k] * load(drawn, (2, i)))
                    rise += ending * load(drawn, (5, i)) - inverse * h1
                    carried += ending * load(drawn, (6, i)) - inverse * (1.0 - free)
                _record(rise, load(drawn, (3, i)), steps[k], i, sums, each)
            if (i + WIDTH) % BLOCK == 0:
                _collect(sums, out[b])
        _collect(sums, out[b])
    return out
