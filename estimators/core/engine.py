"""Run methods on a cohort and take any analytic SEs. The simulation and `estimate` both end here."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from estimators.core.arrays import Bools, Floats
from estimators.core.cohort import Cohort
from estimators.core.effective_sizes import effective_clusters
from estimators.core.estimands import NEGLIGIBLE, Errors
from estimators.core.grid import Grid
from estimators.core.method import OPTIONS, Method
from estimators.core.problems import Kind, Occurrence, Problem
from estimators.core.risks import OwnErrors
from estimators.core.sample import call_user_estimator
from estimators.core.working_models import WorkingModels
from estimators.errors import DataError

MethodAtTime = tuple[Method, float | Grid]
JACKKNIFED_CLUSTERS = 200  # up to which the jackknife is the default
SKETCH = 500  # rows that stand for all subjects' influence on a curve


class BatchRisks(NamedTuple):
    """A target's (B, J) risks or (B, T + H, J) curves, NaN in the resamples that failed."""

    risks: Floats
    problems: list[Occurrence]
    own: OwnErrors


@dataclass
class Result:
    """One method at one horizon, or on a grid of times that ends at it.

    Attributes
    ----------
    risks : (J,), or as `Grid.with_areas` has them. NaN if the method failed, with the reason in `failure`.
    source : of the `errors`: "analytic", "own", "bootstrap" or "jackknife"
    df, limits : the degrees of freedom of its intervals, and any that a user's estimator gave itself
    deviations : values whose cross-products are about the covariance: (m, T + H, J) for a grid, and
        otherwise (G, J), if they are by cluster
    spread : for a bootstrap, the errors that the resamples' interquartile range implies
    effective_clusters : (J,) with clusters, how many of equal weight would tell as much about each arm
    resamples : how many resamples or deletions were asked for
    resample_failures, resample_caveats : how many resamples met each problem
    """

    method: Method
    horizon: float
    grid: Grid | None
    risks: Floats
    errors: Errors
    failure: Problem | None
    caveats: list[Problem]
    source: str = "bootstrap"
    df: float = np.inf
    limits: Floats | None = None
    resamples: int = 0
    deviations: Floats | None = None
    spread: Errors | None = None
    effective_clusters: Floats | None = None
    resample_failures: Counter[Problem] = field(default_factory=Counter)
    resample_caveats: Counter[Problem] = field(default_factory=Counter)

    @property
    def resampled(self) -> bool:
        return self.source in ("bootstrap", "jackknife")


def whole_sample(
    cohort: Cohort, backend: type[WorkingModels], seed: np.random.SeedSequence | None = None
) -> WorkingModels:
    models = backend(cohort, np.ones((1, cohort.n)))
    models.seed = seed or models.seed
    return models


def point_estimates(full: WorkingModels, targets: Sequence[MethodAtTime]) -> list[Result]:
    """Estimate on the whole sample, with the analytic SE where that is the method's."""
    results = []
    for given, when in targets:
        horizon, grid = _horizon_and_grid(when)
        method = given.on(full.cohort, horizon)
        (risks,), met, own = run_one(full, method, when)
        failure = _first_failure(met)
        if failure and _may_look_further(method, failure):
            longer = replace(method, fit_until="end")
            again = run_one(full, longer, when)
            if not _first_failure(again.problems):
                (risks,), met, own = again
                met.append(Occurrence(Problem(Kind.ALL_FOLLOW_UP, "each Cox"), np.ones(1, dtype=bool)))
                method, failure = longer, None
        caveats = [problem for problem, _ in met if not problem.fatal]
        result = Result(method, horizon, grid, risks, Errors.unknown(*risks.shape), failure, caveats)
        results.append(result)
        if full.cohort.clustered and failure is None:
            result.effective_clusters = effective_clusters(full, method)
        result.source = _source(method, full.cohort, own)
        if failure is None:
            _add_known_errors(result, full, own)
    return results


def _source(method: Method, cohort: Cohort, own: OwnErrors) -> str:
    few = cohort.clustered and cohort.units <= JACKKNIFED_CLUSTERS
    if method.se in ("bootstrap", "jackknife"):
        return method.se
    if own.errors is not None:
        return "own"
    if method.analytic and (method.se == "analytic" or not few):
        return "analytic"
    return "jackknife" if few else "bootstrap"


def _add_known_errors(result: Result, full: WorkingModels, own: OwnErrors) -> None:
    cohort, overruled = full.cohort, result.resampled and own.errors is not None
    result.df = float(
        own.df if own.df and not overruled else cohort.units - 1 if cohort.clustered else np.inf
    )
    if result.source == "own":
        assert own.errors is not None
        result.errors, result.limits = own.errors, own.limits
    elif result.source == "analytic" and result.grid is not None:
        result.errors, result.deviations = _curve_errors(full, result.method, result.grid)
    elif result.source == "analytic":
        deviations = cohort.by_unit(full.influence(result.method, result.horizon) / cohort.n)
        result.errors, result.deviations = errors_from(deviations), deviations if cohort.clustered else None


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


def errors_from(deviations: Floats) -> Errors:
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


def run(models: WorkingModels, targets: Sequence[MethodAtTime]) -> list[BatchRisks]:
    return [run_one(models, method, when) for method, when in targets]


def run_one(models: WorkingModels, method: Method, when: float | Grid) -> BatchRisks:
    models.problems, errors, (horizon, grid) = [], OwnErrors(), _horizon_and_grid(when)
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
    if (unexplained := ~finite(risks) & ~failed).any():
        models.problems.append(Occurrence(Problem(Kind.NOT_FINITE), unexplained))
    risks[failed | unexplained] = np.nan
    if grid is None and (outside := np.abs(risks - 0.5) > 0.5 + NEGLIGIBLE).any():
        models.report(Kind.OUT_OF_RANGE, outside)
    merged: dict[Problem, Bools] = {}
    for problem, affected in models.problems:
        merged[problem] = merged.get(problem, False) | affected
    return BatchRisks(risks, [Occurrence(*entry) for entry in merged.items()], errors)


def finite(risks: Floats) -> Bools:
    return np.asarray(np.isfinite(risks).reshape(len(risks), -1).all(axis=1))


def _failed(models: WorkingModels) -> Bools:
    failed = np.zeros(len(models.counts), dtype=bool)
    for problem, affected in models.problems:
        if problem.fatal:
            failed |= affected
    return failed
