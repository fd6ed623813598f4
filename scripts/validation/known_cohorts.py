"""Cohorts of many kinds, whose true risks are known exactly. The validation study and the tests draw them.

Each kind of event has proportional hazards in x and group, with the same Weibull shape. Clusters share their
random numbers and not a frailty, so that every working model on x + group stays right.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import expit, ndtr, softmax

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

GROUPS = np.array(["east", "north", "west"])
GROUP_SHARES = np.array([0.5, 0.3, 0.2])
SHAPE = 1.3
CONFOUNDING = {"none": 0.0, "moderate": 0.5, "strong": 1.0}  # log odds between the outer arms, per SD of x
VISITS = {"none": 0, "12 visits": 12, "4 visits": 4}  # up to time 1
CLUSTERS = {  # how many, and the SD of the logs of their sizes
    "none": (0, 0.0),
    "12 even": (12, 0.0),
    "300 even": (300, 0.0),
    "40 skewed": (40, 1.0),
    "600 skewed": (600, 1.8),
    "30 assigned whole": (30, 0.5),
}
WITHIN_CLUSTER = 0.1  # the correlation of x, and that of the event times' normal scores
LEVELS: dict[str, tuple[object, ...]] = {
    "size": (100, 300, 1000, 3000),
    "arms": (2, 3, 4),
    "shares": ("equal", "one rare"),
    "risk": (0.005, 0.02, 0.1, 0.3, 0.6, 0.95),
    "effect": ("none", "constant", "varies with x"),
    "confounding": tuple(CONFOUNDING),
    "censoring": ("none", "random", "administrative", "by covariates", "fixed end"),
    "ties": tuple(VISITS),
    "competing": (False, True),
    "sampling": ("none", "survey", "case-cohort"),
    "clusters": tuple(CLUSTERS),
    "missing": ("none", "completely at random", "at random"),
}


@dataclass(frozen=True)
class Kind:
    """`risk` is the first arm's at time 1, and `size` about the number of rows."""

    size: int = 1000
    arms: int = 2
    shares: str = "equal"
    risk: float = 0.3
    effect: str = "constant"
    confounding: str = "moderate"
    censoring: str = "by covariates"
    ties: str = "none"
    competing: bool = False
    sampling: str = "none"
    clusters: str = "none"
    missing: str = "none"

    @property
    def labels(self) -> list[str]:
        return list("ABCD"[: self.arms])

    def propensities(self, x: Floats, group: Ints) -> Floats:
        """(n, J)"""
        place = np.linspace(0, 1, self.arms)
        score = CONFOUNDING[self.confounding] * (x + 0.6 * (group == 1) - 0.6 * (group == 2))
        intercepts = np.zeros(self.arms)
        if self.shares == "one rare":
            intercepts[-1] = -2.0
        return softmax(intercepts + np.outer(score, place), axis=1)

    def _rates(self, x: Floats, group: Ints, intercept: float) -> tuple[Floats, Floats]:
        """(n, J) for the event, and for the competing event."""
        place = np.linspace(0, 1, self.arms)
        effects = {"none": 0 * x, "constant": 0 * x - 0.4, "varies with x": 0.3 * x - 0.3}[self.effect]
        prognosis = 0.5 * x + 0.4 * (group == 1) - 0.3 * (group == 2)
        event = np.exp(intercept + prognosis[:, None] + np.outer(effects, place))
        competing = 0.25 * np.exp(0.3 * x) * self.competing
        return event, competing[:, None] * np.ones(self.arms)

    def _risks(self, x: Floats, group: Ints, time: float, intercept: float) -> Floats:
        event, competing = self._rates(x, group, intercept)
        total = event + competing
        return -np.expm1(-total * time**SHAPE) * event / total

    @cached_property
    def _intercept(self) -> float:
        x, group, weights = everyone()
        return float(brentq(lambda a: weights @ self._risks(x, group, 1, a)[:, 0] - self.risk, -12, 12))

    def risks(self, x: Floats, group: Ints, time: float) -> Floats:
        """(n, J) by that time. With visits, an event is seen at the next one."""
        visits = VISITS[self.ties]
        if visits:
            time = np.floor(time * visits + 1e-9) / visits
        return self._risks(x, group, time, self._intercept)

    def true_risks(
        self, times: Floats, population: str = "ATE", among: tuple[Floats, Ints, Floats] | None = None
    ) -> Floats:
        """(T, J) for everyone, or `among` weighted values of x and group. The focal arm is the last."""
        x, group, weights = among or everyone()
        propensities = self.propensities(x, group)
        tilts = {"ATE": 1.0, "ATT": propensities[:, -1], "ATO": 1 / (1 / propensities).sum(axis=1)}
        weights = weights * tilts[population]
        return np.array([weights @ self.risks(x, group, time) for time in times]) / weights.sum()

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        """The columns true_x and true_group have no missing values. `half` has nothing to do with the rest.

        `weight` undoes the sampling, and `own_weight` the confounding too.
        """
        kept = {"none": 1.0, "survey": 0.4, "case-cohort": 0.25 + 0.75 * self.risk}[self.sampling]
        n = round(self.size / kept)
        site = self._sites(n, rng)
        x = self._normal(site, rng)
        group = rng.choice(len(GROUPS), n, p=GROUP_SHARES)
        arm = self._arms(x, group, site, rng)
        time, event, leaves = self._follow_up(x, group, arm, site, rng)
        data = pd.DataFrame({"time": time, "event": event, "leaves": leaves, "x": x, "group": GROUPS[group]})
        data = data.assign(arm=np.array(self.labels)[arm], site=site, half=rng.integers(2, size=n))
        data = data.assign(true_x=x, true_group=group)

        is_case = (event == 1) & (time <= 1)
        chances = {"none": 1.0, "survey": 0.1 + 0.6 * expit(x), "case-cohort": np.where(is_case, 1, 0.25)}
        data["weight"] = 1 / chances[self.sampling]
        data["own_weight"] = data["weight"] / self.propensities(x, group)[np.arange(n), arm]
        data = self._with_missing_values(data, is_case, rng)
        return data[rng.random(n) < chances[self.sampling]].reset_index(drop=True)

    def _sites(self, n: int, rng: np.random.Generator) -> Ints:
        count, spread = CLUSTERS[self.clusters]
        if not count:
            return np.arange(n)
        if not spread:
            return np.arange(n) % count
        sizes = rng.lognormal(0, spread, count)
        return rng.choice(count, n, p=sizes / sizes.sum())

    @staticmethod
    def _normal(unit: Ints, rng: np.random.Generator) -> Floats:
        """Standard normal, and correlated within a unit."""
        shared = rng.normal(size=unit.max() + 1)[unit]
        return np.sqrt(WITHIN_CLUSTER) * shared + np.sqrt(1 - WITHIN_CLUSTER) * rng.normal(size=len(unit))

    def _arms(self, x: Floats, group: Ints, site: Ints, rng: np.random.Generator) -> Ints:
        """Clusters that are assigned whole need a kind without confounding."""
        uniform = rng.random(len(x))
        if "whole" in self.clusters:
            count, _ = CLUSTERS[self.clusters]
            uniform = ((rng.permutation(count) + 0.5) / count)[site]
        return (self.propensities(x, group).cumsum(axis=1)[:, :-1] < uniform[:, None]).sum(axis=1)

    def _follow_up(
        self, x: Floats, group: Ints, arm: Ints, site: Ints, rng: np.random.Generator
    ) -> tuple[Floats, Ints, Floats]:
        """The observed time, its code, and everyone's censoring time. A site's effect differs by arm."""
        n = len(x)
        event, competing = (rates[np.arange(n), arm] for rates in self._rates(x, group, self._intercept))
        uniform = ndtr(self._normal(site * self.arms + arm, rng))
        ends = (-np.log(uniform) / (event + competing)) ** (1 / SHAPE)
        cause = np.where(rng.random(n) * (event + competing) < event, 1, 2)
        dropout = rng.exponential(2.5 * np.exp(-0.4 * x + 0.3 * (group == 1) - 0.1 * arm))
        leaves = {
            "none": np.full(n, 3.0),
            "random": rng.exponential(2.5, n),
            "administrative": rng.uniform(0.4, 2, n),
            "by covariates": dropout,
            "fixed end": np.minimum(dropout, 1.0),
        }[self.censoring]
        visits = VISITS[self.ties]
        if visits:
            ends = np.ceil(ends * visits) / visits
            leaves = np.ceil(leaves * visits) / visits
        return np.minimum(ends, leaves), np.where(ends <= leaves, cause, 0), leaves

    def _with_missing_values(
        self, data: pd.DataFrame, is_case: Bools, rng: np.random.Generator
    ) -> pd.DataFrame:
        """At random, about half of the rows are incomplete, depending on the arm and the outcome."""
        if self.missing == "none":
            return data
        of_x = of_group = np.full(len(data), 0.1)
        if self.missing == "at random":
            first_arm = (data["arm"] == "A").to_numpy()
            of_x = expit(-1.2 + 0.8 * is_case * first_arm + 0.4 * first_arm)
            of_group = expit(-1.2 + 0.8 * (data["time"].to_numpy() < 0.5))
        return data.assign(
            x=data["x"].mask(rng.random(len(data)) < of_x),
            group=data["group"].mask(rng.random(len(data)) < of_group),
        )


def everyone() -> tuple[Floats, Ints, Floats]:
    """Values of x and group, with the weights of Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    groups = np.repeat(np.arange(len(GROUPS)), len(nodes))
    return np.tile(nodes, len(GROUPS)), groups, np.outer(GROUP_SHARES, weights / weights.sum()).ravel()
