"""The built-in design: covariates, a multinomial logit, and regression models for the times."""

from dataclasses import field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats, Ints
from estimators.core.populations import tilt
from simstudy.designs.base import BuiltIn, Target, register_design
from simstudy.designs.covariates import Copula, Covariate, from_score
from simstudy.designs.predictors import Slopes, factors, predictor
from simstudy.designs.quadrature import Predictors, comes_first
from simstudy.designs.times import Never, PerArm, TimeLaw, coefficients
from simstudy.errors import StudyError

# Quadrature nodes for a truth without and with a competing event, and for a censored share.
NODES, COMPETING_NODES, SHARE_NODES = 5_000_000, 200_000, 80_000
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
        laws = {name: getattr(self, name) for name in ("event", "censoring", "competing")}
        slopes = {"treatment": self.treatment} | {
            f"{n}.coefficients": coefficients(law) for n, law in laws.items()
        }
        for group, own in slopes.items():
            self._check_terms(group, own)
        for group, values in (slopes | {name: vars(law) for name, law in laws.items()}).items():
            for key, value in values.items():
                if isinstance(value, tuple) and len(value) != len(self.arms):
                    raise StudyError(f"{group}.{key} has {len(value)} values for {len(self.arms)} arms")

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
            if seen.setdefault(term, key) != key:
                raise StudyError(f"{group} has one term twice, as {seen[term]} and {key}")

    def parameters(self) -> dict[str, Any]:
        """A design keeps the seeds that it had before there were the keys that it does not use."""
        pairs = {" ".join(pair): value for pair, value in self._copula.pairs.items()}
        values = {
            key: v
            for key, v in (super().parameters() | {"correlation": pairs or None}).items()
            if v is not None
        }
        return {
            key: v for key, v in values.items() if key != "competing" or not isinstance(self.competing, Never)
        }

    def covariates(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        # In sorted order, so that the order of a config's keys changes nothing.
        tied = self._copula.names
        columns = {name: self.baseline[name].draw(n, rng) for name in sorted(self.baseline.keys() - tied)}
        scores = np.linalg.cholesky(self._copula.matrix(tied)) @ rng.standard_normal((len(tied), n))
        columns |= {name: from_score(self.baseline[name], z) for name, z in zip(tied, scores, strict=True)}
        return pd.DataFrame(dict(sorted(columns.items())), index=pd.RangeIndex(n))

    def propensities(self, x: pd.DataFrame) -> Floats:
        return _shares(
            np.array([predictor(self.treatment, x, arm, len(x)) for arm in range(len(self.arms))])
        ).T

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
            over_time = target.lost or not isinstance(self.competing, Never)
            budgets = (
                [COMPETING_NODES]
                if over_time
                else [NODES]
                if target == Target(self.horizon)
                else [COMPETING_NODES, NODES]
            )
            _TRUTHS[key] = next(filter(None, (self._integrate(target, budget) for budget in budgets)), None)
        return _TRUTHS[key]

    def _integrate(self, target: Target, budget: int) -> list[float] | None:
        laws, found = (self.event, self.competing), []
        tilting: list[tuple[Slopes, int]] = [({target.weights: 1.0}, 0)] if target.weights else []
        tilting += [(self.treatment, k) for k in range(len(self.arms)) if target.population != "ATE"]
        for arm in range(len(self.arms)):
            slopes, values = [*((coefficients(law), arm) for law in laws), *tilting], []
            for fineness in (1.0, 0.8):
                if (
                    rule := Predictors(self.baseline, self._copula, slopes).product_rule(budget, fineness)
                ) is None:
                    return None
                etas, mass = rule
                mass = mass * etas[2] if target.weights else mass
                if target.population != "ATE":
                    scores = _shares(etas[-len(self.arms) :]).T
                    mass = mass * tilt(scores, target.population, target.focal_among(self.arms))
                own = comes_first(laws, etas[:2], arm, target.horizon, target.lost)
                values.append(float(np.sum(mass * own) / (mass.sum() if tilting else 1)))
            if not abs(values[0] - values[1]) < AGREEMENT * (target.horizon if target.lost else 1):
                return None
            found.append(values[0])
        return found

    def rough_risk(self, arm: int) -> float:
        """An arm's risk from the smaller rule that also serves the `censored_share`."""
        laws = self.event, self.competing
        etas, mass = self._rule([(coefficients(law), arm) for law in laws])
        return float(np.sum(mass * comes_first(laws, etas, arm, self.horizon)))

    def censored_share(self) -> float:
        """The chance of being censored before the horizon and before any event."""
        laws, arms, share = (self.censoring, self.event, self.competing), range(len(self.arms)), 0.0
        for arm in arms:
            etas, mass = self._rule(
                [*((coefficients(law), arm) for law in laws), *((self.treatment, k) for k in arms)]
            )
            share += np.sum(mass * _shares(etas[3:])[arm] * comes_first(laws, etas[:3], arm, self.horizon))
        return float(share)

    def _rule(self, slopes: list[tuple[Slopes, int]]) -> tuple[Floats, Floats]:
        predictors = Predictors(self.baseline, self._copula, slopes)
        few = len(predictors.laws) <= 2
        return (
            predictors.product_rule(SHARE_NODES // 8 if few else SHARE_NODES) or predictors.scattered_rule()
        )


_TRUTHS: dict[str, list[float] | None] = {}  # a sweep asks for each several times


def _shares(eta: Floats) -> Floats:
    odds = np.exp(eta - eta.max(axis=0))
    return odds / odds.sum(axis=0)


def _draw_times(law: TimeLaw, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
    u = rng.uniform(np.finfo(float).tiny, 1.0, len(x))
    return law.inverse(u, predictor(coefficients(law), x, arm, len(x)), arm)
