"""Causal risk differences with several treatments and right-censoring.

Routine Listings
----------------
estimate
    Analyse a cohort.
Estimates
    What `estimate` returns.
register_estimator, Sample, Risks
    Add your own estimator.
DataError, FitError, EstimationWarning
    What is raised for bad input, for a model that cannot be fitted, and for a doubtful result.

Examples
--------
>>> import estimators, simstudy
>>> data = simstudy.simulate("setting1_random", n=1500)
>>> result = estimators.estimate(
...     data, time="time", event="event", treatment="arm", horizon=130, covariates=["X1", "X2", "X3"]
... )
>>> len(result.risks)
3
"""

from typing import TYPE_CHECKING

from estimators.errors import DataError, EstimationWarning, FitError
from estimators.imports import on_first_use
from estimators.version import __version__ as __version__

if TYPE_CHECKING:
    from estimators.analysis.estimate import estimate
    from estimators.analysis.result import Estimates
    from estimators.specifications.registry import register_estimator
    from estimators.user_estimators.return_values import Risks
    from estimators.user_estimators.sample import Sample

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
    register_estimator="estimators.specifications.registry",
    Risks="estimators.user_estimators.return_values",
    Sample="estimators.user_estimators.sample",
)
