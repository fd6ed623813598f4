"""The built-in estimators, written as their formulas in docs/methods.md. Each returns J risks."""

import numpy as np

from estimators.arrays import Bools, Floats
from estimators.data.time_grids import Grid
from estimators.models.risk_sets import ArmHazard
from estimators.reference.aipw import (  # noqa: F401
    aipw,
    aipw_curve,
    aipw_curve_influence,
    aipw_influence,
    gformula,
    gformula_curve,
)
from estimators.reference.cipwr import influence as cipwr_influence  # noqa: F401
from estimators.reference.models import ReferenceModels
from estimators.specifications.method import Method


def _mean(values: Floats | Bools, weights: Floats | Bools) -> Floats:
    """The mean of n values under each of the J columns of weights."""
    return (1.0 * values) @ weights / weights.sum(axis=0)


def naive(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    return _mean(models.outcome(horizon), models.in_arm * (models.k * models.known(horizon))[:, None])


def ipw(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    w = models.propensity_weights(method.treatment)
    return _mean(models.outcome(horizon), w * models.known(horizon)[:, None])


def cipw(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    w = models.propensity_weights(method.treatment)
    return _mean(
        models.outcome(horizon), w * models.censoring_weights(method.censoring_spec, horizon)[:, None]
    )


def cipwr(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    m = models.logistic_risks(method.logistic_spec, horizon)
    return np.average(m, axis=0, weights=models.averaging(method.averaged_over))


def caipw_wang(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    w = models.propensity_weights(method.treatment)
    y = models.outcome(horizon)[:, None]
    h = models.logistic_risks(method.logistic_spec, horizon)
    a = models.averaging(method.averaged_over)
    known = models.censoring_weights(method.censoring_spec, horizon)
    return known @ (w * y - (w - a[:, None]) * h) / (known @ a)


def ipw_km(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    return _aalen_johansen(models, method, np.array([horizon]))[0]


def ipw_km_curve(models: ReferenceModels, method: Method, grid: Grid) -> Floats:
    return _aalen_johansen(models, method, grid.times)[None]


def _aalen_johansen(models: ReferenceModels, method: Method, times: Floats) -> Floats:
    curves = []
    for members, w in zip(models.in_arm.T, models.propensity_weights(method.treatment).T, strict=True):
        u = np.unique(models.time[members & models.failure])[:, None]
        at_risk = (models.time >= u) @ w
        event_hazard = ((models.time == u) & models.event) @ w / at_risk
        failure_hazard = ((models.time == u) & models.failure) @ w / at_risk
        free_before = np.append(1.0, np.cumprod(1 - failure_hazard))[:-1]
        curves.append((times[:, None] >= u.T) @ (free_before * event_hazard))
    return np.transpose(curves)


def pseudo_ipw(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    values = np.empty(len(models.time))
    for rows in models.in_arm.T:
        values[rows] = pseudo_values(models.time[rows], models.event[rows], models.failure[rows], horizon)
    return _mean(values, models.propensity_weights(method.treatment))


def pseudo_values(time: Floats, event: Bools, failure: Bools, horizon: float) -> Floats:
    """n F − (n − 1) F₋ᵢ, with one Aalen–Johansen estimate for each subject left out."""
    times = np.unique(time[failure & (time <= horizon)])
    at = time[:, None] == times
    flags = time[:, None] >= times, at & event[:, None], at & failure[:, None]

    def risk(at_risk: Floats, events: Floats, failures: Floats) -> Floats:
        free = np.cumprod(1 - failures / np.maximum(at_risk, 1), axis=-1)
        free_before = np.insert(free, 0, 1.0, axis=-1)[..., :-1]
        return (free_before * events / np.maximum(at_risk, 1)).sum(axis=-1)

    totals = [flag.sum(axis=0) for flag in flags]
    others = [total - flag for total, flag in zip(totals, flags, strict=True)]
    whole = risk(*totals)
    without = risk(*others)
    return len(time) * whole - (len(time) - 1) * without


def cipw_zs(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    return _zhang_schaubel(models, method, horizon, augmented=False)


def caipw_zs(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    return _zhang_schaubel(models, method, horizon, augmented=True)


def _zhang_schaubel(models: ReferenceModels, method: Method, horizon: float, augmented: bool) -> Floats:
    weights = models.propensity_weights(method.treatment)
    models.uncensored(method.censoring_spec, horizon)  # for its checks
    hazards = []
    lowest = []
    for arm, members in enumerate(models.in_arm.T):
        time = models.time[members, None]
        event = models.event[members, None]
        w = weights[:, arm]
        censoring = models.censoring_hazard(method.censoring_spec, horizon)[arm]
        times = np.unique(time[event & (time <= horizon)])
        inverse_survival = np.exp(np.outer(censoring.scores[members], censoring.before(times)))
        at_risk = np.where(time >= times, w[members, None] * inverse_survival, 0.0)
        numerator = (at_risk * ((time == times) & event)).sum(axis=0)
        denominator = at_risk.sum(axis=0)
        if augmented:
            outcome = models.hazards(method.cox("event"), horizon)[arm]
            survival = np.exp(-np.outer(outcome.scores, outcome.at(times)))
            a = (models.averaging(method.averaged_over) - w)[:, None] * survival
            a[members] += w[members, None] * _martingale_integral(models, members, censoring, outcome, times)
            numerator += outcome.scores @ a * outcome.increments[: len(times)]
            denominator += a.sum(axis=0)
        hazards.append(np.sum(numerator / denominator))
        lowest.append(denominator.min(initial=np.inf))
    return models.risk_from_hazard(np.array([hazards]), np.array([lowest]))[0]


def _martingale_integral(
    models: ReferenceModels, members: Bools, censoring: ArmHazard, outcome: ArmHazard, times: Floats
) -> Floats:
    """Sᵢ(t) Σ_{u<t} exp(Λᶜᵢ(u) + Λᵢ(u)) dMᶜᵢ(u), for the arm's subjects at each event time.

    exp(Λᵢ(u)) overflows with extreme risk scores, so the sum is carried forward already multiplied by Sᵢ(t).
    """
    leaves, censored = models.follow_up("censoring")
    leaves = leaves[members, None]
    censored = censored[members, None]
    u = censoring.times
    scores = censoring.scores[members, None]
    martingale = ((leaves == u) & censored) - scores * censoring.increments
    terms = np.where(leaves >= u, np.exp(scores * censoring.at(u)) * martingale, 0.0)
    integral = np.empty((len(terms), len(times)))
    carried = np.zeros(len(terms))
    done = 0
    for k, due in enumerate(u.searchsorted(times, "left")):
        surviving = np.exp(-outcome.scores[members] * outcome.increments[k])
        carried = (carried + terms[:, done:due].sum(axis=1)) * surviving
        integral[:, k] = carried
        done = due
    return integral
