"""All that an analysis found, as plain data. Words, figures and files are made from this."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from estimators.data.cohort import Cohort
from estimators.engine.result import MethodFit
from estimators.inference.influences import Influences
from estimators.inputs.cohorts import Cohorts
from estimators.inputs.request import Request
from estimators.messages import Record
from estimators.models.working_models import WorkingModels
from estimators.specifications.method import Method
from estimators.specifications.models import Score


@dataclass(frozen=True)
class Findings:
    """`tables` has those of `Estimates` by name, and `results` the methods and horizons in them.

    `cohort` holds the subjects analysed. If there are several `cohorts`, it is from the first.
    """

    request: Request
    cohort: Cohort
    record: Record
    tables: dict[str, pd.DataFrame]
    results: list[MethodFit]
    backend: type[WorkingModels]
    influences: Influences
    cohorts: Cohorts
    scores: list[Score]  # those that were learned
    subgroups: dict[Hashable, "Findings"] | None = None

    @property
    def estimated(self) -> list[tuple[Method, float]]:
        return [(result.method, result.horizon) for result in self.results]

    @property
    def methods(self) -> list[Method]:
        return list({method.label: method for method, _ in self.estimated}.values())

    @property
    def horizons(self) -> list[float]:
        return sorted({horizon for _, horizon in self.estimated})
