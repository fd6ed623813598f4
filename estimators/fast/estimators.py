"""The built-in estimators on the compiled working models. Each returns (B, J) risks."""

import numpy as np

from estimators.arrays import Floats
from estimators.data.time_grids import Grid
from estimators.fast import cox, zhang_schaubel
from estimators.fast.aipw import (  # noqa: F401
    aipw,
    aipw_curve,
    aipw_curve_influence,
    aipw_influence,
    gformula,
    gformula_curve,
)
from estimators.fast.cipwr import influence as cipwr_influence  # noqa: F401
from estimators.fast.interpolation import empty_groups
from estimators.fast.models import FastModels
from estimators.fast.pseudo_values import pseudo_values
from estimators.models.working_models import TooRough, shared
from estimators.specifications.method import Method
from estimators.specifications.models import Censoring, ProcessName, Treatment

# Single precision fails CAIPW-ZS where its risk set cancels to this share of the cohort, or a hazard is huge.
FRAGILE = 0.05
WIDEST = 1e12


def _mean_outcome(models: FastModels, weights: Floats, horizon: float) -> Floats:
    """The weighted mean of Y in each arm, among the subjects whose outcome is known."""
    events = _arm_dot(models, weights, models.cohort.outcome(horizon).astype(float))
    known = _arm_dot(models, weights, models.cohort.known(horizon).astype(float))
    return events / known


def _arm_dot(models: FastModels, weights: Floats, values: Floats) -> Floats:
    """Σ weights × values within each arm, for values of shape (n,) or (B, n)."""
    arms = [models.cohort.rows(arm) for arm in range(len(models.cohort.arms))]
    if values.ndim == 1:
        return np.stack([weights[:, rows] @ values[rows] for rows in arms], axis=1)
    return np.stack([np.einsum("bi,bi->b", weights[:, rows], values[:, rows]) for rows in arms], axis=1)


def naive(models: FastModels, method: Method, horizon: float) -> Floats:
    return _mean_outcome(models, models.counts, horizon)


def ipw(models: FastModels, method: Method, horizon: float) -> Floats:
    return _mean_outcome(models, models.propensity_weights(method.treatment), horizon)


def cipw(models: FastModels, method: Method, horizon: float) -> Floats:
    return _mean_outcome(
        models, models.case_weights(method.treatment, method.censoring_spec, horizon), horizon
    )


def cipwr(models: FastModels, method: Method, horizon: float) -> Floats:
    sums, _ = models.logistic_predictions(method.logistic_spec, horizon, method.averaged_over)
    return sums / models.total(method.averaged_over)


def caipw_wang(models: FastModels, method: Method, horizon: float) -> Floats:
    """The mean of wY − (w − a)h is that of h over the population, plus that of w(Y − h) in the arm."""
    weights = models.case_weights(method.treatment, method.censoring_spec, horizon)
    averaging = method.averaged_over, method.censoring_spec, horizon
    sums, in_own_arm = models.logistic_predictions(method.logistic_spec, horizon, *averaging)
    residuals = _arm_dot(models, weights, models.cohort.outcome(horizon).astype(float))
    residuals -= _arm_dot(models, weights, in_own_arm)
    return (sums + residuals) / models.total(*averaging)


def ipw_km(models: FastModels, method: Method, horizon: float) -> Floats:
    return _aalen_johansen(models, method.treatment, np.array([horizon]))[:, 0]


def ipw_km_curve(models: FastModels, method: Method, grid: Grid) -> Floats:
    return _aalen_johansen(models, method.treatment, grid.times)


def _aalen_johansen(models: FastModels, treatment: Treatment, times: Floats) -> Floats:
    process = models.cohort.process("failure")
    failures, at_risk = models.tally("failure", "failure", treatment)
    events = models.tally("failure", "event", treatment)[0] if models.cohort.has_competing else failures
    curves = np.empty((len(events), len(times), len(models.cohort.arms)))
    for arm in range(curves.shape[2]):
        wanted = process.times[process.slots(arm)].searchsorted(times, "right") - 1
        slots = slice(process.bounds[arm], process.bounds[arm] + wanted[-1] + 1)
        inverse = 1 / np.maximum(at_risk[:, slots], 1e-300)
        rises = events[:, slots] * inverse
        rises[:, 1:] *= np.cumprod(1 - failures[:, slots] * inverse, axis=1)[:, :-1]
        curves[:, :, arm] = rises.cumsum(axis=1)[:, wanted]
    return curves


