"""The built-in design: covariates, a multinomial logit, and regression models for the times."""

from dataclasses import field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import Floats, Ints
from estimators.specifications.populations import tilt
from simstudy.designs.base import BuiltIn, Target, register_design
from simstudy.designs.covariates import Copula, Covariate, from_score
from simstudy.designs.predictors import Slopes, factors, predictor
from simstudy.designs.quadrature import Predictors, comes_first
from simstudy.designs.times import Never, PerArm, TimeLaw, coefficients
from simstudy.errors import StudyError

# The most nodes of a quadrature rule.
NODES = 5_000_000  # for a risk
COMPETING_NODES = 200_000  # for a truth that also integrates over time
SHARE_NODES = 80_000  # for a censored share
AGREEMENT = 1e-6  # of a truth with that of a coarser rule


@register_design("parametric")
class Parametric(BuiltIn):
    """A coefficient that is left out is 0."""

    baseline: dict[str, Covariate]
    treatment: dict[str, PerArm]
    event: TimeLaw
    censoring: TimeLaw
    competing: TimeLaw = field(default_factory=Never)
    correlation: dict[str, float] = field(default_factory=dict)
    end_of_follow_up: float | None = None

    version = 1

    def __post_init__(self) -> None:
        if "intercept" in self.baseline:
            raise StudyError("a covariate cannot be called 'intercept'")
        if self.end_of_follow_up is not None and self.end_of_follow_up < self.horizon:
            raise StudyError("end_of_follow_up cannot be before the horizon")
        Copula.read(self.correlation, self.baseline)
        laws = {"event": self.event, "censoring": self.censoring, "competing": self.competing}
        slopes = {"treatment": self.treatment}
        for name, law in laws.items():
            slopes[f"{name}.coefficients"] = coefficients(law)
        for group, values in slopes.items():
            self._check_terms(group, values)
            self._check_lengths(group, values)
        for name, law in laws.items():
            self._check_lengths(name, vars(law))

    @cached_property
    def _copula(self) -> Copula:
        return Copula.read(self.correlation, self.baseline)

    def last_time(self) -> float:
        return self.end_of_follow_up or np.inf

    def _check_terms(self, group: str, slopes: Slopes) -> None:
        seen: dict[tuple[str, ...], str] = {}
        for key in slopes:
            try:
                term = factors(str(key), self.baseline)
            except StudyError as error:
                raise StudyError(f"{group}: {error}") from error
            if term in seen:
                raise StudyError(f"{group} has one term twice, as {seen[term]} and {key}")
            seen[term] = key

    def _check_lengths(self, group: str, values: dict[str, Any]) -> None:
        for key, value in values.items():
            if isinstance(value, tuple) and len(value) != len(self.arms):
                raise StudyError(f"{group}.{key} has {len(value)} values for {len(self.arms)} arms")

    def parameters(self) -> dict[str, Any]:
        """An optional key that is not used is left out, so that a new key changes no design's seeds."""
        values = super().parameters()
        values["correlation"] = {" ".join(pair): value for pair, value in self._copula.pairs.items()}
        if not values["correlation"]:
            del values["correlation"]
        if isinstance(self.competing, Never):
            del values["competing"]
        return {key: value for key, value in values.items() if value is not None}

    def covariates(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        # In sorted order, so that the order of a config's keys changes nothing.
        tied = self._copula.names
        columns = {}
        for name in sorted(self.baseline.keys() - tied):
            columns[name] = self.baseline[name].draw(n, rng)
        scores = np.linalg.cholesky(self._copula.matrix(tied)) @ rng.standard_normal((len(tied), n))
        for name, score in zip(tied, scores, strict=True):
            columns[name] = from_score(self.baseline[name], score)
        return pd.DataFrame(dict(sorted(columns.items())), index=pd.RangeIndex(n))

    def propensities(self, x: pd.DataFrame) -> Floats:
        etas = [predictor(self.treatment, x, arm, len(x)) for arm in range(len(self.arms))]
        return _shares(np.array(etas)).T

    def event_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
        return _draw_times(self.event, x, arm, rng)

    def censoring_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
        return np.minimum(_draw_times(self.censoring, x, arm, rng), self.last_time())

    def competing_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats | None:
        return None if isinstance(self.competing, Never) else _draw_times(self.competing, x, arm, rng)

    def exact(self, target: Target) -> list[float] | None:
        """By quadrature, if two rules within the budget agree."""
        treatment = {} if target.population == "ATE" else self.treatment
        key = repr((self.baseline, self._copula, treatment, self.event, self.competing, self.arms, target))
        if key not in _TRUTHS:
            for budget in self._budgets(target):
                _TRUTHS[key] = self._integrate(target, budget)
                if _TRUTHS[key] is not None:
                    break
        return _TRUTHS[key]

    def _budgets(self, target: Target) -> list[int]:
        """The numbers of nodes to try in turn."""
        over_time = target.lost or not isinstance(self.competing, Never)
        if over_time:
            return [COMPETING_NODES]
        if target == Target(self.horizon):
            return [NODES]
        return [COMPETING_NODES, NODES]

    def _integrate(self, target: Target, budget: int) -> list[float] | None:
        tolerance = AGREEMENT * target.horizon if target.lost else AGREEMENT
        values = []
        for arm in range(len(self.arms)):
            fine = self._integral(target, arm, budget, fineness=1.0)
            coarse = self._integral(target, arm, budget, fineness=0.8)
            if fine is None or coarse is None or not abs(fine - coarse) < tolerance:
                return None
            values.append(fine)
        return values

    def _integral(self, target: Target, arm: int, budget: int, fineness: float) -> float | None:
        """One arm's value by one rule, or None if the budget allows no rule."""
        laws = (self.event, self.competing)
        tilted = target.population != "ATE"
        # The predictors are those of the two times, then any weight, and last any of the treatment.
        slopes = _slopes_of(laws, arm)
        if target.weights:
            slopes.append(({target.weights: 1.0}, 0))
        if tilted:
            slopes += self._treatment_slopes()
        rule = Predictors(self.baseline, self._copula, slopes).product_rule(budget, fineness)
        if rule is None:
            return None

        etas, mass = rule
        if target.weights:
            mass = mass * etas[2]
        if tilted:
            scores = _shares(etas[-len(self.arms) :]).T
            mass = mass * tilt(scores, target.population, target.focal_among(self.arms))
        total = np.sum(mass * comes_first(laws, etas[:2], arm, target.horizon, target.lost))
        return float(total / mass.sum() if target.weights or tilted else total)

    def rough_risk(self, arm: int) -> float:
        """An arm's risk from the smaller rule that also serves the `censored_share`."""
        laws = (self.event, self.competing)
        etas, mass = self._rough_rule(_slopes_of(laws, arm))
        return float(np.sum(mass * comes_first(laws, etas, arm, self.horizon)))

    def censored_share(self) -> float:
        """The chance of being censored before the horizon and before any event."""
        laws = (self.censoring, self.event, self.competing)
        share = 0.0
        for arm in range(len(self.arms)):
            etas, mass = self._rough_rule(_slopes_of(laws, arm) + self._treatment_slopes())
            propensity = _shares(etas[3:])[arm]
            censored = comes_first(laws, etas[:3], arm, self.horizon)
            share += np.sum(mass * propensity * censored)
        return float(share)

    def _treatment_slopes(self) -> list[tuple[Slopes, int]]:
        return [(self.treatment, arm) for arm in range(len(self.arms))]

    def _rough_rule(self, slopes: list[tuple[Slopes, int]]) -> tuple[Floats, Floats]:
        predictors = Predictors(self.baseline, self._copula, slopes)
        budget = SHARE_NODES // 8 if len(predictors.laws) <= 2 else SHARE_NODES
        return predictors.product_rule(budget) or predictors.scattered_rule()


_TRUTHS: dict[str, list[float] | None] = {}  # a sweep asks for each several times


def _slopes_of(laws: tuple[TimeLaw, ...], arm: int) -> list[tuple[Slopes, int]]:
    return [(coefficients(law), arm) for law in laws]


def _shares(eta: Floats) -> Floats:
    """The probabilities of a multinomial logit, with a row for each arm."""
    odds = np.exp(eta - eta.max(axis=0))
    return odds / odds.sum(axis=0)


def _draw_times(law: TimeLaw, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
    u = rng.uniform(np.finfo(float).tiny, 1.0, len(x))
    return law.inverse(u, predictor(coefficients(law), x, arm, len(x)), arm)
