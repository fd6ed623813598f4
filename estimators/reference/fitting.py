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

from estimators.arrays import Bools, Floats, Ints
from estimators.models import maximum_likelihood
from estimators.specifications.populations import multinomial_information


class Fit(NamedTuple):
    """One fit: (K, p) coefficients, and the p columns' states."""

    values: Floats
    states: Ints
    converged: bool


class WeightedLogit:
    """statsmodels' Logit with case weights. Its GLM takes weights, but gives NaN once a fit rounds to 1."""

    def __init__(self, y: Bools, x: Floats, weights: Floats) -> None:
        self.model = Logit(1.0 * y, x, check_rank=False)
        self.x = x
        self.weights = weights

    def loglike(self, beta: Floats) -> float:
        return self.weights @ self.model.loglikeobs(beta)

    def score(self, beta: Floats) -> Floats:
        return self.weights @ self.model.score_obs(beta)

    def hessian(self, beta: Floats) -> Floats:
        fitted = self.model.predict(beta)
        return -(self.x.T * (self.weights * fitted * (1 - fitted))) @ self.x


class WeightedMultinomial:
    """The same for statsmodels' MNLogit."""

    def __init__(self, y: Ints, x: Floats, weights: Floats) -> None:
        self.model = MNLogit(y, x, check_rank=False)
        self.x = x
        self.weights = weights

    def loglike(self, alpha: Floats) -> float:
        return self.weights @ self.model.loglikeobs(alpha).sum(axis=1)

    def score(self, alpha: Floats) -> Floats:
        return self.weights @ self.model.score_obs(alpha)

    def hessian(self, alpha: Floats) -> Floats:
        pi = self.model.predict(alpha.reshape(-1, self.x.shape[1]).T).T[1:]
        return -multinomial_information(self.x.T, pi, self.weights)


class _Stratum:
    """One stratum's risk sets, with a step for each subject who jumps. Everyone is at risk at the first.

    Attributes
    ----------
    last : for each subject, the last of the distinct jump times at which they are at risk
    slot : for each step, its place among those times
    fraction : for each step, the share of its tied subjects that Efron's rule takes out
    size : for each step, the mean weight of its tied subjects
    """

    def __init__(self, x: Floats, time: Floats, jump: Bools, weights: Floats, efron: bool) -> None:
        self.x = x
        self.jump = jump
        self.weights = weights
        times, tied = np.unique(time[jump], return_counts=True)
        self.last = times.searchsorted(time, "right") - 1
        self.slot = np.repeat(np.arange(len(times)), tied)
        rank = np.arange(len(self.slot)) - self.slot.searchsorted(self.slot)
        self.fraction = rank / tied[self.slot] if efron else np.zeros(len(rank))
        self.size = (np.bincount(self.last, weights * jump) / tied)[self.slot]

    def at_risk(self, values: Floats) -> Floats:
        """For each step, the sum of the values over its risk set."""
        from_here_on = np.bincount(self.last, values)[::-1].cumsum()[::-1]
        of_the_tied = np.bincount(self.last, values * self.jump)
        return from_here_on[self.slot] - self.fraction * of_the_tied[self.slot]

    def denominators(self, beta: Floats) -> tuple[float, Floats, Floats]:
        """Σ size × log s₀ over the steps, and its first two derivatives."""
        r = self.weights * np.exp(self.x @ beta)
        s0 = self.at_risk(r)
        means = np.array([self.at_risk(r * column) / s0 for column in self.x.T])
        hazard = self.size / s0
        cumulative = np.bincount(self.slot, hazard).cumsum()[self.last]
        missed = np.bincount(self.slot, hazard * self.fraction)[self.last]
        exposure = r * (cumulative - self.jump * missed)
        curvature = (self.x.T * exposure) @ self.x - (means * self.size) @ means.T
        return float(self.size @ np.log(s0)), means @ self.size, curvature


class WeightedCox:
    """The partial likelihood with case weights. PHReg has none, and would tie a row to its own copies."""

    def __init__(
        self, x: Floats, time: Floats, jump: Bools, strata: Ints, weights: Floats, efron: bool
    ) -> None:
        self.observed = (weights * jump) @ x
        self.strata = []
        for stratum in np.unique(strata[jump]):
            rows = strata == stratum
            self.strata.append(_Stratum(x[rows], time[rows], jump[rows], weights[rows], efron))

    def _terms(self, beta: Floats) -> tuple[float, Floats, Floats]:
        loglike = float(self.observed @ beta)
        score = self.observed.copy()
        hessian = np.zeros((len(beta), len(beta)))
        for stratum in self.strata:
            log_sum, slope, curvature = stratum.denominators(beta)
            loglike -= log_sum
            score -= slope
            hessian -= curvature
        return loglike, score, hessian

    def loglike(self, beta: Floats) -> float:
        return self._terms(beta)[0]

    def score(self, beta: Floats) -> Floats:
        return self._terms(beta)[1]

    def hessian(self, beta: Floats) -> Floats:
        return self._terms(beta)[2]


