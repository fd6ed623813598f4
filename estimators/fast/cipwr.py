"""The influence function of CIPWR, by cumulative sums. docs/methods.md has the formula and its symbols."""

import numpy as np

from estimators.core.arrays import Floats
from estimators.core.formulas import Terms
from estimators.core.method import Method
from estimators.core.problems import DROPPED, Coefficients
from estimators.core.specification import Censoring, Logistic
from estimators.fast.models import FastModels


def influence(models: FastModels, method: Method, horizon: float, variance: str) -> Floats:
    """ψ, of shape (n, J): n times the derivative of each arm's risk in each subject's case weight."""
    cohort = models.cohort
    fit = models.logistic_model(method.logistic_model, horizon)
    v = models.case_weights(method.propensity, method.censoring_model, horizon)[0]
    y, fitted = cohort.outcome(horizon), logistic_risks(models, 0, method.logistic_model, horizon)
    psi, e = fitted - fitted.mean(axis=0), np.empty(cohort.n)
    for arm in range(len(cohort.arms)):
        rows, m = cohort.rows(arm), fitted[:, arm]
        x, slope = _kept(models, method.outcome, fit, arm), m * (1 - m)
        own = x[:, rows]
        direction = _solve((own * (v * slope)[rows]) @ own.T, x @ slope)
        e[rows] = direction @ own * (v * (y - m))[rows]
        psi[rows, arm] += e[rows] + _censoring_term(
            models, method.censoring_model, horizon, arm, e[rows], variance
        )
    return psi - _propensity_term(models, method.propensity, e, variance)


def propensities(models: FastModels, b: int, terms: Terms) -> Floats:
    """(n, J) probabilities of the arms."""
    columns = models.cohort.design(terms).columns
    eta = models.propensity_model(terms).values[b, 0].reshape(-1, len(columns)) @ columns
    eta = np.vstack([eta, np.zeros(models.cohort.n)])
    odds = np.exp(eta - eta.max(axis=0))
    return (odds / odds.sum(axis=0)).T


def logistic_risks(models: FastModels, b: int, model: Logistic, horizon: float) -> Floats:
    """(n, J) predictions of the weighted outcome model."""
    beta = models.logistic_model(model, horizon).values[b]
    return np.exp(-np.logaddexp(0.0, -(beta @ models.cohort.design(model.terms).columns))).T


def _kept(models: FastModels, terms: Terms, fit: Coefficients, group: int) -> Floats:
    return models.cohort.design(terms).columns[fit.states[0, group] != DROPPED]


def _solve(information: Floats, right: Floats) -> Floats:
    """Least squares, because a coefficient at its limit has no information and no influence."""
    return np.asarray(np.linalg.lstsq(information, right, rcond=1e-14)[0], dtype=float)


def _propensity_term(models: FastModels, terms: Terms, e: Floats, variance: str) -> Floats:
    """Ē[e s]ᵀ H⁻¹ sᵢ for every arm."""
    cohort, arms = models.cohort, len(models.cohort.arms)
    x, pi = _kept(models, terms, models.propensity_model(terms), 0), propensities(models, 0, terms).T[:-1]
    residual = (cohort.arm == np.arange(arms - 1)[:, None]) - pi
    information = np.zeros((arms - 1, len(x), arms - 1, len(x)))
    for k in range(arms - 1):
        for other in [k] if variance == "paper" else range(k + 1):
            block = (x * (pi[k] * ((k == other) - pi[other]))) @ x.T
            information[k, :, other] = information[other, :, k] = block
    own = [cohort.rows(arm) for arm in range(arms)]
    slopes = np.stack([((residual[:, rows] * e[rows]) @ x[:, rows].T).ravel() for rows in own], axis=1)
    directions = _solve(information.reshape(len(slopes), -1), slopes).reshape(arms - 1, len(x), arms)
    return sum((residual[k][:, None] * (x.T @ directions[k]) for k in range(arms - 1)), np.zeros(1))


def _censoring_term(
    models: FastModels, censoring: Censoring, horizon: float, arm: int, e: Floats, variance: str
) -> Floats:
    """pᵀ Ω⁻¹ Uᵢ + Σᵤ q(u) dMᵢ(u)/s₀(u), for the subjects of one arm."""
    process, rows = models.cohort.process(censoring.process), models.cohort.rows(arm)
    slots, first = process.slots(arm), process.bounds[arm]
    early = process.times[slots] < horizon
    if early.sum() == 1:  # only the leading slot: the weights are 1, whatever the model
        return np.zeros(len(e))
    hazard = models.censoring_hazard(censoring)
    r, increments = hazard.scores[0, rows], hazard.increments[0, slots]
    last, jump = process.last[rows] - first, process.jump[rows]
    weighted_at = models.weighting_slots(censoring.process, horizon)[rows] - first

    def from_slot_on(slot: np.ndarray, values: Floats) -> Floats:
        return np.bincount(slot, values, len(increments))[::-1].cumsum()[::-1]

    def integral(values: Floats) -> Floats:
        """Σᵤ values(u) dMᵢ(u)."""
        return jump * values[..., last] - r * (values * increments).cumsum(axis=-1)[..., last]

    s0 = from_slot_on(last, r)
    q = (e @ r) * early if variance == "paper" else from_slot_on(weighted_at, e * r)
    if censoring.cox is None:  # 1/K is a product of 1/(1 − dΛ), and not of exp(dΛ)
        return integral(q / s0 / np.where(early, 1 - increments, 1.0))
    w = _kept(models, censoring.terms, models.cox_model(censoring.cox)[0], arm)[1:, rows]
    if not len(w):
        return integral(q / s0)
    mean = np.stack([from_slot_on(last, r * column) for column in w]) / s0
    baseline = increments.cumsum()
    information = (w * (r * baseline[last])) @ w.T - (mean * (increments * s0)) @ mean.T
    p = (w * baseline[weighted_at] - (mean * increments).cumsum(axis=1)[:, weighted_at]) @ (e * r)
    score_residuals = w * integral(np.ones(len(s0))) - integral(mean)
    return _solve(information, p) @ score_residuals + integral(q / s0)
