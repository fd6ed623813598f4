"""The influence function of CIPWR, by cumulative sums. docs/methods.md has the formula and its symbols."""

import numpy as np

from estimators.arrays import Floats
from estimators.fast.models import FastModels
from estimators.models.maximum_likelihood import DROPPED, Coefficients
from estimators.models.risk_sets import RiskSets
from estimators.models.working_models import shared
from estimators.specifications.method import MOST_LEVERAGE, Method
from estimators.specifications.models import Censoring, Logistic, Regressors
from estimators.specifications.populations import tilt_slopes


def influence(models: FastModels, method: Method, horizon: float) -> Floats:
    """ψ, of shape (n, J): n kᵢ times the derivative of each arm's risk in the subject's case weight kᵢ."""
    averaging = models.averaging(method.averaged_over)[0]
    share = averaging / averaging.mean()
    fitted = logistic_risks(models, 0, method.logistic_spec, horizon).T
    risks = fitted @ share / models.cohort.n
    spread = share * (fitted - risks[:, None])
    e, leverage = _outcome_term(models, method, horizon, fitted, share)
    discount = np.minimum(leverage, MOST_LEVERAGE) if method.variance == "hc3" else 0.0
    psi = spread + e / (1 - discount)
    psi -= _propensity_term(models, method, e, spread)
    _add_censoring_term(models, method.censoring_spec, horizon, e, method.variance, psi)
    return psi.T


def _outcome_term(
    models: FastModels, method: Method, horizon: float, fitted: Floats, share: Floats
) -> tuple[Floats, Floats]:
    """e = AᵀB⁻¹X v (Y − m), of shape (J, n), and each subject's leverage in the logistic fit."""
    cohort = models.cohort
    model = method.logistic_spec
    design = cohort.design(model.terms)
    arms = np.arange(len(cohort.arms))
    v = models.case_weights(method.treatment, method.censoring_spec, horizon)[0]
    m = fitted[cohort.arm, np.arange(cohort.n)]
    slopes = fitted * (1 - fitted) * share
    residual = v * (cohort.outcome(horizon) - m)
    curvature = v * m * (1 - m)
    e = np.zeros((len(arms), cohort.n))
    leverage = np.empty(cohort.n)
    for group, states in enumerate(models.logistic_model(model, horizon).states[0]):
        members = arms if model.pooled else arms[[group]]
        rows = slice(None) if model.pooled else cohort.rows(group)
        kept = states[len(members) :] != DROPPED
        covariates = design.columns[1:][kept]
        intercepts = cohort.arm[rows] == members[:, None]
        x = np.vstack([intercepts, covariates[:, rows]])
        if design.by_arm is None:
            of_covariates = covariates @ slopes[members].T
        else:
            of_covariates = (design.by_arm[members] * slopes[members]).sum(axis=1)[None][kept]
        a = np.vstack([np.diag(slopes[members].sum(axis=1)), of_covariates])
        information = (x * curvature[rows]) @ x.T
        solved = _solve(information, np.eye(len(x))) @ x
        e[members, rows] = a.T @ solved * residual[rows]
        leverage[rows] = curvature[rows] * np.einsum("pi,pi->i", x, solved)
    return e, leverage


def propensities(models: FastModels, b: int, terms: Regressors) -> Floats:
    """(n, J) probabilities of the arms."""
    columns = models.cohort.design(terms).columns
    eta = models.propensity_model(terms).values[b, 0].reshape(-1, len(columns)) @ columns
    eta = np.vstack([eta, np.zeros(models.cohort.n)])
    odds = np.exp(eta - eta.max(axis=0))
    return (odds / odds.sum(axis=0)).T


def logistic_risks(models: FastModels, b: int, model: Logistic, horizon: float) -> Floats:
    """(n, J) predictions of the weighted outcome model."""
    beta = models.logistic_values(model, horizon)[b]
    return 1 / (1 + np.exp(np.minimum(-beta @ models.cohort.design(model.terms).of_all_arms, 700))).T


def _kept(models: FastModels, terms: Regressors, fit: Coefficients, group: int) -> Floats:
    return models.cohort.design(terms).columns[fit.states[0, group] != DROPPED]


def _solve(information: Floats, right: Floats) -> Floats:
    """Least squares, because a coefficient at its limit has no information and no influence."""
    return np.asarray(np.linalg.lstsq(information, right, rcond=1e-14)[0], dtype=float)


