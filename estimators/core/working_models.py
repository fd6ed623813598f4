"""The working models of a batch of resamples, each fitted once and shared by the estimators."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np

from estimators.core.arrays import Bools, Floats
from estimators.core.cohort import Cohort
from estimators.core.formulas import Terms
from estimators.core.problems import Problem
from estimators.core.registry import Censoring, Method

Models = TypeVar("Models", bound="WorkingModels")
Key = ParamSpec("Key")
Value = TypeVar("Value")

# A censoring survival below 1 / this is zero to machine precision.
MAX_CENSORING_WEIGHT = 1 / np.finfo(float).eps


def shared(fit: Callable[Concatenate[Models, Key], Value]) -> Callable[Concatenate[Models, Key], Value]:
    """Compute once per batch, and hand the problems met on the way to everyone who uses the result."""

    @functools.wraps(fit)
    def cached(models: Models, /, *args: Key.args, **kwargs: Key.kwargs) -> Value:
        key = (fit.__name__, *args, *kwargs.items())
        if key not in models.cache:
            outer, models.problems = models.problems, []
            try:
                value = models.compute(fit.__name__, lambda: fit(models, *args, **kwargs))
                models.cache[key] = value, models.problems
            finally:
                models.problems = outer
        value, problems = models.cache[key]
        models.problems += problems
        return value

    return cached


class WorkingModels(ABC):
    """What a back end provides.

    Parameters
    ----------
    counts : (B, n) case weights, in the cohort's order
    full : the models of the whole sample, from which a back end may start its iterations
    """

    def __init__(self, cohort: Cohort, counts: Floats, full: Self | None = None) -> None:
        self.cohort, self.counts, self.full = cohort, counts, full
        self.cache: dict[tuple[Any, ...], tuple[Any, list[Problem]]] = {}
        self.problems: list[Problem] = []

    def compute(self, name: str, work: Callable[[], Value]) -> Value:
        """Do a named piece of work. The benchmark overrides this to time each piece."""
        return work()

    def report(self, text: str, affected: Bools, fatal: bool) -> None:
        """Record a problem for the (B, J) resamples and arms affected. `text` may refer to {arm}."""
        for arm in np.flatnonzero(affected.any(axis=0)):
            self.problems.append(Problem(text.format(arm=self.cohort.arms[arm]), affected[:, arm], fatal))

    @shared
    def check_follow_up(self, horizon: float) -> None:
        """Every arm needs someone who is followed up to the horizon."""
        cohort = self.cohort
        empty, short = np.zeros((2, len(self.counts), len(cohort.arms)), dtype=bool)
        for arm in range(len(cohort.arms)):
            counts = self.counts[:, cohort.rows(arm)]
            short[:, arm] = counts[:, cohort.time[cohort.rows(arm)].searchsorted(horizon) :].sum(axis=1) == 0
            if short[:, arm].any():
                empty[:, arm] = counts.sum(axis=1) == 0
        self.report("arm {arm} is empty", empty, fatal=True)
        self.report("follow-up in arm {arm} ends before the horizon", short & ~empty, fatal=True)

    def check_censoring_weights(self, largest: Floats) -> None:
        """Refuse a censoring survival of 0, given the (B, J) largest weights."""
        text = "censoring model in arm {arm}: a censoring survival of 0 before the horizon"
        self.report(text, ~(largest < MAX_CENSORING_WEIGHT), fatal=True)

    def risk_from_hazard(self, hazard: Floats, lowest_denominator: Floats) -> Floats:
        """The last step of the Zhang–Schaubel estimators, with the two ways that it can degenerate."""
        self.report("Zhang–Schaubel risk set in arm {arm} is not positive", lowest_denominator <= 0, False)
        self.report("negative Zhang–Schaubel hazard in arm {arm}, risk set to 0", hazard < 0, False)
        return -np.expm1(-np.maximum(hazard, 0.0))

    @staticmethod
    @abstractmethod
    def batch_size(n: int) -> int:
        """How many resamples to fit at once."""

    @abstractmethod
    def risks(self, method: Method, horizon: float) -> Floats:
        """(B, J) estimates of a built-in estimator."""

    @abstractmethod
    def influence(self, method: Method, horizon: float, variance: str) -> Floats:
        """(n, J) influence function of CIPWR, for the whole sample."""

    # Predictions in resample b. They have one row per drawn subject, so they follow `repeated(b)`.

    def repeated(self, b: int) -> Any:
        return np.repeat(np.arange(self.cohort.n), self.counts[b].astype(np.int64))

    @abstractmethod
    def predict_propensity(self, b: int, terms: Terms) -> Floats:
        """The probability of each arm."""

    @abstractmethod
    def predict_uncensored(self, b: int, censoring: Censoring, horizon: float) -> Floats:
        """G(L−), in the subject's own arm."""

    @abstractmethod
    def predict_logistic(self, b: int, method: Method, horizon: float) -> Floats:
        """The risk under each arm, from CIPWR's weighted logistic model."""

    @abstractmethod
    def predict_cox(self, b: int, terms: Terms, horizon: float) -> Floats:
        """The risk under each arm, from the Cox outcome model."""
