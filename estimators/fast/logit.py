"""The multinomial propensity model and the logistic outcome model."""

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.fast.compilation import index, kernel
from estimators.fast.lanes import WIDTH, exp, load, splat, store, total, zeros
from estimators.fast.newton import maximise
from estimators.fast.workspace import Workspace, gather, list_drawn, predictor
from estimators.models.maximum_likelihood import Coefficients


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
    p = len(padded)
    arms = len(bounds) - 1
    inverse = np.empty(padded.shape[1])
    for b in range(len(counts)):
        alpha = coefficients[b, 0]
        for arm in range(arms):
            for i in range(bounds[arm], bounds[arm + 1], WIDTH):
                arm_odds = splat(1.0)
                total_odds = splat(1.0)
                for k in range(arms - 1):
                    odds = exp(predictor(padded, i, alpha, k * p, p))
                    total_odds += odds
                    if k == arm:
                        arm_odds = odds
                store(inverse, i, total_odds / arm_odds)
        for i in range(counts.shape[1]):
            out[b, i] = counts[b, i] * inverse[i] if counts[b, i] > 0 else 0.0


@kernel
def tilts(padded: Floats, coefficients: Floats, focal: int, out: Floats) -> None:
    """h: the propensity for the `focal` arm, or if that is −1, one over the sum of all 1/π."""
    p = len(padded)
    equations = coefficients.shape[2] // len(padded)
    values = np.empty(padded.shape[1])
    for b in range(len(out)):
        for i in range(0, out.shape[1], WIDTH):
            focal_odds = splat(1.0)
            total_odds = splat(1.0)
            inverse_odds = splat(1.0)
            for k in range(equations):
                odds = exp(predictor(padded, i, coefficients[b, 0], k * p, p))
                total_odds += odds
                inverse_odds += 1.0 / odds
                if k == focal:
                    focal_odds = odds
            store(values, i, (1.0 / inverse_odds if focal < 0 else focal_odds) / total_odds)
        for i in range(out.shape[1]):
            out[b, i] = values[i]


@kernel
def predict(
    padded: Floats, coefficients: Floats, weights: Floats, in_own_arm: Floats, bounds: Ints
) -> Floats:
    """Each arm's logistic predictions, summed over everyone with `weights`, as a (B, J) array.

    `in_own_arm` (B, n) receives each subject's prediction under their own arm.
    """
    p = len(padded)
    n = weights.shape[1]
    sums = np.empty((len(weights), len(bounds) - 1))
    weight = np.zeros(padded.shape[1], padded.dtype)
    fitted = np.empty(padded.shape[1], padded.dtype)
    for b in range(len(weights)):
        for i in range(n):
            weight[i] = weights[b, i]
        for arm in range(len(bounds) - 1):
            beta = coefficients[b, arm]
            partial = zeros(padded)
            for i in range(0, n, WIDTH):
                risk = 1.0 / (1.0 + exp(0.0 - predictor(padded, i, beta, 0, p)))
                store(fitted, i, risk)
                partial += load(weight, i) * risk
            sums[b, arm] = total(partial)
            target = in_own_arm[b, bounds[arm] : bounds[arm + 1]]
            source = fitted[bounds[arm] :]
            for i in range(len(target)):
                target[i] = source[i]
    return sums