def pseudo_ipw(models: FastModels, method: Method, horizon: float) -> Floats:
    weights = models.propensity_weights(method.treatment)
    return _arm_dot(models, weights, leave_one_out(models, horizon)) / models.arm_sums(weights)


@shared
def leave_one_out(models: FastModels, horizon: float) -> Floats:
    cohort = models.cohort
    process = models.cohort.process("failure")
    values = np.empty_like(models.counts)
    failures, at_risk = models.tally("failure", "failure")
    events = models.tally("failure", "event")[0] if cohort.has_competing else failures
    end = process.slot_of_horizon(horizon, inclusive=True)
    pseudo_values(process, cohort.event, cohort.bounds, end, (events, failures, at_risk), values)
    return values


def cipw_zs(models: FastModels, method: Method, horizon: float) -> Floats:
    line = timeline(models, method.censoring_spec.process, horizon)
    numerator, denominator = weighted_sums(models, method.treatment, method.censoring_spec, horizon)
    hazard, lowest = zhang_schaubel.cumulative_hazard(line, numerator, numerator, denominator)
    return models.risk_from_hazard(hazard, lowest)


def caipw_zs(models: FastModels, method: Method, horizon: float) -> Floats:
    line = timeline(models, method.censoring_spec.process, horizon)
    sums = weighted_sums(models, method.treatment, method.censoring_spec, horizon)
    augmented = sums.copy()
    model = method.cox("event")
    outcome = models.checked_cox_model(model, horizon)
    widest = zhang_schaubel.add_augmentation(
        line,
        (models.counts, models.averaging(method.averaged_over), models.propensity_weights(method.treatment)),
        at_own_censoring(models, method.censoring_spec, horizon),
        models.censoring_hazard(method.censoring_spec),
        models.padded(model.terms, all_arms=True),
        outcome._replace(values=models.cohort.design(model.terms).spread(outcome.values)),
        empty_groups(line.bounds, sums.shape[2], models.rough),
        augmented,
    )
    hazard, lowest = zhang_schaubel.cumulative_hazard(line, sums[0], *augmented)
    if models.rough and (widest > WIDEST or (lowest < FRAGILE * models.total(method.averaged_over)).any()):
        raise TooRough
    return models.risk_from_hazard(hazard, lowest)


@shared
def at_own_censoring(models: FastModels, censoring: Censoring, horizon: float) -> Floats:
    line = timeline(models, censoring.process, horizon)
    inverse = np.empty_like(models.counts)
    scores, cumulative, _ = models.censoring_hazard(censoring)
    wanted = ~line.event & (line.last_event < line.end[models.cohort.arm])
    cox.inverse_survival(scores, cumulative, line.last_censoring, wanted, models.counts, inverse)
    return inverse


@shared
def weighted_sums(models: FastModels, treatment: Treatment, censoring: Censoring, horizon: float) -> Floats:
    """Nₜ and Dₜ, (2, B, g)."""
    line = timeline(models, censoring.process, horizon)
    sums = np.zeros((2, len(models.counts), len(line.censoring_before)))
    weights = models.propensity_weights(treatment)
    inverse = models.censoring_weights(censoring, horizon)
    groups = empty_groups(line.bounds, sums.shape[2], models.rough)
    zhang_schaubel.weighted_sums(line, weights, inverse, models.censoring_hazard(censoring), groups, sums)
    return sums


@shared
def timeline(models: FastModels, name: ProcessName, horizon: float) -> zhang_schaubel.Timeline:
    if models.full is not None:
        return timeline(models.full, name, horizon)
    cohort = models.cohort
    events = cohort.process("event")
    censoring = cohort.process(name)
    return zhang_schaubel.Timeline(
        bounds=cohort.bounds,
        event=cohort.event,
        last_event=events.last,
        last_censoring=cohort.last_at_risk_of_censoring(censoring),
        first=events.bounds[:-1],
        end=events.slot_of_horizon(horizon, inclusive=True),
        censoring_before=censoring.slot(events.times, events.bounds, inclusive=False),
        next_event=events.slot(censoring.times, censoring.bounds, inclusive=True) + 1,
    )
