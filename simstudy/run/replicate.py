"""One replicate: draw a data set, and run methods on it."""

import copy
import json
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from contextlib import AbstractContextManager, nullcontext
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import Floats
from estimators.cross_fitting.scores import with_learning
from estimators.data.cohort import Cohort
from estimators.data.curve_segments import curve_segment
from estimators.data.rounding import tied_horizon
from estimators.engine import estimation
from estimators.engine.resampling import add_resampled_errors
from estimators.engine.result import MethodFit
from estimators.errors import DataError
from estimators.models.fit_problems import Problem
from estimators.models.working_models import WorkingModels
from estimators.specifications.estimands import Estimand, comparisons, estimands
from estimators.user_estimators.named_estimands import NamedEstimate, named_estimate_of, to_json
from estimators.user_estimators.seeding import collected_warnings, name_seed
from simstudy.config.study import BOOTSTRAP, METHODS, MethodAtHorizon, Study
from simstudy.store.chunks import MethodResult, Replicate

Step = tuple[MethodAtHorizon, ...]
"""Methods and horizons that are run together, and share the fits of each resample."""
Group = tuple[tuple[str | None, str | None, float | None], str | None]
"""Methods that share their fits: their `Method.sampling`, and the label of one that is timed by itself."""

_have_run: set[tuple[str, str]] = set()  # in this process, by the study's id and the label


def steps(study: Study, fits: Sequence[MethodAtHorizon]) -> list[Step]:
    """The built-in methods together, and then each of the user's alone. No grouping changes a number."""
    chosen = [fit for fit in study.fits if fit in fits]
    users = {method.label for method in study.users_methods}
    built_in = tuple(fit for fit in chosen if fit[0] not in users)
    alone = [(fit,) for fit in chosen if fit not in built_in]
    return [built_in, *alone] if built_in else list(alone)


class Drawn:
    """One replicate's data, on which methods can be run a step at a time, just as `estimate` runs them."""

    def __init__(
        self, study: Study, number: int, backend: type[WorkingModels], timed: Collection[str] = ()
    ) -> None:
        self.study = study
        self.number = number
        self.backend = backend
        with collected_warnings() as warned:
            self.cohort = study.data_set(number)
        self.warnings = [f"the design: {text}" for text in warned]
        self.checksum = checksum(self.cohort)
        self.horizons = {}  # each of the study's, as it is tied with these times
        self.censored = {}
        for horizon in study.horizons:
            tied = horizon if horizon == study.design.horizon else tied_horizon(self.cohort.time, horizon)
            self.horizons[horizon] = tied
            self.censored[horizon] = float(1 - self.cohort.known(tied).mean())
        self.copies = {label: copy.deepcopy(self.cohort) for label in timed}  # which share no cache
        self.fitted: dict[Group, WorkingModels] = {}
        self.seconds: dict[str | None, float] = defaultdict(float)

    def run(self, step: Step) -> dict[MethodAtHorizon, MethodResult]:
        groups: dict[Group, list[MethodAtHorizon]] = defaultdict(list)
        for label, horizon in step:
            timed = label if label in self.copies else None
            groups[self.study.method(label).sampling, timed].append((label, horizon))
        rows: dict[MethodAtHorizon, MethodResult] = {}
        for group, fits in groups.items():
            start = perf_counter()
            rows |= self._run(group, fits)
            self.seconds[group[1]] += perf_counter() - start
        return rows

    def _run(self, group: Group, fits: list[MethodAtHorizon]) -> dict[MethodAtHorizon, MethodResult]:
        study = self.study
        try:
            full = self._whole_sample(group)
        except DataError as error:
            return failed(study, tuple(fits), str(error))
        results = {}
        curves = {}
        for label, horizon in fits:
            results[label, horizon] = estimation.point_estimate(
                full, study.method(label), self.horizons[horizon]
            )
        for fit, result in results.items():
            if study.time_lost and result.method.estimator.curves:
                curves[fit] = estimation.point_estimate(
                    full, result.method, curve_segment(full.cohort, result.horizon)
                )
        if not study.points_only:
            rng = np.random.default_rng(study.stream(self.number, BOOTSTRAP))
            add_resampled_errors(
                [*results.values(), *curves.values()], full, study.bootstrap, rng, rough=True
            )
        return {fit: self._row(result, curves.get(fit)) for fit, result in results.items()}

    def _whole_sample(self, group: Group) -> WorkingModels:
        if group not in self.fitted:
            sampling, timed = group
            cohort = self.cohort if timed is None else self.copies[timed]
            seed = self.study.stream(self.number, METHODS)
            cohort = with_learning(cohort.sampled(*sampling), seed)
            self.fitted[group] = estimation.whole_sample(cohort, self.backend, seed)
        return self.fitted[group]

    def _row(self, result: MethodFit, curve: MethodFit | None) -> MethodResult:
        arms = self.study.design.arms
        wanted = estimands(arms)
        numbers = [_numbers(result, estimand) for estimand in wanted]
        if curve is not None:
            numbers += [_numbers(curve, estimand) for estimand in wanted]
        estimates, ses, df, sizes, lower, upper = np.array(numbers).T
        return MethodResult(
            estimates=estimates,
            ses=ses,
            failure=None if result.failure is None else str(result.failure),
            warnings="\n".join([*map(str, result.caveats), *self.warnings]) or None,
            failed_resamples=result.resample_failures.total(),
            resample_failures=_counts(result.resample_failures),
            resample_warnings=_counts(result.resample_caveats),
            df=np.where(np.isfinite(df), df, np.nan),
            own_limits=np.array([lower, upper]),
            resampled=result.resampled,
            sizes=sizes,
            stated=to_json(_named_estimates(result, arms)),
        )


