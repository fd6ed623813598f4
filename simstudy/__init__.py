"""Monte Carlo studies of causal risk-difference estimators. The names in `__all__` are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from estimators import Risks, Sample, register_estimator
from simstudy.designs.base import Design, register_design
from simstudy.errors import StudyError

if TYPE_CHECKING:
    from simstudy.api import run_study, simulate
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

# Loaded on first use, which spares every worker the import of Hydra.
_LAZY = {"run_study": "api", "load_study": "results", "StudyResults": "results"}
_LAZY |= {"simulate": "api", "load_summaries": "results"}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'simstudy' has no attribute {name!r}")
    return getattr(import_module(f"simstudy.{_LAZY[name]}"), name)
