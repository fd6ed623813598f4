"""Estimates, SEs and limits that a user-defined estimator returns by name."""

import json
from collections.abc import Mapping
from typing import NamedTuple

from estimators.specifications.estimands import Estimand


class Stated(NamedTuple):
    """None means not returned. NaN means returned as missing, and is not replaced by a computed value."""

    estimate: float | None = None
    se: float | None = None
    df: float | None = None
    limits: tuple[float, float] | None = None

    def reversed(self) -> "Stated":
        """For the same comparison, taken the other way round."""
        estimate = None if self.estimate is None else -self.estimate
        limits = None if self.limits is None else (-self.limits[1], -self.limits[0])
        return self._replace(estimate=estimate, limits=limits)


Statements = Mapping[str, Stated]
"""By estimand. A built-in comparison is named as the later arm against the earlier one."""


def stated_of(estimand: Estimand, statements: Statements) -> Stated:
    if estimand.name in statements:
        return statements[estimand.name]
    if estimand.reverse in statements:
        return statements[estimand.reverse].reversed()
    return Stated()


def stated_estimates(statements: Statements) -> dict[str, float]:
    return {name: stated.estimate for name, stated in statements.items() if stated.estimate is not None}


def to_json(statements: Statements) -> str | None:
    """None for no statements. NaN and Infinity are written as Python's `json` does."""
    if not statements:
        return None
    entries = {}
    for name, stated in statements.items():
        entries[name] = {field: value for field, value in stated._asdict().items() if value is not None}
    return json.dumps(entries, ensure_ascii=False)


def from_json(text: str) -> dict[str, Stated]:
    statements = {}
    for name, entry in json.loads(text).items():
        if "limits" in entry:
            entry["limits"] = tuple(entry["limits"])
        statements[name] = Stated(**entry)
    return statements