def _numbers(result: MethodFit, estimand: Estimand) -> tuple[Any, ...]:
    """The estimate, SE, df, effective size and own limits. Those of a curve are of its time lost."""
    row = result.last_row
    values = result.risks[row]
    estimate = estimand.value(values)
    se = estimand.se(values, result.errors.at(row))
    entry = named_estimate_of(estimand, result.named_estimates)
    if entry.estimate is not None:
        estimate = np.array(entry.estimate)
        se = np.array(np.nan if entry.se is None else entry.se)
    size = result.sizes[row][estimand.arm] if estimand.kind == "risk" else np.nan
    lower, upper = entry.limits or (np.nan, np.nan)
    return estimate, se, result.degrees_of_freedom(estimand)[row], size, lower, upper


def _named_estimates(result: MethodFit, arms: Sequence[Any]) -> dict[str, NamedEstimate]:
    """What has no stored row, and does not follow from those that have, is stored under its name."""
    if not result.named_estimates and not result.by_cluster:
        return {}
    named_estimates = {name: _with_shared_df(entry, result) for name, entry in result.named_estimates.items()}
    for difference, ratio in zip(
        comparisons(arms, "difference"), comparisons(arms, "log ratio"), strict=True
    ):
        entry = named_estimate_of(ratio, named_estimates)
        entry = _with_df_of_ratio(entry, result, ratio, difference)
        entry = _with_se_of_ratio(entry, result, ratio, difference)
        if entry != NamedEstimate():
            named_estimates[ratio.name] = entry
    return named_estimates


def _with_shared_df(entry: NamedEstimate, result: MethodFit) -> NamedEstimate:
    """An estimand that is returned by name has no row to hold the degrees of freedom of the whole fit."""
    if entry.estimate is None or entry.df is not None or np.isinf(result.df):
        return entry
    return entry._replace(df=float(result.df))


def _with_df_of_ratio(
    entry: NamedEstimate, result: MethodFit, ratio: Estimand, difference: Estimand
) -> NamedEstimate:
    """A log ratio is read with the degrees of freedom of its difference. With clusters it has others."""
    df = float(result.degrees_of_freedom(ratio))
    return entry if df == result.degrees_of_freedom(difference) else entry._replace(df=df)


def _with_se_of_ratio(
    entry: NamedEstimate, result: MethodFit, ratio: Estimand, difference: Estimand
) -> NamedEstimate:
    """A log ratio's SE follows from that of the risks' difference, unless a returned one took its row."""
    row_is_taken = named_estimate_of(difference, result.named_estimates).estimate is not None
    if not row_is_taken or entry.estimate is not None or entry.se is not None:
        return entry
    return entry._replace(se=float(ratio.se(result.risks, result.errors)))


def checksum(cohort: Cohort) -> float:
    """A sum over every value, and not a hash, so that another processor's last digits hardly move it."""
    rng = np.random.default_rng(0)
    total = 0.0
    for name, column in cohort.data.items():
        values = _as_numbers(column)[cohort.position]
        total += float((values * rng.standard_normal(cohort.n)).sum()) + name_seed(str(name)) / 2**64
    return total / cohort.n**0.5


def _as_numbers(column: pd.Series) -> Floats:
    """Numbers of moderate size that change if the column does."""
    if column.dtype.kind in "iufb":
        values = np.nan_to_num(column.to_numpy(dtype=float, na_value=np.nan), nan=1e-200)
        return np.log(np.abs(values) + 1e-300) + np.sign(values)
    if column.dtype == object and column.name != "arm":
        column = column.astype(str)
    codes, labels = pd.factorize(column)
    of_labels = [name_seed(str(label)) / 2**64 for label in labels]
    return np.array([*of_labels, -1.0])[codes]


def run_steps(
    study: Study,
    number: int,
    wanted: Sequence[Step],
    backend: type[WorkingModels] | None = None,
    at: Callable[[int], AbstractContextManager[Any]] = nullcontext,
) -> Replicate:
    """`at` surrounds the drawing, as place −1, and then each step.

    A method is not timed in its first run in a process, which loads code.
    """
    backend = backend or study.backend_class()
    labels = {label for step in wanted for label, _ in step}
    timed = [label for label in labels if number in study.timed and (study.id, label) in _have_run]
    _have_run.update((study.id, label) for label in labels)
    start = perf_counter()
    rows: dict[MethodAtHorizon, MethodResult] = {}
    try:
        with at(-1):
            drawn = Drawn(study, number, backend, timed)
        for place, step in enumerate(wanted):
            with at(place):
                rows |= drawn.run(step)
    except Exception as error:
        error.add_note(f"This happened in replicate {number}.")
        raise
    seconds = perf_counter() - start
    times = {}
    for label in timed:
        results = [rows.get((label, horizon)) for horizon in study.horizons]
        if all(result is not None and result.failure is None for result in results):
            times[label] = drawn.seconds[label]
    return Replicate(number, rows, drawn.censored, drawn.checksum, seconds, times)


def run_replicate(study: Study, number: int, backend: type[WorkingModels] | None = None) -> Replicate:
    return run_steps(study, number, steps(study, study.fits), backend)


def failed(study: Study, step: Step, reason: str) -> dict[MethodAtHorizon, MethodResult]:
    rows = {}
    for fit in step:
        has_time_lost = study.time_lost and study.method(fit[0]).estimator.curves
        blocks = 2 if has_time_lost else 1
        nothing = np.full(blocks * len(estimands(study.design.arms)), np.nan)
        rows[fit] = MethodResult(nothing, nothing, reason)
    return rows


def _counts(counts: dict[Problem, int]) -> str | None:
    texts = {str(problem): count for problem, count in counts.items()}
    return json.dumps(texts, sort_keys=True, ensure_ascii=False) if counts else None
