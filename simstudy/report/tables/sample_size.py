"""The n at which each method reaches 80% and 90% power, from a study in which n is a factor.

The power of a Wald test is close to Φ(a + b√n), so a probit regression on √n is fitted and inverted. Each n
has its own stream of random numbers, so the sizes are independent even for replicates of one number.
"""

from collections import defaultdict
from collections.abc import Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtr, chdtrc, ndtr, ndtri

from estimators.arrays import Floats
from estimators.formatting.text import number
from simstudy.measures import NAN, is_null
from simstudy.report.captions import attempted, interval_count
from simstudy.report.selection.merging import Shown
from simstudy.report.tables.factorial import ABSENT, Grid, short, shown

POWERS = (0.8, 0.9)
POOR_FIT = 0.01  # the p-value of Pearson's test below which the line is said to fit poorly
SHORTFALL = 0.02  # of coverage, below which no method is noted however many replicates show it
CAPTION = (
    "Subjects in all arms together, from a probit regression of power on the square root of n. Monte Carlo "
    "SEs are in brackets. No size is given outside the range that was simulated."
)
_RESULT = ["power", "n", "n_mcse", "note"]


class Size(NamedTuple):
    """`note` says why there is no `n`, or why it is in doubt."""

    n: float = NAN
    mcse: float = NAN
    note: str = ""


def sample_sizes(grids: Sequence[Grid]) -> pd.DataFrame:
    """A row for each method, estimand, combination of the other factors and power."""
    with_n = [grid for grid in grids if "n" in grid.levels]
    name_scenario = len({grid.name for grid in with_n}) > 1
    table = pd.DataFrame(row for grid in with_n for row in _of_grid(grid, name_scenario))
    keys = table.columns.difference(_RESULT, sort=False)
    return table.reindex(columns=[*keys, *_RESULT]).astype({"n": "Int64"})


def _of_grid(grid: Grid, name_scenario: bool) -> list[dict[str, Any]]:
    others = grid.values.drop(columns="n")
    curves: dict[tuple, dict[Shown, dict[str, Any]]] = defaultdict(dict)
    for run, factors in zip(grid.runs, others.to_numpy(), strict=True):
        for row in run.summary.dropna(subset=["power", "truth"]).to_dict("records"):
            if not is_null(row["truth"], row["truth_mcse"]):
                curves[row["method"], row["estimand"], *factors][run] = row
    not_ours = {name for run in grid.runs for name in run.manifest.names("other")}
    rows = []
    for (method, estimand, *values), row_of_run in curves.items():
        points = pd.DataFrame(row_of_run.values())
        keys = {"method": method, "estimand": estimand}
        if name_scenario:
            keys["scenario"] = points["scenario"][0]
        keys |= dict(zip(others, values, strict=True))
        reason = _other_change(list(row_of_run), points, method)
        if reason:
            sizes = [Size(note=reason) for _ in POWERS]
            doubts = []
        else:
            intervals = interval_count(points, "power")
            sizes = probit_sizes(points["n"].to_numpy(), points["power"].to_numpy(), intervals)
            doubts = [_poor_coverage(points, intervals), _failures(points, intervals)]
        if estimand in not_ours:
            doubts.append("the test is of a value of 0")
        for power, size in zip(POWERS, sizes, strict=True):
            note = "; ".join(filter(None, [size.note, *doubts]))
            rows.append(keys | {"power": power, "n": size.n, "n_mcse": size.mcse, "note": note})
    return rows


def _other_change(runs: Sequence[Shown], points: pd.DataFrame, label: str) -> str:
    """Why these runs, one for each n, are not on one curve; or "" if they are. `points` are their results."""
    parts: dict[str, list[Any]] = {
        "the design": [run.manifest.design for run in runs],
        "the horizon": [run.manifest.horizons for run in runs],
        "a setting of the method": [run.backgrounds[label].definition for run in runs],
    }
    for what, values in parts.items():
        if any(value != values[0] for value in values):
            return f"{what} changes together with n"
    if np.ptp(points["truth"]) > max(1e-8, 6 * points["truth_mcse"].max()):
        return "the truth changes with n"
    return ""


