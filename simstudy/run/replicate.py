"""One replicate: draw a data set, and run methods on it."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from estimators.backends import backend_class
from estimators.core import engine
from estimators.core.estimands import estimands
from estimators.core.problems import Problem
from estimators.core.resampling import add_resampled_errors
from estimators.core.users_code import collected_warnings
from estimators.core.working_models import WorkingModels
from simstudy.config.study import BOOTSTRAP, METHODS, Study
from simstudy.store.chunks import MethodResult, Replicate

Step = tuple[str, ...]
"""The labels of methods that are run together, and share the fits of each resample."""


def steps(study: Study, labels: Sequence[str]) -> list[Step]:
    """The built-in methods together, and then each of the user's alone. No grouping changes a number."""
    chosen = [method for method in study.methods if method.label in labels]
    built_in = tuple(method.label for method in chosen if method.estimator.function is None)
    return [
        *([built_in] if built_in else []),
        *((method.label,) for method in chosen if method.estimator.function),
    ]


class Drawn:
    """One replicate's data, on which methods can be run a step at a time."""

    def __init__(self, study: Study, number: int, backend: type[WorkingModels]) -> None:
        self.study, self.number = study, number
        with collected_warnings() as warned:
            cohort = study.data_set(number)
        self.warnings = [f"the design: {text}" for text in warned]
        self.censored = float(1 - cohort.known(study.design.horizon).mean())
        self.full = engine.whole_sample(cohort, backend, study.stream(number, METHODS))

    def run(self, step: Step) -> dict[str, MethodResult]:
        study, wanted = self.study, estimands(self.study.design.arms)
        targets = [(method, study.design.horizon) for method in study.methods if method.label in step]
        results = engine.point_estimates(self.full, targets)
        rng = np.random.default_rng(study.stream(self.number, BOOTSTRAP))
        add_resampled_errors(results, self.full, study.bootstrap, rng, rough=True)
        return {
            result.method.label: MethodResult(
                estimates=np.array([estimand.value(result.risks) for estimand in wanted]),
                ses=np.array([estimand.se(result.risks, result.errors) for estimand in wanted]),
                failure=result.failure and str(result.failure),
                warnings="\n".join([*map(str, result.caveats), *self.warnings]) or None,
                failed_resamples=result.resample_failures.total(),
                resample_failures=_counts(result.resample_failures),
                resample_warnings=_counts(result.resample_caveats),
            )
            for result in results
        }


def run_steps(
    study: Study,
    number: int,
    wanted: Sequence[Step],
    backend: type[WorkingModels] | None = None,
    at: Callable[[int], AbstractContextManager[Any]] = nullcontext,
) -> Replicate:
    """`at` surrounds the drawing, as place −1, and then each step."""
    backend, start = backend or backend_class(study.backend), time.perf_counter()
    rows: dict[str, MethodResult] = {}
    try:
        with at(-1):
            drawn = Drawn(study, number, backend)
        for place, step in enumerate(wanted):
            with at(place):
                rows |= drawn.run(step)
    except Exception as error:
        error.add_note(f"This happened in replicate {number}.")
        raise
    return Replicate(number, rows, drawn.censored, time.perf_counter() - start)


def run_replicate(study: Study, number: int, backend: type[WorkingModels] | None = None) -> Replicate:
    labels = [method.label for method in study.methods]
    done = run_steps(study, number, steps(study, labels), backend)
    return done._replace(rows={label: done.rows[label] for label in labels})


def failed(study: Study, step: Step, reason: str) -> dict[str, MethodResult]:
    nothing = np.full(len(estimands(study.design.arms)), np.nan)
    return dict.fromkeys(step, MethodResult(nothing, nothing, reason))


def _counts(counts: dict[Problem, int]) -> str | None:
    texts = {str(problem): count for problem, count in counts.items()}
    return json.dumps(texts, sort_keys=True, ensure_ascii=False) if counts else None
