"""The influence function of CIPWR, term by term as in docs/methods.md."""

import numpy as np
from scipy.linalg import pinvh

from estimators.core.arrays import Floats
from estimators.core.method import MOST_LEVERAGE, Method
from estimators.core.populations import multinomial_information, tilt_slopes
from estimators.core.problems import DROPPED
from estimators.reference.models import ReferenceModels


def influence(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    """ψ, of shape (n, J). Sums stand in for the averages Ē, whose factors of n cancel."""
    model, arms = method.logistic_spec, len(models.cohort.arms)
    fitted, y = models.logistic_risks(model, horizon), models.outcome(horizon)
    m, states = fitted[models.in_arm], models.logistic_model(model, horizon).states[0]
    weights = models.propensity_weights(method.treatment).sum(axis=1)
    weights = weights * models.censoring_weights(method.censoring_spec, horizon)
    e, leverage, averaging = np.empty_like(fitted), np.zeros(len(m)), models.averaging(method.averaged_over)
    share = averaging[:, None] / averaging.mean()
    for arm in range(arms):
        x = under_arm = models.cohort.logistic_design(model).columns.T
        if model.pooled:
            under_arm = x.copy()
            under_arm[:, 1:arms] = np.arange(1, arms) == arm
        group = 0 if model.pooled else arm
        kept, v = states[group] != DROPPED, weights * models.groups(model.pooled)[group]
        x, a = x[:, kept], under_arm[:, kept].T @ (share * fitted * (1 - fitted))[:, arm]
        solved, own = x @ _inverse(x.T @ (x * (v * m * (1 - m))[:, None])), models.in_arm[:, arm]
        e[:, arm], leverage[own] = solved @ a * v * (y - m), (v * m * (1 - m) * (solved * x).sum(axis=1))[own]
    spread = share * (fitted - np.average(fitted, axis=0, weights=averaging))
    capped = np.minimum(leverage, MOST_LEVERAGE)[:, None] * (method.variance == "hc3")
    psi = spread + e / (1 - capped) + _propensity_term(models, method, e, spread)
    return psi + _censoring_term(models, method, horizon, e)


def _inverse(information: Floats) -> Floats:
    return pinvh(information, rtol=1e-14) if information.size else information


def _propensity_term(models: ReferenceModels, method: Method, e: Floats, spread: Floats) -> Floats:
    """With the last arm as the reference, which matters to the paper's block-diagonal shortcut."""
    treatment, focal = method.treatment, models.cohort.arm_named(method.treatment.focal)
    x = models.design(treatment.terms)[:, models.propensity_model(treatment.terms).states[0, 0] != DROPPED]
    pi = models.propensity(treatment.terms)
    s, t = (
        np.hstack([x * own[:, None] for own in slopes.T[:-1]])
        for slopes in (models.in_arm - pi, tilt_slopes(pi, treatment.population, focal))
    )
    information = multinomial_information(x.T, pi.T[:-1], models.k)
    if method.variance == "paper":
        information *= np.kron(np.eye(pi.shape[1] - 1), np.ones((x.shape[1],) * 2))
    gradient = (t - s).T @ (e * ~models.lowered(treatment)[:, None]) + t.T @ spread * (
        treatment.population == "ATO"
    )
    return models.k[:, None] * s @ _inverse(information) @ gradient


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
            size, k = tied.sum(axis=0), models.k[own, None]
            fraction = (np.arange(len(u)) - u.searchsorted(u)) / size if cox and cox.ties == "efron" else 0
            at_risk, step = (
                k * r * ((leaves[own, None] >= u) - tied * fraction),
                (k * tied).sum(axis=0) / size,
            )
            s0 = at_risk.sum(axis=0)
            hazard, mean = step / s0, at_risk.T @ w[own] / s0[:, None]
            martingale = k * tied / size - at_risk * hazard
            weighted, er = np.minimum(models.time[own, None], horizon) > u, e[own] * r
            q = np.outer(u < horizon, er.sum(axis=0)) if method.variance == "paper" else weighted.T @ er
            remaining = 1.0 if cox else np.where(u < horizon, 1 - size * hazard, 1.0)  # Kaplan–Meier's factor
            term[own] += martingale @ (q / (s0 * remaining)[:, None])
            score_residuals[own] = w[own] * martingale.sum(axis=1, keepdims=True) - martingale @ mean
            omega += w[own].T @ (w[own] * (at_risk @ hazard)[:, None]) - (mean.T * step) @ mean
            p += (w[own] * (weighted @ hazard)[:, None] - (weighted * hazard) @ mean).T @ er
        term += score_residuals @ _inverse(omega) @ p
    return term