def probit_sizes(n: Floats, power: Floats, replicates: Floats) -> list[Size]:
    """The size for each of `POWERS`, with the delta method's SE."""
    if ((power > 0) & (power < 1)).sum() < 2:  # the line would be infinitely steep, or anywhere
        return _without_line(n, power, "needs two sizes with a power between 0 and 1")
    (intercept, slope), covariance, pearson = _probit_fit(n, power, replicates)
    if not slope > 2 * covariance[1, 1] ** 0.5:
        return _without_line(n, power, "the power does not clearly rise with n")
    df = len(n) - 2
    note = ""
    if df > 0 and chdtrc(df, pearson) < POOR_FIT:
        covariance *= pearson / df
        note = "the line fits poorly, so the SE is widened"
        if not slope > 2 * covariance[1, 1] ** 0.5:
            return _without_line(n, power, "the power rises with n, but a probit line fits it too badly")
    sizes = []
    for target in POWERS:
        root = (ndtri(target) - intercept) / slope
        gradient = np.array([1, root]) / slope
        root_se = float(gradient @ covariance @ gradient) ** 0.5
        beyond = _beyond(n, root < np.sqrt(n.min()), root > np.sqrt(n.max()))
        sizes.append(Size(note=beyond) if beyond else Size(ceil(root**2), 2 * root * root_se, note))
    return sizes


def _without_line(n: Floats, power: Floats, reason: str) -> list[Size]:
    """Every power may still be on one side of a target."""
    return [Size(note=_beyond(n, power.min() > target, power.max() < target) or reason) for target in POWERS]


def _beyond(n: Floats, is_below: bool, is_above: bool) -> str:
    if is_below:
        return f"fewer than {n.min()}"
    return f"more than {n.max()}" if is_above else ""


def _probit_fit(n: Floats, power: Floats, replicates: Floats) -> tuple[Floats, Floats, float]:
    """The intercept and slope by Fisher scoring, their covariance, and Pearson's statistic.

    All are NaN if the fit does not converge.
    """
    design = np.column_stack([np.ones(len(n)), np.sqrt(n)])
    coefficients = np.zeros(2)
    for _ in range(200):
        index = (design @ coefficients).clip(-8, 8)
        residual = power - ndtr(index)
        precision = replicates / (ndtr(index) * ndtr(-index))
        gradient = design.T * np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
        covariance = np.linalg.pinv(gradient * precision @ gradient.T)
        step = covariance @ gradient @ (precision * residual)
        if np.abs(design @ step).max() < 1e-8:
            return coefficients, covariance, precision @ residual**2
        coefficients += step / 2  # whole steps can oscillate where the line fits badly
    return NAN * coefficients, NAN * covariance, NAN


def _poor_coverage(points: pd.DataFrame, intervals: Floats) -> str:
    """Intervals that miss the truth too often reject too often or too seldom, so their power misleads.

    It is tested at each size and over all of them, at 5% in all.
    """
    level = points["level"].iloc[0]
    coverage = points["coverage"].to_numpy()
    covered = (coverage * intervals).round()
    intervals = np.append(intervals, intervals.sum()).astype(int)
    covered = np.append(covered, covered.sum())
    is_clear = bdtr(covered, intervals, level) < 0.05 / len(intervals)
    is_large = covered / intervals < level - SHORTFALL
    if (is_clear & is_large).any():
        return f"its {100 * level:g}% intervals cover as little as {coverage.min():.0%}"
    return ""


def _failures(points: pd.DataFrame, intervals: Floats) -> str:
    """Power is among the replicates with an interval, which flatters a method that often has none."""
    missing = max(1 - intervals / attempted(points))
    return f"up to {missing:.0%} of replicates have no interval" if missing >= 0.01 else ""


def readable(sizes: pd.DataFrame) -> pd.DataFrame:
    """With a column for each power, which has the reason where there is no size."""
    keys = list(sizes.columns.drop(_RESULT))
    rows = []
    for start in range(0, len(sizes), len(POWERS)):
        curve = sizes.iloc[start : start + len(POWERS)].to_dict("records")
        row = {}
        for key in keys:
            heading = key.capitalize() if key in ("method", "estimand") else short(key)
            row[heading] = ABSENT if pd.isna(curve[0][key]) else shown(curve[0][key])
        doubts = []
        for size in curve:
            notes = size["note"].split("; ")
            text = notes.pop(0) if pd.isna(size["n"]) else f"{size['n']} ({number(size['n_mcse'], 0)})"
            row[f"n for {size['power']:.0%} power"] = text
            doubts += notes
        rows.append(row | {"Note": "; ".join(dict.fromkeys(filter(None, doubts)))})
    table = pd.DataFrame(rows)
    return table.loc[:, table.any()]  # without the notes, if there are none
