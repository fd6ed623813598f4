"""Specifications of the working models. Equal specifications share one fit."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from estimators.specifications.formulas import Terms
from estimators.specifications.learners import MODELS as MODELS
from estimators.specifications.learners import Learner

ProcessName = Literal["event", "competing", "failure", "censoring", "observed_censoring"]
"""A failure is an event of either kind."""
TIES = ("efron", "breslow")
Predictand = ProcessName | Literal["arm", "risk"]
TARGET_NAMES = {
    "arm": "the propensity",
    "event": "the event",
    "competing": "the competing event",
    "censoring": "censoring",
    "observed_censoring": "censoring (observed times)",
}


@dataclass(frozen=True)
class Score:
    """A cross-fitted prediction from the `features`, which replaces them in a working model.

    The score predicts the arm, a hazard up to the `horizon`, or the risk by the horizon. Without a horizon,
    a hazard is learned from all follow-up.
    """

    features: Terms
    target: Predictand
    learners: tuple[Learner, ...]
    folds: int
    horizon: float | None = None


Regressors = Terms | Score
"""What a working model is fitted on."""


class CensoringKind(NamedTuple):
    """A kind of censoring model.

    Attributes
    ----------
    name : as users type it
    label : how the weights are called in tables and warnings
    hazard : the estimator of the hazard, which each back end's `censoring_hazard` implements
    process : the times that it is fitted to
    """

    name: str
    label: str
    hazard: Literal["cox", "km"]
    process: ProcessName

    @property
    def observed(self) -> bool:
        return self.process == "observed_censoring"


CENSORING_KINDS = {
    kind.name: kind
    for kind in (
        CensoringKind("cox", "Cox censoring", "cox", "censoring"),
        CensoringKind("km", "Kaplan–Meier censoring", "km", "censoring"),
        CensoringKind("observed", "Cox censoring (observed times)", "cox", "observed_censoring"),
        CensoringKind("observed_km", "Kaplan–Meier censoring (observed times)", "km", "observed_censoring"),
    )
}


def on_observed_times(name: str) -> str:
    """The kind with the same estimator of the hazard, fitted to censoring times that are all known."""
    hazard = CENSORING_KINDS[name].hazard
    return next(kind.name for kind in CENSORING_KINDS.values() if kind.hazard == hazard and kind.observed)


class Treatment(NamedTuple):
    """Weights h/π from a propensity model, for a population, and capped at each arm's `truncate` quantile."""

    terms: Regressors
    population: str = "ATE"
    focal: Hashable | None = None
    truncate: float | None = None


class Cox(NamedTuple):
    """A Cox model of one process. Each arm has its own baseline, and unless `pooled` its own slopes.

    The fit uses the follow-up until `horizon`, or all follow-up if that is None.
    `WorkingModels.settled` turns the horizon into `until`: each arm's last event time in the fit.
    """

    terms: Regressors
    process: ProcessName
    ties: str = "efron"
    pooled: bool = False
    horizon: float | None = None
    until: tuple[float, ...] = ()

    @property
    def name(self) -> str:
        return {"event": "Cox outcome", "competing": "competing-event"}.get(self.process, "censoring")

    def of(self, process: ProcessName) -> "Cox":
        """The same model of another process."""
        terms = replace(self.terms, target=process) if isinstance(self.terms, Score) else self.terms
        return self._replace(terms=terms, process=process)

    @property
    def of_outcome(self) -> bool:
        """Whether it is an outcome model, which counts events at the horizon itself."""
        return self.process in ("event", "competing")


class Censoring(NamedTuple):
    """A censoring model, and the Cox model behind it if its kind has one."""

    kind: CensoringKind
    cox: Cox | None

    @property
    def process(self) -> ProcessName:
        return self.kind.process

    @property
    def terms(self) -> Regressors:
        return self.cox.terms if self.cox else ()


class Logistic(NamedTuple):
    """A logistic model of the outcome, with weights R/G, times any `treatment` weights."""

    terms: Regressors
    treatment: Treatment | None
    censoring: Censoring
    pooled: bool = False

    @property
    def name(self) -> str:
        return "logistic outcome"