@shared
def _propensity_scores(models: FastModels, terms: Regressors, paper: bool) -> tuple[Floats, Floats, Floats]:
    """The kept columns, the (J − 1, n) residuals, and H⁻¹."""
    cohort = models.cohort
    arms = len(models.cohort.arms)
    x = _kept(models, terms, models.propensity_model(terms), 0)
    pi = propensities(models, 0, terms).T[:-1]
    residual = (cohort.arm == np.arange(arms - 1)[:, None]) - pi
    information = np.zeros((arms - 1, len(x), arms - 1, len(x)))
    for k in range(arms - 1):
        for other in [k] if paper else range(k + 1):
            block = (x * (cohort.weights * pi[k] * ((k == other) - pi[other]))) @ x.T
            information[k, :, other] = information[other, :, k] = block
    size = (arms - 1) * len(x)
    return x, residual, _solve(information.reshape(size, size), np.eye(size))


def _propensity_term(models: FastModels, method: Method, e: Floats, spread: Floats) -> Floats:
    """Ē[e s]ᵀ H⁻¹ sᵢ for every arm, less what the tilt adds. The arguments and the result are (J, n)."""
    cohort = models.cohort
    treatment = method.treatment
    arms = len(e)
    x, residual, inverse = _propensity_scores(models, treatment.terms, method.variance == "paper")
    if treatment.truncate is not None:
        e = e * ~models.lowered(treatment)  # a capped weight does not move with the model
    moments = [x @ (residual[k] * e).T for k in range(arms - 1)]
    if treatment.population != "ATE":
        focal = cohort.arm_named(treatment.focal)
        tilted = e + spread if treatment.population == "ATO" else e
        slopes = tilt_slopes(propensities(models, 0, treatment.terms), treatment.population, focal).T
        moments = [moments[k] - x @ (slopes[k] * tilted).T for k in range(arms - 1)]
    directions = (inverse @ np.concatenate(moments)).reshape(arms - 1, len(x), arms)
    return cohort.weights * sum(residual[k] * (directions[k].T @ x) for k in range(arms - 1))


def _add_censoring_term(
    models: FastModels, censoring: Censoring, horizon: float, e: Floats, variance: str, psi: Floats
) -> None:
    """Add pᵀ Ω⁻¹ Uᵢ + Σᵤ q(u) dMᵢ(u)/s₀(u) to the (J, n) `psi`."""
    cohort = models.cohort
    cox = censoring.cox
    scores = models.censoring_hazard(censoring).scores[0]
    slots = models.weighting_slots(censoring.process, horizon)
    process = cohort.process_of(models.settled(cox)) if cox else cohort.process(censoring.process)
    arms = list(range(len(cohort.arms)))
    groups = [arms] if cox and cox.pooled else [[arm] for arm in arms]
    for group, members in enumerate(groups):
        if not any((process.times[process.slots(arm)][1:] < horizon).any() for arm in members):
            continue  # the weights are 1, whatever the model
        w = _kept(models, cox.terms, models.cox_model(cox).fit, group)[1:] if cox else np.empty((0, cohort.n))
        information = np.zeros((len(w), len(w)))
        p = np.zeros((len(w), len(e)))
        strata = []
        for arm in members:
            rows = cohort.rows(arm)
            sets = RiskSets(cohort, process, arm, scores[rows], cox.ties if cox else "breslow")
            weighted_at = slots[rows] - process.bounds[arm]
            early = sets.times[sets.slot] < horizon
            means, arm_information = sets.moments(w[:, rows])
            information += arm_information
            strata.append((rows, sets, means))
            increments = sets.by_slot(sets.hazard)
            per_step = sets.inverse
            if cox is None:  # 1/K is a product of 1/(1 − dΛ), and not of exp(dΛ)
                per_step = per_step / np.where(early, 1 - increments[sets.slot], 1.0)
            baseline = increments.cumsum()[weighted_at]
            for j in np.flatnonzero(e[:, rows].any(axis=1)):
                weighted = e[j, rows] * sets.scores
                q = sets.from_slot_on(weighted_at, weighted)
                p[:, j] += w[:, rows] @ (weighted * baseline) - means @ (q * sets.hazard)
                if variance == "paper":
                    q = weighted.sum() * early
                psi[j, rows] += sets.integral(per_step * q)
        for j in np.flatnonzero(p.any(axis=0)):
            direction = _solve(information, p[:, j])
            for rows, sets, means in strata:
                psi[j, rows] += direction @ w[:, rows] * sets.weights * (sets.jump - sets.expected)
                psi[j, rows] -= sets.integral(direction @ means)
