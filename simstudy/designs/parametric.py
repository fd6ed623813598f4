"""The built-in design: covariates, a multinomial logit, and regression models for the times."""

from dataclasses import field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from estimators.arrays import Floats, Ints
from estimators.specifications.populations import tilt
from simstudy.designs.base import BuiltIn, Target, register_design
from simstudy.designs.covariates import Copula, Covariate
from simstudy.designs.predictors import Slopes, factors, predictor
from simstudy.designs.quadrature import MANY_TIME_NODES, Predictors, Resolution, Rule, comes_first
from simstudy.designs.times import Never, PerArm, TimeLaw, coefficients
from simstudy.errors import StudyError

# The quadrature rules to try in turn.
SMALL_RULE = Resolution(200_000)
LARGE_RULE = Resolution(5_000_000)  # too slow for an integral over time
PEAKED_RULE = Resolution(20_000, MANY_TIME_NODES)
APPROXIMATE_RULE = Resolution(80_000)  # for the targets, which need many integrals
TOLERANCE = 1e-6  # between a truth and that of the second rule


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
        self._check_slopes("treatment", self.treatment)
        for name in ("event", "censoring", "competing"):
            law = getattr(self, name)
            self._check_slopes(f"{name}.coefficients", coefficients(law))
            self._check_lengths(name, vars(law))

    @cached_property
    def _copula(self) -> Copula:
        return Copula.read(self.correlation, self.baseline)

    def last_time(self) -> float:
        return self.end_of_follow_up or np.inf

    def _check_slopes(self, group: str, slopes: Slopes) -> None:
        seen: dict[tuple[str, ...], str] = {}
        for key in slopes:
            try:
                term = factors(str(key), self.baseline)
            except StudyError as error:
                raise StudyError(f"{group}: {error}") from error
            if term in seen:
                raise StudyError(f"{group} has one term twice, as {seen[term]} and {key}")
            seen[term] = key
        self._check_lengths(group, slopes)

    def _check_lengths(self, group: str, values: dict[str, Any]) -> None:
        for key, value in values.items():
            if isinstance(value, tuple) and len(value) != len(self.arms):
                raise StudyError(f"{group}.{key} has {len(value)} values for {len(self.arms)} arms")

    def parameters(self) -> dict[str, Any]:
        """An optional key that is not used is left out, so that a new key changes no design's seeds."""
        values = super().parameters()
        values["correlation"] = {" ".join(pair): value for pair, value in self._copula.pairs.items()} or None
        if isinstance(self.competing, Never):
            del values["competing"]
        return {key: value for key, value in values.items() if value is not None}

    def covariates(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        # In sorted order, so that the order of a config's keys changes nothing.
        correlated = self._copula.names
        columns = {}
        for name in sorted(self.baseline.keys() - correlated):
            columns[name] = self.baseline[name].draw(n, rng)
        root = np.linalg.cholesky(self._copula.matrix(correlated))
        scores = root @ rng.standard_normal((len(correlated), n))
        for name, score in zip(correlated, scores, strict=True):
            columns[name] = self.baseline[name].from_score(score)
        return pd.DataFrame(dict(sorted(columns.items())), index=pd.RangeIndex(n))

    def propensities(self, x: pd.DataFrame) -> Floats:
        etas = [predictor(self.treatment, x, arm, len(x)) for arm in range(len(self.arms))]
        return softmax(etas, axis=0).T

    def event_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
        return _draw_times(self.event, x, arm, rng)

    def censoring_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
        return np.minimum(_draw_times(self.censoring, x, arm, rng), self.last_time())

    def competing_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats | None:
        return None if isinstance(self.competing, Never) else _draw_times(self.competing, x, arm, rng)

    def exact(self, target: Target) -> list[float] | None:
        """By quadrature, if two rules agree."""
        treatment = {} if target.population == "ATE" else self.treatment
        key = repr((self.baseline, self._copula, treatment, self.event, self.competing, self.arms, target))
        if key not in _TRUTHS:
            for resolution in self._resolutions(target):
                _TRUTHS[key] = self._checked_integrals(target, resolution)
                if _TRUTHS[key] is not None:
                    break
        return _TRUTHS[key]

    def _resolutions(self, target: Target) -> list[Resolution]:
        over_time = target.lost or not isinstance(self.competing, Never)
        if over_time:
            return [SMALL_RULE, PEAKED_RULE]
        if target == Target(self.horizon):
            return [LARGE_RULE]
        return [SMALL_RULE, LARGE_RULE]

    def _checked_integrals(self, target: Target, resolution: Resolution) -> list[float] | None:
        tolerance = TOLERANCE * target.horizon if target.lost else TOLERANCE
        values = []
        for arm in range(len(self.arms)):
            value = self._integral(target, arm, resolution)
            error = abs(value - self._integral(target, arm, resolution.second()))
            if not error < tolerance:
                return None
            values.append(value)
        return values

    def _integral(self, target: Target, arm: int, resolution: Resolution) -> float:
        """One arm's value by one rule, or NaN if the budget is too small for a rule."""
        laws = (self.event, self.competing)
        tilted = target.population != "ATE"
        # The predictors are those of the two times, then any weight, and last any of the treatment.
        slopes = _slopes_of(laws, arm)
        if target.weights:
            slopes.append(({target.weights: 1.0}, 0))
        if tilted:
            slopes += self._treatment_slopes()
        rule = Predictors(self.baseline, self._copula, slopes).product_rule(resolution)
        if rule is None:
            return np.nan

        etas, mass = rule
        if target.weights:
            mass = mass * etas[2]
        if tilted:
            scores = softmax(etas[-len(self.arms) :], axis=0).T
            mass = mass * tilt(scores, target.population, target.focal_among(self.arms))
        values = comes_first(laws, etas[:2], arm, target.horizon, resolution.time_nodes, target.lost)
        total = np.sum(mass * values)
        return float(total / mass.sum() if target.weights or tilted else total)

    def approximate_risk(self, arm: int, resolution: Resolution) -> float:
        """An arm's risk by a single rule, for solving the targets."""
        laws = (self.event, self.competing)
        etas, mass = self._approximate_rule(_slopes_of(laws, arm), resolution)
        return np.sum(mass * comes_first(laws, etas, arm, self.horizon, resolution.time_nodes))

    def censored_share(self, resolution: Resolution = APPROXIMATE_RULE) -> float:
        """The probability of being censored before the horizon and before any event, by a single rule."""
        laws = (self.censoring, self.event, self.competing)
        share = 0.0
        for arm in range(len(self.arms)):
            etas, mass = self._approximate_rule(_slopes_of(laws, arm) + self._treatment_slopes(), resolution)
            propensity = softmax(etas[3:], axis=0)[arm]
            censored = comes_first(laws, etas[:3], arm, self.horizon, resolution.time_nodes, wins_ties=False)
            share += np.sum(mass * propensity * censored)
        return share

    def _treatment_slopes(self) -> list[tuple[Slopes, int]]:
        return [(self.treatment, arm) for arm in range(len(self.arms))]

    def _approximate_rule(self, slopes: list[tuple[Slopes, int]], resolution: Resolution) -> Rule:
        predictors = Predictors(self.baseline, self._copula, slopes)
        if len(predictors.laws) <= 2:
            resolution = resolution._replace(budget=resolution.budget // 8)
        return predictors.product_rule(resolution) or predictors.sobol_rule()


_TRUTHS: dict[str, list[float] | None] = {}  # a sweep asks for each several times


def _slopes_of(laws: tuple[TimeLaw, ...], arm: int) -> list[tuple[Slopes, int]]:
    return [(coefficients(law), arm) for law in laws]


def _draw_times(law: TimeLaw, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
    u = rng.uniform(np.finfo(float).tiny, 1.0, len(x))
    return law.inverse(u, predictor(coefficients(law), x, arm, len(x)), arm)
