"""What `estimate` returns."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from estimators.analysis import wording
from estimators.analysis.findings import Findings
from estimators.errors import DataError, unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from estimators.analysis.diagnostics import Diagnostics


class Estimates:
    """The result of `estimate`, which alone constructs it.

    Attributes
    ----------
    risks : method, horizon, arm, estimate, se, lower, upper
    differences : method, horizon, arm, reference, estimate, se, lower, upper, p_value; and on request
        simultaneous_lower, simultaneous_upper, adjusted_p_value. The estimate is arm minus reference.
    ratios : the same columns. Intervals and p-values come from the log ratio, whose SE is se / estimate.
    resamples : method, horizon, requested, failed; for each bootstrap
    warnings : everything that needs the analyst's attention
    n, n_dropped, n_trimmed : subjects analysed, dropped for missing values, and outside the common support
    """

    def __init__(self, findings: Findings) -> None:
        self._findings, tables, record = findings, findings.tables, findings.record
        self.risks, self.differences, self.ratios = tables["risks"], tables["differences"], tables["ratios"]
        self.resamples, self.warnings = tables["resamples"], record.warnings
        self.n, self.n_dropped, self.n_trimmed = findings.cohort.n, record.dropped, record.trimmed

    @cached_property
    def diagnostics(self) -> "Diagnostics":
        """Tables on the counts, overlap, balance, weights and working models, each computed on first use."""
        from estimators.analysis.diagnostics import Diagnostics

        return Diagnostics(self._findings.cohort, self._findings.request)

    def forest_plot(self, horizon: float | None = None) -> "Figure":
        """The differences by pair and method, at one horizon: by default, the last."""
        from estimators.analysis.figures import forest_plot

        horizons = self._findings.request.horizons
        if horizon is not None and horizon not in horizons:
            raise DataError(unknown("horizon", horizon, [f"{value:g}" for value in horizons]))
        return forest_plot(self._findings, horizon or max(horizons))

    def save(self, folder: str | Path) -> Path:
        """Write the tables, the forest plots and report.html, replacing earlier ones. Returns the report."""
        from estimators.analysis.report import save

        return save(self._findings, self.diagnostics, Path(folder))

    def __repr__(self) -> str:
        return wording.as_text(self._findings)

    def _repr_html_(self) -> str:
        return wording.as_html(self._findings)
