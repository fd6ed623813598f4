"""How many subjects, or clusters, of equal weight would tell as much as those of an arm do."""

import numpy as np

from estimators.arrays import Bools, Floats
from estimators.data.cohort import Cohort
from estimators.data.curve_segments import CurveSegment
from estimators.models.risk_sets import ArmHazard
from estimators.models.working_models import WorkingModels, shared
from estimators.specifications.estimands import is_interior
from estimators.specifications.method import Method
from estimators.specifications.models import Censoring

FEW_EVENTS = 10
# A case-cohort sample's least share of cases among the small weights, and its most among the others.
CASES_WITHIN_CAP = 0.9
CASES_ABOVE_CAP = 0.01


def kish(weights: Floats) -> float:
    """Kish's effective number: (Σv)²/Σv²."""
    return float(weights.sum() ** 2 / (weights @ weights))


def effective_clusters(full: WorkingModels, method: Method) -> Floats:
    """(J,) from each cluster's sum of the method's treatment weights in each arm."""
    cohort = full.cohort
    weights = _treatment_weights(full, method)
    numbers = []
    for arm in range(len(cohort.arms)):
        rows = cohort.rows(arm)
        sums = np.bincount(cohort.cluster[rows], weights[rows]).astype(float)
        numbers.append(kish(sums))
    return np.array(numbers)


def wilson_sizes(full: WorkingModels, method: Method, when: float | CurveSegment, risks: Floats) -> Floats:
    """Like `risks`: the effective number of known outcomes where an SE may say too little; else NaN."""
    if not isinstance(when, CurveSegment):
        return _sizes(full, method, np.array([when]), risks[None])[0]
    times = when.reported_times
    sizes = _sizes(full, method, times, risks[: len(times)])
    # No one can lose more than the whole horizon, so the limit of a risk of 0 bounds the time lost too.
    of_time_lost = np.where(risks[len(times) - 1] < 0.5, sizes[-1], np.nan)
    return np.vstack([sizes, of_time_lost])


def _sizes(full: WorkingModels, method: Method, times: Floats, risks: Floats) -> Floats:
    """(T, J) from the method's weights of the subjects whose outcome is known at each time."""
    cohort = full.cohort
    sizes = np.full(risks.shape, np.nan)
    needed = (_few_events_or_non_events(full, tuple(times)) | ~is_interior(risks)) & ~np.isnan(risks)
    if not needed.any():
        return sizes
    weights = _treatment_weights(full, method)
    censoring = method.weighted_by if method.estimator.function is None else None
    correlation = _correlation_in_clusters(cohort, times[-1]) if cohort.clustered else 0.0
    hazards = None if censoring is None else _censoring_hazards(full, censoring)
    ratio_if_case = weight_ratio_if_case(cohort, times[-1])
    for arm in np.flatnonzero(needed.any(axis=0)).tolist():
        rows = cohort.rows(arm)
        at_exit = None if hazards is None else hazards[arm].before(cohort.time[rows])
        for step in np.flatnonzero(needed[:, arm]):
            known = cohort.failure[rows] | (cohort.time[rows] >= times[step])
            known &= weights[rows] > 0  # the overlap population's can underflow
            log_weights = np.log(weights[rows][known])
            if hazards is not None and at_exit is not None:
                baseline = np.minimum(at_exit[known], hazards[arm].before(times[step]))
                log_weights += hazards[arm].scores[rows][known] * baseline
            of_known = np.exp(log_weights - log_weights.max())
            capped = of_known * ratio_if_case[rows][known] if risks[step, arm] <= 0.5 else of_known
            size = of_known.sum() ** 2 / (of_known @ capped)
            if correlation:  # at 1, a cluster tells no more than one subject does
                cluster = cohort.cluster[rows][known]
                clusters = of_known.sum() ** 2 / (
                    np.bincount(cluster, of_known) @ np.bincount(cluster, capped)
                )
                size = 1 / ((1 - correlation) / size + correlation / clusters)
            sizes[step, arm] = size
    return sizes


