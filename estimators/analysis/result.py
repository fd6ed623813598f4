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
    """The result of `estimate`, which alone constructs it.

    Print it to see what was fitted, the estimates and the warnings.

    Attributes
    ----------
    risks : pandas.DataFrame
        The columns are method, horizon, arm, estimate, se, lower and upper. Where intervals come from t,
        this table and the next two also have df. With imputations they have fmi, the fraction of missing
        information.
    differences : pandas.DataFrame
        Those, with reference and p_value. The estimate is arm minus reference. ``simultaneous=True`` adds
        simultaneous_lower, simultaneous_upper and adjusted_p_value.
    ratios : pandas.DataFrame
        The same columns. Intervals and p-values come from the log ratio, whose SE is se / estimate.
        e_value and e_value_limit follow, for the ratio and for its limit that is nearer to 1.
    subgroups : dict or None
        With `by`, each of its values with that subgroup's own `Estimates`.
    heterogeneity : pandas.DataFrame or None
        With `by`, whether a difference varies over the subgroups: method, horizon, arm, reference, p_value.
    curves : pandas.DataFrame or None
        With ``curves=True``: method, time, arm, estimate, se, lower, upper, band_lower, band_upper.
    curve_differences : pandas.DataFrame or None
        The same, with reference.
    time_lost, time_lost_differences : pandas.DataFrame or None
        As `risks` and `differences`, for the area under each curve.
    other : pandas.DataFrame or None
        What your own estimator states by name, beyond risks and their comparisons: method, horizon,
        estimand, estimate, se, lower, upper.
    resamples : pandas.DataFrame
        For each bootstrap or jackknife: method, horizon, requested, failed.
    failures : pandas.DataFrame
        What ``errors="skip"`` left out: method, horizon, reason.
    warnings : list of str
        Everything that needs the analyst's attention, the gravest first. Each has a `cause`, a stable
        identifier such as "poor_overlap".
    n, n_dropped, n_trimmed : int
        The subjects analysed, dropped for missing values, and outside the common support.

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
            With the input's index: arm, propensity_ARM for each arm, any sampling_weight, treatment_weight
            (which includes it), censoring_weight, and weight, the product of those two. With several
            censoring models or horizons, there is a censoring_weight and a weight for each. With
            imputations there is a row for each subject and table, which the column imputation numbers.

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
        """Table 1: each covariate, or each of its levels, by arm.

        Returns
        -------
        pandas.DataFrame
            A row for each variable, level and arm. mean, sd, q1, median, q3 and smd use no weights. The same
            columns with the prefix ``weighted_`` use the treatment and sampling weights. If there are
            sampling weights, the prefix ``sampling_weighted_`` uses those alone. A level's mean is its share.
            An smd is the largest standardised difference between two arms. With imputations, the numbers
            are averages over the tables, and missing_share is added.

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
        """Tables for judging the analysis, each computed on first use.

        Returns
        -------
        Diagnostics
            With the DataFrames counts, overlap, balance, weights, coefficients, proportional_hazards and
            learners. With imputations they are averaged over the tables, and missing_values is added.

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
            One of the horizons. By default, the last.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each pair of arms. Beyond 28 pairs, only those with the first arm.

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
        """Draw the risk differences by subgroup, with the tests of heterogeneity. It needs `by`.

        Parameters
        ----------
        horizon : float, optional
            One of the horizons. By default, the last.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each pair of arms, with a line for everyone and one for each subgroup.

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
        """Draw each arm's risk over time. It needs ``curves=True``.

        Parameters
        ----------
        method : str, optional
            One of the methods that have curves. By default "aipw", or else the first.

        Returns
        -------
        matplotlib.figure.Figure
            The curves with their bands, the numbers at risk, and the differences from the reference arm, or
            else from the first.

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
        """Write the tables as CSV, the figures as PDF and PNG, and one page with everything.

        Parameters
        ----------
        folder : str or pathlib.Path
            It is made if need be. Files of an earlier analysis with the same names are replaced.

        Returns
        -------
        pathlib.Path
            The page, report.html.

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
