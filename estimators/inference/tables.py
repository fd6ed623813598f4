"""A cohort's estimates as users see them: a row for each method, horizon and estimand."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import Floats
from estimators.engine.result import MethodFit
from estimators.inference import p_values
from estimators.inference.intervals import ArmEstimates, confidence_intervals, upper_tail
from estimators.inference.pooling import Pooled
from estimators.specifications.estimands import Estimand


def table(
    results: Sequence[MethodFit],
    wanted: list[Estimand],
    arms: Sequence[Hashable],
    level: float,
    simultaneous: bool = False,
) -> pd.DataFrame:
    """The rows of one kind of estimand, with tests for comparisons. A log ratio is given as the ratio."""
    kind = wanted[0].kind
    by_arm = ArmEstimates.of(results, wanted)
    found = confidence_intervals(by_arm, level)
    numbers = {"estimate": found.estimate, "se": found.se, "lower": found.lower, "upper": found.upper}
    if kind in ("difference", "log ratio"):
        statistic = p_values.statistics(by_arm, found)
        numbers["p_value"] = 2 * upper_tail(statistic, found.df)
        if simultaneous:
            numbers |= p_values.simultaneous(by_arm, found, statistic, level)
    if kind == "log ratio":
        numbers = _as_ratios(numbers)
    pooled = [result for result in results if isinstance(result, Pooled)]
    if pooled or np.isfinite(found.df).any():
        numbers["df"] = found.df
    if pooled:
        row = results[0].last_row
        numbers["fmi"] = np.array([[r.missing_information(e)[row] for e in wanted] for r in pooled])
    columns = _keys(results, wanted, arms) | {name: values.ravel() for name, values in numbers.items()}
    return pd.DataFrame(columns)


def _keys(results: Sequence[MethodFit], wanted: list[Estimand], arms: Sequence[Hashable]) -> dict[str, Any]:
    keys: dict[str, Any] = {
        "method": [result.method.label for result in results for _ in wanted],
        "horizon": [result.horizon for result in results for _ in wanted],
    }
    every = wanted * len(results)
    if wanted[0].kind == "other":
        return keys | {"estimand": [estimand.name for estimand in every]}
    labels = pd.Index(arms, tupleize_cols=False)
    keys["arm"] = labels[[estimand.arm for estimand in every]]
    if wanted[0].kind != "risk":
        keys["reference"] = labels[[estimand.base for estimand in every]]
    return keys


def _as_ratios(logs: dict[str, Floats]) -> dict[str, Floats]:
    ratios = dict(logs)
    with np.errstate(over="ignore"):
        for name in logs:
            if name.endswith(("estimate", "lower", "upper")):
                ratios[name] = np.exp(logs[name])
    ratios["se"] = logs["se"] * ratios["estimate"]
    nearest_to_one = np.clip(1.0, ratios["lower"], ratios["upper"])
    return ratios | {"e_value": e_value(ratios["estimate"]), "e_value_limit": e_value(nearest_to_one)}


def e_value(ratio: Floats) -> Floats:
    """VanderWeele and Ding's: the least ratio by which a confounder must go with both treatment and event."""
    with np.errstate(divide="ignore", over="ignore"):
        ratio = np.maximum(ratio, 1 / ratio)
        return ratio + np.sqrt(ratio * (ratio - 1))
