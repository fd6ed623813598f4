"""What `estimate` returns."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from estimators.checks.balance import baseline
from estimators.checks.diagnostics import Diagnostics
from estimators.checks.findings import Findings
from estimators.checks.weights import subject_weights, treatment_of, weight_table
from estimators.core.engine import whole_sample
from estimators.core.working_models import WorkingModels
from estimators.errors import DataError, unknown
from estimators.report import wording

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimates:
    """The result of `estimate`, which alone constructs it.

    Attributes
    ----------
    risks : method, horizon, arm, estimate, se, lower, upper
    differences : method, horizon, arm, reference, estimate, se, lower, upper, p_value; and on request
        simultaneous_lower, simultaneous_upper, adjusted_p_value. The estimate is arm minus reference.
    ratios : the same columns. Intervals and p-values come from the log ratio, whose SE is se / estimate.
        e_value and e_value_limit follow, for the ratio and for its limit that is nearer to 1.
    subgroups : with `by`, a dict from each of its values to that subgroup's own result; otherwise None
    heterogeneity : method, horizon, arm, reference, p_value; whether a difference varies over the subgroups
    resamples : method, horizon, requested, failed; for each bootstrap
    failures : method, horizon, reason; for what errors="skip" left out
    curves : method, time, arm, estimate, se, lower, upper, band_lower, band_upper; None without curves=True
    curve_differences : the same, with reference
    time_lost, time_lost_differences : as risks and differences, for the area under each curve
    warnings : everything that needs the analyst's attention, the gravest first
    n, n_dropped, n_trimmed : subjects analysed, dropped for missing values, and outside the common support
    """

    def __init__(self, findings: Findings) -> None:
        self._findings, tables, record = findings, findings.tables, findings.record
        self.risks, self.differences, self.ratios = tables["risks"], tables["differences"], tables["ratios"]
        self.resamples, self.failures, self.warnings = (
            tables["resamples"],
            tables["failures"],
            record.warnings,
        )
        self.curves, self.curve_differences = tables.get("curves"), tables.get("curve_differences")
        self.time_lost, self.time_lost_differences = (
            tables.get("time_lost"),
            tables.get("time_lost_differences"),
        )
        self.heterogeneity, own = tables.get("heterogeneity"), findings.subgroups
        self.subgroups = None if own is None else {value: Estimates(fit) for value, fit in own.items()}
        self.n, self.n_dropped, self.n_trimmed = findings.cohort.n, record.dropped, record.trimmed

    @cached_property
    def _models(self) -> WorkingModels:
        """Fitted again on demand, so that a result does not hold on to them."""
        return whole_sample(self._findings.cohort, self._findings.backend)

    @cached_property
    def weights(self) -> pd.DataFrame:
        """Each analysed subject's propensities and weights, with the input's index."""
        return weight_table(self._models, self._findings)

    @cached_property
    def baseline(self) -> pd.DataFrame:
        """Table 1: each covariate, or each of its levels, by arm, without any weights and with them all.

        The columns are variable, level, arm, mean, sd, weighted_mean, weighted_sd, smd and weighted_smd. A
        level's mean is its share. An smd is the largest standardised difference between two arms.
        """
        cohort, request = self._findings.cohort, self._findings.request
        return baseline(cohort, request, subject_weights(self._models, treatment_of(cohort, request)))

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Tables on the counts, overlap, balance, weights and working models, each computed on first use."""
        return Diagnostics(self._findings, self._models)

    def forest_plot(self, horizon: float | None = None) -> "Figure":
        """The differences by pair and method, at one horizon: by default, the last."""
        from estimators.report.figures import forest_plot

        return forest_plot(self._findings, self._horizon(horizon))

    def subgroup_plot(self, horizon: float | None = None) -> "Figure":
        """The same by subgroup, with the tests of heterogeneity."""
        from estimators.report.figures import subgroup_plot

        if not self.subgroups:
            raise DataError("There are no subgroups: ask for them with by=COLUMN.")
        return subgroup_plot(self._findings, self._horizon(horizon))

    def _horizon(self, horizon: float | None) -> float:
        horizons = self._findings.horizons
        if horizon is not None and horizon not in horizons:
            raise DataError(unknown("horizon", horizon, [f"{value:g}" for value in horizons]))
        return horizon or max(horizons)

    def curve_plot(self, method: str | None = None) -> "Figure":
        """Each arm's curve with its band, the numbers at risk, and the differences. By default, AIPW's."""
        from estimators.report.curve_figure import curve_plot

        if self.curves is None:
            raise DataError("There are no curves: ask for them with curves=True.")
        methods = list(dict.fromkeys(self.curves["method"]))
        if method is not None and method not in methods:
            raise DataError(unknown("method with curves", method, methods))
        return curve_plot(self._findings, method or ("aipw" if "aipw" in methods else methods[0]))

    def save(self, folder: str | Path) -> Path:
        """Write the tables, the figures and report.html, replacing earlier ones. Returns the report."""
        from estimators.report.saving import save

        return save(self._findings, self.diagnostics, self.baseline, Path(folder))

    def __repr__(self) -> str:
        return wording.as_text(self._findings)

    def _repr_html_(self) -> str:
        return wording.as_html(self._findings)
