"""The influence function of CIPWR, by cumulative sums. docs/methods.md has the formula and its symbols."""

import numpy as np

from estimators.core.arrays import Floats
from estimators.core.formulas import Terms
from estimators.core.method import MOST_LEVERAGE, Method
from estimators.core.populations import tilt_slopes
from estimators.core.problems import DROPPED, Coefficients
from estimators.core.risk_sets import RiskSets
from estimators.core.specification import Censoring, Logistic
from estimators.core.working_models import shared
from estimators.fast.models import FastModels


def influence(models: FastModels, method: Method, horizon: float) -> Floats:
    """ψ, of shape (n, J): n kᵢ times the derivative of each arm's risk in the subject's case weight kᵢ."""
    cohort, model, arms = models.cohort, method.logistic_spec, np.arange(len(models.cohort.arms))
    v = models.case_weights(method.treatment, method.censoring_spec, horizon)[0]
    averaging = models.averaging(method.averaged_over)[0]
    fitted, share = logistic_risks(models, 0, model, horizon).T, averaging / averaging.mean()
    m, slopes = fitted[cohort.arm, np.arange(cohort.n)], fitted * (1 - fitted) * share
    residual, e, leverage = (
        v * (cohort.outcome(horizon) - m),
        np.zeros((len(arms), cohort.n)),
        v * m * (1 - m),
    )
    for group, states in enumerate(models.logistic_model(model, horizon).states[0]):
        members, rows = (arms, slice(None)) if model.pooled else (arms[[group]], cohort.rows(group))
        x = cohort.design(model.terms).columns[1:][states[len(members) :] != DROPPED]
        own = np.vstack([cohort.arm[rows] == members[:, None], x[:, rows]])
        a = np.vstack([np.diag(slopes[members].sum(axis=1)), x @ slopes[members].T])
        solved = _solve((own * leverage[rows]) @ own.T, np.eye(len(own))) @ own
        e[members, rows] = a.T @ solved * residual[rows]
        leverage[rows] *= np.einsum("pi,pi->i", own, solved)
    spread = share * (fitted - (fitted @ share / cohort.n)[:, None])
    psi = spread + (e / (1 - np.minimum(leverage, MOST_LEVERAGE)) if method.variance == "hc3" else e)
    psi -= _propensity_term(models, method, e, spread)
    _add_censoring_term(models, method.censoring_spec, horizon, e, method.variance, psi)
    return psi.T


def propensities(models: FastModels, b: int, terms: Terms) -> Floats:
    """(n, J) probabilities of the arms."""
    columns = models.cohort.design(terms).columns
    eta = models.propensity_model(terms).values[b, 0].reshape(-1, len(columns)) @ columns
    eta = np.vstack([eta, np.zeros(models.cohort.n)])
    odds = np.exp(eta - eta.max(axis=0))
    return (odds / odds.sum(axis=0)).T


def logistic_risks(models: FastModels, b: int, model: Logistic, horizon: float) -> Floats:
    """(n, J) predictions of the weighted outcome model."""
    beta = models.logistic_values(model, horizon)[b]
    return 1 / (1 + np.exp(np.minimum(-beta @ models.cohort.design(model.terms).columns, 700))).T


def _kept(models: FastModels, terms: Terms, fit: Coefficients, group: int) -> Floats:
    return models.cohort.design(terms).columns[fit.states[0, group] != DROPPED]


def _solve(information: Floats, right: Floats) -> Floats:
    """Least squares, because a coefficient at its limit has no information and no influence."""
    return np.asarray(np.linalg.lstsq(information, right, rcond=1e-14)[0], dtype=float)


@shared
def _propensity_scores(models: FastModels, terms: Terms, paper: bool) -> tuple[Floats, Floats, Floats]:
    """The kept columns, the (J − 1, n) residuals, and H⁻¹."""
    cohort, arms = models.cohort, len(models.cohort.arms)
    x, pi = _kept(models, terms, models.propensity_model(terms), 0), propensities(models, 0, terms).T[:-1]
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
    cohort, treatment, arms = models.cohort, method.treatment, len(e)
    x, residual, inverse = _propensity_scores(models, treatment.terms, method.variance == "paper")
    e = e if treatment.truncate is None else e * ~models.lowered(treatment)
    moments = [x @ (own * e).T for own in residual]
    if treatment.population != "ATE":
        focal, tilted = cohort.arm_named(treatment.focal), e + spread * (treatment.population == "ATO")
        slopes = tilt_slopes(propensities(models, 0, treatment.terms), treatment.population, focal).T
        moments = [moment - x @ (own * tilted).T for moment, own in zip(moments, slopes, strict=False)]
    directions = (inverse @ np.concatenate(moments)).reshape(arms - 1, len(x), arms)
    return cohort.weights * sum(residual[k] * (directions[k].T @ x) for k in range(arms - 1))


def _add_censoring_term(
    models: FastModels, censoring: Censoring, horizon: float, e: Floats, variance: str, psi: Floats
) -> None:
    """Add pᵀ Ω⁻¹ Uᵢ + Σᵤ q(u) dMᵢ(u)/s₀(u) to the (J, n) `psi`."""
    cohort, process, cox = models.cohort, models.cohort.process(censoring.process), censoring.cox
    hazard, slots = models.censoring_hazard(censoring), models.weighting_slots(censoring.process, horizon)
    arms, process = range(len(cohort.arms)), cohort.process_of(models.settled(cox)) if cox else process
    for group, members in enumerate([arms] if cox and cox.pooled else [[arm] for arm in arms]):
        w = _kept(models, cox.terms, models.cox_model(cox).fit, group)[1:] if cox else np.empty((0, cohort.n))
        information, p, strata = np.zeros((len(w), len(w))), np.zeros((len(w), len(e))), []
        if not any((process.times[process.slots(arm)][1:] < horizon).any() for arm in members):
            continue  # the weights are 1, whatever the model
        for arm in members:
            rows = cohort.rows(arm)
            sets = RiskSets(cohort, process, arm, hazard.scores[0, rows], cox.ties if cox else "breslow")
            weighted_at, early = slots[rows] - process.bounds[arm], sets.times[sets.slot] < horizon
            means, own_information = sets.moments(w[:, rows])
            information += own_information
            strata.append((rows, sets, means))
            per_step = sets.inverse
            if cox is None:  # 1/K is a product of 1/(1 − dΛ), and not of exp(dΛ)
                per_step = per_step / np.where(early, 1 - sets.by_slot(sets.hazard)[sets.slot], 1.0)
            baseline = sets.by_slot(sets.hazard).cumsum()[weighted_at]
            for j in np.flatnonzero(e[:, rows].any(axis=1)):
                weighted = e[j, rows] * sets.scores
                q = sets.from_slot_on(weighted_at, weighted)
                p[:, j] += w[:, rows] @ (weighted * baseline) - means @ (q * sets.hazard)
                psi[j, rows] += sets.integral(
                    per_step * (weighted.sum() * early if variance == "paper" else q)
                )
        for j in np.flatnonzero(p.any(axis=0)):
            direction = _solve(information, p[:, j])
            for rows, sets, means in strata:
                psi[j, rows] += direction @ w[:, rows] * sets.weights * (sets.jump - sets.expected)
                psi[j, rows] -= sets.integral(direction @ means)
