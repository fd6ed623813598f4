"""The bootstrap and the jackknife, of subjects or of clusters. Every model is refitted each time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.data.cohort import Cohort
from estimators.engine.estimation import BatchRisks, MethodAtTime, run_one
from estimators.engine.result import MethodFit, satterthwaite
from estimators.models.fit_problems import Kind, Problem
from estimators.models.working_models import TooRough, WorkingModels
from estimators.specifications.estimands import Estimand, StandardErrors, built_in, estimand_named
from estimators.user_estimators.named_estimands import estimates_by_name

ROUGH_RESAMPLES = 50
ROUGH_SUBJECTS = 10_000
NORMAL_IQR = 1.349


class Batch(NamedTuple):
    """The number of its first resample, and (B, n) how often each subject is drawn."""

    first: int
    draws: Floats


Refit = Callable[[Batch], list[BatchRisks]]
Mapper = Callable[[Refit, Iterator[Batch], str, int], Iterable[list[BatchRisks]]]
"""Applies a function to each batch, in order, given the name and the number of the resamples."""


def in_this_process(
    refit: Refit, batches: Iterator[Batch], name: str, count: int
) -> Iterable[list[BatchRisks]]:
    return map(refit, batches)


def add_resampled_errors(
    results: Sequence[MethodFit],
    full: WorkingModels,
    bootstrap: int,
    rng: np.random.Generator,
    mapper: Mapper = in_this_process,
    rough: bool = False,
) -> None:
    """Give SEs to the results that are left to the bootstrap or the jackknife.

    `rough` allows errors of about 1e-6 in a resample, where they are lost in the SE: among many bootstrap
    resamples of a cohort of modest size.
    """
    cohort = full.cohort
    size = full.batch_size(cohort.n)

    def resample(chosen: list[MethodFit], batches: Iterator[Batch], count: int, roughly: bool) -> None:
        refits = list(mapper(_refitter(chosen, full, roughly), batches, chosen[0].source, count))
        for place, result in enumerate(chosen):
            parts = [refit[place] for refit in refits]
            result.resamples = count
            _count_problems(result, parts)
            _set_errors(result, parts, cohort)

    sound = [result for result in results if result.failure is None]
    bootstrapped = [result for result in sound if result.source == "bootstrap"]
    if bootstrapped and bootstrap:
        batches = _resamples(cohort, bootstrap, size, rng)
        resample(bootstrapped, batches, bootstrap, rough and may_be_rough(bootstrap, cohort.n))
    jackknifed = [result for result in sound if result.source == "jackknife"]
    one_by_one = [result for result in jackknifed if not deletes_groups(result, cohort)]
    if one_by_one:
        resample(one_by_one, _deletions(_units(cohort), size), cohort.units, roughly=False)
    in_groups = [result for result in jackknifed if deletes_groups(result, cohort)]
    if in_groups:
        labels, groups = np.unique(cohort.cluster_groups, return_inverse=True)
        resample(in_groups, _deletions(groups, size), len(labels), roughly=False)


def may_be_rough(bootstrap: int, n: int) -> bool:
    return bootstrap >= ROUGH_RESAMPLES and n <= ROUGH_SUBJECTS


def deletes_groups(result: MethodFit, cohort: Cohort) -> bool:
    """A jackknife that was not asked for deletes very many clusters in groups."""
    by_default = result.source == "jackknife" and result.method.se != "jackknife"
    return by_default and cohort.clustered and cohort.has_many_clusters


def _refitter(results: Sequence[MethodFit], full: WorkingModels, rough: bool) -> Refit:
    wanted: list[MethodAtTime] = [(result.method, result.grid or result.horizon) for result in results]
    backend = type(full)

    def refit(batch: Batch) -> list[BatchRisks]:
        exact = backend(full.cohort, batch.draws, full, batch.first)
        quick = backend(full.cohort, batch.draws, full, batch.first, rough=True) if rough else exact
        found = []
        for method, when in wanted:
            try:
                found.append(run_one(quick, method, when))
            except TooRough:
                found.append(run_one(exact, method, when))
        return found

    return refit


def _count_problems(result: MethodFit, parts: Sequence[BatchRisks]) -> None:
    for part in parts:
        counted = np.zeros(len(part.risks), dtype=bool)  # a failed resample counts once, for its first cause
        for problem, affected in part.problems:
            if not problem.fatal:
                result.resample_caveats[problem] += int(affected.sum())
            elif (affected & ~counted).any():
                result.resample_failures[problem] += int((affected & ~counted).sum())
                counted |= affected


def _set_errors(result: MethodFit, parts: Sequence[BatchRisks], cohort: Cohort) -> None:
    jackknife = result.source == "jackknife"
    by_cluster = jackknife and cohort.clustered
    for name in estimates_by_name(result.named_estimates):
        named_draws = _named_draws(name, parts)
        estimand = estimand_named(name, built_in(cohort.arms))
        _set_named_error(result, estimand, named_draws, by_cluster)
        absent = int(np.isnan(named_draws).sum()) - result.resample_failures.total()
        if absent:
            detail = f"no value for {name}, whose SE rests on the others and may be too small"
            result.resample_caveats[Problem(Kind.WARNED, detail=detail)] += absent
    draws = np.concatenate([part.risks for part in parts])
    sound = np.isfinite(draws).reshape(len(draws), -1).all(axis=1)
    deviations = _deviations(draws, sound, jackknife)
    if deviations is None:
        return
    result.set_errors(StandardErrors.from_deviations(deviations[sound]))
    result.by_cluster = by_cluster
    if by_cluster or result.grid is not None:
        result.deviations = deviations
    if not jackknife and result.grid is None:
        result.spread = _spread(draws[sound])


def _named_draws(name: str, parts: Sequence[BatchRisks]) -> Floats:
    """One estimand of a user's estimator in every resample; NaN where it has none."""
    draws = []
    for part in parts:
        values = np.full(len(part.risks), np.nan)
        for place, returned in part.returned.items():
            values[place] = estimates_by_name(returned.named_estimates).get(name, np.nan)
        draws.append(np.where(part.failed, np.nan, values))
    return np.concatenate(draws)


