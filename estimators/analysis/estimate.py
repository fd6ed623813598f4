"""`estimate`: the paper's estimators on one cohort."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from estimators.analysis.pipeline import analyse_cohorts
from estimators.analysis.result import Estimates
from estimators.analysis.subgroups import with_subgroups
from estimators.backends import backend_for
from estimators.errors import DataError, EstimationWarning
from estimators.findings import Findings
from estimators.inputs import preparation
from estimators.inputs.cohorts import Cohorts, Single
from estimators.inputs.request import (
    DEFAULT_IMPUTATIONS,
    DEFAULT_RESAMPLES,
    DEFAULT_SEED,
    Request,
    read_request,
)
from estimators.messages import Record
from estimators.models.working_models import WorkingModels
from estimators.specifications.method import Method

Covariates = str | Sequence[str] | None


def estimate(
    data: pd.DataFrame,
    *,
    # The data
    time: str,
    event: str,
    treatment: str,
    horizon: float | Sequence[float],
    start: str | None = None,
    event_code: Any = None,
    competing: Any = None,
    categorical: str | Sequence[str] | None = None,
    missing: str = "error",
    imputations: int | str = DEFAULT_IMPUTATIONS,
    weights: str | None = None,
    cluster: str | None = None,
    # The question
    population: str = Method.population,
    focal: Hashable | None = None,
    trim: bool = False,
    reference: Hashable | None = None,
    curves: bool = False,
    by: str | None = None,
    # The method and its models
    method: str | Sequence[str] = "cipwr",
    covariates: Covariates = None,
    propensity: Covariates = None,
    censoring: Covariates = None,
    outcome: Covariates = None,
    learners: Any = None,
    folds: int = Method.folds,
    pooled: bool | None = None,
    censoring_model: str = Method.censoring_model,
    censor_time: str | None = None,
    fit_until: str = Method.fit_until,
    ties: str = Method.ties,
    truncate: float | None = None,
    errors: str = "raise",
    # Standard errors and intervals
    se: str | None = None,
    variance: str = Method.variance,
    interval: str = Method.interval,
    level: float = Method.level,
    simultaneous: bool = False,
    bootstrap: int = DEFAULT_RESAMPLES,
    seed: int = DEFAULT_SEED,
    # Computing
    n_jobs: int = -1,
    progress: bool = True,
    backend: str = "fast",
) -> Estimates:
    """Estimate each arm's risk of the event by the horizon, and the differences and ratios between arms.

    The arguments come in five groups: the data (up to `cluster`), the question (up to `by`), the method and
    its models (up to `errors`), standard errors and intervals (up to `seed`), and computing.

    Parameters
    ----------
    data : pandas.DataFrame or polars.DataFrame
        One row for each subject. It is not changed.
    time, event, treatment : str
        The columns with the observed time, the event flag and the arm.
    horizon : float or list of float
        The time at which the risk is wanted, in the unit of `time`.
    start : str, optional
        A column of dates. `time` and `censor_time` are then dates too, and horizons are in days.
    event_code, competing : value or list, optional
        The values of `event` that mean the event, and a competing event. All others count as censoring.
    categorical : str or list of str, optional
        Covariates that are categories although they hold numbers.
    missing : {"error", "drop", "impute"}
        "drop" analyses the complete rows, and "impute" imputes missing covariates several times.
    imputations : int or str
        How many data sets "impute" makes. Or a column that numbers imputed data sets, stacked in `data`.
    weights : str, optional
        A column of sampling or matching weights. Their scale does not matter.
    cluster : str, optional
        A column of hospitals, matched sets or repeated subjects, which the SEs then allow for.
    population : {"ATE", "ATT", "ATO"}
        Whom the risks describe: everyone, those in the `focal` arm, or the overlap population.
    focal : label, optional
        The arm whose subjects "ATT" means.
    trim : bool
        Keep only the subjects in the common support, and refit once.
    reference : label, optional
        The arm to compare the others with. By default, all pairs are compared.
    curves : bool
        Also give whole curves up to the last horizon, and the time lost, where a method has them.
    by : str, optional
        A column of subgroups. The analysis is repeated within each, and their differences are compared.
    method : str or list of str
        The estimators' names, or "all" for every registered one.
    covariates : str or list of str, optional
        A list of columns, or a formula's right-hand side, for all three working models. A formula is Python
        code: never take one from a source that you do not trust.
    propensity, censoring, outcome : str or list of str, optional
        The same, for one model. A model with neither has no covariates.
    learners : "default", classifier, list or dict, optional
        Learn the working models from their covariates: with the built-in learners, with a scikit-learn
        classifier or a list of them, or with a dict of those for "propensity", "censoring" and "outcome".
    folds : int
        The number of folds in which the learners are cross-fitted.
    pooled : bool, optional
        Let the arms share the slopes of the outcome and censoring models. By default each arm has its own
        models, and pooled ones are used, with a warning, if one of those has no solution. False refuses then.
    censoring_model : {"cox", "km"}
        With `censor_time`, either is fitted to that.
    censor_time : str, optional
        A column with the censoring time of everyone, those with an event included.
    fit_until : {"horizon", "end"}
        Fit the Cox models to the follow-up until the horizon, or to all of it.
    ties : {"efron", "breslow"}
        In the Cox models. The Zhang–Schaubel estimators always use Breslow's.
    truncate : float, optional
        A quantile, such as 0.99, to which each arm's treatment weights are lowered. If the propensity model
        has no covariates, the given `weights` are.
    errors : {"raise", "skip"}
        "skip" keeps the methods and horizons that succeed.
    se : {"bootstrap", "jackknife", "analytic"}, optional
        By default, each method's own. "analytic" is for the methods that have it.
    variance : {"hc3", "exact", "paper"}
        The formula of CIPWR's analytic SE.
    interval : {"logit", "wald"}
        Wald's intervals are too narrow in small arms and with few events.
    level : float
        The confidence level.
    simultaneous : bool
        Add intervals and p-values that hold jointly over the pairs of a method and horizon.
    bootstrap : int
        The number of resamples, or 0 for none.
    seed : int
        For all that is random, such as the resamples and the imputations.
    n_jobs : int
        The number of workers, or -1 for all CPUs. They do not change the result.
    progress : bool
        Whether long steps show a progress bar.
    backend : {"fast", "reference"}
        "reference" computes the same numbers slowly, with statsmodels and lifelines.

    Returns
    -------
    Estimates
        The tables of risks, differences and ratios, with the warnings, diagnostics and figures.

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

    Examples
    --------
    >>> import pandas as pd
    >>> data = pd.DataFrame({"days": range(1, 201), "died": 1, "drug": ["A", "B"] * 100})
    >>> fit = estimate(data, time="days", event="died", treatment="drug", horizon=80)
    >>> fit.risks[["arm", "estimate", "lower", "upper"]].round(2)
      arm  estimate  lower  upper
    0   A       0.4   0.31    0.5
    1   B       0.4   0.31    0.5
    """
    arguments = dict(locals())
    table, request = read_request(arguments)
    fit = Estimates(analyse(table, request, Record(), progress))
    for text in fit.warnings:
        warning = EstimationWarning(str(text))
        warning.cause = text.cause
        warnings.warn(warning, stacklevel=2)
    return fit


def analyse(data: pd.DataFrame, request: Request, record: Record, progress: bool) -> Findings:
    """An error also tells what had been found wrong with the data, which is often its cause."""
    try:
        cohorts = _cohorts(data, request, record)
        record.notes[:] = dict.fromkeys(record.notes)
        whole = analyse_cohorts(cohorts, request, _backend(cohorts, request), record, progress)
        return whole if request.by is None else with_subgroups(whole, progress)
    except DataError as error:
        of_input = [message.text for message in record.messages if message.cause.is_about_the_input]
        error.args = (" ".join([*of_input, str(error)]),)
        raise


def _backend(cohorts: Cohorts, request: Request) -> type[WorkingModels]:
    cohort = cohorts.cohort(0)
    return backend_for(
        request.backend,
        request.methods,
        cohort,
        request.bootstrap,
        request.curves,
        horizons=len(request.horizons),
        subgroups=0 if request.by is None else cohort.data[request.by].nunique(),
        repeats=cohorts.count,
    )


DEFAULTS: dict[str, Any] = dict(estimate.__kwdefaults__ or {})


def _cohorts(data: pd.DataFrame, request: Request, record: Record) -> Cohorts:
    if request.stacked:
        from estimators.imputation.stacked import Stacked

        return Stacked(data, request, record)
    if request.missing == "impute":
        from estimators.imputation.imputed import imputed  # it loads scipy.spatial, which takes a while

        return imputed(preparation.analysed_rows(data, request, record), request, record)
    return Single(preparation.prepare(data, request, record), request)
