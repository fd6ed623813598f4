"""Risks, differences and ratios, with their intervals and p-values."""

import math
from collections.abc import Hashable, Sequence
from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from estimators.core.engine import Result
from estimators.core.estimands import NEGLIGIBLE, Errors, Estimand, arm_risks, comparisons

Rows = dict[str, Any]


def tables(
    results: Sequence[Result],
    arms: Sequence[Hashable],
    reference: int | None,
    level: float,
    simultaneous: bool,
) -> dict[str, pd.DataFrame]:
    """Every later arm against every earlier one, or every other arm against the `reference`."""
    wanted = {
        "risks": arm_risks(arms),
        "differences": comparisons(arms, "difference", reference),
        "ratios": comparisons(arms, "log ratio", reference),
    }
    found = [Estimate(r.method.label, r.horizon, r.risks, r.errors, r.method.interval) for r in results]
    return {name: table(found, own, arms, level, simultaneous) for name, own in wanted.items()}


class Estimate(NamedTuple):
    """One value for each arm, with the kind of interval that it is to get."""

    method: str
    horizon: float
    values: Floats
    errors: Errors
    interval: str


def table(
    found: Sequence[Estimate],
    wanted: list[Estimand],
    arms: Sequence[Hashable],
    level: float,
    simultaneous: bool,
) -> pd.DataFrame:
    """A row for each estimate and estimand. A log ratio is given as the ratio."""
    labels, kind = pd.Index(arms, tupleize_cols=False), wanted[0].kind
    parts = [_rows(estimate, wanted, level, simultaneous) for estimate in found]
    rows: Rows = {
        "method": [estimate.method for estimate in found for _ in wanted],
        "horizon": [estimate.horizon for estimate in found for _ in wanted],
        "arm": labels[[estimand.arm for estimand in wanted] * len(found)],
    }
    if kind != "risk":
        rows["reference"] = labels[[estimand.base for estimand in wanted] * len(found)]
    rows |= {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    if kind == "log ratio":
        with np.errstate(over="ignore"):
            rows |= {
                key: np.exp(v) for key, v in rows.items() if key.endswith(("estimate", "lower", "upper"))
            }
        rows["se"] = rows["se"] * rows["estimate"]
    return pd.DataFrame(rows)


def _rows(found: Estimate, wanted: list[Estimand], level: float, simultaneous: bool) -> Rows:
    every = wanted[0]._replace(arm=np.array([e.arm for e in wanted]), base=np.array([e.base for e in wanted]))  # type: ignore[arg-type]
    estimate, se = every.value(found.values), every.se(found.values, found.errors)

    def limits(z: float | Floats) -> tuple[Floats, Floats]:
        return every.limits(found.values, found.errors, z, found.interval)

    lower, upper = limits(NormalDist().inv_cdf((1 + level) / 2))
    rows: Rows = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    if every.kind == "risk":
        return rows
    usable = (se > NEGLIGIBLE) & ~np.isnan(lower)
    statistic = np.abs(estimate) / np.where(usable, se, np.nan)
    if found.interval != "wald":  # the z at which the interval reaches 0, so that p agrees with it
        low, high = np.zeros(len(se)), np.full(len(se), 40.0)
        for _ in range(45):
            ends = limits((low + high) / 2)
            excludes = (ends[0] > 0) | (ends[1] < 0)
            low, high = np.where(excludes, (low + high) / 2, low), np.where(excludes, high, (low + high) / 2)
        statistic = np.where(usable, low, np.nan)
    rows["p_value"] = np.array([math.erfc(value / math.sqrt(2)) for value in statistic])
    if simultaneous:
        critical, adjusted = math.nan, np.full(len(se), np.nan)
        factor = _factor(found, [e for e, keep in zip(wanted, usable, strict=True) if keep])
        if factor is not None:
            critical, adjusted[usable] = largest_normal(factor / se[usable], level, statistic[usable])
        rows["simultaneous_lower"], rows["simultaneous_upper"] = limits(critical)
        bonferroni = np.minimum(usable.sum() * rows["p_value"], 1)
        rows["adjusted_p_value"] = np.clip(adjusted, rows["p_value"], bonferroni)
    return rows


def _factor(found: Estimate, wanted: list[Estimand]) -> Floats | None:
    """A matrix whose cross-product is the covariance of the comparisons, if that is known."""
    if not wanted:
        return None
    arms = sorted({k for estimand in wanted for k in (estimand.arm, estimand.base)})
    gradient = np.array([[(k == e.arm) - (k == e.base) for e in wanted] for k in arms], dtype=float)
    covariance = -(found.errors.pairs[np.ix_(arms, arms)] ** 2) / 2  # which serves for differences
    if wanted[0].kind == "log ratio":
        gradient /= found.values[arms, None]
        covariance = np.array([[found.errors.covariance(j, k) for k in arms] for j in arms])
    if np.isnan(covariance).any():
        return None
    variances, directions = np.linalg.eigh(gradient.T @ covariance @ gradient)
    return (directions * np.sqrt(np.where(variances > 1e-12 * variances[-1], variances, 0))).T


def largest_normal(factor: Floats, level: float, statistics: Floats) -> tuple[float, Floats]:
    """The `level` quantile of max |z @ factor| for standard normal z, and its tail beyond each statistic.

    z is a chi-distributed length times a direction. The length is integrated exactly, and the direction
    over fixed points, so the result involves no random numbers.
    """
    from scipy.optimize import brentq
    from scipy.special import chdtrc

    _, sizes, rotation = np.linalg.svd(factor, full_matrices=False)
    factor = (sizes[:, None] * rotation)[sizes > 1e-8 * sizes[0]]
    reach = np.abs(_directions(len(factor)) @ factor).max(axis=1)

    def tail(value: float) -> float:
        return float(chdtrc(len(factor), (value / reach) ** 2).mean())

    return brentq(lambda value: tail(value) - (1 - level), 0, 40), np.array([tail(v) for v in statistics])


@cache
def _directions(dimension: int) -> Floats:
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    points = ndtri(Sobol(dimension, scramble=False).random_base2(15) + 2.0**-16)
    return points / np.linalg.norm(points, axis=1, keepdims=True)
