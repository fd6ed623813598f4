"""The G-formula and AIPW, written as their formulas in docs/methods.md."""

from collections.abc import Iterator

import numpy as np

from estimators.arrays import Floats
from estimators.data.time_grids import Grid
from estimators.models.risk_sets import ArmHazard
from estimators.reference.models import ReferenceModels
from estimators.specifications.method import Method


def terms(models: ReferenceModels, method: Method, horizon: float, corrected: bool) -> tuple[Floats, Floats]:
    """Each subject's F under each arm, and if `corrected` their C in their own arm: two (n, J) arrays."""
    f, c = np.zeros((2, *models.in_arm.shape))
    event_hazards = models.hazards(method.cox("event"), horizon)
    competing_hazards = models.hazards(method.cox("competing"), horizon)
    for arm, members in enumerate(models.in_arm.T):
        u = np.unique(models.time[members & models.failure & (models.time <= horizon)])
        a1 = _jumps(event_hazards[arm], u)
        a2 = _jumps(competing_hazards[arm], u)
        h = -np.expm1(-a1 - a2)
        h1 = h * a1 / np.maximum(a1 + a2, 1e-300)
        q = np.zeros((len(h), len(u) + 1))  # Q(u), after Q(0−) in the first column
        for k in reversed(range(len(u))):
            q[:, k] = h1[:, k] + (1 - h[:, k]) * q[:, k + 1]
        f[:, arm] = q[:, 0]
        if not corrected:
            continue
        models.uncensored(method.censoring_spec, horizon)  # for its checks
        censoring = models.censoring_hazard(method.censoring_spec, horizon)[arm]
        inverse_g = np.exp(np.outer(censoring.scores[members], censoring.before(u)))
        time = models.time[members, None]
        dn1 = (time == u) & models.event[members, None]
        dn2 = (time == u) & models.failure[members, None] & ~dn1
        dm1 = dn1 - h1[members]
        dm2 = dn2 - (h - h1)[members]
        ahead = q[members, 1:]
        summands = ((1 - ahead) * dm1 - ahead * dm2) * inverse_g
        c[members, arm] = np.where(time >= u, summands, 0.0).sum(axis=1)
    return f, c


def _jumps(hazard: ArmHazard, times: Floats) -> Floats:
    """Each subject's hazard at each of the times."""
    return np.outer(hazard.scores, hazard.at(times) - hazard.before(times))


def gformula(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    f = terms(models, method, horizon, corrected=False)[0]
    return np.average(f, axis=0, weights=models.averaging(method.averaged_over))


def aipw(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    f, c = terms(models, method, horizon, corrected=True)
    w = models.propensity_weights(method.treatment)
    a = models.averaging(method.averaged_over)
    return np.average(f, axis=0, weights=a) + np.average(c, axis=0, weights=w)


def aipw_influence(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    f, c = terms(models, method, horizon, corrected=True)
    w = models.propensity_weights(method.treatment)
    over = method.averaged_over
    a = models.averaging(over)
    # The overlap population is itself estimated, which puts w² in the place of a.
    f_weights = models.k * models.untruncated(over) ** 2 if over.population == "ATO" else a
    centred_f = f - np.average(f, axis=0, weights=a)
    centred_c = c - np.average(c, axis=0, weights=w)
    return f_weights[:, None] * centred_f / a.mean() + w * centred_c / w.mean(axis=0)


def gformula_curve(models: ReferenceModels, method: Method, grid: Grid) -> Floats:
    return np.array([[gformula(models, method, time) for time in grid.times]])


def aipw_curve(models: ReferenceModels, method: Method, grid: Grid) -> Floats:
    return np.array([[aipw(models, method, time) for time in grid.times]])


def aipw_curve_influence(models: ReferenceModels, method: Method, grid: Grid, block: int) -> Iterator[Floats]:
    psi = np.stack([aipw_influence(models, method, time) for time in grid.times], axis=1)
    for members in models.in_arm.T:
        yield from np.split(psi[members], range(block, members.sum(), block))
