"""How far tied times put off the estimators that were derived for continuous time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from estimators.core import engine
from estimators.core.arrays import Floats
from estimators.core.engine import Result
from estimators.core.registry import BUILT_IN
from estimators.core.working_models import WorkingModels

NOTABLE = 0.0025  # an error in a risk
SUBJECTS = 2000  # whose predictions stand for everyone's


def _told(models: WorkingModels, horizon: float, errors: Floats, cause: str, who: str) -> Iterator[str]:
    if abs(errors[j := int(np.abs(errors).argmax())]) > NOTABLE:
        way = "understate" if errors[j] < 0 else "overstate"
        size = f"arm {models.cohort.arms[j]} by about {100 * abs(errors[j]):.1f} percentage points"
        cohort, rows = models.cohort, models.cohort.rows(j)
        events, censorings = (
            len(np.unique(cohort.time[rows][own[rows]]))
            for own in (cohort.outcome(horizon), ~cohort.known(horizon))
        )
        size += f" (its events fall on {events} distinct times, and its censorings on {censorings})"
        yield f"{cause} are tied, so {who} {way} the risk in {size}"


def _summed_hazards(models: WorkingModels, result: Result) -> Iterator[str]:
    """The Zhang–Schaubel estimators exponentiate a sum of hazards, and weight by Breslow's censoring model.

    The first error is measured without adjustment, and the second by CIPW-ZS with Efron's model in its place.
    """
    cohort, errors = models.cohort, np.zeros(len(models.cohort.arms))
    for j in range(len(cohort.arms)):
        time, weights = cohort.time[cohort.rows(j)], cohort.weights[cohort.rows(j)]
        events = cohort.outcome(result.horizon)[cohort.rows(j)]
        distinct, slot = np.unique(time[events], return_inverse=True)
        hazard = (
            np.bincount(slot, weights[events]) / weights[::-1].cumsum()[::-1][time.searchsorted(distinct)]
        )
        errors[j] = (np.prod(1 - hazard) - np.exp(-hazard.sum())) * (len(distinct) < events.sum())
    plain = next(entry for entry in BUILT_IN if entry.name == "cipw_zs")
    forms = (replace(result.method, estimator=replace(plain, ties=ties)) for ties in ("breslow", "efron"))
    breslow, efron = (own.risks[0] for own in engine.run(models, [(form, result.horizon) for form in forms]))
    yield from _told(
        models,
        result.horizon,
        errors + np.nan_to_num(breslow - efron),
        "events or censorings",
        "the Zhang–Schaubel estimators",
    )


def _tied_causes(models: WorkingModels, result: Result) -> Iterator[str]:
    """The G-formula adds the hazards at a tied time.

    Taking each as a probability by itself shows its error.
    """
    cohort, method, errors = models.cohort, result.method, np.zeros(len(models.cohort.arms))
    if not cohort.has_competing and method.ties == "efron":
        return
    rows = np.unique(np.linspace(0, cohort.n - 1, SUBJECTS).astype(int))
    causes = [models.baselines(method.cox(name)) for name in ("event", "competing")]
    for j, hazards in enumerate(zip(*causes, strict=True)):
        own = cohort.time[cohort.rows(j)][cohort.failure[cohort.rows(j)]]
        times, counts = np.unique(own[own <= result.horizon], return_counts=True)
        free, risks = np.ones((2, len(rows))), np.zeros((2, len(rows)))
        steps = np.array([hazard.at(times) - hazard.before(times) for hazard in hazards]).T
        # Ties that hold too few subjects to matter are not worth the pass.
        for step in steps if (counts * (counts - 1.0)).sum() > 1e-4 * len(own) ** 2 else ():
            a = step[:, None] * np.array([hazard.scores[rows] for hazard in hazards])
            summed, alone = -np.expm1(-a.sum(axis=0)), -np.expm1(-a) if method.ties == "efron" else a
            chances = np.array(
                [summed * a / np.maximum(a.sum(axis=0), 1e-300), alone / np.maximum(alone.sum(axis=0), 1)]
            )
            risks, free = risks + free * chances[:, 0], free * (1 - chances.sum(axis=1))
        errors[j] = np.average(risks[0] - risks[1], weights=cohort.weights[rows])
    yield from _told(
        models,
        result.horizon,
        errors,
        "events" if method.ties == "breslow" else "the two kinds of event",
        "the G-formula will",
    )


CHECKS = {"summed hazards": _summed_hazards, "tied causes": _tied_causes}
"""What an estimator may name among its `cautions`."""
