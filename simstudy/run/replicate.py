"""One replicate: draw a data set, and run methods on it."""

import json
import time
from collections.abc import Sequence

import numpy as np

from estimators.backends import backend_class
from estimators.core import engine
from estimators.core.estimands import estimands
from estimators.core.problems import Problem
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
        engine.add_bootstrap(results, self.full, study.bootstrap, rng, rough=True)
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


def run_replicate(
    study: Study, number: int, backend: type[WorkingModels] | None = None, labels: Sequence[str] | None = None
) -> Replicate:
    backend, labels = backend or backend_class(study.backend), labels or [m.label for m in study.methods]
    start = time.perf_counter()
    drawn = Drawn(study, number, backend)
    rows = {label: row for step in steps(study, labels) for label, row in drawn.run(step).items()}
    return Replicate(
        number, {label: rows[label] for label in labels}, drawn.censored, time.perf_counter() - start
    )


def _counts(counts: dict[Problem, int]) -> str | None:
    texts = {str(problem): count for problem, count in counts.items()}
    return json.dumps(texts, sort_keys=True, ensure_ascii=False) if counts else None
