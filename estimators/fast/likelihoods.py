"""The two log-likelihoods. Each leaves its score and information in the workspace.

Unless it is `valued`, what it returns is meaningless, which spares the logarithms.
"""

import numpy as np

from estimators.arrays import Floats
from estimators.fast.compilation import helper
from estimators.fast.lanes import WIDTH, clamp, exp, load, log, store, total, zeros
from estimators.fast.workspace import Workspace, add_cross_products, dot, predictor


@helper
def logit_likelihood(work: Workspace, m: int, p: int, coefficients: Floats, valued: bool) -> float:
    """Multinomial logit, whose last class is the reference. With one equation it is the logistic model."""
    x = work.x
    fitted = work.fitted
    scratch = work.scratch
    equations = len(work.fitted)
    likelihood = zeros(work.x)
    for i in range(0, m, WIDTH):
        denominator = zeros(x) + 1.0
        for k in range(equations):
            eta = clamp(predictor(x, i, coefficients, k * p, p))
            odds = exp(eta)
            store(fitted, (k, i), odds)
            denominator += odds
            likelihood += load(work.response, (k, i)) * eta
        store(scratch, i, denominator)
    for i in range(0, m, WIDTH):
        if valued:
            likelihood -= load(work.weight, i) * log(load(scratch, i))
        inverse = 1.0 / load(scratch, i)
        for k in range(equations):
            store(fitted, (k, i), load(fitted, (k, i)) * inverse)
    for k in range(equations):
        for i in range(0, m, WIDTH):
            store(scratch, i, load(work.response, (k, i)) - load(work.weight, i) * load(fitted, (k, i)))
        for j in range(p):
            work.score[k * p + j] = dot(x, j, scratch, m)
        for other in range(k + 1):
            same = 1.0 if other == k else 0.0
            for i in range(0, m, WIDTH):
                store(
                    scratch,
                    i,
                    load(work.weight, i) * load(fitted, (k, i)) * (same - load(fitted, (other, i))),
                )
            add_cross_products(x, scratch, m, 0, p, work.product, work.information, k * p, other * p)
    return total(likelihood)


@helper
def risk_set_sums(work: Workspace, m: int, jumps: int, p: int, coefficients: Floats, columns: int) -> None:
    """Σ weight · exp(η) · x over the risk set of each jump, for the first `columns` design columns.

    The subjects run from the latest to the earliest, so that these are cumulative sums. Under Efron's
    rule, tied subjects each have a jump, and the l-th of m lacks l/m of their part of the sums.
    """
    x = work.x
    risk = work.fitted
    sums = work.sums
    for i in range(0, m, WIDTH):
        store(risk, (0, i), load(work.weight, i) * exp(predictor(x, i, coefficients, 0, p)))
    for j in range(0, columns, 4):  # four sums at once, since each has to wait for its last addition
        for stratum in range(len(work.strata) - 1):
            s0 = s1 = s2 = s3 = total(zeros(x))
            for position in range(work.strata[stratum, 0], work.strata[stratum + 1, 0]):
                row = np.uint64(position)
                r = risk[0, row]
                slot = np.uint64(work.slot[row])
                s0 += r * x[j, row]
                s1 += r * x[j + 1, row]
                s2 += r * x[j + 2, row]
                s3 += r * x[j + 3, row]
                sums[j, slot], sums[j + 1, slot], sums[j + 2, slot], sums[j + 3, slot] = s0, s1, s2, s3
    for tie in range(len(work.ties)):
        jump = work.ties[tie, 0]
        first = work.ties[tie, 1]
        size = work.ties[tie, 2]
        if size == 0:
            break
        for j in range(columns):
            tied = 0.0
            whole = sums[j, jump + size - 1]
            for member in range(first, first + size):
                tied += risk[0, member] * x[j, member]
            for rank in range(size):
                sums[j, jump + rank] = whole - tied * rank / size
    for j in range(columns):
        store(sums, (j, jumps), 1.0)


@helper
def cox_likelihood(work: Workspace, m: int, jumps: int, p: int, coefficients: Floats, valued: bool) -> float:
    """Cox's partial likelihood. The intercept's coefficient stays 0."""
    sums = work.sums
    scratch = work.scratch
    hazard = work.product
    risk_set_sums(work, m, jumps, p, coefficients, p)
    partial = zeros(work.x)
    for k in range(0, jumps, WIDTH):
        at_risk = load(sums, (0, k))
        weight = load(work.jumps, k)
        if valued:
            partial -= weight * log(at_risk)
        inverse = 1.0 / at_risk
        store(sums, (0, k), weight * inverse)
        store(scratch, k, 0.0 - weight)
        for j in range(1, p):
            store(sums, (j, k), load(sums, (j, k)) * inverse)
    add_cross_products(sums, scratch, jumps, 1, p, work.product, work.information, 0, 0)
    for stratum in range(len(work.strata) - 1):
        cumulative = 0.0
        for k in range(work.strata[stratum + 1, 1] - 1, work.strata[stratum, 1] - 1, -1):
            cumulative += sums[0, np.uint64(k)]
            hazard[np.uint64(k)] = cumulative
    for i in range(m):
        scratch[i] = work.fitted[0, i] * hazard[np.uint64(work.slot[i])]
    for tie in range(len(work.ties)):
        jump = work.ties[tie, 0]
        first = work.ties[tie, 1]
        size = work.ties[tie, 2]
        if size == 0:
            break
        tied_hazard = hazard[jump]
        for rank in range(size):
            tied_hazard -= sums[0, jump + rank] * rank / size
        for member in range(first, first + size):
            scratch[member] = work.fitted[0, member] * tied_hazard
    store(scratch, m, 0.0)
    likelihood = total(partial)
    work.score[0] = 0.0
    for j in range(1, p):
        work.score[j] = work.observed[j] - dot(work.x, j, scratch, m)
        likelihood += work.observed[j] * coefficients[j]
    add_cross_products(work.x, scratch, m, 1, p, work.product, work.information, 0, 0)
    return likelihood
