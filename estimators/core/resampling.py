"""The bootstrap and the jackknife, of subjects or of clusters. Every model is refitted each time."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from estimators.core.arrays import Floats
from estimators.core.cohort import Cohort
from estimators.core.engine import BatchRisks, Result, errors_from, finite, run_one
from estimators.core.estimands import Errors
from estimators.core.working_models import TooRough, WorkingModels

Batch = tuple[int, Floats]  # the number of its first resample, and the draws
Mapper = Callable[[Callable[[Batch], Any], Iterator[Batch], str, int], Any]
"""Applies a function to each batch, in order, given the name and the number of the resamples."""
ROUGH_RESAMPLES = 50
ROUGH_SUBJECTS = 10_000
NORMAL_IQR = 1.349


def add_resampled_errors(
    results: Sequence[Result],
    full: WorkingModels,
    bootstrap: int,
    rng: np.random.Generator,
    mapper: Mapper = lambda refit, batches, *_: map(refit, batches),
    rough: bool = False,
) -> None:
    """Give SEs to the results that are left to the bootstrap or the jackknife.

    `rough` allows errors of about 1e-6 in a resample, where they are lost in the SE: among many bootstrap
    resamples of a cohort of modest size.
    """
    cohort, size = full.cohort, full.batch_size(full.cohort.n)
    plans = {
        "bootstrap": (
            bootstrap,
            _resamples(cohort, bootstrap, size, rng),
            rough and may_be_rough(bootstrap, cohort.n),
        ),
        "jackknife": (cohort.units, _deletions(cohort, size), False),
    }
    for source, (count, batches, quick) in plans.items():
        own = [result for result in results if result.source == source and result.failure is None]
        if own and count:
            refits = list(mapper(_refitter(own, full, quick), batches, source, count))
            for result, parts in zip(own, zip(*refits, strict=True), strict=True):
                result.resamples = count
                _count_problems(result, parts)
                _set_errors(result, np.concatenate([part.risks for part in parts]), cohort.clustered)


def may_be_rough(bootstrap: int, n: int) -> bool:
    return bootstrap >= ROUGH_RESAMPLES and n <= ROUGH_SUBJECTS


def _refitter(
    results: Sequence[Result], full: WorkingModels, rough: bool
) -> Callable[[Batch], list[BatchRisks]]:
    targets = [(result.method, result.grid or result.horizon) for result in results]

    def refit(batch: Batch) -> list[BatchRisks]:
        exact = type(full)(full.cohort, batch[1], full, batch[0])
        quick, found = type(full)(full.cohort, batch[1], full, batch[0], True) if rough else exact, []
        for target in targets:
            try:
                found.append(run_one(quick, *target))
            except TooRough:
                found.append(run_one(exact, *target))
        return found

    return refit


def _count_problems(result: Result, parts: Sequence[BatchRisks]) -> None:
    for risks, problems, _ in parts:
        counted = np.zeros(len(risks), dtype=bool)  # a failed resample counts once, for its first cause
        for problem, affected in problems:
            if not problem.fatal:
                result.resample_caveats[problem] += int(affected.sum())
            elif (affected & ~counted).any():
                result.resample_failures[problem] += int((affected & ~counted).sum())
                counted |= affected


def _set_errors(result: Result, draws: Floats, clustered: bool) -> None:
    """The survivors of resampling that mostly failed say little about the sampling variation."""
    sound, jackknife = finite(draws), result.source == "jackknife"
    if (kept := sound.sum()) < max(2, len(draws) / 2):
        return
    deviations = (draws[sound] - draws[sound].mean(axis=0)) / np.sqrt(kept - 1)
    if jackknife:  # which without failures gives (G − 1)/G times the cross-products
        deviations *= (len(draws) - 1) / np.sqrt(len(draws))
    result.errors, result.deviations = errors_from(deviations), deviations if result.grid else None
    if not jackknife and result.grid is None:
        result.spread = _spread(draws[sound])
    if jackknife and clustered and result.grid is None:
        result.deviations = np.zeros_like(draws)
        result.deviations[sound] = deviations


def _spread(draws: Floats) -> Errors:
    """The SDs that (B, J) normal draws with these interquartile ranges would have."""
    return Errors(_robust_sd(draws), _robust_sd(draws[:, :, None] - draws[:, None, :]))


def _robust_sd(draws: Floats) -> Floats:
    ordered = np.sort(draws, axis=0)
    quarter = len(ordered) // 4
    return (ordered[-1 - quarter] - ordered[quarter]) / NORMAL_IQR


def _units(cohort: Cohort) -> Any:
    """Each subject's cluster, or else their own place as given."""
    return cohort.cluster if cohort.clustered else cohort.position.argsort()


def _resamples(cohort: Cohort, resamples: int, batch: int, rng: np.random.Generator) -> Iterator[Batch]:
    """The draws do not depend on the batch size."""
    n, units = cohort.units, _units(cohort)
    for start in range(0, resamples, batch):
        size = min(batch, resamples - start)
        draws = np.empty((size, cohort.n))
        for row, drawn in zip(draws, rng.integers(n, size=(size, n), dtype=np.int32), strict=True):
            row[:] = np.bincount(drawn, minlength=n).take(units)
        yield start + 1, draws


def _deletions(cohort: Cohort, batch: int) -> Iterator[Batch]:
    units = _units(cohort)
    for start in range(0, cohort.units, batch):
        yield start + 1, 1.0 * (units != np.arange(start, min(start + batch, cohort.units))[:, None])
