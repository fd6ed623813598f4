"""The tables that are computed on demand: the weights, Table 1 and the diagnostics."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import pandas as pd

from estimators.analysis.fitting import analysed_models, data_set_request
from estimators.diagnostics import across_imputations
from estimators.diagnostics.baseline import baseline
from estimators.diagnostics.tables import TABLES, Diagnostics
from estimators.diagnostics.weights import subject_weights, treatment_of, weight_table
from estimators.findings import Findings
from estimators.models.working_models import WorkingModels


class OneDataSet:
    """The models are fitted again, so that a result need not hold on to them."""

    def __init__(self, findings: Findings, index: int = 0) -> None:
        self._whole = findings
        self._index = index

    @cached_property
    def models(self) -> WorkingModels:
        cohorts = self._whole.cohorts
        request = data_set_request(self._whole.request, self._index, cohorts.count)
        return analysed_models(cohorts.cohort(self._index), request, self._whole.backend)

    @cached_property
    def findings(self) -> Findings:
        return replace(self._whole, cohort=self.models.cohort)

    def weights(self) -> pd.DataFrame:
        return weight_table(self.models, self.findings)

    def baseline(self) -> pd.DataFrame:
        cohort = self.models.cohort
        request = self.findings.request
        return baseline(cohort, request, subject_weights(self.models, treatment_of(cohort, request)))

    def diagnostics(self) -> Diagnostics:
        return Diagnostics(self.findings, self.models)


class ImputedDataSets:
    """The weights of all data sets, and the averages of the rest."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    def _data_sets(self) -> Iterator[OneDataSet]:
        for index in range(self._findings.cohorts.count):
            yield OneDataSet(self._findings, index)

    @cached_property
    def _missing_values(self) -> pd.DataFrame | None:
        return self._findings.cohorts.missing_values()

    def weights(self) -> pd.DataFrame:
        parts = [one.weights().assign(imputation=k) for k, one in enumerate(self._data_sets(), start=1)]
        return pd.concat(parts)

    def baseline(self) -> pd.DataFrame:
        return across_imputations.baseline(
            [one.baseline() for one in self._data_sets()], self._missing_values
        )

    def diagnostics(self) -> across_imputations.AveragedDiagnostics:
        parts = []
        for one in self._data_sets():
            diagnostics = one.diagnostics()
            parts.append({name: getattr(diagnostics, name) for name in TABLES})
        return across_imputations.AveragedDiagnostics(parts, self._missing_values)
