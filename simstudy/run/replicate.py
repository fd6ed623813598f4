"""One replicate: draw a data set, and run every method on it."""

import json
import time

import numpy as np

from estimators.backends import backend_class
from estimators.core import engine
from estimators.core.estimands import estimands
from estimators.core.problems import Problem
from estimators.core.working_models import WorkingModels
from simstudy.config.study import BOOTSTRAP, Study
from simstudy.store.chunks import Replicate


def run_replicate(study: Study, number: int, backend: type[WorkingModels] | None = None) -> Replicate:
    backend = backend or backend_class(study.backend)
    start, horizon = time.perf_counter(), study.design.horizon
    cohort = study.data_set(number)
    full = engine.whole_sample(cohort, backend)
    results = engine.point_estimates(full, [(method, horizon) for method in study.methods], study.variance)
    engine.add_bootstrap(results, full, study.bootstrap, study.rng(number, BOOTSTRAP), rough=True)
    wanted = estimands(study.design.arms)
    return Replicate(
        number=number,
        estimates=np.array([[e.value(result.risks) for e in wanted] for result in results]),
        ses=np.array([[e.se(result.risks, result.errors) for e in wanted] for result in results]),
        failures=[result.failure and str(result.failure) for result in results],
        warnings=["\n".join(map(str, result.caveats)) or None for result in results],
        failed_resamples=[result.resample_failures.total() for result in results],
        resample_failures=[_counts(result.resample_failures) for result in results],
        resample_warnings=[_counts(result.resample_caveats) for result in results],
        censored=float(1 - cohort.known(horizon).mean()),
        seconds=time.perf_counter() - start,
    )


def _counts(counts: dict[Problem, int]) -> str | None:
    texts = {str(problem): count for problem, count in counts.items()}
    return json.dumps(texts, sort_keys=True, ensure_ascii=False) if counts else None
