"""Causal risk differences with several treatments and right-censoring. `__all__` is the public API."""

from typing import TYPE_CHECKING

from estimators.errors import DataError, EstimationWarning, FitError
from estimators.starting import on_first_use
from estimators.version import __version__ as __version__

if TYPE_CHECKING:
    from estimators.analysis.estimate import estimate
    from estimators.analysis.result import Estimates
    from estimators.core.registry import register_estimator
    from estimators.core.risks import Risks
    from estimators.core.sample import Sample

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
__getattr__, __dir__ = on_first_use(
    globals(),
    estimate="estimators.analysis.estimate",
    Estimates="estimators.analysis.result",
    register_estimator="estimators.core.registry",
    Risks="estimators.core.risks",
    Sample="estimators.core.sample",
)
