"""The G-formula and AIPW, written as their formulas in docs/methods.md."""

from collections.abc import Iterator

import numpy as np

from estimators.core.arrays import Floats
from estimators.core.grid import Grid
from estimators.core.method import Method
from estimators.reference.models import ReferenceModels


def terms(models: ReferenceModels, method: Method, horizon: float, corrected: bool) -> tuple[Floats, Floats]:
    """Each subject's F under each arm, and if `corrected` their C in their own arm: two (n, J) arrays."""
    f, c = np.zeros((2, *models.in_arm.shape))
    causes = [models.hazards(method.cox(name), horizon) for name in ("event", "competing")]
    for arm, own in enumerate(models.in_arm.T):
        u = np.unique(models.time[own & models.failure & (models.time <= horizon)])
        a1, a2 = (np.outer(cause[arm].scores, cause[arm].at(u) - cause[arm].before(u)) for cause in causes)
        h = -np.expm1(-a1 - a2)
        h1 = h * a1 / np.maximum(a1 + a2, 1e-300)
        q = np.zeros((len(h), len(u) + 1))  # Q(u), after Q(0−) in the first column
        for k in reversed(range(len(u))):
            q[:, k] = h1[:, k] + (1 - h[:, k]) * q[:, k + 1]
        f[:, arm] = q[:, 0]
        if corrected:
            models.uncensored(method.censoring_spec, horizon)  # for its checks
            censoring, time = (
                models.censoring_hazard(method.censoring_spec, horizon)[arm],
                models.time[own, None],
            )
            dn1, dn = ((time == u) & flag[own, None] for flag in (models.event, models.failure))
            q, h1, h2 = q[own, 1:], h1[own], (h - h1)[own]
            inverse_g = np.exp(np.outer(censoring.scores[own], censoring.before(u)))
            summands = ((1 - q) * (dn1 - h1) - q * ((dn & ~dn1) - h2)) * inverse_g
            c[own, arm] = np.where(time >= u, summands, 0.0).sum(axis=1)
    return f, c


def gformula(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    f = terms(models, method, horizon, corrected=False)[0]
    return np.average(f, axis=0, weights=models.averaging(method.averaged_over))


def aipw(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    (f, c), w = terms(models, method, horizon, corrected=True), models.propensity_weights(method.treatment)
    return np.average(f, axis=0, weights=models.averaging(method.averaged_over)) + np.average(
        c, axis=0, weights=w
    )


def aipw_influence(models: ReferenceModels, method: Method, horizon: float) -> Floats:
    (f, c), w = terms(models, method, horizon, corrected=True), models.propensity_weights(method.treatment)
    a, over = models.averaging(method.averaged_over), method.averaged_over
    own = models.k * models.untruncated(over) ** 2 if over.population == "ATO" else a
    return own[:, None] * (f - np.average(f, axis=0, weights=a)) / a.mean() + w * (
        c - np.average(c, axis=0, weights=w)
    ) / w.mean(axis=0)


def gformula_curve(models: ReferenceModels, method: Method, grid: Grid) -> Floats:
    return np.array([[gformula(models, method, time) for time in grid.times]])


def aipw_curve(models: ReferenceModels, method: Method, grid: Grid) -> Floats:
    return np.array([[aipw(models, method, time) for time in grid.times]])


def aipw_curve_influence(models: ReferenceModels, method: Method, grid: Grid, block: int) -> Iterator[Floats]:
    psi = np.stack([aipw_influence(models, method, time) for time in grid.times], axis=1)
    for own in models.in_arm.T:
        yield from np.split(psi[own], range(block, own.sum(), block))
