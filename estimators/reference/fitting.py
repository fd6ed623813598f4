"""Maximum likelihood on statsmodels' models.

statsmodels supplies each likelihood, score and Hessian. Its own Newton iteration takes full steps, which
overshoot with extreme risk scores, so the few lines here add step halving.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from statsmodels.discrete.discrete_model import Logit, MNLogit
from statsmodels.duration.hazard_regression import PHReg

from estimators.core import problems
from estimators.core.arrays import Bools, Floats, Ints


class Fit(NamedTuple):
    """One fit: (K, p) coefficients, the p columns' states, and the statsmodels model on the kept columns."""

    values: Floats
    states: Ints
    converged: bool
    model: Any


class WeightedLogit:
    """statsmodels' Logit with case weights. Its GLM takes weights, but gives NaN once a fit rounds to 1."""

    def __init__(self, y: Bools, x: Floats, weights: Floats) -> None:
        self.model, self.x, self.weights = Logit(1.0 * y, x, check_rank=False), x, weights

    def loglike(self, beta: Floats) -> float:
        return self.weights @ self.model.loglikeobs(beta)

    def score_obs(self, beta: Floats) -> Floats:
        return self.weights[:, None] * self.model.score_obs(beta)

    def score(self, beta: Floats) -> Floats:
        return self.score_obs(beta).sum(axis=0)

    def hessian(self, beta: Floats) -> Floats:
        fitted = self.model.predict(beta)
        return -(self.x.T * (self.weights * fitted * (1 - fitted))) @ self.x


def multinomial(x: Floats, arm: Ints) -> Fit:
    """The multinomial logit, whose reference is the first arm."""
    return _fit(x, _independent(x), int(arm.max()), lambda kept: MNLogit(arm, kept, check_rank=False))


def logistic(x: Floats, y: Bools, weights: Floats) -> Fit:
    x, y, weights = x[weights > 0], y[weights > 0], weights[weights > 0]
    return _fit(x, _independent(x), 1, lambda kept: WeightedLogit(y, kept, weights))


def cox(x: Floats, time: Floats, jump: Bools) -> Fit:
    """The Cox model with Breslow's ties. The intercept, which `x` starts with, gets the coefficient 0."""
    if not jump.any():
        return Fit(np.zeros((1, x.shape[1])), np.zeros(x.shape[1], dtype=np.int64), True, None)
    kept = _independent(x[time >= time[jump].min()])
    kept[0] = False
    fit = _fit(x, kept, 1, lambda columns: PHReg(time, columns, status=1.0 * jump, ties="breslow"))
    fit.states[0] = problems.ESTIMATED
    return fit


def _independent(x: Floats) -> Bools:
    """Which columns are not explained by those before them."""
    kept, basis = np.zeros(x.shape[1], dtype=bool), np.empty((len(x), 0))
    for j, column in enumerate(x.T):
        residual = column - basis @ (basis.T @ column)
        kept[j] = residual @ residual > problems.COLLINEAR * (column @ column) + 1e-24 * len(x)
        if kept[j]:
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])
    return kept


def _fit(x: Floats, kept: Bools, equations: int, build: Callable[[Floats], Any]) -> Fit:
    values, states = np.zeros((equations, x.shape[1])), np.where(kept, problems.ESTIMATED, problems.DROPPED)
    if not kept.any():
        return Fit(values, states, True, None)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # about overflow and separation, which the result reports
        model = build(x[:, kept])
        estimate, step, converged = _newton(model, equations * int(kept.sum()), len(x))
    values[:, kept], step = estimate.reshape(equations, -1), step.reshape(equations, -1)
    if converged and np.abs(x[:, kept] @ step.T).max() > problems.RUNAWAY:
        states[np.flatnonzero(kept)[(np.abs(step) > problems.MOVING).any(axis=0)]] = problems.UNBOUNDED
    return Fit(values, states, converged, model)


def _newton(model: Any, size: int, n: int) -> tuple[Floats, Floats, bool]:
    estimate, step = np.zeros(size), np.zeros(size)
    likelihood = model.loglike(estimate)
    for _ in range(problems.MAX_ITERATIONS):
        score, hessian = model.score(estimate), model.hessian(estimate)
        if not np.isfinite(hessian).all():
            break
        if np.linalg.eigvalsh(hessian).max() > -1e-14 * n:  # run so far that only rounding error is left
            return estimate, estimate, True
        step = np.linalg.lstsq(-hessian, score, rcond=1e-15)[0]
        if score @ step < max(problems.FLAT, problems.FLAT_PER_WEIGHT * n):
            return estimate + step, step, True
        for _ in range(problems.MAX_HALVINGS):
            proposed = model.loglike(estimate + step)
            if np.isfinite(proposed) and proposed >= likelihood - 1e-12 * (abs(likelihood) + n):
                break
            step = step / 2
        else:
            break
        estimate, likelihood = estimate + step, proposed
    return estimate, step, False
