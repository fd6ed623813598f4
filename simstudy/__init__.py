"""Monte Carlo studies of estimators of causal risk differences under right-censoring.

Routine Listings
----------------
run_study
    Run a study, or carry on with it.
simulate
    Draw the data of one replicate.
load_study, load_summaries
    Read stored results.
Design, register_design
    Add your own data-generating process.
register_estimator, Sample, Risks
    Add your own estimator.

Examples
--------
>>> import simstudy
>>> len(simstudy.simulate("setting1_40pct", n=100))
100
"""

from typing import TYPE_CHECKING

from simstudy import name_clash  # noqa: F401 (it must come before any import of estimators)

# isort: split
from estimators.imports import on_first_use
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
    Design="simstudy.designs.base",
    Risks="estimators",
    Sample="estimators",
    StudyResults="simstudy.results",
    load_study="simstudy.results",
    load_summaries="simstudy.results",
    register_design="simstudy.designs.base",
    register_estimator="estimators",
    run_study="simstudy.api",
    simulate="simstudy.api",
)
