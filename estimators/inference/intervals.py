"""Estimates, SEs and intervals, for several methods and estimands at once. Cohorts and studies share this."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from estimators.arrays import Bools, Floats
from estimators.engine.result import MethodFit
from estimators.inference.limits import confidence_limits
from estimators.specifications.estimands import Estimand, StandardErrors
from estimators.user_estimators.named_estimands import NamedEstimate, NamedEstimates, named_estimate_of


class ArmEstimates(NamedTuple):
    """m estimates of the J arms' values, and the E estimands that are `wanted` of each.

    Attributes
    ----------
    values, sizes : (m, J), with the effective sizes for Wilson's limits or NaN
    logit : (m,) whether each is to get logit intervals, where its SEs allow that
    most : (m,) the most that a value can be: 1 for a risk, and the horizon for a time lost
    df : (m, E) degrees of freedom
    named_estimates : for each of the m, what its estimator said of estimands by name
    """

    wanted: Sequence[Estimand]
    values: Floats
    errors: StandardErrors
    sizes: Floats
    logit: Bools
    most: Floats
    df: Floats
    named_estimates: Sequence[NamedEstimates]

    @classmethod
    def of(cls, results: Sequence[MethodFit], wanted: Sequence[Estimand]) -> "ArmEstimates":
        """Of results at a horizon; or of curves, whose last row is the time lost."""
        of_curves = results[0].grid is not None
        row = results[0].last_row
        return cls(
            wanted,
            values=np.array([result.risks[row] for result in results]),
            errors=StandardErrors(
                np.array([result.errors.risks[row] for result in results]),
                np.array([result.errors.pairs[row] for result in results]),
            ),
            sizes=np.array([result.sizes[row] for result in results]),
            logit=np.array([result.method.interval == "logit" for result in results]),
            most=np.array([result.horizon if of_curves else 1.0 for result in results]),
            df=np.array([[result.degrees_of_freedom(e)[row] for e in wanted] for result in results]),
            named_estimates=[result.named_estimates for result in results],
        )

    def limits(self, estimand: Estimand, z: Floats) -> Floats:
        """(2, ..., m, E) limits from the values and their errors, for E estimands that are `as_one`."""
        wald = np.array(confidence_limits(estimand, self.values, self.errors, z, "wald"))
        if not self.logit.any() or estimand.kind == "other":
            return wald
        most = self.most[:, None]
        errors = StandardErrors(self.errors.risks / most, self.errors.pairs / most[:, None])
        logit = most * np.array(
            confidence_limits(estimand, self.values / most, errors, z, "logit", self.sizes)
        )
        possible = ~np.isnan(logit).any(axis=0)
        return np.where(self.logit[:, None] & possible, logit, wald)

    def named(self) -> Iterator[tuple[int, int, NamedEstimate]]:
        """The row and the column of each estimate that was returned by name."""
        for row, named_estimates in enumerate(self.named_estimates):
            for column, estimand in enumerate(self.wanted if named_estimates else ()):
                entry = named_estimate_of(estimand, named_estimates)
                if entry != NamedEstimate():
                    yield row, column, entry


class Intervals(NamedTuple):
    """(m, E) arrays. `estimate` prints these, and a study measures them.

    Attributes
    ----------
    returned_se : whether the estimate or its SE was returned by name, which makes the interval Wald's
    returned_limits : whether the estimator returned the limits
    """

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    df: Floats
    returned_se: Bools
    returned_limits: Bools


def quantile(p: Any, df: Any) -> Floats:
    """Of t, which is the normal distribution for an infinite `df`."""
    p, df = np.broadcast_arrays(p, np.asarray(df, dtype=float))
    found = np.array(ndtri(p), dtype=float)
    finite = ~np.isinf(df)
    found[finite] = stdtrit(np.minimum(df[finite], 1e12), p[finite])
    return found


def upper_tail(statistic: Any, df: Any) -> Floats:
    """The chance that t exceeds the statistic."""
    return np.where(np.isinf(df), ndtr(-statistic), stdtr(df, -statistic))


def as_one(wanted: Sequence[Estimand]) -> Estimand:
    """Estimands of one kind as one, whose arms are arrays."""
    arms: Any = np.array([estimand.arm for estimand in wanted])
    bases: Any = np.array([estimand.base for estimand in wanted])
    return wanted[0]._replace(arm=arms, base=bases)


def confidence_intervals(by_arm: ArmEstimates, level: float) -> Intervals:
    named_estimates = list(by_arm.named())
    df = by_arm.df.astype(float)
    for row, column, entry in named_estimates:
        if entry.df is not None:
            df[row, column] = entry.df
    z = quantile((1 + level) / 2, df)

    estimate, se, lower, upper = _from_values(by_arm, z)
    returned_se = np.zeros(df.shape, dtype=bool)
    returned_limits = np.zeros(df.shape, dtype=bool)
    for row, column, entry in named_estimates:
        place = row, column
        if entry.estimate is not None:
            estimate[place] = entry.estimate
        if entry.estimate is not None or entry.se is not None:
            returned_se[place] = True
            se[place] = np.nan if entry.se is None or np.isnan(estimate[place]) else entry.se
            lower[place] = estimate[place] - z[place] * se[place]
            upper[place] = estimate[place] + z[place] * se[place]
        if entry.limits is not None and not np.isnan(estimate[place]):
            returned_limits[place] = True
            lower[place], upper[place] = entry.limits
    return Intervals(estimate, se, lower, upper, df, returned_se, returned_limits)


def _from_values(by_arm: ArmEstimates, z: Floats) -> Floats:
    """(4, m, E) the estimates, their SEs and their limits, as they follow from the arms' values."""
    parts = []
    start = 0
    for _, group in groupby(by_arm.wanted, lambda estimand: estimand.kind):
        of_one_kind = list(group)
        columns = slice(start, start + len(of_one_kind))
        estimand = as_one(of_one_kind)
        lower, upper = by_arm.limits(estimand, z[:, columns])
        parts.append([estimand.value(by_arm.values), estimand.se(by_arm.values, by_arm.errors), lower, upper])
        start = columns.stop
    return np.concatenate(parts, axis=2)
