"""The buffers that one fit works in, and the linear algebra on them."""

import math
from typing import NamedTuple

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.data.design_matrices import DesignMatrix
from estimators.fast.compilation import helper, index, inline
from estimators.fast.lanes import WIDTH, Lanes, aligned, load, padded_size, store, total, zeros


class Workspace(NamedTuple):
    """Allocated once per batch. Rows past the last subject have weight 0, up to a multiple of WIDTH.

    The arrays over subjects and jumps are singles in a rough fit, and otherwise doubles.

    Attributes
    ----------
    rows : the subjects of the fit, leaving out those of weight 0
    x, weight : their design columns and case weights
    response : for each equation, the weight of the subjects who have its outcome
    fitted : for each equation, the fitted probability; for Cox, the weighted risk score
    slot, jumps, sums : Cox only: each subject's latest jump, and each jump's weight and risk-set sums
    strata : Cox only: where each stratum's subjects and jumps end, after a row of zeros
    ties : Cox only: the first jump, the first subject and the size of each of Efron's ties; then a size of 0
    observed : the design columns summed with the weights in `response`
    reach : each design column's largest size
    skip : the coefficients that are held where they are
    """

    rows: Ints
    x: Floats
    weight: Floats
    response: Floats
    fitted: Floats
    slot: Ints
    jumps: Floats
    sums: Floats
    strata: Ints
    ties: Ints
    scratch: Floats
    product: Floats
    observed: Floats
    score: Floats
    information: Floats
    step: Floats
    reach: Floats
    skip: Ints


def workspace(bounds: Ints, design: DesignMatrix, equations: int, strata: int, single: bool) -> Workspace:
    """Room for the largest of the groups that `bounds` marks. A logit model has no `strata`."""
    size = padded_size(int(np.diff(bounds).max())) + WIDTH  # the last keeps rows off one cache set
    padded = 4 * math.ceil(len(design.names) / 4)  # the risk-set sums take four columns at once
    parameters = equations * len(design.names)
    cox_size = size if strata else 1
    dtype = np.float32 if single else np.float64
    rows = aligned(padded + 2 * equations + 3, size, dtype)
    cox_rows = aligned(padded + 1, cox_size, dtype)
    return Workspace(
        rows=np.zeros(size, dtype=np.int64),
        x=rows[3 : 3 + padded],
        weight=rows[0],
        response=rows[-2 * equations : -equations],
        fitted=rows[-equations:],
        slot=np.zeros(cox_size, dtype=np.int64),
        jumps=cox_rows[0],
        sums=cox_rows[1:],
        strata=np.zeros((strata + 1, 2), dtype=np.int64),
        ties=np.zeros((cox_size // 2 + 1, 3), dtype=np.int64),
        scratch=rows[1],
        product=rows[2],
        observed=np.zeros(parameters),
        score=np.zeros(parameters),
        information=np.zeros((parameters, parameters)),
        step=np.zeros(parameters),
        reach=design.reach,
        skip=np.zeros(parameters, dtype=np.int64),
    )


@helper
def list_drawn(rows: Ints, weights: Floats, start: int, stop: int) -> int:
    """Put the subjects of positive weight between `start` and `stop` in `rows`; return their number."""
    size = index(0)
    for i in range(start, stop):
        rows[np.uint64(size)] = i
        size += weights[np.uint64(i)] > 0
    return size


@helper
def gather(work: Workspace, columns: Floats, weights: Floats, m: int) -> None:
    """Copy the design and weights of the m subjects in `work.rows`."""
    rows = work.rows
    x = work.x
    for i in range(m):
        work.weight[i] = weights[np.uint64(rows[i])]
    store(work.weight, m, 0.0)
    for i in range(0, m + 1, WIDTH):
        store(x, (0, i), 1.0)
    for j in range(1, len(columns)):
        for i in range(m):
            x[j, i] = columns[j, np.uint64(rows[i])]
        store(x, (j, m), 0.0)


@inline
def predictor(x: Floats, i: int, coefficients: Floats, offset: int, p: int) -> Lanes:
    """The linear predictor of 16 subjects, with the p coefficients from `offset` on."""
    eta = coefficients[offset] * load(x, (0, i))
    for j in range(1, p):
        eta += coefficients[offset + j] * load(x, (j, i))
    return eta


@inline
def dot(x: Floats, j: int, weights: Floats, m: int) -> float:
    """Σ weights × column j."""
    partial = zeros(x)
    for i in range(0, m, WIDTH):
        partial += load(weights, i) * load(x, (j, i))
    return total(partial)


@helper
def add_cross_products(
    x: Floats,
    weights: Floats,
    m: int,
    first: int,
    p: int,
    product: Floats,
    out: Floats,
    row: int,
    column: int,
) -> None:
    """Add Σ weights x xᵀ, over the design columns from `first`, to the block of `out` at (row, column)."""
    for a in range(first, p):
        partial = zeros(x)
        for i in range(0, m, WIDTH):
            values = load(x, (a, i))
            weighted = load(weights, i) * values
            store(product, i, weighted)
            partial += weighted * values
        out[row + a, column + a] += total(partial)
        for b in range(first, a):
            value = dot(x, b, product, m)
            out[row + a, column + b] += value
            out[row + b, column + a] += value


@helper
def cholesky(matrix: Floats, size: int, skip: Ints, relative: float, absolute: float) -> float:
    """Factorise as L D Lᵀ in place, and return the smallest pivot.

    Columns in `skip` are left out, and so is one whose pivot is at most `absolute` plus `relative` times
    its diagonal. Their D is set to 0. The lower triangle receives L, and the upper one D Lᵀ.
    """
    smallest = np.inf
    for j in range(size):
        pivot = matrix[j, j]
        floor = absolute + relative * pivot
        for k in range(j):
            pivot -= matrix[j, k] * matrix[k, j]
        if not skip[j]:
            smallest = min(smallest, pivot)
        usable = not skip[j] and pivot > floor
        matrix[j, j] = pivot if usable else 0.0
        for i in range(j + 1, size):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[k, j]
            matrix[j, i] = value if usable else 0.0
            matrix[i, j] = value / pivot if usable else 0.0
    return smallest


@helper
def solve(factor: Floats, size: int, right: Floats, out: Floats) -> None:
    """Solve with the result of `cholesky`. Columns that it left out get 0."""
    for i in range(size):
        value = right[i]
        for k in range(i):
            value -= factor[i, k] * out[k]
        out[i] = value
    for i in range(size - 1, -1, -1):
        value = out[i]
        for k in range(i + 1, size):
            value -= factor[i, k] * out[k]
        out[i] = value / factor[i, i] if factor[i, i] > 0 else 0.0
