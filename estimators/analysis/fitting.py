"""The first step of an analysis: estimate on one cohort, and resample."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.cross_fitting.scores import with_learning
from estimators.data.cohort import Cohort
from estimators.data.curve_segments import curve_segment
from estimators.engine import estimation
from estimators.engine.estimation import BatchRisks
from estimators.engine.resampling import Batch, Mapper, Refit, add_resampled_errors
from estimators.engine.result import MethodFit
from estimators.engine.workers import streaming_workers
from estimators.errors import FitError, listing
from estimators.inference.influences import Influences, cluster_influences
from estimators.inputs.preparation import checked_part
from estimators.inputs.request import Request
from estimators.messages import Cause, Record
from estimators.models.fit_problems import Problem
from estimators.models.working_models import WorkingModels
from estimators.specifications.formulas import variables
from estimators.specifications.method import Method
from estimators.warnings import advice
from estimators.warnings.follow_up import Unreachable, find_unreachable
from estimators.warnings.precision import FEWEST_RESAMPLES


class Failure(NamedTuple):
    method: str
    horizon: float
    reason: str


class CohortResults(NamedTuple):
    """Every method's results on one cohort, or pooled over imputed data sets.

    Attributes
    ----------
    cohort : the subjects analysed; of several data sets, those of the first
    attempted : a result for every method and horizon, including those that failed
    curves : each method's curve, in a segment for each horizon
    """

    cohort: Cohort
    attempted: list[MethodFit]
    curves: list[MethodFit]
    failures: list[Failure]
    influences: Influences

    @property
    def results(self) -> list[MethodFit]:
        return [result for result in self.attempted if result.failure is None]


def data_set_request(request: Request, index: int, imputations: int) -> Request:
    """Each data set has its own seed, and a share of the resamples, since their variances are averaged."""
    if imputations == 1:
        return request
    share = max(math.ceil(request.bootstrap / imputations), FEWEST_RESAMPLES)
    seed = np.random.SeedSequence([request.seed, index]).generate_state(1)[0]
    return replace(request, bootstrap=min(share, request.bootstrap), seed=int(seed))


def fit_methods(
    models: WorkingModels, request: Request, record: Record, progress: bool, timed: Cohort
) -> CohortResults:
    """Curves are at the event times of `timed`."""
    groups = find_unreachable(models, request.named_covariates, list(request.horizons))
    unreachable = {group.horizon for group in groups}
    attempted = []
    for method in request.methods:
        for horizon in request.horizons:
            attempted.append(_estimate(models, method, horizon, request, unreachable))
    if groups:  # before any failure is raised, since this may be its cause
        attempted = [_with_se_for_extrapolation(models, result, request, record) for result in attempted]
        _report_unreachable(groups, request, attempted, record)
    failures = _failures(attempted, models.cohort, request, unreachable)
    check_failures(failures, request)
    results = [result for result in attempted if result.failure is None]
    curves = _curves(models, results, timed) if request.curves else []
    rng = np.random.default_rng(request.seed)
    add_resampled_errors([*results, *curves], models, request.bootstrap, rng, _mapper(request, progress))
    return CohortResults(
        models.cohort, attempted, curves, failures, cluster_influences(results, models.cohort)
    )


def _estimate(
    models: WorkingModels, method: Method, horizon: float, request: Request, unreachable: set[float]
) -> MethodFit:
    """With the arms' own models; or if those have no solution, and that is allowed, with pooled ones."""
    failure_by_arm = request.pooled_for.get((method.label, horizon))
    if failure_by_arm is not None:
        return _with_pooled_models(models, method, horizon, failure_by_arm)
    result = estimation.point_estimate(models, method, horizon)
    if request.may_pool and advice.pooling_may_help(result.failure, horizon in unreachable):
        pooled = _with_pooled_models(models, method, horizon, result.failure)
        if pooled.failure is None:
            return pooled
    return result


def _with_pooled_models(
    models: WorkingModels, method: Method, horizon: float, failure_by_arm: Problem | None
) -> MethodFit:
    result = estimation.point_estimate(models, replace(method, pooled=True), horizon)
    result.failure_by_arm = failure_by_arm
    return result


def _with_se_for_extrapolation(
    models: WorkingModels, result: MethodFit, request: Request, record: Record
) -> MethodFit:
    """AIPW's analytic SE takes the outcome model as known, which fails where that model extrapolates."""
    method = result.method
    if (
        result.failure is not None
        or result.source != "analytic"
        or method.estimator.unreachable != "extrapolates"
    ):
        return result
    if method.se is None and request.bootstrap > 0:
        bootstrapped = estimation.point_estimate(models, replace(method, se="bootstrap"), result.horizon)
        return replace(bootstrapped, failure_by_arm=result.failure_by_arm)
    record.warn(
        Cause.NARROW_INTERVAL,
        f"The analytic SE of {method.label} is too small where some subjects cannot reach the horizon.",
        advice="Use se='bootstrap', with bootstrap above 0.",
    )
    return result


