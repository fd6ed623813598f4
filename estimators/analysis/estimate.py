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

    The estimates are adjusted for confounding and right-censoring by up to three working models: for the
    propensity, for censoring and for the outcome.

    Parameters
    ----------
    data : pandas.DataFrame or polars.DataFrame
        One row for each subject. The data are not modified.
    time : str
        The column with the follow-up time.
    event : str
        The column that says whether follow-up ended with the event.
    treatment : str
        The column with the arm. Arms are in sorted order, or in the order of a categorical column.
    horizon : float or list of float
        The time at which to estimate the risk, in the unit of `time`.
    start : str, optional
        A column of dates on which follow-up starts. `time` and `censor_time` are then dates too, and horizons
        are in days.
    event_code : scalar or list, optional
        The values of `event` that mean the event. Not needed for 0/1, true/false or yes/no.
    competing : scalar or list, optional
        The values of `event` that mean a competing event. Values that mean neither count as censoring.
    categorical : str or list of str, optional
        Numeric covariates to treat as categorical.
    missing : {"error", "drop", "impute"}, default "error"
        "drop" analyses the complete cases. "impute" uses multiple imputation for missing covariates.
    imputations : int or str, default 20
        The number of imputed data sets. If `data` already stacks several imputed data sets, give the column
        that numbers them.
    weights : str, optional
        A column of sampling or matching weights, whose scale does not matter.
    cluster : str, optional
        A column that identifies correlated rows, such as hospitals, matched sets or repeated subjects.
    population : {"ATE", "ATT", "ATO"}, default "ATE"
        The target population: everyone, the subjects in the `focal` arm, or the overlap population.
    focal : label, optional
        With ``population="ATT"``, the arm whose subjects are the target population.
    trim : bool, default False
        Keep only the subjects in the common support of the propensities, and refit the models once.
    reference : label, optional
        The arm with which to compare the other arms. By default, all pairs are compared.
    curves : bool, default False
        Also estimate risk curves up to the last horizon, and the restricted mean time lost. The methods must
        include "aipw", "gformula" or "ipw_km".
    by : str, optional
        A column of subgroups. The analysis is repeated in each subgroup, with a test of heterogeneity.
    method : str or list of str, default "cipwr"
        Any of "cipwr", "aipw", "gformula", "cipw", "cipw_zs", "caipw_zs", "caipw_wang", "pseudo_ipw",
        "ipw_km", "ipw" and "naive", or the name of a user-defined estimator. "all" runs every estimator that
        accepts your `competing` and `weights`. To compare CIPWR's censoring models in one call, use
        "cipwr_cox", "cipwr_km" and "cipwr_observed".
    covariates : str or list of str, optional
        A list of columns, or the right-hand side of a formula, for all three working models. A formula is run
        as Python code, so never use a formula from a source that you do not trust.
    propensity, censoring, outcome : str or list of str, optional
        The covariates of one working model, in place of `covariates`. ``[]`` or ``"1"`` means no covariates.
    learners : "default", classifier, list or dict, optional
        Fit the working models by cross-fitted machine learning. Give "default" for the built-in learners, a
        scikit-learn classifier, or a list of these. A dict sets the learners separately for "propensity",
        "censoring" and "outcome".
    folds : int, default 5
        The number of cross-fitting folds, from 2 to 100.
    pooled : bool, optional
        If True, the arms share the coefficients of the outcome and censoring models, which helps when an arm
        has few events. If False, the models are fitted separately in each arm. By default they are fitted
        separately, but a method and horizon for which that fails uses pooled models, with a warning.
    censoring_model : {"cox", "km"}, default "cox"
        A Cox model, or Kaplan–Meier without covariates. The choice applies to "cipwr", "aipw", "cipw",
        "cipw_zs" and "caipw_zs". With `censor_time`, the two models are also called "observed" and
        "observed_km".
    censor_time : str, optional
        A column with every subject's censoring time, even after an event, such as the end of insurance
        coverage. The censoring model is then fitted to this column, except by "caipw_wang".
    fit_until : {"horizon", "end"}, default "horizon"
        Fit the Cox models to the follow-up until the horizon, or to all follow-up.
    ties : {"efron", "breslow"}, default "efron"
        The method for ties in the Cox models. The Zhang–Schaubel estimators always use Breslow's method.
    truncate : float, optional
        A quantile from 0.5 to 1, such as 0.99, at which to cap each arm's treatment weights. If the
        propensity model has no covariates, `weights` are capped instead.
    errors : {"raise", "skip"}, default "raise"
        "skip" leaves out the methods and horizons that fail, and keeps the others.
    se : {"bootstrap", "jackknife", "analytic"}, optional
        The type of standard error. "analytic" applies only to CIPWR and AIPW. The default is analytic for
        CIPWR. It is also analytic for AIPW if all its models are learned and every group of subjects can be
        followed to the horizon. Otherwise it is the bootstrap, or with few or unequal clusters the jackknife.
    variance : {"hc3", "exact", "paper"}, default "hc3"
        The formula of CIPWR's analytic standard error: the influence function with a leverage correction,
        the influence function alone, or the published approximation.
    interval : {"logit", "wald"}, default "logit"
        The type of confidence interval. Wald intervals can extend beyond 0 and 1, and are too narrow in small
        arms or with few events.
    level : float, default 0.95
        The confidence level.
    simultaneous : bool, default False
        Add intervals and p-values that are adjusted for comparing several pairs of arms.
    bootstrap : int, default 200
        The number of bootstrap resamples, or 0 for none. With 200, a standard error has a Monte Carlo error
        of about 5%, so use more for a publication.
    seed : int, default 1
        The seed of the resamples, the imputations and the learners.
    n_jobs : int, default -1
        The number of workers, or -1 for all CPUs. The results do not depend on this number.
    progress : bool, default True
        Show a progress bar during long steps.
    backend : {"fast", "reference"}, default "fast"
        "reference" computes the same results slowly, with statsmodels and lifelines.

    Returns
    -------
    Estimates
        The tables of risks, differences and ratios, with the warnings, diagnostics and figures.

    Raises
    ------
    DataError
        If the data or the arguments are invalid.
    FitError
        If a working model cannot be fitted. This is a subclass of `DataError`.

    Warns
    -----
    EstimationWarning
        Once for each entry of the result's ``warnings``.

    References
    ----------
    Yu, Zhang and Mukherjee (2022). An inverse probability weighted regression method that accounts for
    right-censoring for causal inference with multiple treatments and a binary outcome. arXiv:2205.08052.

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
    """Run the analysis. An error includes any warnings about the data, which often explain it."""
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
