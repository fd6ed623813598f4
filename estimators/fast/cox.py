"""The Cox model, with Breslow's ties and baseline hazard."""

import numpy as np

from estimators.core.arrays import Bools, Floats, Ints
from estimators.fast.compilation import helper, index, kernel
from estimators.fast.lanes import WIDTH, exp, load, store
from estimators.fast.likelihoods import risk_set_sums
from estimators.fast.newton import maximise
from estimators.fast.workspace import Workspace, dot, gather, predictor


@kernel
def fit_cox(
    columns: Floats,
    order: Ints,
    last: Ints,
    jump: Bools,
    bounds: Ints,
    counts: Floats,
    work: Workspace,
    coefficients: Floats,
    states: Ints,
    converged: Bools,
    increments: Floats,
) -> None:
    """Fit one `Process` in each resample and arm.

    `coefficients` holds the starting values. It, `states` and `converged` receive the `Coefficients`, and
    `increments` (B, g), which starts at 0, the jumps of the baseline hazard.
    """
    p, slots = len(columns), np.empty(len(work.rows), dtype=np.int64)
    for b in range(len(counts)):
        for arm in range(len(bounds) - 1):
            m, jumps = _risk_sets(work, order[bounds[arm] : bounds[arm + 1]], last, jump, counts[b], slots)
            if jumps == 0:
                continue
            gather(work, columns, counts[b], m)
            for j in range(p):
                work.observed[j] = dot(work.x, j, work.response[0], m)
            gamma = coefficients[b, arm]
            converged[b, arm] = maximise(work, m, jumps, gamma, states[b, arm])
            risk_set_sums(work, m, jumps, p, gamma, index(1))
            for k in range(jumps):
                increments[b, slots[k]] = work.jumps[k] / work.sums[0, k]


@helper
def _risk_sets(
    work: Workspace, order: Ints, last: Ints, jump: Bools, counts: Floats, slots: Ints
) -> tuple[int, int]:
    """List the subjects who are at risk at some jump, latest first, and the jumps; return their numbers.

    Written without branches on the data, which the processor could not predict.
    """
    drawn = index(0)
    for position in range(len(order) - 1, -1, -1):
        work.rows[drawn] = order[position]
        drawn += counts[np.uint64(order[position])] > 0
    work.rows[drawn] = work.rows[0]
    m = jumps = index(0)
    pending = 0.0
    for i in range(drawn):
        row = np.uint64(work.rows[i])
        weight = counts[row] * jump[row]
        pending += weight
        work.response[0, i], work.slot[i] = weight, jumps
        work.jumps[jumps], slots[jumps] = pending, last[row]
        closes = (pending > 0) & ((i == drawn - 1) | (last[np.uint64(work.rows[i + 1])] != last[row]))
        jumps += closes
        m += (i + 1 - m) * closes
        pending *= 1 - closes
    store(work.jumps, jumps, 0.0)
    store(work.response, (0, m), 0.0)
    return m, jumps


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