def multinomial(x: Floats, arm: Ints, weights: Floats) -> Fit:
    """The multinomial logit, whose reference is the first arm."""
    return _fit(x, _independent(x), int(arm.max()), lambda kept: WeightedMultinomial(arm, kept, weights))


def logistic(x: Floats, y: Bools, weights: Floats) -> Fit:
    used = weights > 0
    x = x[used]
    return _fit(x, _independent(x), 1, lambda kept: WeightedLogit(y[used], kept, weights[used]))


def cox(x: Floats, time: Floats, jump: Bools, strata: Ints, weights: Floats, ties: str) -> Fit:
    """The Cox model on distinct subjects. The intercept, which `x` starts with, gets the coefficient 0."""
    if not jump.any():
        return Fit(np.zeros((1, x.shape[1])), np.zeros(x.shape[1], dtype=np.int64), True)
    first_jump = np.array([time[jump & (strata == k)].min(initial=np.inf) for k in range(strata.max() + 1)])
    risk = time >= first_jump[strata]
    x = x[risk]
    time = time[risk]
    jump = jump[risk]
    strata = strata[risk]
    weights = weights[risk]
    whole = (weights == weights.round()).all()
    rows = np.repeat(np.arange(len(x)), weights.astype(np.int64) if whole else 1)
    tied = len(np.unique(np.column_stack([strata, time])[jump], axis=0)) < jump.sum()

    def build(columns: Floats) -> Any:
        if (ties == "efron" and tied) or not whole:
            distinct = columns[np.unique(rows, return_index=True)[1]]
            return WeightedCox(distinct, time, jump, strata, weights, ties == "efron")
        return PHReg(time[rows], columns, status=1.0 * jump[rows], strata=strata[rows], ties="breslow")

    kept = _independent(x[rows])
    kept[0] = False
    fit = _fit(x[rows], kept, 1, build)
    fit.states[0] = maximum_likelihood.ESTIMATED
    return fit


def _independent(x: Floats) -> Bools:
    """Which columns are not explained by those before them."""
    kept = np.zeros(x.shape[1], dtype=bool)
    basis = np.empty((len(x), 0))
    for j, column in enumerate(x.T):
        residual = column - basis @ (basis.T @ column)
        kept[j] = residual @ residual > maximum_likelihood.COLLINEAR * (column @ column) + 1e-24 * len(x)
        if kept[j]:
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])
    return kept


def _fit(x: Floats, kept: Bools, equations: int, build: Callable[[Floats], Any]) -> Fit:
    values = np.zeros((equations, x.shape[1]))
    states = np.where(kept, maximum_likelihood.ESTIMATED, maximum_likelihood.DROPPED)
    if not kept.any():
        return Fit(values, states, True)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # about overflow and separation, which the result reports
        model = build(x[:, kept])
        estimate, step, converged = _newton(model, equations * int(kept.sum()), len(x))
    values[:, kept] = estimate.reshape(equations, -1)
    step = step.reshape(equations, -1)
    if converged and np.abs(x[:, kept] @ step.T).max() > maximum_likelihood.RUNAWAY:
        moving = (np.abs(step) > maximum_likelihood.MOVING).any(axis=0)
        states[np.flatnonzero(kept)[moving]] = maximum_likelihood.UNBOUNDED
    return Fit(values, states, converged)


def _newton(model: Any, size: int, n: int) -> tuple[Floats, Floats, bool]:
    estimate = np.zeros(size)
    step = np.zeros(size)
    likelihood = model.loglike(estimate)
    for _ in range(maximum_likelihood.MAX_ITERATIONS):
        score = model.score(estimate)
        hessian = model.hessian(estimate)
        if not np.isfinite(hessian).all():
            break
        if np.linalg.eigvalsh(hessian).max() > -1e-14 * n:  # run so far that only rounding error is left
            return estimate, estimate, True
        step = np.linalg.lstsq(-hessian, score, rcond=1e-15)[0]
        if score @ step < max(maximum_likelihood.FLAT, maximum_likelihood.FLAT_PER_WEIGHT * n):
            return estimate + step, step, True
        for _ in range(maximum_likelihood.MAX_HALVINGS):
            proposed = model.loglike(estimate + step)
            if np.isfinite(proposed) and proposed >= likelihood - 1e-12 * (abs(likelihood) + n):
                break
            step = step / 2
        else:
            break
        estimate = estimate + step
        likelihood = proposed
    return estimate, step, False
