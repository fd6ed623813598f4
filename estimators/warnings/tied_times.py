"""How far tied times put off the estimators that were derived for continuous time."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from estimators.arrays import Floats
from estimators.data.cohort import Cohort
from estimators.data.nonparametric import hazard_increments
from estimators.engine import estimation
from estimators.engine.result import MethodFit
from estimators.models.risk_sets import ArmHazard
from estimators.models.working_models import WorkingModels
from estimators.specifications.registry import BUILT_IN

NOTABLE = 0.0025  # an error in a risk
SUBJECTS = 2000  # whose predictions stand for everyone's


def _in_words(cohort: Cohort, horizon: float, errors: Floats, cause: str, who: str) -> Iterator[str]:
    """The largest of the arms' errors in words, if it is notable."""
    j = int(np.abs(errors).argmax())
    if abs(errors[j]) > NOTABLE:
        in_arm = cohort.arm == j
        event_times = np.unique(cohort.time[in_arm & cohort.outcome(horizon)])
        censoring_times = np.unique(cohort.time[in_arm & ~cohort.known(horizon)])
        way = "understate" if errors[j] < 0 else "overstate"
        yield (
            f"{cause} are tied, so {who} {way} the risk in arm {cohort.arms[j]} by about "
            f"{100 * abs(errors[j]):.1f} percentage points (its events fall on {len(event_times)} distinct "
            f"times, and its censorings on {len(censoring_times)})"
        )


def _summed_hazards(models: WorkingModels, result: MethodFit) -> Iterator[str]:
    """The Zhang–Schaubel estimators exponentiate a sum of hazards, and weight by Breslow's censoring model.

    The first error is measured without adjustment, and the second by CIPW-ZS with Efron's model in its place.
    """
    cohort = models.cohort
    of_events = np.array([_error_of_summing(cohort, j, result.horizon) for j in range(len(cohort.arms))])
    of_censorings = _cipw_zs(models, result, "breslow") - _cipw_zs(models, result, "efron")
    errors = of_events + np.nan_to_num(of_censorings)
    return _in_words(cohort, result.horizon, errors, "events or censorings", "the Zhang–Schaubel estimators")


def _error_of_summing(cohort: Cohort, arm: int, horizon: float) -> float:
    """The Nelson–Aalen risk minus the Kaplan–Meier one, if the arm has tied events."""
    rows = cohort.rows(arm)
    events = cohort.outcome(horizon)[rows]
    _, last = np.unique(cohort.time[rows], return_inverse=True)
    if len(np.unique(last[events])) == events.sum():
        return 0.0
    hazard = hazard_increments(last, events, cohort.weights[rows])
    return np.prod(1 - hazard) - np.exp(-hazard.sum())


def _cipw_zs(models: WorkingModels, result: MethodFit, ties: str) -> Floats:
    """Its (J,) risks, with that handling of ties in the censoring model."""
    cipw_zs = next(entry for entry in BUILT_IN if entry.name == "cipw_zs")
    method = replace(result.method, estimator=replace(cipw_zs, ties=ties))
    return estimation.run_one(models, method, result.horizon).risks[0]


def _tied_causes(models: WorkingModels, result: MethodFit) -> Iterator[str]:
    """The G-formula adds the hazards at a tied time. Taking each as a probability shows its error."""
    cohort = models.cohort
    method = result.method
    if not cohort.has_competing and method.ties == "efron":
        return
    of_event = models.baselines(method.cox("event"))
    of_competing = models.baselines(method.cox("competing"))
    errors = np.zeros(len(cohort.arms))
    for j in range(len(cohort.arms)):
        failure_times = cohort.time[(cohort.arm == j) & cohort.failure]
        times, counts = np.unique(failure_times[failure_times <= result.horizon], return_counts=True)
        tied_pairs = (counts * (counts - 1.0)).sum()
        if tied_pairs > 1e-4 * len(failure_times) ** 2:  # fewer are not worth the pass
            errors[j] = _error_of_adding(cohort, [of_event[j], of_competing[j]], times, method.ties)
    cause = "events" if method.ties == "breslow" else "the two kinds of event"
    yield from _in_words(cohort, result.horizon, errors, cause, "the G-formula will")


def _error_of_adding(cohort: Cohort, hazards: list[ArmHazard], times: Floats, ties: str) -> float:
    """One arm's risk with the two causes' `hazards` added, minus that with each taken by itself."""
    rows = np.unique(np.linspace(0, cohort.n - 1, SUBJECTS).astype(int))
    scores = np.array([hazard.scores[rows] for hazard in hazards])
    baseline_jumps = np.array([hazard.at(times) - hazard.before(times) for hazard in hazards])
    # These have a row for each way of computing: with the hazards added, and with each by itself.
    risks = np.zeros((2, len(rows)))
    event_free = np.ones((2, len(rows)))
    for step in baseline_jumps.T:
        jumps = step[:, None] * scores  # (cause, subject)
        total = jumps.sum(axis=0)
        added = -np.expm1(-total) * jumps / np.maximum(total, 1e-300)
        alone = -np.expm1(-jumps) if ties == "efron" else jumps
        alone = alone / np.maximum(alone.sum(axis=0), 1)
        chances = np.array([added, alone])  # (way, cause, subject)
        risks += event_free * chances[:, 0]
        event_free *= 1 - chances.sum(axis=1)
    return np.average(risks[0] - risks[1], weights=cohort.weights[rows])


CHECKS = {"summed hazards": _summed_hazards, "tied causes": _tied_causes}
"""What an estimator may name among its `cautions`."""
