"""`estimate`: the paper's estimators on one cohort."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from estimators.analysis import request as arguments
from estimators.analysis.cautions import cautions, with_way_out
from estimators.analysis.findings import Findings, Record
from estimators.analysis.intervals import tables
from estimators.analysis.preparation import common_support, find_arm, prepare
from estimators.analysis.request import Request
from estimators.analysis.result import Estimates
from estimators.backends import backend_class
from estimators.core import engine
from estimators.core.arrays import Floats
from estimators.core.cohort import Cohort
from estimators.core.problems import Kind, Problem
from estimators.core.working_models import WorkingModels
from estimators.errors import DataError, EstimationWarning, FitError

Covariates = str | Sequence[str] | None


def estimate(
    data: pd.DataFrame,
    *,
    time: str,
    event: str,
    treatment: str,
    horizon: float | Sequence[float],
    method: str | Sequence[str] = "cipwr",
    covariates: Covariates = None,
    propensity: Covariates = None,
    censoring: Covariates = None,
    outcome: Covariates = None,
    censoring_model: str = "cox",
    censor_time: str | None = None,
    variance: str = "exact",
    bootstrap: int = 200,
    seed: int = 1,
    trim: bool = False,
    backend: str = "fast",
    reference: Hashable | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    event_code: Any = None,
    missing: str = "error",
    categorical: str | Sequence[str] | None = None,
    n_jobs: int = -1,
    progress: bool = True,
) -> Estimates:
    """Estimate each arm's risk of the event by the horizon, and the differences and ratios between arms.

    Parameters
    ----------
    data : one row for each subject. It is not changed.
    time, event, treatment : the columns with the observed time, the event flag and the arm
    horizon : one time or several, in the unit of `time`
    method : one name or several, or "all" for every registered estimator
    covariates : a list of columns, or a formula's right-hand side, for all three working models.
        A formula is Python code: never take one from a source that you do not trust.
    propensity, censoring, outcome : the same, for one model. A model with neither has no covariates.
    censoring_model : "cox" or "km"
    censor_time : a column with the censoring time of everyone, those with an event included
    variance : CIPWR's standard error, "exact" or "paper"
    bootstrap, seed : resamples for the other methods' standard errors (0 for none), and their seed
    trim : keep only the subjects in the common support, and refit once
    backend : "fast" or "reference"
    reference : the arm to compare the others with. By default, all pairs are compared.
    level : the confidence level
    simultaneous : add intervals and p-values that hold jointly over the pairs of a method and horizon
    event_code : the value, or values, of `event` that mean the event. All others count as censoring.
    missing : "error", or "drop" for a complete-case analysis
    categorical : covariates that are categories although they hold numbers
    n_jobs, progress : the bootstrap's workers (-1 for all CPUs), and whether it shows a progress bar

    Raises
    ------
    DataError
        For data or arguments that cannot be analysed; its subclass FitError if a model has no solution.

    Warns
    -----
    EstimationWarning
        For each entry of the result's `warnings`.

    References
    ----------
    Yu, Zhang and Mukherjee, arXiv:2205.08052.
    """
    if not isinstance(data, pd.DataFrame):
        hint = (
            " Read the file with pandas, or use python -m estimators." if isinstance(data, str | Path) else ""
        )
        raise DataError(f"data must be a pandas DataFrame, not {type(data).__name__}.{hint}")
    names = [str(name) for name in data.columns]
    data = data.copy(deep=False)
    data.columns = pd.Index(names, dtype=object)
    request = Request(
        time=str(time),
        event=str(event),
        treatment=str(treatment),
        censor_time=None if censor_time is None else str(censor_time),
        horizons=arguments.horizons(horizon),
        names=arguments.method_names(method),
        propensity=arguments.terms(covariates if propensity is None else propensity, names),
        censoring=arguments.terms(covariates if censoring is None else censoring, names),
        outcome=arguments.terms(covariates if outcome is None else outcome, names),
        censoring_model=censoring_model,
        variance=variance,
        bootstrap=bootstrap,
        seed=seed,
        trim=trim,
        backend=backend,
        reference=reference,
        level=level,
        simultaneous=simultaneous,
        event_codes=arguments.several(event_code),
        missing=missing,
        categorical=tuple(map(str, arguments.several(categorical))),
        n_jobs=n_jobs,
    )
    fit = _analyse(data, request, progress)
    for text in fit.warnings:
        warnings.warn(text, EstimationWarning, stacklevel=2)
    return fit


def _analyse(data: pd.DataFrame, request: Request, progress: bool) -> Estimates:
    record = Record()
    cohort = prepare(data, request, record)
    reference = None if request.reference is None else find_arm(cohort, request.reference)
    backend = backend_class(request.backend)
    full = engine.whole_sample(cohort, backend)
    if request.trim:
        _require_propensity(full, request)
        full = engine.whole_sample(common_support(full, request, record), backend)
    targets = [(method, horizon) for method in request.methods for horizon in request.horizons]
    results = engine.point_estimates(full, targets, request.variance)
    for result in results:
        if result.failure is not None:
            where = f"{result.method.label} at horizon {result.horizon:g}"
            text = _with_range(result.failure, full.cohort)
            raise FitError(f"Cannot estimate {where}: {with_way_out(text, result.failure.model)}")
    if request.bootstrap and any(map(engine.needs_bootstrap, results)):
        rng = np.random.default_rng(request.seed)
        engine.add_bootstrap(results, full, request.bootstrap, rng, _mapper(request, progress))
    record.warnings += cautions(results, full, request)
    frames = tables(results, full.cohort, reference, request.level, request.simultaneous)
    resamples = pd.DataFrame(
        [
            (result.method.label, result.horizon, request.bootstrap, result.resample_failures.total())
            for result in filter(engine.needs_bootstrap, results)
        ],
        columns=["method", "horizon", "requested", "failed"],
    )
    named = dict(zip(("risks", "differences", "ratios"), frames, strict=True))
    return Estimates(Findings(request, full.cohort, record, named | {"resamples": resamples}))


def _with_range(failure: Problem, cohort: Cohort) -> str:
    if failure.kind is not Kind.ALL_CENSORED:
        return str(failure)
    time = cohort.time[cohort.rows(cohort.arms.index(failure.arm))]
    return f"{failure}, in follow-up from {time[0]:.10g} to {time[-1]:.10g}. Try an earlier horizon"


def _require_propensity(full: WorkingModels, request: Request) -> None:
    full.predict_propensity(0, request.propensity)
    for problem, _ in full.problems:
        if problem.fatal:
            raise FitError(f"Cannot trim to common support: {with_way_out(str(problem), problem.model)}")


def _mapper(request: Request, progress: bool) -> Callable[..., Iterator[Any]]:
    """Threads for the kernels, which release the GIL, and processes for Python code, which does not."""
    from joblib import Parallel, delayed
    from tqdm import tqdm

    compiled = request.backend == "fast" and not any(m.estimator.function for m in request.methods)

    def apply(refit: Callable[[Floats], Any], batches: Iterator[Floats]) -> Iterator[Any]:
        parallel = Parallel(
            request.n_jobs, prefer="threads" if compiled else "processes", return_as="generator"
        )
        with tqdm(
            total=request.bootstrap, desc="Bootstrap", unit=" resamples", disable=not progress, delay=0.5
        ) as bar:
            for outcomes in parallel(delayed(refit)(counts) for counts in batches):
                bar.update(len(outcomes[0][0]))
                yield outcomes

    return apply
