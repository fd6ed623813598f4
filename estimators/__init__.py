"""Causal risk differences with several treatments and right-censoring. `__all__` is the public API."""

from estimators.analysis.estimate import estimate
from estimators.analysis.result import Estimates
from estimators.core.registry import register_estimator
from estimators.core.risks import Risks
from estimators.core.sample import Sample
from estimators.errors import DataError, EstimationWarning, FitError

__all__ = [
    "DataError",
    "Estimates",
    "EstimationWarning",
    "FitError",
    "Risks",
    "Sample",
    "estimate",
    "register_estimator",
]
