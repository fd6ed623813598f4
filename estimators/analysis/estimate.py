"""`estimate`: the paper's estimators on one cohort."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from estimators.analysis.procedure import analyse_cohort
from estimators.analysis.result import Estimates
from estimators.analysis.subgroups import with_subgroups
from estimators.backends import backend_for
from estimators.checks.findings import Findings
from estimators.errors import DataError, EstimationWarning
from estimators.inputs.preparation import prepare
from estimators.inputs.record import Cause, Record
from estimators.inputs.request import Request, read_request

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
    variance: str = "hc3",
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
    ties: str = "efron",
    se: str | None = None,
    interval: str = "logit",
    errors: str = "raise",
    start: str | None = None,
    pooled: bool = False,
    competing: Any = None,
    curves: bool = False,
    fit_until: str = "horizon",
    weights: str | None = None,
    cluster: str | None = None,
    population: str = "ATE",
    focal: Hashable | None = None,
    truncate: float | None = None,
    by: str | None = None,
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
    censoring_model : "cox" or "km". With `censor_time`, either is fitted to that.
    censor_time : a column with the censoring time of everyone, those with an event included
    variance : CIPWR's standard error, "hc3", "exact" or "paper"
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
    ties : "efron" or "breslow", in the Cox models. The Zhang–Schaubel estimators always use Breslow's.
    se : None for each method's own; "bootstrap" or "jackknife" for all; "analytic" for those that have it
    interval : "logit", or "wald", which is too narrow in small arms
    errors : "raise", or "skip" to keep the methods and horizons that succeed
    start : a column of dates. `time` and `censor_time` are then dates too, and horizons are in days.
    pooled : let the arms share the coefficients of the outcome and censoring models
    competing : the value, or values, of `event` that mean a competing event
    curves : also give whole curves up to the last horizon, and the time lost, where a method has them
    fit_until : "horizon" fits the Cox models to the follow-up until then, and "end" to all of it
    weights : a column of sampling or matching weights. Their scale does not matter.
    cluster : a column of hospitals, matched sets or repeated subjects, which the SEs then allow for
    population, focal : whom the risks describe: "ATE" for everyone, "ATT" for those in the `focal` arm, or
        "ATO" for the overlap population
    truncate : a quantile, such as 0.99, to which each arm's treatment weights are lowered
    by : a column of subgroups. The analysis is repeated within each, and their differences are compared.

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
    arguments = dict(locals())
    fit = Estimates(analyse(*read_request(arguments), Record(), progress))
    for text in fit.warnings:
        warnings.warn(text, EstimationWarning, stacklevel=2)
    return fit


def analyse(data: pd.DataFrame, request: Request, record: Record, progress: bool) -> Findings:
    """An error also tells what had been found wrong with the data, which is often its cause."""
    try:
        cohort = prepare(data, request, record)
        record.notes[:] = dict.fromkeys(record.notes)
        backend = backend_for(
            request.backend,
            request.methods,
            cohort,
            request.bootstrap,
            request.curves,
            horizons=len(request.horizons),
            subgroups=0 if request.by is None else cohort.data[request.by].nunique(),
        )
        whole = analyse_cohort(cohort, request, backend, record, progress)
        return whole if request.by is None else with_subgroups(whole, cohort, progress)
    except DataError as error:
        found = [
            text for cause, text in zip(record.causes, record.warnings, strict=True) if cause < Cause.SKIPPED
        ]
        error.args = (" ".join([*found, str(error)]),)
        raise


DEFAULTS: dict[str, Any] = dict(estimate.__kwdefaults__ or {})