def analysed_models(
    cohort: Cohort, request: Request, backend: type[WorkingModels], progress: bool = False
) -> WorkingModels:
    """The working models of the subjects who are analysed, after any trimming."""
    seed = np.random.SeedSequence(request.seed)

    def models_of(subjects: Cohort) -> WorkingModels:
        subjects = with_learning(subjects, seed, request.n_jobs, progress, request.memory)
        return estimation.whole_sample(subjects, backend, seed)

    models = models_of(cohort)
    if not request.trim:
        return models
    models.predict_propensity(0, request.propensity_regressors)
    for problem, _ in models.problems:
        if problem.fatal:
            fewer_terms = " ".join(advice.for_model(problem.model, may_pool=False))
            raise FitError(f"Cannot trim to common support: {problem}. {fewer_terms}")
    return models_of(_common_support(models, request))


def _common_support(models: WorkingModels, request: Request) -> Cohort:
    """Keep those whose propensity for every arm lies within every arm's range of it (Lopez and Gutman)."""
    cohort = models.cohort
    scores = models.predict_propensity(0, request.propensity_regressors)
    low = np.minimum.reduceat(scores, cohort.bounds[:-1]).max(axis=0)
    high = np.maximum.reduceat(scores, cohort.bounds[:-1]).min(axis=0)
    rounding = 1e-12  # equal covariates can give scores that differ in their last digit
    keep = ((scores >= low * (1 - rounding)) & (scores <= high * (1 + rounding))).all(axis=1)
    context = f"Trimming to common support removed {(~keep).sum()} subjects. "
    return checked_part(cohort.subset(keep), request, context)


def _report_unreachable(
    groups: Sequence[Unreachable], request: Request, results: Sequence[MethodFit], record: Record
) -> None:
    """Say what each method makes of the subjects who cannot be followed to a horizon."""
    covariate = groups[0].covariate
    horizons = {group.horizon for group in groups}
    failed = {r.method.label for r in results if r.failure is not None and r.horizon in horizons}
    affected = []
    extrapolating = []
    for method in request.methods:
        stance = method.estimator.unreachable
        if stance == "extrapolates" and covariate in variables(method.outcome) and method.label not in failed:
            extrapolating.append(method.label)
        elif stance == "exchanges":
            affected.append(f"{method.label} (if {covariate} affects the risk)")
        else:
            affected.append(method.label)
    if extrapolating:
        record.note(
            "extrapolation",
            f"{groups[0].share:.0%} of the subjects cannot be followed to time {groups[0].horizon:g}, "
            f"because of {covariate}. For them, {listing(extrapolating)} can only extrapolate from the Cox "
            "outcome model.",
        )
    if affected:
        record.add([advice.for_unreachable(groups, affected)])


def _failures(
    results: Sequence[MethodFit], cohort: Cohort, request: Request, unreachable: set[float]
) -> list[Failure]:
    failures = []
    for result in results:
        if result.failure is not None:
            reason = advice.for_failure(result.failure, request, cohort, result.horizon in unreachable)
            failures.append(Failure(result.method.label, result.horizon, reason))
    return failures


def check_failures(failures: Sequence[Failure], request: Request) -> None:
    """Raise the first, unless the analysis may go on without them."""
    some_remain = len(failures) < len(request.methods) * len(request.horizons)
    if not failures or (request.errors == "skip" and some_remain):
        return
    first = failures[0]
    message = f"Cannot estimate {first.method} at horizon {first.horizon:g}: {first.reason}"
    raise FitError(f"{message} {advice.SKIP}" if some_remain else message)


def _curves(models: WorkingModels, results: Sequence[MethodFit], timed: Cohort) -> list[MethodFit]:
    """Each method's curve at the event times of `timed`, in a segment for each horizon that succeeded."""
    arms = [timed.arms.index(arm) for arm in models.cohort.arms]
    curves = []
    for label in dict.fromkeys(result.method.label for result in results if result.method.estimator.curves):
        of_method = [result for result in results if result.method.label == label]
        after = -1.0
        for result in sorted(of_method, key=lambda result: result.horizon):
            grid = curve_segment(timed, result.horizon, after)
            grid = replace(grid, centres=grid.centres[:, arms])
            curves.append(estimation.point_estimate(models, result.method, grid))
            after = result.horizon
    for curve in curves:
        if curve.failure is not None:
            raise FitError(f"Cannot estimate the curve of {curve.method.label}: {curve.failure}.")
    return curves


def _mapper(request: Request, progress: bool) -> Mapper:
    """Threads for the kernels, which release the GIL, and processes for Python code, which does not."""
    compiled = request.backend == "fast" and not any(method.estimator.function for method in request.methods)

    def apply(refit: Refit, batches: Iterator[Batch], name: str, count: int) -> Iterator[list[BatchRisks]]:
        from joblib import delayed
        from tqdm import tqdm

        parallel = streaming_workers(request.n_jobs, threads=compiled)
        bar = tqdm(total=count, desc=name.capitalize(), unit=" resamples", disable=not progress, delay=0.5)
        with bar:
            for refits in parallel(delayed(refit)(batch) for batch in batches):
                bar.update(len(refits[0].risks))
                yield refits

    return apply
