"""The working models of a batch of resamples, each fitted once and shared by the estimators."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import numpy as np

from estimators.arrays import Bools, Floats
from estimators.data.cohort import Cohort
from estimators.data.design_matrices import DesignMatrix
from estimators.data.time_grids import Grid
from estimators.models.fit_problems import Kind, Occurrence, Problem, fit_problems
from estimators.models.maximum_likelihood import Coefficients
from estimators.models.risk_sets import ArmHazard, RiskSets
from estimators.models.separation import Response, without_limit
from estimators.specifications import populations
from estimators.specifications.method import Method
from estimators.specifications.models import Censoring, Cox, Logistic, Regressors, Treatment

Models = TypeVar("Models", bound="WorkingModels")
Key = ParamSpec("Key")
Value = TypeVar("Value")

# A censoring survival below 1 / this is zero to machine precision.
MAX_CENSORING_WEIGHT = 1 / np.finfo(float).eps
JUMPS_PER_COLUMN = 10  # a Cox fit with fewer by the horizon looks further
_NO_SEED = np.random.SeedSequence(0)


class TooRough(Exception):
    """An estimate cannot be trusted from `rough` fits, and is to be computed from exact ones."""


def shared(fit: Callable[Concatenate[Models, Key], Value]) -> Callable[Concatenate[Models, Key], Value]:
    """Compute once per batch, and hand the problems met on the way to everyone who uses the result."""

    @functools.wraps(fit)
    def cached(models: Models, /, *args: Key.args, **kwargs: Key.kwargs) -> Value:
        key = (fit.__name__, *args, *kwargs.items())
        if key not in models.cache:
            outer = models.problems
            models.problems = []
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
    draws : (B, n) how often each subject is drawn, in the cohort's order. Times the cohort's sampling
        weights, they are the `counts`: the case weights of every fit and every mean.
    full : the models of the whole sample, from which a back end may start its iterations
    first : the number of the batch's first resample. The whole sample is number 0.
    rough : whether estimates need be right to only about 1e-6, which a back end may use to save time
    """

    estimators: ModuleType  # a function for each built-in estimator, curve and influence function

    def __init__(
        self, cohort: Cohort, draws: Floats, full: Self | None = None, first: int = 0, rough: bool = False
    ) -> None:
        self.cohort = cohort
        self.draws = draws
        self.full = full
        self.first = first
        self.counts = draws * cohort.weights if cohort.weighted else draws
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
        """An arm needs someone who is followed to the horizon, unless its last subjects all have an event."""
        cohort = self.cohort
        empty, short, thin = np.zeros((3, len(self.counts), len(cohort.arms)), dtype=bool)
        for arm in range(len(cohort.arms)):
            rows = cohort.rows(arm)
            drawn = self.counts[:, rows]
            failure = cohort.failure[rows]
            first_at_horizon = cohort.time[rows].searchsorted(horizon)
            ended = drawn[:, first_at_horizon:].sum(axis=1) == 0
            if not ended.any():
                continue
            empty[:, arm] = drawn.sum(axis=1) == 0
            if len(failure):
                last_drawn = len(failure) - 1 - (drawn[:, ::-1] > 0).argmax(axis=1)
                short[:, arm] = ended & ~failure[last_drawn]
            if self.full is None and not failure.all():
                thin[:, arm] = ended
        self.report(Kind.EMPTY_ARM, empty)
        self.report(Kind.SHORT_FOLLOW_UP, short & ~empty)
        self.report(Kind.LAST_SUBJECTS, thin & ~short)

    def settled(self, model: Cox) -> Cox:
        """The model with how far each arm's fit looks. That is decided once, on the whole sample."""
        if model.horizon is None:
            return model
        whole_sample = self.full or self
        settled, _ = whole_sample._settle(model)
        return settled

    @shared
    def _settle(self, model: Cox) -> tuple[Cox, Bools]:
        """Also the (1, J) arms that use all follow-up because their shorter fit has no solution."""
        ends = self._ends_with_enough_jumps(model)
        shorter = model._replace(horizon=None, until=tuple(ends.tolist()))
        with np.errstate(all="ignore"):
            fit = self.cox_coefficients(shorter)
        arbitrary = self._cox_without_limit(shorter, fit)
        unsolved = (~fit.converged | arbitrary) & np.isfinite(ends)
        ends[unsolved[0]] = np.inf
        return shorter._replace(until=tuple(ends.tolist())), unsolved

    def _ends_with_enough_jumps(self, model: Cox) -> Floats:
        """(J,) the horizon, or the later time by which a fit has JUMPS_PER_COLUMN jumps for each column."""
        assert model.horizon is not None
        cohort = self.cohort
        process = cohort.process(model.process)
        needed = JUMPS_PER_COLUMN * (len(cohort.design(model.terms).names) - 1)
        earliest = model.horizon if model.of_outcome else np.nextafter(model.horizon, 0)
        ends = np.full(len(cohort.arms), earliest, dtype=float)
        for arm in range(len(cohort.arms)):
            rows = slice(None) if model.pooled else cohort.rows(arm)
            jump_slots = process.last[rows][process.jump[rows]]
            if needed > len(jump_slots):
                ends[arm] = np.inf
            elif needed > 0:
                jump_times = np.sort(process.times[jump_slots])
                ends[arm] = max(jump_times[needed - 1], earliest)
        return ends

    def baselines(self, model: Cox) -> list[ArmHazard]:
        """Each arm's fitted hazard in the whole sample. The baseline goes on over all follow-up."""
        cohort = self.cohort
        design = cohort.design(model.terms)
        coefficients = self.cox_coefficients(model).by_arm(len(cohort.arms), len(design.names))[0]
        hazards = []
        for arm, gamma in enumerate(coefficients):
            scores = np.exp(np.clip(gamma @ design.under(arm), -300, 300))
            sets = RiskSets(cohort, cohort.process(model.process), arm, scores[cohort.rows(arm)], model.ties)
            increments = sets.by_slot(sets.hazard)[1:]
            hazards.append(ArmHazard(sets.times[1:], increments, increments, scores))
        return hazards

    def check_propensity(self, terms: Regressors, fit: Coefficients) -> None:
        """Record the fit's problems."""
        cohort = self.cohort
        design = cohort.design(terms)
        response = Response(cohort.arm, np.ones(cohort.n, dtype=bool))
        arbitrary = without_limit(fit, design, response, cohort, self.counts)
        self.problems += fit_problems("propensity", fit, design, cohort.arms, arbitrary)
        self._check_learning("propensity", design)

    def check_logistic(self, model: Logistic, horizon: float, fit: Coefficients) -> None:
        """Record the fit's problems."""
        cohort = self.cohort
        design = cohort.logistic_design(model)
        response = Response(cohort.outcome(horizon), cohort.known(horizon))
        arbitrary = without_limit(fit, design, response, cohort, self.counts)
        self.problems += fit_problems(model.name, fit, design, cohort.arms, arbitrary)
        self._check_learning(model.name, design)

    def check_cox(self, model: Cox, fit: Coefficients, needed: Bools) -> None:
        """Record the problems of the (B, J) arms whose hazard jumps early enough to matter."""
        design = self.cohort.design(model.terms)
        arbitrary = self._cox_without_limit(self.settled(model), fit)
        self.problems += fit_problems(model.name, fit, design, self.cohort.arms, arbitrary, needed)
        if needed.any():
            self._check_learning(model.name, design)
        if self.full is None and model.horizon is not None:
            _, extended = self._settle(model)
            self.report(Kind.ALL_FOLLOW_UP, extended & needed, model.name)

    def _check_learning(self, model: str, design: DesignMatrix) -> None:
        """Scores are learned once, so only the whole sample has their caveats."""
        if self.full is not None:
            return
        for summary in design.learning:
            for text in summary.caveats:
                problem = Problem(Kind.LEARNING, model, detail=text)
                self.problems.append(Occurrence(problem, np.ones(len(self.counts), dtype=bool)))

    def _cox_without_limit(self, settled: Cox, fit: Coefficients) -> Bools:
        cohort = self.cohort
        everyone = np.ones(cohort.n, dtype=bool)
        response = Response(
            cohort.process_of(settled).jump, everyone, of_all_arms=settled.of_outcome, hazard=True
        )
        return without_limit(fit, cohort.design(settled.terms), response, cohort, self.counts)

    @shared
    def untruncated(self, treatment: Treatment) -> Floats:
        """The whole sample's (n,) weights h/π, without the sampling weights."""
        scores = self.predict_propensity(0, treatment.terms)
        focal = self.cohort.arm_named(treatment.focal)
        of_arm_received = scores[np.arange(len(scores)), self.cohort.arm]
        return populations.tilt(scores, treatment.population, focal) / of_arm_received

    @shared
    def caps(self, treatment: Treatment) -> Floats:
        """(n,) the most that each subject's h/π may be. It is found once, on the whole sample."""
        if self.full is not None:
            return self.full.caps(treatment)
        if treatment.truncate is None:
            return np.full(self.cohort.n, np.inf)
        quantiles = self.cohort.arm_quantiles(self.untruncated(treatment), treatment.truncate)
        return quantiles[self.cohort.arm]

    def truncated(self, treatment: Treatment) -> Floats:
        """The whole sample's (n,) weights h/π held to their caps, without the sampling weights."""
        return np.minimum(self.untruncated(treatment), self.caps(treatment))

    def lowered(self, treatment: Treatment) -> Bools:
        """The whole sample's truncated subjects, leaving aside those above the cap by rounding."""
        return self.untruncated(treatment) > self.caps(treatment) * (1 + 1e-12)

    def check_censoring_weights(self, largest: Floats) -> None:
        """Refuse a censoring survival of 0, given the (B, J) largest weights."""
        self.report(Kind.ALL_CENSORED, ~(largest < MAX_CENSORING_WEIGHT), "censoring")

    def risk_from_hazard(self, hazard: Floats, lowest_denominator: Floats) -> Floats:
        """The last step of the Zhang–Schaubel estimators, with the two ways that it can degenerate."""
        self.report(Kind.RISK_SET, lowest_denominator <= 0)
        self.report(Kind.NEGATIVE_HAZARD, hazard < 0)
        return -np.expm1(-np.maximum(hazard, 0.0))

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
    def propensity_coefficients(self, terms: Regressors) -> Coefficients:
        """With the first arm as the reference."""

    @abstractmethod
    def cox_coefficients(self, model: Cox) -> Coefficients: ...

    @abstractmethod
    def logistic_coefficients(self, model: Logistic, horizon: float) -> Coefficients: ...

    # Predictions in resample b. They have one row per drawn subject, so they follow `repeated(b)`.

    def repeated(self, b: int) -> Any:
        return np.repeat(np.arange(self.cohort.n), self.draws[b].astype(np.int64))

    @abstractmethod
    def predict_propensity(self, b: int, terms: Regressors) -> Floats:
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
