"""The multinomial propensity model and the logistic outcome model."""

import numpy as np

from estimators.core.arrays import Floats, Ints
from estimators.core.problems import Coefficients
from estimators.fast.compilation import index, kernel
from estimators.fast.lanes import WIDTH, exp, load, splat, store, total, zeros
from estimators.fast.newton import maximise
from estimators.fast.workspace import Workspace, gather, list_drawn, predictor


@kernel
def fit_logit(
    columns: Floats, label: Ints, bounds: Ints, weights: Floats, work: Workspace, fit: Coefficients
) -> None:
    """Fit the classes in `label`, in each resample and in each group that `bounds` marks.

    `fit` holds the starting values, and receives the result.
    """
    coefficients, states, converged = fit
    for b in range(len(weights)):
        for group in range(len(bounds) - 1):
            m = list_drawn(work.rows, weights[b], bounds[group], bounds[group + 1])
            if m == 0:
                continue
            gather(work, columns, weights[b], m)
            for k in range(len(work.response)):
                for i in range(m):
                    work.response[k, i] = work.weight[i] * (label[np.uint64(work.rows[i])] == k)
                store(work.response, (k, m), 0.0)
            converged[b, group] = maximise(work, m, index(0), coefficients[b, group], states[b, group])


@kernel
def inverse_propensity(
    padded: Floats, bounds: Ints, counts: Floats, coefficients: Floats, out: Floats
) -> None:
    """count / π, with the propensity of the subject's own arm. `padded` has WIDTH spare columns."""
    p, arms = len(padded), len(bounds) - 1
    inverse = np.empty(padded.shape[1])
    for b in range(len(counts)):
        alpha = coefficients[b, 0]
        for arm in range(arms):
            for i in range(bounds[arm], bounds[arm + 1], WIDTH):
                own, everyone = splat(1.0), splat(1.0)
                for k in range(arms - 1):
                    odds = exp(predictor(padded, i, alpha, k * p, p))
                    everyone += odds
                    if k == arm:
                        own = odds
                store(inverse, i, everyone / own)
        for i in range(counts.shape[1]):
            out[b, i] = counts[b, i] * inverse[i] if counts[b, i] > 0 else 0.0


@kernel
def tilts(padded: Floats, coefficients: Floats, focal: int, out: Floats) -> None:
    """h: the propensity for the `focal` arm, or if that is −1, one over the sum of all 1/π."""
    p, equations, values = len(padded), coefficients.shape[2] // len(padded), np.empty(padded.shape[1])
    for b in range(len(out)):
        for i in range(0, out.shape[1], WIDTH):
            own, everyone, inverses = splat(1.0), splat(1.0), splat(1.0)
            for k in range(equations):
                odds = exp(predictor(padded, i, coefficients[b, 0], k * p, p))
                everyone += odds
                inverses += 1.0 / odds
                if k == focal:
                    own = odds
            store(values, i, (1.0 / inverses if focal < 0 else own) / everyone)
        for i in range(out.shape[1]):
            out[b, i] = values[i]


@kernel
def predict(padded: Floats, coefficients: Floats, weights: Floats, own: Floats, bounds: Ints) -> Floats:
    """Each arm's logistic predictions, summed over everyone with `weights`, as a (B, J) array.

    `own` (B, n) receives each subject's prediction under their own arm.
    """
    p, n = len(padded), weights.shape[1]
    sums = np.empty((len(weights), len(bounds) - 1))
    weight, fitted = np.zeros(padded.shape[1], padded.dtype), np.empty(padded.shape[1], padded.dtype)
    for b in range(len(weights)):
        for i in range(n):
            weight[i] = weights[b, i]
        for arm in range(len(bounds) - 1):
            beta, partial = coefficients[b, arm], zeros(padded)
            for i in range(0, n, WIDTH):
                risk = 1.0 / (1.0 + exp(0.0 - predictor(padded, i, beta, 0, p)))
                store(fitted, i, risk)
                partial += load(weight, i) * risk
            sums[b, arm] = total(partial)
            target, source = own[b, bounds[arm] : bounds[arm + 1]], fitted[bounds[arm] :]
            for i in range(len(target)):
                target[i] = source[i]
    return sums
