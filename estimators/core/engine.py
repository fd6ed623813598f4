"""Run methods on a cohort and on its bootstrap resamples. The simulation and `estimate` both end here."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from estimators.core.arrays import Bools, Floats
from estimators.core.cohort import Cohort
from estimators.core.estimands import NEGLIGIBLE, Errors
from estimators.core.grid import Grid
from estimators.core.method import OPTIONS, Method
from estimators.core.problems import Kind, Occurrence, Problem
from estimators.core.sample import call_user_estimator
from estimators.core.working_models import TooRough, WorkingModels
from estimators.errors import DataError

Target = tuple[Method, float | Grid]
Batch = tuple[int, Floats]  # the number of its first resample, and the counts
ROUGH_RESAMPLES, ROUGH_SUBJECTS = 50, 10_000
SKETCH = 500  # rows that stand for all subjects' influence on a curve


class BatchRisks(NamedTuple):
    """A target's (B, J) risks or (B, T + H, J) curves, NaN in the resamples that failed."""

    risks: Floats
    problems: list[Occurrence]
    errors: Errors | None = None  # a user's estimator may bring its own


@dataclass
class Result:
    """One method at one horizon, or on a grid of times that ends at it.

    Attributes
    ----------
    risks : (J,), or as `Grid.with_areas` has them. NaN if the method failed, with the reason in `failure`.
    bootstrapped : whether the `errors` are left to the bootstrap
    deviations : for a grid, (m, T + H, J) values whose cross-products are about the covariance
    resample_failures, resample_caveats : how many resamples met each problem
    """

    method: Method
    horizon: float
    grid: Grid | None
    risks: Floats
    errors: Errors
    failure: Problem | None
    caveats: list[Problem]
    bootstrapped: bool = False
    deviations: Floats | None = None
    resample_failures: Counter[Problem] = field(default_factory=Counter)
    resample_caveats: Counter[Problem] = field(default_factory=Counter)


def whole_sample(
    cohort: Cohort, backend: type[WorkingModels], seed: np.random.SeedSequence | None = None
) -> WorkingModels:
    models = backend(cohort, np.ones((1, cohort.n)))
    models.seed = seed or models.seed
    return models


def point_estimates(full: WorkingModels, targets: Sequence[Target]) -> list[Result]:
    """Estimate on the whole sample, with the analytic SE where that is the method's."""
    results = []
    for given, when in targets:
        horizon, grid = _horizon_and_grid(when)
        method = given.on(full.cohort, horizon)
        (risks,), met, own = _run_one(full, method, when)
        failure = _first_failure(met)
        if failure and _may_look_further(method, failure):
            longer = replace(method, fit_until="end")
            again = _run_one(full, longer, when)
            if not _first_failure(again.problems):
                (risks,), met, own = again
                met.append(Occurrence(Problem(Kind.ALL_FOLLOW_UP, "each Cox"), np.ones(1, dtype=bool)))
                method, failure = longer, None
        caveats = [problem for problem, _ in met if not problem.fatal]
        result = Result(method, horizon, grid, risks, Errors.unknown(*risks.shape), failure, caveats)
        results.append(result)
        if failure is not None:
            continue
        if own is not None and method.se != "bootstrap":
            result.errors = own
        elif not method.analytic:
            result.bootstrapped = True
        elif grid is None:
            result.errors = _errors(full.influence(method, horizon) / full.cohort.n)
        else:
            result.errors, result.deviations = _curve_errors(full, method, grid)
    return results


def _first_failure(met: list[Occurrence]) -> Problem | None:
    return next((problem for problem, _ in met if problem.fatal), None)


def _may_look_further(method: Method, failure: Problem) -> bool:
    """Whether Cox fits that end at the horizon may be behind it, as by a censoring survival of 0."""
    of_fits = failure.model not in (None, "propensity")
    of_sums = failure.kind is Kind.NOT_FINITE and method.estimator.function is None
    return method.fit_until == "horizon" and not OPTIONS["fit_until"].idle(method) and (of_fits or of_sums)


def _horizon_and_grid(when: float | Grid) -> tuple[float, Grid | None]:
    return (max(when.horizons), when) if isinstance(when, Grid) else (when, None)


def _cross_products(deviations: Floats) -> Floats:
    return np.moveaxis(deviations, 0, -1) @ np.moveaxis(deviations, 0, -2)


def _errors(deviations: Floats) -> Errors:
    return Errors.from_covariance(_cross_products(deviations))


def _curve_errors(full: WorkingModels, method: Method, grid: Grid) -> tuple[Errors, Floats]:
    """Exact pointwise errors. For the band, subjects are added up with random signs into a few rows."""
    signs, shape = np.random.default_rng(0), (len(grid.times) + len(grid.horizons), len(full.cohort.arms))
    covariance, sketch = np.zeros((*shape, shape[1])), np.zeros((SKETCH, *shape))
    for block in full.curve_influence(method, grid, SKETCH):
        block = grid.with_areas(block) / full.cohort.n
        covariance += _cross_products(block)
        sketch[: len(block)] += signs.choice([-1.0, 1.0], (len(block), 1, 1)) * block
    return Errors.from_covariance(covariance), sketch


