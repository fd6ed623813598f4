"""One replicate: draw a data set, and run every method on it."""

import json
import time
from typing import NamedTuple

import numpy as np

from estimators.core import engine
from estimators.core.arrays import Floats
from estimators.core.cohort import Cohort
from estimators.core.working_models import WorkingModels
from simstudy.config.study import BOOTSTRAP, DATA, Study
from simstudy.designs.base import draw
from simstudy.designs.truth import estimands


class Replicate(NamedTuple):
    """The results of M methods for E estimands.

    Attributes
    ----------
    estimates, ses : (M, E)
    failures, warnings : for each method, why it has no estimate, and the caveats of its fits
    failed_resamples, resample_failures : for each method, their number, and a JSON count by reason
    resample_warnings : for each method, a JSON count of the resamples' caveats
    censored : the share of subjects whose outcome at the horizon is unknown
    """

    number: int
    estimates: Floats
    ses: Floats
    failures: list[str | None]
    warnings: list[str | None]
    failed_resamples: list[int]
    resample_failures: list[str | None]
    resample_warnings: list[str | None]
    censored: float
    seconds: float


def data_set(study: Study, number: int) -> Cohort:
    return draw(study.design, study.n, study.rng(number, DATA))


def run_replicate(study: Study, number: int, backend: type[WorkingModels] | None = None) -> Replicate:
    backend = backend or engine.backend_class(study.backend)
    start, horizon = time.perf_counter(), study.design.horizon
    cohort = data_set(study, number)
    full = engine.whole_sample(cohort, backend)
    results = engine.point_estimates(full, [(method, horizon) for method in study.methods], study.variance)
    engine.add_bootstrap(results, full, study.bootstrap, study.rng(number, BOOTSTRAP))
    _, contrasts = estimands(study.design.arms)
    return Replicate(
        number=number,
        estimates=np.array([contrasts @ result.risks for result in results]),
        ses=np.array([result.se(contrasts) for result in results]),
        failures=[result.failure for result in results],
        warnings=["\n".join(result.caveats) or None for result in results],
        failed_resamples=[result.resample_failures.total() for result in results],
        resample_failures=[_counts(result.resample_failures) for result in results],
        resample_warnings=[_counts(result.resample_caveats) for result in results],
        censored=float(1 - cohort.known(horizon).mean()),
        seconds=time.perf_counter() - start,
    )


def _counts(counts: dict[str, int]) -> str | None:
    return json.dumps(counts, sort_keys=True, ensure_ascii=False) if counts else None
