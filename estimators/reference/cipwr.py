"""The influence function of CIPWR, term by term as in docs/methods.md."""

import numpy as np
from scipy.linalg import block_diag, pinvh

from estimators.core.arrays import Floats
from estimators.core.method import Method
from estimators.core.problems import DROPPED
from estimators.reference.models import ReferenceModels


def influence(models: ReferenceModels, method: Method, horizon: float, variance: str) -> Floats:
    """ψ, of shape (n, J). Sums stand in for the averages Ē, whose factors of n cancel."""
    specification = method.logistic_model, horizon
    fitted, y = models.logistic_risks(*specification), models.outcome(horizon)
    weights = models.propensity_weights(method.propensity)
    weights = weights * models.censoring_weights(method.censoring_model, horizon)[:, None]
    s, h = _propensity_score_and_information(models, method, variance)
    psi = np.empty_like(fitted)
    for arm, fit in enumerate(models.logistic_model(*specification)):
        x, m, v = models.design(method.outcome)[:, fit.states != DROPPED], fitted[:, arm], weights[:, arm]
        a, b = x.T @ (m * (1 - m)), x.T @ (x * (v * m * (1 - m))[:, None])
        e = x @ _inverse(b) @ a * v * (y - m)
        psi[:, arm] = m - m.mean() + e - s @ (_inverse(h) @ (e @ s))
        psi[models.in_arm[:, arm], arm] += _censoring_term(models, method, horizon, arm, e, variance)
    return psi


def _inverse(information: Floats) -> Floats:
    return pinvh(information, rtol=1e-14)


def _propensity_score_and_information(
    models: ReferenceModels, method: Method, variance: str
) -> tuple[Floats, Floats]:
    """With the last arm as the reference, which matters to the paper's block-diagonal shortcut."""
    x = models.design(method.propensity)[:, models.propensity_model(method.propensity).states != DROPPED]
    pi = models.propensity(method.propensity)[:, :-1].T
    score = np.hstack([x * (own - p)[:, None] for own, p in zip(models.in_arm.T, pi, strict=False)])
    arms = range(len(pi))
    blocks = [[x.T @ (x * (pi[j] * ((j == k) - pi[k]))[:, None]) for k in arms] for j in arms]
    return score, block_diag(*(blocks[j][j] for j in arms)) if variance == "paper" else np.block(blocks)


def _censoring_term(
    models: ReferenceModels, method: Method, horizon: float, arm: int, e: Floats, variance: str
) -> Floats:
    own, terms = models.in_arm[:, arm], method.censoring_model.terms
    hazard = models.censoring_hazard(method.censoring_model, horizon)[arm]
    u, increments, r, e = hazard.times, hazard.increments, hazard.scores[own], e[own]
    if not (u < horizon).any():
        return np.zeros(len(e))
    leaves, jump = (values[own, None] for values in models.follow_up(method.censoring_model.process))
    at_risk = (leaves >= u) * r[:, None]
    martingale = ((leaves == u) & jump) - at_risk * increments
    weighted = np.minimum(models.time[own, None], horizon) > u
    s0 = at_risk.sum(axis=0)
    q = (e @ r) * (u < horizon) if variance == "paper" else (e * r) @ weighted
    if hazard.fit is None:  # Kaplan–Meier
        return martingale @ (q / s0 / np.where(u < horizon, 1 - increments, 1.0))
    w = models.design(terms)[own][:, hazard.fit.states != DROPPED][:, 1:]
    if not w.size:
        return martingale @ (q / s0)
    mean = at_risk.T @ w / s0[:, None]
    score_residuals = w * martingale.sum(axis=1, keepdims=True) - martingale @ mean
    omega = w.T @ (w * (at_risk @ increments)[:, None]) - mean.T @ (mean * (s0 * increments)[:, None])
    p = (e * r) @ (w * (weighted @ increments)[:, None] - (weighted * increments) @ mean)
    return score_residuals @ _inverse(omega) @ p + martingale @ (q / s0)
