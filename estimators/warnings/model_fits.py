"""Checks of the working models' fits, in the whole sample and in its resamples."""

from collections.abc import Iterator
from typing import NamedTuple

from estimators.data.cohort import Cohort
from estimators.diagnostics.learners import describe_regressors
from estimators.engine.result import MethodFit
from estimators.inputs.request import Request
from estimators.messages import Cause
from estimators.models.fit_problems import Kind
from estimators.models.working_models import WorkingModels
from estimators.specifications.models import Cox, Logistic, Regressors
from estimators.warnings import advice
from estimators.warnings.grouping import WarningPart

EVENTS_PER_COEFFICIENT = 5


def caveats(cohort: Cohort, result: MethodFit, request: Request) -> Iterator[WarningPart]:
    """The problems that the whole sample's fits met and survived."""
    if result.failure_by_arm is not None:
        yield WarningPart(Cause.POOLED_MODELS, str(result.failure_by_arm))
    for problem in result.caveats:
        if problem.kind is Kind.DROPPED_TERM:
            if not _is_made_from(problem.terms[0], request.within, cohort, request):
                yield WarningPart(Cause.DROPPED_TERM, f"dropped {problem.detail}", problem.where)
        elif problem.kind is Kind.AT_LIMIT:
            remedies = advice.for_model(problem.model, not result.method.pooled)
            yield WarningPart(Cause.SEPARATION, f"separation on {problem.detail}", problem.where, remedies)
        elif problem.kind is Kind.LEARNING:
            yield WarningPart(Cause.LEARNERS, problem.detail.rstrip("."), problem.where)
        elif problem.kind is Kind.LAST_SUBJECTS:
            yield WarningPart(Cause.LAST_SUBJECTS, f"arm {problem.arm}")
        elif problem.kind is not Kind.OUT_OF_RANGE:  # which is told with its value, as a degenerate risk
            yield WarningPart(Cause.ESTIMATOR, str(problem).rstrip("."))


def _is_made_from(term: str, variable: str | None, cohort: Cohort, request: Request) -> bool:
    designs = map(cohort.design, request.formulas.values())
    return any(variable in design.variables.get(term, ()) for design in designs)


def resample_problems(result: MethodFit) -> Iterator[WarningPart]:
    """Resamples that failed, or that met a problem which the whole sample does not have."""
    failed = result.resample_failures.total()
    if failed:
        reason, _ = result.resample_failures.most_common(1)[0]
        kind = "bootstrap resamples" if result.source == "bootstrap" else "jackknife deletions"
        what = f"{failed} of {result.resamples} {kind} failed"
        model = None if reason.kind is Kind.ALL_CENSORED else reason.model
        remedies = advice.for_model(model, not result.method.pooled)
        yield WarningPart(Cause.FAILED_RESAMPLES, what, f"most often: {reason}", remedies)
    for problem, _ in result.resample_caveats.most_common():
        if problem in result.caveats:
            continue
        if problem.kind is Kind.DROPPED_TERM:
            yield WarningPart(Cause.RESAMPLE_PROBLEMS, "terms that were dropped", problem.terms[0])
        elif problem.kind is Kind.AT_LIMIT:
            yield WarningPart(Cause.RESAMPLE_PROBLEMS, "separation", problem.terms[0])
        else:
            yield WarningPart(Cause.RESAMPLE_PROBLEMS, "warnings", str(problem))


class _Support(NamedTuple):
    """What one fit rests on, such as 12 "events". `arm` is None for a pooled fit."""

    model: str
    terms: Regressors
    arm: int | None
    number: int
    unit: str


def sparse_models(models: WorkingModels, result: MethodFit) -> Iterator[WarningPart]:
    """Fits with too few events, or the like, for their coefficients."""
    cohort = models.cohort
    for support in _supports(models, result):
        coefficients = len(cohort.design(support.terms).names) - 1
        if 0 < support.number < EVENTS_PER_COEFFICIENT * coefficients:
            where = "" if support.arm is None else f" in arm {cohort.arms[support.arm]}"
            what = f"{coefficients} coefficients for {describe_regressors(cohort, support.terms)}"
            place = f"{support.model} model{where}: only {support.number} {support.unit}"
            yield WarningPart(
                Cause.SPARSE_MODEL, what, place, advice.for_model(support.model, not result.method.pooled)
            )


def _supports(models: WorkingModels, result: MethodFit) -> Iterator[_Support]:
    cohort = models.cohort
    method = result.method
    arms = range(len(cohort.arms))
    if method.estimator.propensity:
        for j in arms:
            subjects = cohort.bounds[j + 1] - cohort.bounds[j]
            yield _Support("propensity", method.treatment.terms, j, subjects, "subjects")
    for model in method.regressions(cohort.has_competing):
        for arm in [None] if model.pooled else arms:
            rows = slice(None) if arm is None else cohort.rows(arm)
            if isinstance(model, Logistic):
                number, unit = _rarer_outcome(models, rows, result.horizon)
            else:
                number, unit = _events_fitted(models, model, rows, result.horizon)
            yield _Support(model.name, model.terms, arm, number, unit)


def _rarer_outcome(models: WorkingModels, rows: slice, horizon: float) -> tuple[int, str]:
    events = models.cohort.outcome(horizon)[rows].sum()
    non_events = models.cohort.known(horizon)[rows].sum() - events
    return (events, "events") if events <= non_events else (non_events, "non-events")


def _events_fitted(models: WorkingModels, model: Cox, rows: slice, horizon: float) -> tuple[int, str]:
    """A censoring model counts as having none if no one is censored before the horizon, as it is not used."""
    process = models.cohort.process_of(models.settled(model))
    times = process.times[process.last[rows][process.jump[rows]]]
    if model.of_outcome:
        return len(times), "events"
    is_used = (times < horizon).any()
    return len(times) if is_used else 0, "censored subjects"
