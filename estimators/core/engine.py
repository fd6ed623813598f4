"""Run methods on a cohort and on its bootstrap resamples. The simulation and `estimate` both end here."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimators.core.arrays import Bools, Floats
from estimators.core.cohort import Cohort
from estimators.core.method import Method
from estimators.core.problems import Kind, Occurrence, Problem
from estimators.core.sample import call_user_estimator
from estimators.core.working_models import WorkingModels
from estimators.errors import DataError

Target = tuple[Method, float]
Outcome = tuple[Floats, list[Occurrence]]


@dataclass
class Result:
    """One method at one horizon.

    Attributes
    ----------
    risks : (J,) NaN if the method failed, with the reason in `failure`
    deviations : (m, J) scaled so that the SE of a contrast c is the norm of ``deviations @ c``; None
        without an SE
    resample_failures, resample_caveats : how many resamples met each problem
    """

    method: Method
    horizon: float
    risks: Floats
    failure: Problem | None
    caveats: list[Problem]
    deviations: Floats | None = None
    resample_failures: Counter[Problem] = field(default_factory=Counter)
    resample_caveats: Counter[Problem] = field(default_factory=Counter)

    def se(self, contrasts: Floats) -> Floats:
        """Standard errors of the (k, J) contrasts of the risks."""
        if self.deviations is None:
            return np.full(len(contrasts), np.nan)
        return np.linalg.norm(self.deviations @ contrasts.T, axis=0)


def whole_sample(cohort: Cohort, backend: type[WorkingModels]) -> WorkingModels:
    return backend(cohort, np.ones((1, cohort.n)))


def point_estimates(full: WorkingModels, targets: Sequence[Target], variance: str) -> list[Result]:
    """Estimate on the whole sample, with the analytic SE where there is one."""
    results = []
    for (method, horizon), (risks, met) in zip(targets, run(full, targets), strict=True):
        failure = next((problem for problem, _ in met if problem.fatal), None)
        result = Result(method, horizon, risks[0], failure, [p for p, _ in met if not p.fatal])
        if method.estimator.influence and failure is None:
            triangle = np.linalg.qr(full.influence(method, horizon, variance), mode="r")
            result.deviations = np.asarray(triangle) / full.cohort.n
        results.append(result)
    return results


def needs_bootstrap(result: Result) -> bool:
    return result.failure is None and not result.method.estimator.influence


def add_bootstrap(
    results: Sequence[Result],
    full: WorkingModels,
    resamples: int,
    rng: np.random.Generator,
    mapper: Callable[[Callable[[Floats], Any], Iterator[Floats]], Any] = map,
) -> None:
    """Give a bootstrap SE to each result that needs one, refitting every model in every resample.

    `mapper` applies a function to each batch of counts, in order, and may do so in parallel.
    """
    results = [result for result in results if needs_bootstrap(result)]
    if not results or not resamples:
        return
    targets = [(result.method, result.horizon) for result in results]

    def refit(counts: Floats) -> list[Outcome]:
        return run(type(full)(full.cohort, counts, full), targets)

    batches = list(mapper(refit, draw_counts(full.cohort, resamples, full.batch_size(full.cohort.n), rng)))
    for result, outcomes in zip(results, zip(*batches, strict=True), strict=True):
        for risks, problems in outcomes:
            counted = np.zeros(len(risks), dtype=bool)  # a failed resample counts once, for its first cause
            for problem, affected in problems:
                if not problem.fatal:
                    result.resample_caveats[problem] += int(affected.sum())
                elif (affected & ~counted).any():
                    result.resample_failures[problem] += int((affected & ~counted).sum())
                    counted |= affected
        draws = np.concatenate([risks for risks, _ in outcomes])
        draws = draws[~np.isnan(draws[:, 0])]
        # The survivors of a bootstrap that mostly failed say little about the sampling variation.
        if len(draws) >= max(2, resamples / 2):
            result.deviations = (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)


def draw_counts(cohort: Cohort, resamples: int, batch: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Resample the subjects, as batches of counts. The draws do not depend on the batch size."""
    n = cohort.n
    for start in range(0, resamples, batch):
        size = min(batch, resamples - start)
        counts = np.empty((size, n))
        for row, drawn in zip(counts, rng.integers(n, size=(size, n), dtype=np.int32), strict=True):
            row[cohort.position] = np.bincount(drawn, minlength=n)
        yield counts


def run(models: WorkingModels, targets: Sequence[Target]) -> list[Outcome]:
    """Each target's (B, J) risks, NaN in the resamples that failed, and its problems."""
    return [_run_one(models, method, horizon) for method, horizon in targets]


def _run_one(models: WorkingModels, method: Method, horizon: float) -> Outcome:
    models.problems = []
    models.check_follow_up(horizon)
    usable = ~_failed(models)
    if not usable.any():
        risks = np.full((len(usable), len(models.cohort.arms)), np.nan)
    elif method.estimator.function is not None:
        risks = call_user_estimator(models, method, horizon, usable)
    else:
        try:
            with np.errstate(all="ignore"):  # a failed resample is computed along with the others
                risks = models.risks(method, horizon)
        except DataError as error:  # a formula that has no value on these data
            risks = np.full((len(usable), len(models.cohort.arms)), np.nan)
            models.problems.append(Occurrence(Problem(Kind.RAISED, detail=str(error)), usable))
    unexplained = ~np.isfinite(risks).all(axis=1) & ~_failed(models)
    if unexplained.any():
        models.problems.append(Occurrence(Problem(Kind.NOT_FINITE), unexplained))
    risks[_failed(models)] = np.nan
    merged: dict[Problem, Bools] = {}
    for problem, affected in models.problems:
        merged[problem] = merged.get(problem, False) | affected
    return risks, [Occurrence(*entry) for entry in merged.items()]


def _failed(models: WorkingModels) -> Bools:
    failed = np.zeros(len(models.counts), dtype=bool)
    for problem, affected in models.problems:
        if problem.fatal:
            failed |= affected
    return failed