def weight_ratio_if_case(cohort: Cohort, horizon: float) -> Floats:
    """(n,) the sampling weight that each subject would have as a case, over the weight that they have.

    A case-cohort design gives cases smaller weights, so an unobserved event would have had no more than the
    largest weight among the events. Weights may also depend on the arm, as treatment weights do. So an arm
    with larger weights than another has its cap raised in proportion.

    The design shows in that the cap separates those with an event by some time from the others. If it does
    not, the weights depend on covariates, and an event would keep its weight.
    """
    events = cohort.outcome(horizon)
    if not cohort.weighted or events.sum() < FEW_EVENTS:
        return np.ones(cohort.n)
    weights = cohort.weights
    arm_scale = np.bincount(cohort.arm, weights**2)[cohort.arm] / np.bincount(cohort.arm, weights)[cohort.arm]
    cap_scaled_by_arm = (weights / arm_scale)[events].max() * arm_scale
    cap = np.maximum(weights[events].max(), cap_scaled_by_arm)
    within_cap = weights <= cap
    for has_event in (cohort.event, cohort.failure):  # a competing event may also make a case
        event_time = np.where(has_event, cohort.time, np.inf)
        until = np.quantile(event_time[within_cap], CASES_WITHIN_CAP, method="inverted_cdf")
        is_case = event_time[~within_cap] <= until
        if np.isfinite(until) and is_case.sum() <= CASES_ABOVE_CAP * len(is_case):
            return np.minimum(cap / weights, 1)
    return np.ones(cohort.n)


def _correlation_in_clusters(cohort: Cohort, horizon: float) -> float:
    """Of two known outcomes in one cluster and arm, from the arms that have both kinds; 0 if none has."""
    products = 0.0
    if_identical = 0.0
    for arm in range(len(cohort.arms)):
        known = cohort.known(horizon) & (cohort.arm == arm)
        outcome = cohort.outcome(horizon)[known]
        residuals = outcome - outcome.sum() / max(len(outcome), 1)
        cluster = cohort.cluster[known]
        squares = np.bincount(cluster, residuals**2)
        products += (np.bincount(cluster, residuals) ** 2 - squares).sum()
        if_identical += float((np.bincount(cluster) - 1) @ squares)
    return float(np.clip(products / if_identical, 0, 1)) if if_identical > 0 else 0.0


@shared
def _few_events_or_non_events(full: WorkingModels, times: tuple[float, ...]) -> Bools:
    """(T, J) whether few of an arm's known outcomes are events, or few are not."""
    cohort = full.cohort
    few = np.empty((len(times), len(cohort.arms)), dtype=bool)
    for arm in range(len(cohort.arms)):
        rows = cohort.rows(arm)
        time = cohort.time[rows]
        events = time[cohort.event[rows]].searchsorted(times, "right")
        censored = time[~cohort.failure[rows]].searchsorted(times, "left")
        few[:, arm] = np.minimum(events, len(time) - censored - events) < FEW_EVENTS
    return few


def _censoring_hazards(full: WorkingModels, censoring: Censoring) -> list[ArmHazard]:
    if censoring.cox is not None:
        return full.baselines(censoring.cox)
    cohort = full.cohort
    process = cohort.process(censoring.process)
    scores = np.ones(cohort.n)
    hazards = []
    for arm in range(len(cohort.arms)):
        increments = cohort.nelson_aalen(process, arm, cohort.weights)[1:]
        steps = -np.log(np.maximum(1 - increments, 1e-300))
        hazards.append(ArmHazard(process.times[process.slots(arm)][1:], increments, steps, scores))
    return hazards


def _treatment_weights(full: WorkingModels, method: Method) -> Floats:
    """They include the sampling weights, which are all that a method without propensities has."""
    weights = full.cohort.weights
    if not method.has_treatment_weights:
        return weights
    return weights * full.truncated(method.treatment)
