"""Monte Carlo studies of causal risk-difference estimators. The names in `__all__` are the public API."""

from typing import TYPE_CHECKING

from estimators.starting import on_first_use
from estimators.version import __version__ as __version__
from simstudy.errors import StudyError

if TYPE_CHECKING:
    from estimators import Risks, Sample, register_estimator
    from simstudy.api import run_study, simulate
    from simstudy.designs.base import Design, register_design
    from simstudy.results import StudyResults, load_study, load_summaries

__all__ = [
    "Design",
    "Risks",
    "Sample",
    "StudyError",
    "StudyResults",
    "load_study",
    "load_summaries",
    "register_design",
    "register_estimator",
    "run_study",
    "simulate",
]

__getattr__, __dir__ = on_first_use(
    globals(),
    **dict.fromkeys(("Risks", "Sample", "register_estimator"), "estimators"),
    **dict.fromkeys(("run_study", "simulate"), "simstudy.api"),
    **dict.fromkeys(("Design", "register_design"), "simstudy.designs.base"),
    **dict.fromkeys(("StudyResults", "load_study", "load_summaries"), "simstudy.results"),
)
