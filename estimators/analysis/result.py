"""What `estimate` returns."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from estimators.analysis import wording
from estimators.analysis.preparation import Record
from estimators.analysis.request import Request
from estimators.core.cohort import Cohort
from estimators.core.engine import Result, needs_bootstrap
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

    def __init__(
        self,
        risks: pd.DataFrame,
        differences: pd.DataFrame,
        ratios: pd.DataFrame,
        results: Sequence[Result],
        cohort: Cohort,
        request: Request,
        record: Record,
    ) -> None:
        self.risks, self.differences, self.ratios = risks, differences, ratios
        self.warnings = record.warnings
        self.n, self.n_dropped, self.n_trimmed = cohort.n, record.dropped, record.trimmed
        self.resamples = pd.DataFrame(
            [
                (result.method.label, result.horizon, request.bootstrap, result.resample_failures.total())
                for result in filter(needs_bootstrap, results)
            ],
            columns=["method", "horizon", "requested", "failed"],
        )
        self._cohort, self._request, self._notes = cohort, request, record.notes

    @cached_property
    def diagnostics(self) -> "Diagnostics":
        """Tables on the counts, overlap, balance, weights and working models, each computed on first use."""
        from estimators.analysis.diagnostics import Diagnostics

        return Diagnostics(self._cohort, self._request)

    def forest_plot(self, horizon: float | None = None) -> "Figure":
        """The differences by pair and method, at one horizon: by default, the last."""
        from estimators.analysis.figures import forest_plot

        horizons = self._request.horizons
        if horizon is not None and horizon not in horizons:
            raise DataError(unknown("horizon", horizon, [f"{value:g}" for value in horizons]))
        rows = self.differences[self.differences["horizon"] == (horizon or max(horizons))]
        return forest_plot(rows, self._request.level)

    def save(self, folder: str | Path) -> Path:
        """Write the tables, the forest plots and report.html, replacing earlier ones. Returns the report."""
        from estimators.analysis.report import save

        return save(self, Path(folder))

    def __repr__(self) -> str:
        return wording.as_text(self)

    def _repr_html_(self) -> str:
        return wording.as_html(self)
