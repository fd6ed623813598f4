"""The influence function of CIPWR, term by term as in docs/methods.md."""

import numpy as np
from scipy.linalg import block_diag, pinvh

from estimators.core.arrays import Floats
from estimators.core.method import Method
from estimators.core.problems import DROPPED
from estimators.reference.models import ReferenceModels


def influence(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    """ψ, of shape (n, J). Sums stand in for the averages Ē, whose factors of n cancel."""
    model, arms = method.logistic_spec, len(models.cohort.arms)
    fitted, y = models.logistic_risks(model, horizon), models.outcome(horizon)
    m, states = fitted[models.in_arm], models.logistic_model(model, horizon).states[0]
    weights = models.propensity_weights(method.propensity).sum(axis=1)
    weights = weights * models.censoring_weights(method.censoring_spec, horizon)
    e = np.empty_like(fitted)
    for arm in range(arms):
        x = under_arm = models.cohort.logistic_design(model).columns.T
        if model.pooled:
            under_arm = x.copy()
            under_arm[:, 1:arms] = np.arange(1, arms) == arm
        group = 0 if model.pooled else arm
        kept, v = states[group] != DROPPED, weights * models.groups(model.pooled)[group]
        x, a = x[:, kept], under_arm[:, kept].T @ (fitted * (1 - fitted))[:, arm]
        e[:, arm] = x @ _inverse(x.T @ (x * (v * m * (1 - m))[:, None])) @ a * v * (y - m)
    s, h = _propensity_score_and_information(models, method)
    psi = fitted - fitted.mean(axis=0) + e - s @ (_inverse(h) @ (s.T @ e))
    return psi + _censoring_term(models, method, horizon, e)


def _inverse(information: Floats) -> Floats:
    return pinvh(information, rtol=1e-14) if information.size else information


def _propensity_score_and_information(models: ReferenceModels, method: Method) -> tuple[Floats, Floats]:
    """With the last arm as the reference, which matters to the paper's block-diagonal shortcut."""
    x = models.design(method.propensity)[
        :, models.propensity_model(method.propensity).states[0, 0] != DROPPED
    ]
    pi = models.propensity(method.propensity)[:, :-1].T
    score = np.hstack([x * (own - p)[:, None] for own, p in zip(models.in_arm.T, pi, strict=False)])
    arms = range(len(pi))
    blocks = [[x.T @ (x * (pi[j] * ((j == k) - pi[k]))[:, None]) for k in arms] for j in arms]
    return score, block_diag(*(blocks[j][j] for j in arms)) if method.variance == "paper" else np.block(
        blocks
    )


def _censoring_term(models: ReferenceModels, method: Method, horizon: float, e: Floats) -> Floats:
    """The arrays are subjects by steps, with a step for each censoring. Efron's rule shapes `at_risk`."""
    censoring, cox, term = method.censoring_spec, method.censoring_spec.cox, np.zeros_like(e)
    hazards = models.censoring_hazard(censoring, horizon)
    leaves, jump = models.fitted_follow_up(cox) if cox else models.follow_up(censoring.process)
    for group, members in enumerate(models.groups(cox is not None and cox.pooled)):
        if not (members & jump & (leaves < horizon)).any():
            continue
        w = np.empty((len(e), 0))
        if cox is not None:
            w = models.design(cox.terms)[:, models.cox_model(cox)[0].states[0, group] != DROPPED][:, 1:]
        score_residuals, omega, p = (
            np.zeros_like(w),
            np.zeros((w.shape[1],) * 2),
            np.zeros((w.shape[1], e.shape[1])),
        )
        for arm in np.unique(models.arm[members]):
            own = models.in_arm[:, arm]
            u, r = np.sort(leaves[own & jump]), hazards[arm].scores[own, None]
            tied = (leaves[own, None] == u) & jump[own, None]
            size = tied.sum(axis=0)
            fraction = (np.arange(len(u)) - u.searchsorted(u)) / size if cox and cox.ties == "efron" else 0
            at_risk = r * ((leaves[own, None] >= u) - tied * fraction)
            s0 = at_risk.sum(axis=0)
            martingale, mean = tied / size - at_risk / s0, at_risk.T @ w[own] / s0[:, None]
            weighted, er = np.minimum(models.time[own, None], horizon) > u, e[own] * r
            q = np.outer(u < horizon, er.sum(axis=0)) if method.variance == "paper" else weighted.T @ er
            remaining = 1.0 if cox else np.where(u < horizon, 1 - size / s0, 1.0)  # Kaplan–Meier's factor
            term[own] += martingale @ (q / (s0 * remaining)[:, None])
            score_residuals[own] = w[own] * martingale.sum(axis=1, keepdims=True) - martingale @ mean
            omega += w[own].T @ (w[own] * (at_risk @ (1 / s0))[:, None]) - mean.T @ mean
            p += (w[own] * (weighted @ (1 / s0))[:, None] - (weighted / s0) @ mean).T @ er
        term += score_residuals @ _inverse(omega) @ p
    return term