def add_bootstrap(
    results: Sequence[Result],
    full: WorkingModels,
    resamples: int,
    rng: np.random.Generator,
    mapper: Callable[[Callable[[Batch], Any], Iterator[Batch]], Any] = map,
    rough: bool = False,
) -> None:
    """Give a bootstrap SE to each result that needs one, refitting every model in every resample.

    `mapper` applies a function to each batch, in order, and may do so in parallel. `rough` allows errors of
    about 1e-6 in a resample, where they are lost in the SE: among many resamples of a cohort of modest size.
    """
    results = [result for result in results if result.bootstrapped]
    if not results or not resamples:
        return
    targets = [(result.method, result.grid or result.horizon) for result in results]

    rough = rough and resamples >= ROUGH_RESAMPLES and full.cohort.n <= ROUGH_SUBJECTS

    def refit(batch: Batch) -> list[BatchRisks]:
        quick, exact = (type(full)(full.cohort, batch[1], full, batch[0], own) for own in (rough, False))
        refits = []
        for target in targets:
            try:
                refits.append(_run_one(quick, *target))
            except TooRough:
                refits.append(_run_one(exact, *target))
        return refits

    batches = list(mapper(refit, draw_counts(full.cohort, resamples, full.batch_size(full.cohort.n), rng)))
    for result, refits in zip(results, zip(*batches, strict=True), strict=True):
        for risks, problems, _ in refits:
            counted = np.zeros(len(risks), dtype=bool)  # a failed resample counts once, for its first cause
            for problem, affected in problems:
                if not problem.fatal:
                    result.resample_caveats[problem] += int(affected.sum())
                elif (affected & ~counted).any():
                    result.resample_failures[problem] += int((affected & ~counted).sum())
                    counted |= affected
        draws = np.concatenate([refitted.risks for refitted in refits])
        draws = draws[_finite(draws)]
        # The survivors of a bootstrap that mostly failed say little about the sampling variation.
        if len(draws) >= max(2, resamples / 2):
            deviations = (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)
            result.errors, result.deviations = _errors(deviations), deviations if result.grid else None


def draw_counts(cohort: Cohort, resamples: int, batch: int, rng: np.random.Generator) -> Iterator[Batch]:
    """Resample the subjects, as batches of counts. The draws do not depend on the batch size."""
    n, order = cohort.n, cohort.position.argsort()
    for start in range(0, resamples, batch):
        size = min(batch, resamples - start)
        counts = np.empty((size, n))
        for row, drawn in zip(counts, rng.integers(n, size=(size, n), dtype=np.int32), strict=True):
            row[:] = np.bincount(drawn, minlength=n).take(order)
        yield start + 1, counts


def run(models: WorkingModels, targets: Sequence[Target]) -> list[BatchRisks]:
    return [_run_one(models, method, when) for method, when in targets]


def _run_one(models: WorkingModels, method: Method, when: float | Grid) -> BatchRisks:
    models.problems, errors, (horizon, grid) = [], None, _horizon_and_grid(when)
    models.check_follow_up(horizon)
    if models.cohort.has_competing and method.estimator.no_competing:
        refusal = Problem(Kind.RAISED, detail="it has no form for competing events")
        models.problems.append(Occurrence(refusal, np.ones(len(models.counts), dtype=bool)))
    usable, times = ~_failed(models), [] if grid is None else [len(grid.times) + len(grid.horizons)]
    risks = np.full((len(usable), *times, len(models.cohort.arms)), np.nan)
    if method.estimator.function is not None:
        risks, errors = call_user_estimator(models, method, horizon, usable)
    elif usable.any():
        try:
            with np.errstate(all="ignore"):  # a failed resample is computed along with the others
                risks = (
                    grid.with_areas(models.curves(method, grid)) if grid else models.risks(method, horizon)
                )
        except DataError as error:  # a formula that has no value on these data
            models.problems.append(Occurrence(Problem(Kind.RAISED, detail=str(error)), usable))
    failed = _failed(models)
    if (unexplained := ~_finite(risks) & ~failed).any():
        models.problems.append(Occurrence(Problem(Kind.NOT_FINITE), unexplained))
    risks[failed | unexplained] = np.nan
    if grid is None and (outside := np.abs(risks - 0.5) > 0.5 + NEGLIGIBLE).any():
        models.report(Kind.OUT_OF_RANGE, outside)
    merged: dict[Problem, Bools] = {}
    for problem, affected in models.problems:
        merged[problem] = merged.get(problem, False) | affected
    return BatchRisks(risks, [Occurrence(*entry) for entry in merged.items()], errors)


def _finite(risks: Floats) -> Bools:
    return np.asarray(np.isfinite(risks).reshape(len(risks), -1).all(axis=1))


def _failed(models: WorkingModels) -> Bools:
    failed = np.zeros(len(models.counts), dtype=bool)
    for problem, affected in models.problems:
        if problem.fatal:
            failed |= affected
    return failed
