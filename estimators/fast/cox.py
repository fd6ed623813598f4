"""The Cox model and its baseline hazard, with Efron's ties or Breslow's."""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.data.counting_process import Process
from estimators.fast.compilation import helper, index, kernel
from estimators.fast.lanes import WIDTH, exp, load, store
from estimators.fast.likelihoods import risk_set_sums
from estimators.fast.newton import maximise
from estimators.fast.workspace import Workspace, dot, gather, predictor
from estimators.models.maximum_likelihood import Coefficients


class CensoringHazard(NamedTuple):
    """A censoring model: survival is exp(−scores × cumulative), over the (B, g) slots of its process."""

    scores: Floats
    cumulative: Floats
    increments: Floats


class CoxFit(NamedTuple):
    """The fit, its (B, J, p) values for each arm, and the (B, g) jumps of the baseline hazards."""

    fit: Coefficients
    values: Floats
    increments: Floats


@kernel
def fit_cox(
    columns: Floats,
    process: Process,
    bounds: Ints,
    counts: Floats,
    efron: bool,
    work: Workspace,
    fit: Coefficients,
    increments: Floats,
) -> None:
    """Fit each resample and group. A group is one arm, or all arms as strata.

    `fit` holds the starting values, and receives the result. `increments` (B, g), which starts at 0,
    receives the jumps of the baseline hazard.
    """
    order = process.order
    last = process.last
    jump = process.jump
    coefficients, states, converged = fit
    p = len(columns)
    slots = np.empty(len(work.rows), dtype=np.int64)
    for b in range(len(counts)):
        for group in range(coefficients.shape[1]):
            for stratum in range(len(work.strata) - 1):
                members = order[bounds[group + stratum] : bounds[group + stratum + 1]]
                _add_stratum(work, stratum, members, last, jump, counts[b], efron, slots)
            m = work.strata[-1, 0]
            jumps = work.strata[-1, 1]
            if jumps == 0:
                continue
            if efron:
                _find_ties(work, m, slots)
            gather(work, columns, counts[b], m)
            for j in range(p):
                work.observed[j] = dot(work.x, j, work.response[0], m)
            gamma = coefficients[b, group]
            converged[b, group] = maximise(work, m, jumps, gamma, states[b, group])
            if not converged[b, group]:  # it may have overflowed, and yet not matter before the horizon
                for j in range(p):
                    gamma[j] = 0.0
            risk_set_sums(work, m, jumps, p, gamma, index(1))
            for k in range(jumps):
                increments[b, slots[k]] += work.jumps[k] / work.sums[0, k]


@helper
def _add_stratum(
    work: Workspace,
    stratum: int,
    order: Ints,
    last: Ints,
    jump: Bools,
    counts: Floats,
    efron: bool,
    slots: Ints,
) -> None:
    """List the subjects who are at risk at some jump, latest first, and the jumps.

    Written without branches on the data, which the processor could not predict.
    """
    start = work.strata[stratum, 0]
    jumps = work.strata[stratum, 1]
    drawn = start
    for position in range(len(order) - 1, -1, -1):
        work.rows[np.uint64(drawn)] = order[np.uint64(position)]
        drawn += counts[np.uint64(order[np.uint64(position)])] > 0
    work.rows[drawn] = work.rows[0]
    pending = 0.0
    for i in range(start, drawn):
        row = np.uint64(work.rows[np.uint64(i)])
        weight = counts[row] * jump[row]
        work.response[0, np.uint64(i)], work.slot[np.uint64(i)] = weight, jumps
        if efron:  # each subject has a jump of their own
            work.jumps[np.uint64(jumps)], slots[np.uint64(jumps)] = weight, last[row]
            jumps += weight > 0
            continue
        pending += weight
        work.jumps[np.uint64(jumps)], slots[np.uint64(jumps)] = pending, last[row]
        ends_slot = (i == drawn - 1) | (last[np.uint64(work.rows[np.uint64(i + 1)])] != last[row])
        jumps += (pending > 0) & ends_slot
        pending *= not ends_slot
    m = drawn
    while m > start and work.slot[m - 1] == jumps:  # they left before the first jump
        m -= 1
    store(work.jumps, jumps, 0.0)
    store(work.response, (0, m), 0.0)
    work.strata[stratum + 1, 0], work.strata[stratum + 1, 1] = m, jumps


@helper
def _find_ties(work: Workspace, m: int, slots: Ints) -> None:
    """List the runs of subjects who jump at one time, and give each of their jumps the mean weight."""
    first = found = index(0)
    while first < m:
        jump = work.slot[first]
        size = 1
        weight = work.response[0, first]
        while weight > 0 and first + size < m and work.response[0, first + size] > 0:
            if slots[jump + size] != slots[jump]:
                break
            weight += work.response[0, first + size]
            size += 1
        if size > 1:
            work.ties[found, 0], work.ties[found, 1], work.ties[found, 2] = jump, first, size
            found += 1
            for rank in range(size):
                work.jumps[jump + rank] = weight / size
        first += size
    work.ties[found, 2] = 0


@kernel
def own_risk_scores(padded: Floats, bounds: Ints, coefficients: Floats, out: Floats) -> None:
    """exp(η) under the model of the subject's own arm. `padded` has WIDTH spare columns."""
    scores = np.empty(padded.shape[1])
    for b in range(len(out)):
        for arm in range(len(bounds) - 1):
            gamma = coefficients[b, arm]
            for i in range(bounds[arm], bounds[arm + 1], WIDTH):
                store(scores, i, exp(predictor(padded, i, gamma, 0, len(padded))))
        for i in range(out.shape[1]):
            out[b, i] = scores[i]


@kernel
def accumulate(increments: Floats, bounds: Ints, out: Floats) -> None:
    """Cumulative sums that start again in each arm."""
    for b in range(len(increments)):
        for arm in range(len(bounds) - 1):
            cumulative = 0.0
            for slot in range(bounds[arm], bounds[arm + 1]):
                cumulative += increments[b, slot]
                out[b, slot] = cumulative


@kernel
def inverse_survival(
    scores: Floats, cumulative: Floats, slot: Ints, wanted: Bools, counts: Floats, out: Floats
) -> None:
    """exp(score × cumulative hazard at the subject's slot), or 0 for those not wanted or not drawn."""
    n = len(slot)
    values = np.zeros(n + WIDTH)
    for b in range(len(out)):
        for i in range(n):
            values[i] = scores[b, i] * cumulative[b, np.uint64(slot[i])]
        for i in range(0, n, WIDTH):
            store(values, i, exp(load(values, i)))
        for i in range(n):
            out[b, i] = values[i] * (wanted[i] & (counts[b, i] > 0))
