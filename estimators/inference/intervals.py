"""Estimates, SEs and intervals, for several methods and estimands at once. Cohorts and studies share this."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from estimators.arrays import Bools, Floats
from estimators.engine.result import Result
from estimators.inference.limits import confidence_limits
from estimators.specifications.estimands import Errors, Estimand
from estimators.user_estimators.named_estimands import Stated, Statements, stated_of


class Fits(NamedTuple):
    """m estimates of the J arms' values, and the E estimands that are `wanted` of each.

    Attributes
    ----------
    values, sizes : (m, J), with the effective sizes for Wilson's limits or NaN
    logit : (m,) whether each is to get logit intervals, where its SEs allow that
    most : (m,) the most that a value can be: 1 for a risk, and the horizon for a time lost
    df : (m, E) degrees of freedom
    statements : for each of the m, what its estimator said of estimands by name
    """

    wanted: Sequence[Estimand]
    values: Floats
    errors: Errors
    sizes: Floats
    logit: Bools
    most: Floats
    df: Floats
    statements: Sequence[Statements]

    @classmethod
    def of(cls, results: Sequence[Result], wanted: Sequence[Estimand]) -> "Fits":
        """Of results at a horizon; or of curves, whose last row is the time lost."""
        of_curves = results[0].grid is not None
        row = results[0].last_row
        return cls(
            wanted,
            values=np.array([result.risks[row] for result in results]),
            errors=Errors(
                np.array([result.errors.risks[row] for result in results]),
                np.array([result.errors.pairs[row] for result in results]),
            ),
            sizes=np.array([result.sizes[row] for result in results]),
            logit=np.array([result.method.interval == "logit" for result in results]),
            most=np.array([result.horizon if of_curves else 1.0 for result in results]),
            df=np.array([[result.degrees_of_freedom(e)[row] for e in wanted] for result in results]),
            statements=[result.statements for result in results],
        )

    def limits(self, estimand: Estimand, z: Floats) -> Floats:
        """(2, ..., m, E) limits from the values and their errors, for E estimands that are `as_one`."""
        wald = np.array(confidence_limits(estimand, self.values, self.errors, z, "wald"))
        if not self.logit.any() or estimand.kind == "other":
            return wald
        most = self.most[:, None]
        errors = Errors(self.errors.risks / most, self.errors.pairs / most[:, None])
        logit = most * np.array(
            confidence_limits(estimand, self.values / most, errors, z, "logit", self.sizes)
        )
        possible = ~np.isnan(logit).any(axis=0)
        return np.where(self.logit[:, None] & possible, logit, wald)

    def stated(self) -> Iterator[tuple[int, int, Stated]]:
        """The row and the column of each statement."""
        for row, statements in enumerate(self.statements):
            for column, estimand in enumerate(self.wanted if statements else ()):
                stated = stated_of(estimand, statements)
                if stated != Stated():
                    yield row, column, stated


class Measured(NamedTuple):
    """(m, E) arrays. `estimate` prints these, and a study measures them.

    Attributes
    ----------
    own_se : whether the estimate or its SE was stated, which makes the interval Wald's
    own_limits : whether the limits were stated
    """

    estimate: Floats
    se: Floats
    lower: Floats
    upper: Floats
    df: Floats
    own_se: Bools
    own_limits: Bools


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


def measured(fits: Fits, level: float) -> Measured:
    statements = list(fits.stated())
    df = fits.df.astype(float)
    for row, column, stated in statements:
        if stated.df is not None:
            df[row, column] = stated.df
    z = quantile((1 + level) / 2, df)

    estimate, se, lower, upper = _from_values(fits, z)
    own_se = np.zeros(df.shape, dtype=bool)
    own_limits = np.zeros(df.shape, dtype=bool)
    for row, column, stated in statements:
        place = row, column
        if stated.estimate is not None:
            estimate[place] = stated.estimate
        if stated.estimate is not None or stated.se is not None:
            own_se[place] = True
            se[place] = np.nan if stated.se is None or np.isnan(estimate[place]) else stated.se
            lower[place] = estimate[place] - z[place] * se[place]
            upper[place] = estimate[place] + z[place] * se[place]
        if stated.limits is not None and not np.isnan(estimate[place]):
            own_limits[place] = True
            lower[place], upper[place] = stated.limits
    return Measured(estimate, se, lower, upper, df, own_se, own_limits)


def _from_values(fits: Fits, z: Floats) -> Floats:
    """(4, m, E) the estimates, their SEs and their limits, as they follow from the arms' values."""
    parts = []
    start = 0
    for _, group in groupby(fits.wanted, lambda estimand: estimand.kind):
        of_one_kind = list(group)
        columns = slice(start, start + len(of_one_kind))
        estimand = as_one(of_one_kind)
        lower, upper = fits.limits(estimand, z[:, columns])
        parts.append([estimand.value(fits.values), estimand.se(fits.values, fits.errors), lower, upper])
        start = columns.stop
    return np.concatenate(parts, axis=2)
