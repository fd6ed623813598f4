"""Newton's method with step halving, for the logit and Cox models."""

from typing import Any

from estimators.arrays import Floats, Ints
from estimators.fast.compilation import by_type, flag, helper, index
from estimators.fast.likelihoods import cox_likelihood, logit_likelihood
from estimators.fast.workspace import Workspace, add_cross_products, cholesky, dot, solve
from estimators.models.maximum_likelihood import (
    COLLINEAR,
    DROPPED,
    ESTIMATED,
    FLAT,
    FLAT_PER_WEIGHT,
    MAX_HALVINGS,
    MAX_ITERATIONS,
    MOVING,
    RUNAWAY,
    UNBOUNDED,
)

# Newton's error is about the square of its last step, so these leave about 1e-9 in the coefficients.
SMALL_DECREMENT, SMALL_STEP = 1e-6, 1e-4
# A rough fit ends once its step cannot move anyone's linear predictor by ROUGH_SHIFT. Under separation
# each step moves someone's by about 1, so a rough fit cannot end there.
ROUGH_DECREMENT = 0.02
ROUGH_SHIFT = 0.06
# It is given up after this many steps, at a smaller pivot per unit of weight, or at a larger predictor.
ROUGH_STEPS = 6
ROUGH_PIVOT = 1e-4
ROUGH_REACH = 50.0
# Pivots of the information per unit of weight: one that calls for a look at the rank, and rounding noise.
SUSPECT_PIVOT, ZERO_PIVOT = 1e-6, 1e-14


def maximise(work: Workspace, m: int, jumps: int, coefficients: Floats, states: Ints) -> bool:
    """Improve `coefficients` in place, mark the columns' `states`, and say whether it converged.

    The model is Cox's if `jumps` is positive, and otherwise the logit. It exists in compiled code only, where
    the workspace's precision picks one of the two functions below.
    """
    raise NotImplementedError


@by_type(maximise)
def _choose(work: Any) -> Any:
    design_type = work.types[Workspace._fields.index("x")]
    return _roughly if design_type.dtype.bitwidth == 32 else _carefully


def _roughly(work: Workspace, m: int, jumps: int, coefficients: Floats, states: Ints) -> bool:
    """A few full steps from the whole sample's fit. At any sign of trouble it leaves the fit to doubles."""
    p = len(states)
    size = len(coefficients)
    step = work.step
    floor = ROUGH_PIVOT * dot(work.x, index(0), work.weight, m)
    for _ in range(ROUGH_STEPS):
        largest = 0.0
        for j in range(size):
            work.skip[j] = j == 0 and jumps > 0
            largest += abs(coefficients[j]) * work.reach[j % p]
        if not largest < ROUGH_REACH:
            return False
        _evaluate(work, m, jumps, p, coefficients, flag(False))
        if not cholesky(work.information, size, work.skip, 0.0, 0.0) > floor:
            return False
        solve(work.information, size, work.score, step)
        decrement = shift = 0.0
        for j in range(size):
            decrement += step[j] * work.score[j]
            shift += abs(step[j]) * work.reach[j % p]
            coefficients[j] += step[j]
        if shift < ROUGH_SHIFT and decrement < ROUGH_DECREMENT:
            return True
    return False


def _carefully(work: Workspace, m: int, jumps: int, coefficients: Floats, states: Ints) -> bool:
    """A start far from the maximum can look like separation, so only a run from 0 may report trouble."""
    warm = False
    for j in range(len(coefficients)):
        warm |= coefficients[j] != 0
    while True:
        converged = sound = _iterate(work, m, jumps, coefficients, states)
        for j in range(len(states)):
            sound &= states[j] != UNBOUNDED
        if sound or not warm:
            return converged
        warm = False
        for j in range(len(coefficients)):
            coefficients[j], states[j % len(states)] = 0.0, ESTIMATED


@helper
def _iterate(work: Workspace, m: int, jumps: int, coefficients: Floats, states: Ints) -> bool:
    p = len(states)
    size = len(coefficients)
    step = work.step
    factor = work.information
    weight = dot(work.x, index(0), work.weight, m)
    for j in range(size):
        work.skip[j] = j == 0 and jumps > 0
    likelihood = _evaluate(work, m, jumps, p, coefficients, flag(True))
    if not cholesky(factor, size, work.skip, 0.0, ZERO_PIVOT * weight) > SUSPECT_PIVOT * weight:
        _drop_collinear(work, m, states)
        for j in range(size):
            coefficients[j] = 0.0
            work.skip[j] = states[j % p] == DROPPED or (j == 0 and jumps > 0)
        likelihood = _evaluate(work, m, jumps, p, coefficients, flag(True))
        cholesky(factor, size, work.skip, 0.0, ZERO_PIVOT * weight)

    for _ in range(MAX_ITERATIONS):
        solve(factor, size, work.score, step)
        decrement = 0.0
        small = True
        for j in range(size):
            decrement += step[j] * work.score[j]
            small &= abs(step[j]) < SMALL_STEP
            coefficients[j] += step[j]
        settled = decrement < SMALL_DECREMENT and small
        if settled or decrement < max(FLAT, FLAT_PER_WEIGHT * weight):
            runaway = not settled and _largest_shift(work, m, p, size) > RUNAWAY
            for j in range(size):
                lost_curvature = factor[j, j] == 0 and not work.skip[j]
                if lost_curvature or (runaway and abs(step[j]) > MOVING):
                    states[j % p] = UNBOUNDED
            return True
        previous = likelihood
        halvings = 0
        likelihood = _evaluate(work, m, jumps, p, coefficients, flag(True))
        while not likelihood >= previous - 1e-12 * (abs(previous) + weight):
            halvings += 1
            if halvings > MAX_HALVINGS:
                return False
            for j in range(size):
                step[j] /= 2
                coefficients[j] -= step[j]
            likelihood = _evaluate(work, m, jumps, p, coefficients, flag(True))
        cholesky(factor, size, work.skip, 0.0, ZERO_PIVOT * weight)
    return False


@helper
def _clear(matrix: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] = 0.0


@helper
def _evaluate(work: Workspace, m: int, jumps: int, p: int, coefficients: Floats, valued: bool) -> float:
    _clear(work.information)
    if jumps > 0:
        return cox_likelihood(work, m, jumps, p, coefficients, valued)
    return logit_likelihood(work, m, p, coefficients, valued)


@helper
def _drop_collinear(work: Workspace, m: int, states: Ints) -> None:
    """Mark each column that those before it explain, among the subjects of this fit."""
    gram = work.information
    p = len(states)
    zero = index(0)
    _clear(gram)
    add_cross_products(work.x, work.weight, m, zero, p, work.product, gram, zero, zero)
    cholesky(gram, p, states, COLLINEAR, 1e-24 * gram[0, 0])
    for j in range(p):
        if gram[j, j] == 0:
            states[j] = DROPPED


@helper
def _largest_shift(work: Workspace, m: int, p: int, size: int) -> float:
    """The most that the step changes any subject's linear predictor."""
    largest = 0.0
    for offset in range(0, size, p):
        for i in range(m):
            shift = 0.0
            for j in range(p):
                shift += work.step[offset + j] * work.x[j, i]
            largest = max(largest, abs(shift))
    return largest
