"""Risks, differences and ratios, with Wald intervals and p-values."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from estimators.core.cohort import Cohort
from estimators.core.engine import Result

Rows = dict[str, Any]
NEGLIGIBLE = 1e-8  # a risk or an SE this small is a fit's approach to 0


def tables(
    results: Sequence[Result], cohort: Cohort, reference: int | None, level: float, simultaneous: bool
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Every later arm against every earlier one, or every other arm against the `reference`."""
    labels, unit = pd.Index(cohort.arms, tupleize_cols=False), np.eye(len(cohort.arms))
    pairs = combinations(range(len(labels)), 2)
    base, arm = np.array(
        [*pairs] if reference is None else [(reference, j) for j in range(len(labels)) if j != reference]
    ).T
    parts: list[tuple[Rows, Rows, Rows]] = []
    for result in results:
        keys, risks = {"method": result.method.label, "horizon": result.horizon}, result.risks
        paired = keys | {"arm": labels[arm], "reference": labels[base]}
        each = keys | {"arm": labels} | _wald(result, risks, unit, level, False)
        del each["p_value"]
        difference = _wald(result, risks[arm] - risks[base], unit[arm] - unit[base], level, simultaneous)
        positive = np.where(risks > NEGLIGIBLE, risks, np.nan)
        gradient = unit[arm] / positive[arm, None] - unit[base] / positive[base, None]
        ratio = _wald(result, np.log(positive[arm] / positive[base]), gradient, level, simultaneous)
        with np.errstate(over="ignore"):
            ratio |= {
                key: np.exp(v) for key, v in ratio.items() if key.endswith(("estimate", "lower", "upper"))
            }
        ratio["se"] = ratio["se"] * ratio["estimate"]
        parts.append((each, paired | difference, paired | ratio))
    frames = [pd.concat(map(pd.DataFrame, rows), ignore_index=True) for rows in zip(*parts, strict=True)]
    return frames[0], frames[1], frames[2]


def _wald(result: Result, estimate: Floats, contrasts: Floats, level: float, simultaneous: bool) -> Rows:
    se, z = result.se(contrasts), NormalDist().inv_cdf((1 + level) / 2)
    statistic = np.abs(estimate) / np.where(se > NEGLIGIBLE, se, np.nan)
    rows: Rows = {"estimate": estimate, "se": se, "lower": estimate - z * se, "upper": estimate + z * se}
    rows["p_value"] = np.array([math.erfc(value / math.sqrt(2)) for value in statistic])
    if simultaneous:
        critical, adjusted, usable = math.nan, np.full(len(se), np.nan), se > NEGLIGIBLE
        if result.deviations is not None and usable.any():
            factor = np.linalg.qr(result.deviations, mode="r") @ contrasts[usable].T / se[usable]
            critical, adjusted[usable] = largest_normal(factor, level, statistic[usable])
        margin = critical * se
        rows |= {"simultaneous_lower": estimate - margin, "simultaneous_upper": estimate + margin}
        rows["adjusted_p_value"] = np.clip(
            adjusted, rows["p_value"], np.minimum(usable.sum() * rows["p_value"], 1)
        )
    return rows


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
