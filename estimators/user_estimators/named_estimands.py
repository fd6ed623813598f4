"""Estimates, SEs and limits that a user-defined estimator returns by name."""

import json
from collections.abc import Mapping
from typing import NamedTuple

from estimators.specifications.estimands import Estimand


class NamedEstimate(NamedTuple):
    """None means not returned. NaN means returned as missing, and is not replaced by a computed value."""

    estimate: float | None = None
    se: float | None = None
    df: float | None = None
    limits: tuple[float, float] | None = None

    def reversed(self) -> "NamedEstimate":
        """For the same comparison, taken the other way round."""
        estimate = None if self.estimate is None else -self.estimate
        limits = None if self.limits is None else (-self.limits[1], -self.limits[0])
        return self._replace(estimate=estimate, limits=limits)


NamedEstimates = Mapping[str, NamedEstimate]
"""By estimand. A built-in comparison is named as the later arm against the earlier one."""


def named_estimate_of(estimand: Estimand, named_estimates: NamedEstimates) -> NamedEstimate:
    if estimand.name in named_estimates:
        return named_estimates[estimand.name]
    if estimand.reverse in named_estimates:
        return named_estimates[estimand.reverse].reversed()
    return NamedEstimate()


def estimates_by_name(named_estimates: NamedEstimates) -> dict[str, float]:
    return {name: entry.estimate for name, entry in named_estimates.items() if entry.estimate is not None}


def to_json(named_estimates: NamedEstimates) -> str | None:
    """None if there are none. NaN and Infinity are written as Python's `json` does."""
    if not named_estimates:
        return None
    entries = {}
    for name, entry in named_estimates.items():
        entries[name] = {field: value for field, value in entry._asdict().items() if value is not None}
    return json.dumps(entries, ensure_ascii=False)


def from_json(text: str) -> dict[str, NamedEstimate]:
    named_estimates = {}
    for name, entry in json.loads(text).items():
        if "limits" in entry:
            entry["limits"] = tuple(entry["limits"])
        named_estimates[name] = NamedEstimate(**entry)
    return named_estimates
