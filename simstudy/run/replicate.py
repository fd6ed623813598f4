"""One replicate: draw a data set, and run methods on it."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pandas as pd

from estimators.core import engine
from estimators.core.cohort import Cohort
from estimators.core.estimands import Errors, estimands
from estimators.core.grid import time_grid
from estimators.core.problems import Problem
from estimators.core.resampling import add_resampled_errors
from estimators.core.rounding import tied_horizon
from estimators.core.users_code import collected_warnings, name_seed
from estimators.core.working_models import WorkingModels
from estimators.errors import DataError
from simstudy.config.study import BOOTSTRAP, METHODS, MethodAtHorizon, Study
from simstudy.store.chunks import MethodResult, Replicate

Step = tuple[MethodAtHorizon, ...]
"""Methods and horizons that are run together, and share the fits of each resample."""


def steps(study: Study, fits: Sequence[MethodAtHorizon]) -> list[Step]:
    """The built-in methods together, and then each of the user's alone. No grouping changes a number."""
    chosen = [fit for fit in study.fits if fit in fits]
    built_in = tuple(fit for fit in chosen if study.method(fit[0]).estimator.function is None)
    return [*([built_in] if built_in else []), *((fit,) for fit in chosen if fit not in built_in)]


class Drawn:
    """One replicate's data, on which methods can be run a step at a time, just as `estimate` runs them."""

    def __init__(self, study: Study, number: int, backend: type[WorkingModels]) -> None:
        self.study, self.number, self.backend = study, number, backend
        with collected_warnings() as warned:
            self.cohort = study.data_set(number)
        self.warnings, self.checksum = [f"the design: {text}" for text in warned], checksum(self.cohort)
        self.horizons = {
            h: h if h == study.design.horizon else tied_horizon(self.cohort.time, h) for h in study.horizons
        }
        self.censored = {h: float(1 - self.cohort.known(own).mean()) for h, own in self.horizons.items()}
        self.fitted: dict[tuple[str | None, str | None], WorkingModels] = {}

    def run(self, step: Step) -> dict[MethodAtHorizon, MethodResult]:
        groups: dict[tuple[str | None, str | None], list[MethodAtHorizon]] = {}
        for fit in step:
            method = self.study.method(fit[0])
            groups.setdefault((method.weights, method.cluster), []).append(fit)
        return {
            fit: row for sampling, fits in groups.items() for fit, row in self._run(sampling, fits).items()
        }

    def _run(
        self, sampling: tuple[str | None, str | None], fits: list[MethodAtHorizon]
    ) -> dict[MethodAtHorizon, MethodResult]:
        study = self.study
        if sampling not in self.fitted:
            try:
                cohort = self.cohort.sampled(*sampling)
            except DataError as error:
                return failed(study, tuple(fits), str(error))
            self.fitted[sampling] = engine.whole_sample(
                cohort, self.backend, study.stream(self.number, METHODS)
            )
        full, targets = self.fitted[sampling], [(study.method(label), self.horizons[h]) for label, h in fits]
        results = dict(zip(fits, engine.point_estimates(full, targets), strict=True))
        curves = {
            fit: engine.point_estimates(full, [(own.method, time_grid(full.cohort, (own.horizon,)))])[0]
            for fit, own in results.items()
            if study.time_lost and own.method.estimator.curves
        }
        if not study.points_only:
            rng = np.random.default_rng(study.stream(self.number, BOOTSTRAP))
            add_resampled_errors(
                [*results.values(), *curves.values()], full, study.bootstrap, rng, rough=True
            )
        return {fit: self._row(result, curves.get(fit)) for fit, result in results.items()}

    def _row(self, result: engine.Result, curve: engine.Result | None) -> MethodResult:
        wanted, parts = estimands(self.study.design.arms), [(result.risks, result.errors)]
        parts += [] if curve is None else [(curve.risks[-1], Errors(*(own[-1] for own in curve.errors)))]
        return MethodResult(
            estimates=np.array([estimand.value(values) for values, _ in parts for estimand in wanted]),
            ses=np.array([estimand.se(*part) for part in parts for estimand in wanted]),
            failure=result.failure and str(result.failure),
            warnings="\n".join([*map(str, result.caveats), *self.warnings]) or None,
            failed_resamples=result.resample_failures.total(),
            resample_failures=_counts(result.resample_failures),
            resample_warnings=_counts(result.resample_caveats),
            df=result.df if np.isfinite(result.df) else np.nan,
            own_limits=None
            if result.limits is None
            else result.limits[:, [e.arm for e in wanted], [e.base for e in wanted]],
            resampled=result.resampled,
        )


def checksum(cohort: Cohort) -> float:
    """A sum over every value, and not a hash, so that another processor's last digits hardly move it."""
    total, rng = 0.0, np.random.default_rng(0)
    for name, column in cohort.data.items():
        if column.dtype.kind in "iufb":
            values = np.nan_to_num(column.to_numpy(dtype=float, na_value=np.nan), nan=1e-200)
            values = np.log(np.abs(values) + 1e-300) + np.sign(values)
        else:
            codes, labels = pd.factorize(
                column.astype(str) if column.dtype == object and name != "arm" else column
            )
            values = np.array([*(name_seed(str(label)) / 2**64 for label in labels), -1.0])[codes]
        total += (
            float((values[cohort.position] * rng.standard_normal(cohort.n)).sum())
            + name_seed(str(name)) / 2**64
        )
    return total / cohort.n**0.5


def run_steps(
    study: Study,
    number: int,
    wanted: Sequence[Step],
    backend: type[WorkingModels] | None = None,
    at: Callable[[int], AbstractContextManager[Any]] = nullcontext,
) -> Replicate:
    """`at` surrounds the drawing, as place −1, and then each step."""
    backend, start = backend or study.backend_class(), time.perf_counter()
    rows: dict[MethodAtHorizon, MethodResult] = {}
    try:
        with at(-1):
            drawn = Drawn(study, number, backend)
        for place, step in enumerate(wanted):
            with at(place):
                rows |= drawn.run(step)
    except Exception as error:
        error.add_note(f"This happened in replicate {number}.")
        raise
    return Replicate(number, rows, drawn.censored, drawn.checksum, time.perf_counter() - start)


def run_replicate(study: Study, number: int, backend: type[WorkingModels] | None = None) -> Replicate:
    return run_steps(study, number, steps(study, study.fits), backend)


def failed(study: Study, step: Step, reason: str) -> dict[MethodAtHorizon, MethodResult]:
    rows = {}
    for fit in step:
        blocks = 1 + (study.time_lost and study.method(fit[0]).estimator.curves)
        nothing = np.full(blocks * len(estimands(study.design.arms)), np.nan)
        rows[fit] = MethodResult(nothing, nothing, reason)
    return rows


def _counts(counts: dict[Problem, int]) -> str | None:
    texts = {str(problem): count for problem, count in counts.items()}
    return json.dumps(texts, sort_keys=True, ensure_ascii=False) if counts else None
