"""The long table of an analysis or of a replicate: a row for each method, horizon and estimand."""

from collections.abc import Hashable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from estimators.core.arrays import Bools, Floats
from estimators.core.engine import Result
from estimators.core.estimands import NEGLIGIBLE, Errors, Estimand
from estimators.inference.simultaneous import covariance_factor, largest_statistic

Columns = dict[str, Any]


class Fits(NamedTuple):
    """m estimates of the J arms' values.

    Attributes
    ----------
    logit : (m,) whether each is to get logit intervals, where its SEs allow that
    df : (m, 1) degrees of freedom
    own : (2, m, J, J) limits that estimators gave themselves, with the risks' on the diagonal; or NaN
    """

    values: Floats
    errors: Errors
    logit: Bools
    df: Floats
    own: Floats

    @classmethod
    def of(cls, results: Sequence[Result]) -> "Fits":
        errors = Errors(*map(np.array, zip(*(result.errors for result in results), strict=True)))
        logit = np.array([result.method.interval == "logit" for result in results])
        none = np.full((2, *errors.pairs.shape[1:]), np.nan)
        own = np.stack([none if result.limits is None else result.limits for result in results], axis=1)
        return cls(
            np.array([r.risks for r in results]), errors, logit, np.array([[r.df] for r in results]), own
        )

    def limits(self, estimand: Estimand, z: Any) -> Floats:
        """(2, ..., m, E) limits of an estimand that stands for E of them."""
        wald = np.array(estimand.limits(self.values, self.errors, z, "wald"))
        if not self.logit.any():
            return wald
        logit = np.array(estimand.limits(self.values, self.errors, z, "logit"))
        return np.where(self.logit[:, None] & ~np.isnan(logit).any(axis=0), logit, wald)

    def given(self, estimand: Estimand) -> Floats:
        own = self.own[:, :, estimand.arm, estimand.base]
        return own * np.nan if estimand.kind == "log ratio" else own


def quantile(p: float, df: Any) -> Any:
    """Of t, which is the normal distribution for an infinite `df`."""
    return np.where(np.isinf(df), ndtri(p), stdtrit(np.minimum(df, 1e12), p))


def _together(wanted: Sequence[Estimand]) -> Estimand:
    """Estimands of one kind as one, whose arms are arrays."""
    return wanted[0]._replace(arm=np.array([e.arm for e in wanted]), base=np.array([e.base for e in wanted]))  # type: ignore[arg-type]


def measured(fits: Fits, wanted: Sequence[Estimand], level: float) -> Columns:
    """The (m, E) estimate, se, lower and upper. `estimate` prints these, and a study measures them."""
    parts, z = [], quantile((1 + level) / 2, fits.df)
    for _, own in groupby(wanted, lambda estimand: estimand.kind):
        every = _together(list(own))
        limits = np.where(np.isnan(fits.given(every)), fits.limits(every, z), fits.given(every))
        parts.append([every.value(fits.values), every.se(fits.values, fits.errors), *limits])
    return dict(zip(("estimate", "se", "lower", "upper"), np.concatenate(parts, axis=2), strict=True))


def table(
    keys: Sequence[tuple[str, float]],
    fits: Fits,
    wanted: list[Estimand],
    arms: Sequence[Hashable],
    level: float,
    simultaneous: bool,
) -> pd.DataFrame:
    """The rows of one kind of estimand as users see them, with tests. A log ratio is given as the ratio."""
    labels, kind, found = pd.Index(arms, tupleize_cols=False), wanted[0].kind, measured(fits, wanted, level)
    rows: Columns = {
        "method": [method for method, _ in keys for _ in wanted],
        "horizon": [horizon for _, horizon in keys for _ in wanted],
        "arm": labels[[estimand.arm for estimand in wanted] * len(keys)],
    }
    if kind != "risk":
        rows["reference"] = labels[[estimand.base for estimand in wanted] * len(keys)]
        statistic = _statistic(fits, _together(wanted), found)
        found["p_value"] = 2 * np.where(np.isinf(fits.df), ndtr(-statistic), stdtr(fits.df, -statistic))
        found |= _simultaneous(fits, wanted, found, statistic, level) if simultaneous else {}
    if kind == "log ratio":
        with np.errstate(over="ignore"):
            found |= {
                key: np.exp(v) for key, v in found.items() if key.endswith(("estimate", "lower", "upper"))
            }
        found["se"] = found["se"] * found["estimate"]
        nearest = np.clip(1.0, found["lower"], found["upper"])
        found |= {"e_value": e_value(found["estimate"]), "e_value_limit": e_value(nearest)}
    return pd.DataFrame(rows | {key: values.ravel() for key, values in found.items()})


def e_value(ratio: Floats) -> Floats:
    """VanderWeele and Ding's: the least ratio by which a confounder must go with both treatment and event."""
    with np.errstate(divide="ignore", over="ignore"):
        ratio = np.maximum(ratio, 1 / ratio)
        return ratio + np.sqrt(ratio * (ratio - 1))


def _statistic(fits: Fits, every: Estimand, found: Columns) -> Floats:
    """The z at which an interval reaches 0, so that the p-value agrees. An estimator's own has none."""
    usable = (found["se"] > NEGLIGIBLE) & ~np.isnan(found["lower"]) & np.isnan(fits.given(every)[0])
    wald = np.abs(found["estimate"]) / np.where(usable, found["se"], np.nan)
    if not fits.logit.any():
        return wald
    start = np.zeros(wald.shape)
    for step in 40 / 64.0 ** np.arange(1, 4):  # each round searches the last one's step
        lower, upper = fits.limits(every, start + step * np.arange(65)[:, None, None])
        gaps = np.where(found["estimate"] > 0, lower, -upper)
        last = np.logical_and.accumulate(gaps[1:-1] > 0).sum(axis=0)
        start = start + step * last
    before, after = (np.take_along_axis(gaps, last[None] + k, 0)[0] for k in (0, 1))
    with np.errstate(all="ignore"):
        crossing = start + step * np.nan_to_num(before / (before - after)).clip(0, 1)
    return np.where(fits.logit[:, None] & usable, crossing, wald)


def _simultaneous(
    fits: Fits, wanted: list[Estimand], found: Columns, statistic: Floats, level: float
) -> Columns:
    critical, adjusted = np.full((len(statistic), 1), np.nan), np.full(statistic.shape, np.nan)
    for k, usable in enumerate(~np.isnan(statistic)):
        errors = Errors(fits.errors.risks[k], fits.errors.pairs[k])
        factor = covariance_factor(
            fits.values[k], errors, [e for e, keep in zip(wanted, usable, strict=True) if keep]
        )
        if factor is not None:
            critical[k], adjusted[k, usable] = largest_statistic(
                factor / found["se"][k, usable], level, statistic[k, usable], fits.df[k, 0]
            )
    lower, upper = fits.limits(_together(wanted), critical)
    bonferroni = np.minimum((~np.isnan(statistic)).sum(axis=1, keepdims=True) * found["p_value"], 1)
    adjusted = np.clip(adjusted, found["p_value"], bonferroni)
    return {"simultaneous_lower": lower, "simultaneous_upper": upper, "adjusted_p_value": adjusted}
