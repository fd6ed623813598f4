"""What remains of the fitting once its models are let go."""

from typing import NamedTuple

from estimators.analysis.fitting import Failure, Fitted
from estimators.data.cohort import Cohort
from estimators.engine.result import Result
from estimators.inference.influences import Influences, cluster_influences


class Estimated(NamedTuple):
    """`cohort` holds the subjects analysed: of several tables, those of the first."""

    cohort: Cohort
    results: list[Result]
    curves: list[Result]
    failures: list[Failure]
    influences: Influences

    @classmethod
    def of(cls, fitted: Fitted) -> "Estimated":
        cohort = fitted.models.cohort
        influences = cluster_influences(fitted.results, cohort)
        return cls(cohort, fitted.results, fitted.curves, fitted.failures, influences)
