"""What `estimate` returns."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from estimators.analysis.refits import ImputedDataSets, OneDataSet
from estimators.diagnostics.across_imputations import AveragedDiagnostics
from estimators.diagnostics.tables import Diagnostics
from estimators.errors import DataError, unknown
from estimators.findings import Findings
from estimators.report import wording

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimates:
    """The result of `estimate`. Do not construct it yourself.

    Print the result to see the fitted models, the estimates and the warnings. If `population` is not "ATE",
    each table of estimates has a column that names the population.

    Attributes
    ----------
    risks : pandas.DataFrame
        Each arm's risk, with the columns method, horizon, arm, estimate, se, lower and upper. If intervals
        use the t distribution, the column df has the degrees of freedom. With multiple imputation, the column
        fmi has the fraction of missing information.
    differences : pandas.DataFrame
        The risk in arm minus the risk in reference, with the columns of `risks`, reference and p_value.
        ``simultaneous=True`` adds simultaneous_lower, simultaneous_upper and adjusted_p_value.
    ratios : pandas.DataFrame
        The risk ratios, with the columns of `differences`. The column se is on the ratio's scale, so the log
        ratio's standard error is se / estimate. The columns e_value and e_value_limit have the E-values of
        the ratio and of the confidence limit nearer to 1.
    subgroups : dict or None
        With `by`, an `Estimates` for each value of that column.
    heterogeneity : pandas.DataFrame or None
        With `by`, the test of whether each risk difference varies between the subgroups, with the columns
        method, horizon, arm, reference and p_value.
    curves : pandas.DataFrame or None
        With ``curves=True``, each arm's risk over time, with the columns method, time, arm, estimate, se,
        lower, upper, band_lower and band_upper. The band is simultaneous over time.
    curve_differences : pandas.DataFrame or None
        The risk differences over time, with the columns of `curves` and reference.
    time_lost : pandas.DataFrame or None
        With ``curves=True``, each arm's restricted mean time lost, with the columns of `risks`.
    time_lost_differences : pandas.DataFrame or None
        The differences in restricted mean time lost, with the columns of `differences`.
    other : pandas.DataFrame or None
        Further estimands that a user-defined estimator returns, such as a hazard ratio, with the columns
        method, horizon, estimand, estimate, se, lower and upper.
    resamples : pandas.DataFrame
        The numbers of bootstrap or jackknife resamples, in the columns method, horizon, requested and failed.
    failures : pandas.DataFrame
        The estimates that ``errors="skip"`` left out, with the columns method, horizon and reason.
    warnings : list of str
        The problems that need your attention, the most serious first. Each string has an attribute ``cause``,
        which is a stable identifier such as "poor_overlap".
    n : int
        The number of subjects analysed.
    n_dropped : int
        The number of subjects dropped for missing values.
    n_trimmed : int
        The number of subjects outside the common support, with ``trim=True``.

    Examples
    --------
    >>> import pandas as pd
    >>> from estimators import estimate
    >>> data = pd.DataFrame({"t": range(1, 201), "died": 1, "drug": ["A", "B"] * 100})
    >>> fit = estimate(data, time="t", event="died", treatment="drug", horizon=80)
    >>> fit.risks["estimate"].round(2).tolist()
    [0.4, 0.4]
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        tables = findings.tables
        self.risks = tables["risks"]
        self.differences = tables["differences"]
        self.ratios = tables["ratios"]
        self.resamples = tables["resamples"]
        self.failures = tables["failures"]
        self.curves = tables.get("curves")
        self.curve_differences = tables.get("curve_differences")
        self.time_lost = tables.get("time_lost")
        self.time_lost_differences = tables.get("time_lost_differences")
        self.other = tables.get("other")
        self.heterogeneity = tables.get("heterogeneity")
        self.subgroups = None
        if findings.subgroups is not None:
            self.subgroups = {value: Estimates(subgroup) for value, subgroup in findings.subgroups.items()}
        self.warnings = findings.record.warnings
        self.n = findings.cohort.n
        self.n_dropped = findings.record.dropped
        self.n_trimmed = findings.record.trimmed

    @cached_property
    def _refits(self) -> OneDataSet | ImputedDataSets:
        findings = self._findings
        return OneDataSet(findings) if findings.cohorts.count == 1 else ImputedDataSets(findings)

    @cached_property
    def weights(self) -> pd.DataFrame:
        """Each analysed subject's propensities and weights.

        Returns
        -------
        pandas.DataFrame
            A row for each subject, with the index of the data. The columns are arm, propensity_ARM for each
            arm, treatment_weight, censoring_weight, and their product, weight. With `weights` there is also
            sampling_weight, which treatment_weight includes. With several censoring models or horizons, each
            has its own censoring_weight and weight. With multiple imputation, each subject has a row for each
            imputed data set, numbered in the column imputation.

        Examples
        --------
        >>> import pandas as pd
        >>> from estimators import estimate
        >>> data = pd.DataFrame({"t": range(1, 201), "died": 1, "drug": ["A", "B"] * 100})
        >>> fit = estimate(data, time="t", event="died", treatment="drug", horizon=80)
        >>> fit.weights["treatment_weight"].round(2).head(3).tolist()
        [2.0, 2.0, 2.0]
        """
        return self._refits.weights()

    @cached_property
    def baseline(self) -> pd.DataFrame:
        """The baseline covariates by arm, before and after weighting (Table 1).

        Returns
        -------
        pandas.DataFrame
            A row for each variable, level and arm. The columns mean, sd, q1, median, q3 and smd are
            unweighted. The same columns with the prefix ``weighted_`` use the treatment and sampling weights.
            With `weights`, the columns with the prefix ``sampling_weighted_`` use the sampling weights alone.

        Notes
        -----
        For a level of a categorical covariate, the mean is a proportion. The smd is the largest difference
        between two arms' means, in unweighted SDs; only sampling_weighted_smd uses weighted SDs. Quartiles
        follow SAS's default rule, which is R's ``type = 2``, and are omitted for binary and categorical
        covariates. With multiple imputation, the values are averaged over the imputed data sets, and the
        column missing_share is added.

        Examples
        --------
        >>> import pandas as pd
        >>> from estimators import estimate
        >>> data = pd.DataFrame({"t": range(1, 201), "died": 1, "drug": ["A", "B"] * 100})
        >>> data["age"] = [50, 50, 60, 60, 70, 70, 80, 80] * 25
        >>> fit = estimate(data, time="t", event="died", treatment="drug", horizon=80, covariates="age")
        >>> fit.baseline["mean"].round(1).tolist()
        [65.0, 65.0]
        """
        return self._refits.baseline()

    @cached_property
    def diagnostics(self) -> Diagnostics | AveragedDiagnostics:
        """Diagnostic tables, each computed on first use.

        Returns
        -------
        Diagnostics
            An object with the DataFrames below as attributes. With multiple imputation, the tables summarise
            all the imputed data sets.

        Notes
        -----
        ``counts``
            The numbers of events, competing events, censored subjects and complete cases, by arm and horizon.
        ``overlap``
            The range and quartiles of each propensity in each arm.
        ``balance``
            Each term's largest standardised difference between two arms, before and after weighting. With
            `weights`, the column sampling_weighted uses the sampling weights alone.
        ``weights``
            Each arm's largest weight, that weight's share of the total, and the effective sample size.
        ``coefficients``
            The working models' coefficients. The logistic models' standard errors treat the weights as known.
        ``proportional_hazards``
            The Schoenfeld test of each Cox model, by arm and term, over the follow-up that was fitted.
        ``learners``
            Each learner's weight in the stack, and its cross-validated log loss. Empty without `learners`.
        ``missing_values``
            With multiple imputation, the observed and the imputed distribution of each incomplete column.
            None without imputation, or if stacked data lack data set 0.

        Examples
        --------
        >>> import pandas as pd
        >>> from estimators import estimate
        >>> data = pd.DataFrame({"t": range(1, 201), "died": 1, "drug": ["A", "B"] * 100})
        >>> fit = estimate(data, time="t", event="died", treatment="drug", horizon=80)
        >>> fit.diagnostics.counts["events"].tolist()
        [40, 40]
        """
        return self._refits.diagnostics()

    def forest_plot(self, horizon: float | None = None) -> "Figure":
        """Draw the risk differences by pair and method.

        Parameters
        ----------
        horizon : float, optional
            One of the horizons. By default, the largest.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each pair of arms. With over 28 pairs, only the first arm's pairs are shown.

        Examples
        --------
        >>> import pandas as pd
        >>> from estimators import estimate
        >>> data = pd.DataFrame({"t": range(1, 201), "died": 1, "drug": ["A", "B"] * 100})
        >>> fit = estimate(data, time="t", event="died", treatment="drug", horizon=80)
        >>> fit.forest_plot().savefig("forest.pdf")
        """
        from estimators.report.figures import forest_plot

        return forest_plot(self._findings, self._horizon(horizon))

    def subgroup_plot(self, horizon: float | None = None) -> "Figure":
        """Draw the risk differences by subgroup, with the tests of heterogeneity. Needs `by`.

        Parameters
        ----------
        horizon : float, optional
            One of the horizons. By default, the largest.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each pair of arms, with a line for the whole cohort and for each subgroup.

        Examples
        --------
        >>> import pandas as pd
        >>> from estimators import estimate
        >>> data = pd.DataFrame({"t": range(1, 201), "died": 1, "drug": ["A", "B"] * 100})
        >>> data["sex"] = ["F", "F", "M", "M"] * 50
        >>> fit = estimate(data, time="t", event="died", treatment="drug", horizon=80, by="sex")
        >>> fit.subgroup_plot().savefig("subgroups.pdf")
        """
        from estimators.report.figures import subgroup_plot

        if not self.subgroups:
            raise DataError("There are no subgroups: ask for them with by=COLUMN.")
        return subgroup_plot(self._findings, self._horizon(horizon))

    def _horizon(self, horizon: float | None) -> float:
        horizons = self._findings.horizons
        if horizon is None:
            return max(horizons)
        if horizon not in horizons:
            raise DataError(unknown("horizon", horizon, [f"{value:g}" for value in horizons]))
        return horizon

    def curve_plot(self, method: str | None = None) -> "Figure":
        """Draw each arm's risk over time. Needs ``curves=True``.

        Parameters
        ----------
        method : str, optional
            One of the methods that have curves. By default "aipw" if it was run, and otherwise the first.

        Returns
        -------
        matplotlib.figure.Figure
            The curves with their bands, the numbers at risk, and the differences from the reference arm
            (by default, the first arm).

        Examples
        --------
        >>> import pandas as pd
        >>> from estimators import estimate
        >>> data = pd.DataFrame({"t": range(1, 201), "died": 1, "drug": ["A", "B"] * 100})
        >>> options = dict(method="ipw_km", curves=True, bootstrap=20)
        >>> fit = estimate(data, time="t", event="died", treatment="drug", horizon=80, **options)
        >>> fit.curve_plot().savefig("curves.pdf")
        """
        from estimators.report.curve_figure import curve_plot

        if self.curves is None:
            raise DataError("There are no curves: ask for them with curves=True.")
        methods = list(dict.fromkeys(self.curves["method"]))
        if method is None:
            method = "aipw" if "aipw" in methods else methods[0]
        elif method not in methods:
            raise DataError(unknown("method with curves", method, methods))
        return curve_plot(self._findings, method)

    def save(self, folder: str | Path) -> Path:
        """Write the tables as CSV, the figures as PDF and PNG, and an HTML report.

        Parameters
        ----------
        folder : str or pathlib.Path
            The folder, which is created if necessary. Existing files with the same names are replaced.

        Returns
        -------
        pathlib.Path
            The path of report.html.

        Examples
        --------
        >>> import pandas as pd
        >>> from estimators import estimate
        >>> data = pd.DataFrame({"t": range(1, 201), "died": 1, "drug": ["A", "B"] * 100})
        >>> fit = estimate(data, time="t", event="died", treatment="drug", horizon=80)
        >>> fit.save("analysis").name
        'report.html'
        """
        from estimators.report.saving import save

        return save(self._findings, self.diagnostics, self.baseline, Path(folder))

    def __repr__(self) -> str:
        return wording.as_text(self._findings)

    def _repr_html_(self) -> str:
        return wording.as_html(self._findings)
