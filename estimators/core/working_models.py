"""The working models of a batch of resamples, each fitted once and shared by the estimators."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np

from estimators.core.arrays import Bools, Floats
from estimators.core.cohort import Cohort
from estimators.core.formulas import Terms
from estimators.core.grid import Grid
from estimators.core.method import Method
from estimators.core.problems import Coefficients, Kind, Occurrence, Problem
from estimators.core.specification import Censoring, Cox, Logistic

Models = TypeVar("Models", bound="WorkingModels")
Key = ParamSpec("Key")
Value = TypeVar("Value")

# A censoring survival below 1 / this is zero to machine precision.
MAX_CENSORING_WEIGHT = 1 / np.finfo(float).eps
_NO_SEED = np.random.SeedSequence(0)


class TooRough(Exception):
    """An estimate cannot be trusted from `rough` fits, and is to be computed from exact ones."""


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
    first : the number of the batch's first resample. The whole sample is number 0.
    rough : whether estimates need be right to only about 1e-6, which a back end may use to save time
    """

    estimators: ModuleType  # a function for each built-in estimator, curve and influence function

    def __init__(
        self, cohort: Cohort, counts: Floats, full: Self | None = None, first: int = 0, rough: bool = False
    ) -> None:
        self.cohort, self.counts, self.full, self.first = cohort, counts, full, first
        self.rough = rough
        self.seed: np.random.SeedSequence = full.seed if full else _NO_SEED  # for users' estimators
        self.cache: dict[tuple[Any, ...], tuple[Any, list[Occurrence]]] = {}
        self.problems: list[Occurrence] = []

    def compute(self, name: str, work: Callable[[], Value]) -> Value:
        """Do a named piece of work. The benchmark overrides this to time each piece."""
        return work()

    def report(self, kind: Kind, affected: Bools, model: str | None = None) -> None:
        """Record a problem for the (B, J) resamples and arms affected."""
        for arm in np.flatnonzero(affected.any(axis=0)):
            self.problems.append(Occurrence(Problem(kind, model, self.cohort.arms[arm]), affected[:, arm]))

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
        self.report(Kind.EMPTY_ARM, empty)
        self.report(Kind.SHORT_FOLLOW_UP, short & ~empty)

    def check_censoring_weights(self, largest: Floats) -> None:
        """Refuse a censoring survival of 0, given the (B, J) largest weights."""
        self.report(Kind.ALL_CENSORED, ~(largest < MAX_CENSORING_WEIGHT), "censoring")

    def risk_from_hazard(self, hazard: Floats, lowest_denominator: Floats) -> Floats:
        """The last step of the Zhang–Schaubel estimators, with the two ways that it can degenerate."""
        self.report(Kind.RISK_SET, lowest_denominator <= 0)
        self.report(Kind.NEGATIVE_HAZARD, hazard < 0)
        return -np.expm1(-np.maximum(hazard, 0.0))

    @classmethod  # noqa: B027
    def warm_up(cls) -> None:
        """Load whatever a first call would, so that it does not count against a time limit."""

    @staticmethod
    @abstractmethod
    def batch_size(n: int) -> int:
        """How many resamples to fit at once."""

    def risks(self, method: Method, horizon: float) -> Floats:
        """(B, J) estimates of a built-in estimator."""
        name = method.estimator.name
        risks = self.compute(name, lambda: getattr(self.estimators, name)(self, method, horizon))
        return risks.reshape(len(self.counts), -1)

    def influence(self, method: Method, horizon: float) -> Floats:
        """The (n, J) influence function that the estimator declares, for the whole sample."""
        name = method.estimator.influence
        assert name is not None
        return self.compute(name, lambda: getattr(self.estimators, name)(self, method, horizon))

    def curves(self, method: Method, grid: Grid) -> Floats:
        """(B, T, J) estimates at the grid's times."""
        name = f"{method.estimator.name}_curve"
        return self.compute(name, lambda: getattr(self.estimators, name)(self, method, grid))

    def curve_influence(self, method: Method, grid: Grid, block: int) -> Iterator[Floats]:
        """The (n, T, J) influence function of the curves, `block` subjects at a time."""
        return getattr(self.estimators, f"{method.estimator.name}_curve_influence")(self, method, grid, block)

    # The whole sample's coefficients, for the diagnostics.

    @abstractmethod
    def propensity_coefficients(self, terms: Terms) -> Coefficients:
        """With the first arm as the reference."""

    @abstractmethod
    def cox_coefficients(self, model: Cox) -> Coefficients: ...

    @abstractmethod
    def logistic_coefficients(self, model: Logistic, horizon: float) -> Coefficients: ...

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
    def predict_logistic(self, b: int, model: Logistic, horizon: float) -> Floats:
        """The risk under each arm, from a weighted logistic model."""

    @abstractmethod
    def predict_cox(self, b: int, method: Method, horizon: float) -> Floats:
        """The risk under each arm, from the Cox models of the event and of any competing event."""
