"""Run methods on a cohort and take any analytic SEs. The simulation and `estimate` both end here."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats
from estimators.data.cohort import Cohort
from estimators.data.curve_segments import CurveSegment
from estimators.engine.effective_sizes import effective_clusters, wilson_sizes
from estimators.engine.result import MethodFit
from estimators.errors import DataError
from estimators.models.fit_problems import Kind, Occurrence, Problem
from estimators.models.working_models import WorkingModels
from estimators.specifications.estimands import NEGLIGIBLE, StandardErrors, cross_products
from estimators.specifications.method import OPTIONS, Method
from estimators.user_estimators.named_estimands import estimates_by_name
from estimators.user_estimators.return_values import Returned
from estimators.user_estimators.sample import call_user_estimator

MethodAtTime = tuple[Method, float | CurveSegment]
JACKKNIFED_CLUSTERS = 200  # up to which the jackknife is the default
JACKKNIFED_EFFECTIVE_CLUSTERS = 100  # in an arm, below which it is the default too
MOST_DELETIONS = 5000  # of a jackknife
SKETCH = 500  # rows that stand for all subjects' influence on a curve


class BatchRisks(NamedTuple):
    """One method's results in a batch of B resamples.

    Attributes
    ----------
    risks : (B, J), or (B, T + 1, J) on a grid; NaN in the resamples that `failed`
    returned : what a user's estimator gave, by the resample's place in the batch
    """

    risks: Floats
    failed: Bools
    problems: list[Occurrence]
    returned: dict[int, Returned]

    @property
    def first_failure(self) -> Problem | None:
        return next((problem for problem, _ in self.problems if problem.fatal), None)


def whole_sample(
    cohort: Cohort, backend: type[WorkingModels], seed: np.random.SeedSequence | None = None
) -> WorkingModels:
    models = backend(cohort, np.ones((1, cohort.n)))
    if seed is not None:
        models.seed = seed
    return models


def point_estimate(full: WorkingModels, method: Method, when: float | CurveSegment) -> MethodFit:
    horizon, grid = _horizon_and_grid(when)
    method, batch = _run_as_far_as_needed(full, method.at(horizon, full.cohort.tied), when)
    risks = batch.risks[0]
    result = MethodFit(
        method,
        horizon,
        grid,
        risks,
        errors=StandardErrors.unknown(*risks.shape),
        sizes=np.full(risks.shape, np.nan),
        failure=batch.first_failure,
        caveats=[problem for problem, _ in batch.problems if not problem.fatal],
    )
    if result.failure is None:
        result.sizes = wilson_sizes(full, method, when, risks)
        if full.cohort.clustered:
            result.arm_clusters = full.cohort.arm_clusters
            result.effective_clusters = effective_clusters(full, method)
            result.df = full.cohort.units - 1.0
    returned = batch.returned.get(0)
    result.source = _source(result, full.cohort, returned)
    if result.failure is None and returned is not None:
        _add_what_was_returned(result, returned)
    if result.failure is None and result.source == "analytic":
        _add_analytic_errors(result, full)
    return result


def _run_as_far_as_needed(
    full: WorkingModels, method: Method, when: float | CurveSegment
) -> tuple[Method, BatchRisks]:
    """Use all follow-up, with a caveat, if only that gives a solution."""
    batch = run_one(full, method, when)
    if batch.first_failure is None or not _may_look_further(method, batch.first_failure):
        return method, batch
    longer = replace(method, fit_until="end")
    again = run_one(full, longer, when)
    if again.first_failure is not None:
        return method, batch
    again.problems.append(Occurrence(Problem(Kind.ALL_FOLLOW_UP, "each Cox"), np.ones(1, dtype=bool)))
    return longer, again


def _may_look_further(method: Method, failure: Problem) -> bool:
    """Whether Cox fits that end at the horizon may be behind it, as by a censoring survival of 0."""
    of_fits = failure.model not in (None, "propensity")
    of_sums = failure.kind is Kind.NOT_FINITE and method.estimator.function is None
    return (
        method.fit_until == "horizon"
        and not OPTIONS["fit_until"].why_no_effect(method)
        and (of_fits or of_sums)
    )


def _source(result: MethodFit, cohort: Cohort, returned: Returned | None) -> str:
    method = result.method
    if method.se in ("bootstrap", "jackknife"):
        return method.se
    if returned is not None and returned.errors is not None:
        return "own"
    if method.analytic and method.se == "analytic":
        return "analytic"
    curve_of_clusters = cohort.clustered and result.grid is not None  # which has no analytic SE
    if _has_few_clusters(result, cohort) or (method.analytic and curve_of_clusters):
        return "jackknife"
    return "analytic" if method.analytic else "bootstrap"


def _has_few_clusters(result: MethodFit, cohort: Cohort) -> bool:
    if result.effective_clusters is None:
        return False
    fewest = result.effective_clusters.min()
    return cohort.units <= JACKKNIFED_CLUSTERS or fewest < JACKKNIFED_EFFECTIVE_CLUSTERS - NEGLIGIBLE


def _add_what_was_returned(result: MethodFit, returned: Returned) -> None:
    if result.resampled and returned.errors is not None:  # the option `se` overrules the estimator
        returned = returned.without_precision()
    result.named_estimates = dict(returned.named_estimates)
    if returned.df is not None:
        result.df = returned.df
    if returned.errors is not None:
        result.errors = returned.errors


def _add_analytic_errors(result: MethodFit, full: WorkingModels) -> None:
    cohort = full.cohort
    if result.grid is not None:
        result.errors, result.deviations = _curve_errors(full, result.method, result.grid)
        return
    deviations = cohort.by_unit(full.influence(result.method, result.horizon) / cohort.n)
    result.set_errors(StandardErrors.from_deviations(deviations))
    if cohort.clustered:
        result.deviations = deviations
        result.by_cluster = True


def _curve_errors(full: WorkingModels, method: Method, grid: CurveSegment) -> tuple[StandardErrors, Floats]:
    """Exact pointwise errors. For the band, subjects are added up with random signs into a few rows."""
    rng = np.random.default_rng(0)
    arms = len(full.cohort.arms)
    covariance = np.zeros((grid.rows, arms, arms))
    sketch = np.zeros((SKETCH, grid.rows, arms))
    for influence in full.curve_influence(method, grid, SKETCH):
        block = grid.with_areas(influence) / full.cohort.n
        covariance += cross_products(block)
        signs = rng.choice([-1.0, 1.0], (len(block), 1, 1))
        sketch[: len(block)] += signs * block
    return StandardErrors.from_covariance(covariance), sketch


def _horizon_and_grid(when: float | CurveSegment) -> tuple[float, CurveSegment | None]:
    return (max(when.horizons), when) if isinstance(when, CurveSegment) else (when, None)


def run_one(models: WorkingModels, method: Method, when: float | CurveSegment) -> BatchRisks:
    horizon, grid = _horizon_and_grid(when)
    models.problems = []
    models.check_follow_up(horizon)
    if models.cohort.has_competing and method.estimator.no_competing:
        refusal = Problem(Kind.RAISED, detail="it does not support competing events")
        models.problems.append(Occurrence(refusal, np.ones(len(models.counts), dtype=bool)))
    usable = ~_failed(models)

    returned = {}
    if method.estimator.function is None:
        risks = _built_in_risks(models, method, when, usable)
        finite = np.isfinite(risks).reshape(len(risks), -1).all(axis=1)
    else:
        returned = call_user_estimator(models, method, horizon, usable)
        risks, finite = _returned_risks(models, returned)

    failed = _failed(models)
    unexplained = ~finite & ~failed
    if unexplained.any():
        models.problems.append(Occurrence(Problem(Kind.NOT_FINITE), unexplained))
    failed |= unexplained
    risks[failed] = np.nan
    if grid is None:
        outside = np.abs(risks - 0.5) > 0.5 + NEGLIGIBLE
        if outside.any():
            models.report(Kind.OUT_OF_RANGE, outside)
    return BatchRisks(risks, failed, _each_once(models.problems), returned)


def _built_in_risks(
    models: WorkingModels, method: Method, when: float | CurveSegment, usable: Bools
) -> Floats:
    if usable.any():
        try:
            _check_adjustment(models.cohort, method)
            with np.errstate(all="ignore"):  # a failed resample is computed along with the others
                if isinstance(when, CurveSegment):
                    return when.with_areas(models.curves(method, when))
                return models.risks(method, when)
        except DataError as error:  # a formula that has no value on these data
            models.problems.append(Occurrence(Problem(Kind.RAISED, detail=str(error)), usable))
    arms = len(models.cohort.arms)
    shape = (when.rows, arms) if isinstance(when, CurveSegment) else (arms,)
    return np.full((len(usable), *shape), np.nan)


def _check_adjustment(cohort: Cohort, method: Method) -> None:
    """Without weights to fall back on, an outcome model that has lost its covariates adjusts for nothing."""
    if method.estimator.propensity or "outcome" not in method.learned:
        return
    if cohort.design(method.cox("event").terms).lost_its_covariates:
        raise DataError("there are too few events for learners or for the formula. Use method='aipw'")


def _returned_risks(models: WorkingModels, returned: dict[int, Returned]) -> tuple[Floats, Bools]:
    """The (B, J) risks; and whether each resample has finite ones, or without any, another estimate."""
    risks = np.full((len(models.counts), len(models.cohort.arms)), np.nan)
    finite = np.zeros(len(risks), dtype=bool)
    for place, given in returned.items():
        if given.risks is None:
            finite[place] = np.isfinite(list(estimates_by_name(given.named_estimates).values())).any()
        else:
            risks[place] = given.risks
            finite[place] = np.isfinite(given.risks).all()
    return risks, finite


def _failed(models: WorkingModels) -> Bools:
    failed = np.zeros(len(models.counts), dtype=bool)
    for problem, affected in models.problems:
        if problem.fatal:
            failed |= affected
    return failed


def _each_once(occurrences: list[Occurrence]) -> list[Occurrence]:
    merged: dict[Problem, Bools] = {}
    for problem, affected in occurrences:
        merged[problem] = merged.get(problem, False) | affected
    return [Occurrence(problem, affected) for problem, affected in merged.items()]


def check_method(method: Method, cohort: Cohort, curves: bool) -> None:
    """Refuse a method that cannot run on this cohort, which already has the method's weights and clusters."""
    cohort.arm_named(method.treatment.focal, "focal arm")
    if method.cluster is not None and cohort.units < 2:
        raise DataError(f"Column {method.cluster!r} has only one cluster.")
    if method.se == "jackknife" and cohort.units > MOST_DELETIONS:
        raise DataError(
            f"The jackknife needs {cohort.units} refits, one for each subject or cluster; "
            f"the limit is {MOST_DELETIONS}. Use se='bootstrap'."
        )
    if curves and method.estimator.curves and method.analytic and method.se and method.cluster is not None:
        raise DataError("With clusters, curves have no analytic SE. Leave out se='analytic'.")