def _set_named_error(result: MethodFit, estimand: Estimand, draws: Floats, by_cluster: bool) -> None:
    deviations = _deviations(draws, np.isfinite(draws), result.source == "jackknife")
    in_one_cluster = result.arm_clusters is not None and result.arm_clusters.min() == 1
    if deviations is None or in_one_cluster:
        return
    entry = result.named_estimates[estimand.name]._replace(se=float(np.linalg.norm(deviations)))
    if by_cluster and entry.df is None:
        entry = entry._replace(df=float(result.limited_by_arms(satterthwaite(deviations), estimand)))
    result.named_estimates[estimand.name] = entry


def _deviations(draws: Floats, sound: Bools, jackknife: bool) -> Floats | None:
    """Values whose cross-products are the covariance, with 0 for a failed resample.

    There are none if most failed, since the survivors then say little about the sampling variation.
    """
    count = len(draws)
    kept = sound.sum()
    if kept < max(2, count / 2):
        return None
    deviations = np.zeros_like(draws)
    deviations[sound] = (draws[sound] - draws[sound].mean(axis=0)) / np.sqrt(kept - 1)
    if jackknife:
        # Leaving a unit out undoes its influence. Without failures, the covariance gets (G − 1)/G.
        deviations *= -(count - 1) / np.sqrt(count)
    return deviations


def _spread(draws: Floats) -> StandardErrors:
    """The SDs that (B, J) normal draws with these interquartile ranges would have."""
    return StandardErrors(_robust_sd(draws), _robust_sd(draws[:, :, None] - draws[:, None, :]))


def _robust_sd(draws: Floats) -> Floats:
    ordered = np.sort(draws, axis=0)
    quarter = len(ordered) // 4
    return (ordered[-1 - quarter] - ordered[quarter]) / NORMAL_IQR


def _units(cohort: Cohort) -> Ints:
    """Each subject's cluster, or else their own place as given."""
    return cohort.cluster if cohort.clustered else cohort.position.argsort()


def _resamples(cohort: Cohort, resamples: int, batch: int, rng: np.random.Generator) -> Iterator[Batch]:
    """The draws do not depend on the batch size."""
    count = cohort.units
    units = _units(cohort)
    for start in range(0, resamples, batch):
        size = min(batch, resamples - start)
        draws = np.empty((size, cohort.n))
        for row, drawn in zip(draws, rng.integers(count, size=(size, count), dtype=np.int32), strict=True):
            row[:] = np.bincount(drawn, minlength=count).take(units)
        yield Batch(start + 1, draws)


def _deletions(units: Ints, batch: int) -> Iterator[Batch]:
    count = int(units.max()) + 1
    for start in range(0, count, batch):
        left_out = np.arange(start, min(start + batch, count))
        yield Batch(start + 1, (units != left_out[:, None]).astype(float))
