"""The influence function of CIPWR, term by term as in docs/methods.md."""

import numpy as np
from scipy.linalg import pinvh

from estimators.arrays import Floats
from estimators.models.maximum_likelihood import DROPPED
from estimators.reference.models import ReferenceModels
from estimators.specifications.method import MOST_LEVERAGE, Method
from estimators.specifications.populations import multinomial_information, tilt_slopes


def influence(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    """ψ, of shape (n, J). Sums stand in for the averages Ē, whose factors of n cancel."""
    fitted = models.logistic_risks(method.logistic_spec, horizon)
    averaging = models.averaging(method.averaged_over)
    share = averaging[:, None] / averaging.mean()
    spread = share * (fitted - np.average(fitted, axis=0, weights=averaging))
    e, leverage = _outcome_term(models, method, horizon, fitted, share)
    discount = np.minimum(leverage, MOST_LEVERAGE)[:, None] if method.variance == "hc3" else 0.0
    psi = spread + e / (1 - discount) + _propensity_term(models, method, e, spread)
    return psi + _censoring_term(models, method, horizon, e)


def _outcome_term(
    models: ReferenceModels, method: Method, horizon: float, fitted: Floats, share: Floats
) -> tuple[Floats, Floats]:
    """e = AᵀB⁻¹X v (Y − m), of shape (n, J), and each subject's leverage in the logistic fit."""
    model = method.logistic_spec
    arms = len(models.cohort.arms)
    design = models.cohort.logistic_design(model).columns.T
    states = models.logistic_model(model, horizon).states[0]
    y = models.outcome(horizon)
    m = fitted[models.in_arm]
    slopes = share * fitted * (1 - fitted)
    weights = models.propensity_weights(method.treatment).sum(axis=1)
    weights = weights * models.censoring_weights(method.censoring_spec, horizon)
    e = np.empty_like(fitted)
    leverage = np.zeros(len(m))
    for arm, members in enumerate(models.in_arm.T):
        under_arm = models.cohort.design(model.terms).under(arm).T
        if model.pooled:
            indicators = np.tile(np.arange(1, arms) == arm, (len(y), 1))
            under_arm = np.hstack([under_arm[:, :1], indicators, under_arm[:, 1:]])
        group = 0 if model.pooled else arm
        kept = states[group] != DROPPED
        v = weights * models.groups(model.pooled)[group]
        x = design[:, kept]
        a = under_arm[:, kept].T @ slopes[:, arm]
        curvature = v * m * (1 - m)
        solved = x @ _inverse(x.T @ (x * curvature[:, None]))
        e[:, arm] = solved @ a * v * (y - m)
        leverage[members] = (curvature * (solved * x).sum(axis=1))[members]
    return e, leverage


def _inverse(information: Floats) -> Floats:
    return pinvh(information, rtol=1e-14) if information.size else information


def _propensity_term(models: ReferenceModels, method: Method, e: Floats, spread: Floats) -> Floats:
    """With the last arm as the reference, which matters to the paper's block-diagonal shortcut."""
    treatment = method.treatment
    focal = models.cohort.arm_named(treatment.focal)
    kept = models.propensity_model(treatment.terms).states[0, 0] != DROPPED
    x = models.design(treatment.terms)[:, kept]
    pi = models.propensity(treatment.terms)
    score = _in_coefficients(x, models.in_arm - pi)
    tilt_score = _in_coefficients(x, tilt_slopes(pi, treatment.population, focal))
    information = multinomial_information(x.T, pi.T[:-1], models.k)
    if method.variance == "paper":
        one_block = np.ones((x.shape[1], x.shape[1]))
        information *= np.kron(np.eye(pi.shape[1] - 1), one_block)
    uncapped = e * ~models.lowered(treatment)[:, None]
    gradient = (tilt_score - score).T @ uncapped
    if treatment.population == "ATO":
        gradient += tilt_score.T @ spread
    return models.k[:, None] * score @ _inverse(information) @ gradient


def _in_coefficients(x: Floats, slopes: Floats) -> Floats:
    """From (n, J) derivatives in the arms' linear predictors to those in the coefficients."""
    return np.hstack([x * slope[:, None] for slope in slopes.T[:-1]])


def _censoring_term(models: ReferenceModels, method: Method, horizon: float, e: Floats) -> Floats:
    """The arrays are subjects by steps, with a step for each censoring. Efron's rule shapes `at_risk`."""
    censoring = method.censoring_spec
    cox = censoring.cox
    hazards = models.censoring_hazard(censoring, horizon)
    leaves, jump = models.fitted_follow_up(cox) if cox else models.follow_up(censoring.process)
    efron = cox is not None and cox.ties == "efron"
    term = np.zeros_like(e)
    for group, members in enumerate(models.groups(cox is not None and cox.pooled)):
        if not (members & jump & (leaves < horizon)).any():
            continue
        covariates = np.empty((len(e), 0))
        if cox is not None:
            fit, _ = models.cox_model(cox)
            covariates = models.design(cox.terms)[:, fit.states[0, group] != DROPPED][:, 1:]
        width = covariates.shape[1]
        score_residuals = np.zeros_like(covariates)
        omega = np.zeros((width, width))
        p = np.zeros((width, e.shape[1]))
        for arm in np.unique(models.arm[members]):
            rows = models.in_arm[:, arm]
            w = covariates[rows]
            k = models.k[rows, None]
            r = hazards[arm].scores[rows, None]
            u = np.sort(leaves[rows & jump])

            tied = (leaves[rows, None] == u) & jump[rows, None]
            size = tied.sum(axis=0)
            fraction = (np.arange(len(u)) - u.searchsorted(u)) / size if efron else 0
            at_risk = k * r * ((leaves[rows, None] >= u) - tied * fraction)
            step = (k * tied).sum(axis=0) / size
            s0 = at_risk.sum(axis=0)
            hazard = step / s0
            mean = at_risk.T @ w / s0[:, None]
            martingale = k * tied / size - at_risk * hazard

            # The baseline hazard's part.
            in_weight = np.minimum(models.time[rows, None], horizon) > u
            er = e[rows] * r
            q = np.outer(u < horizon, er.sum(axis=0)) if method.variance == "paper" else in_weight.T @ er
            remaining = 1.0 if cox else np.where(u < horizon, 1 - size * hazard, 1.0)  # Kaplan–Meier's factor
            term[rows] += martingale @ (q / (s0 * remaining)[:, None])

            # The coefficients' part.
            score_residuals[rows] = w * martingale.sum(axis=1, keepdims=True) - martingale @ mean
            omega += w.T @ (w * (at_risk @ hazard)[:, None]) - (mean.T * step) @ mean
            p += (w * (in_weight @ hazard)[:, None] - (in_weight * hazard) @ mean).T @ er
        term += score_residuals @ _inverse(omega) @ p
    return term
