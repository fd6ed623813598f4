"""Risk curves and their differences, with pointwise intervals and simultaneous bands."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from estimators.arrays import Floats
from estimators.data.cohort import Cohort
from estimators.engine.result import MethodFit
from estimators.inference.intervals import quantile
from estimators.inference.limits import confidence_limits, for_few_events, logit_limits
from estimators.specifications.estimands import (
    NEGLIGIBLE,
    Estimand,
    StandardErrors,
    is_interior,
)

BAND_EVENTS = 10  # until an arm has had this many, its estimate is too far from normal for a band
MULTIPLIERS = 4000
MULTIPLIERS_AT_ONCE = 500


class Curve(NamedTuple):
    """One method's segments, joined at the horizons. Arrays are as in `MethodFit`, without the areas."""

    segments: list[MethodFit]
    times: Floats
    risks: Floats
    errors: StandardErrors
    sizes: Floats
    deviations: Floats | None

    @classmethod
    def of(cls, segments: list[MethodFit]) -> "Curve":
        times = [result.grid.reported_times for result in segments if result.grid is not None]
        return cls(
            segments,
            times=np.concatenate(times),
            risks=np.concatenate([result.risks[:-1] for result in segments]),
            errors=StandardErrors(
                np.concatenate([result.errors.risks[:-1] for result in segments]),
                np.concatenate([result.errors.pairs[:-1] for result in segments]),
            ),
            sizes=np.concatenate([result.sizes[:-1] for result in segments]),
            deviations=_joined_deviations(segments),
        )

    def degrees_of_freedom(self, estimand: Estimand) -> Floats:
        return np.concatenate([result.degrees_of_freedom(estimand)[:-1] for result in self.segments])


def _joined_deviations(segments: list[MethodFit]) -> Floats | None:
    """Every segment has the same resamples, in the same order. A band needs all of them."""
    parts = [result.deviations[:, :-1] for result in segments if result.deviations is not None]
    return np.concatenate(parts, axis=1) if len(parts) == len(segments) else None


def curve_table(
    segments: Sequence[MethodFit], wanted: list[Estimand], cohort: Cohort, level: float
) -> pd.DataFrame:
    """Each method's segments come together, in the order of time."""
    parts = []
    for _, of_method in groupby(segments, lambda result: result.method.label):
        curve = Curve.of(list(of_method))
        parts += [_rows(curve, estimand, cohort, level) for estimand in wanted]
    return pd.concat(parts, ignore_index=True)


def _rows(curve: Curve, estimand: Estimand, cohort: Cohort, level: float) -> pd.DataFrame:
    method = curve.segments[0].method
    df = curve.degrees_of_freedom(estimand)
    z = quantile((1 + level) / 2, df)
    lower, upper = confidence_limits(estimand, curve.risks, curve.errors, z, method.interval, curve.sizes)
    band_lower, band_upper = _band(curve, estimand, cohort, level, df)

    columns: dict[str, Any] = {"method": method.label, "time": curve.times}
    columns["arm"] = [cohort.arms[estimand.arm]] * len(curve.times)
    if estimand.kind != "risk":
        columns["reference"] = [cohort.arms[estimand.base]] * len(curve.times)
    columns |= {
        "estimate": estimand.value(curve.risks),
        "se": estimand.se(curve.risks, curve.errors),
        "lower": lower,
        "upper": upper,
        "band_lower": np.minimum(band_lower, lower),
        "band_upper": np.maximum(band_upper, upper),
    }
    return pd.DataFrame(columns)


def _band(curve: Curve, estimand: Estimand, cohort: Cohort, level: float, df: Floats) -> Floats:
    """(2, T) limits that hold at all times at once."""
    if curve.deviations is None:
        return np.full((2, len(curve.times)), np.nan)
    starts = [band_start(cohort, arm, curve.times) for arm in (estimand.arm, estimand.base)]
    # An arm without any event has Wilson's limit throughout, and holds nothing up.
    start = max((step for step in starts if step < len(curve.times)), default=0)
    largest = _largest_z(estimand.value(curve.deviations[:, start:]), level)
    critical = quantile(max(ndtr(largest), (1 + level) / 2), df)
    lowest, highest = _risk_band(curve, critical[:, None])
    if estimand.kind == "risk":
        band = np.array([lowest[:, estimand.arm], highest[:, estimand.arm]])
    else:
        band = np.array(
            confidence_limits(estimand, curve.risks, curve.errors, critical, "logit", curve.sizes)
        )
    # A risk never falls, so before the start it lies between 0 and its upper limit there.
    band[0, :start] = 0.0 if estimand.kind == "risk" else -highest[start, estimand.base]
    band[1, :start] = highest[start, estimand.arm]
    return band


def _risk_band(curve: Curve, critical: Floats) -> tuple[Floats, Floats]:
    """The wider of the logit and arcsine limits. With few events, each is too short on one side."""
    ses = curve.errors.risks
    lower, upper = logit_limits(curve.risks, ses, critical)
    p = np.where(is_interior(curve.risks), curve.risks, np.nan)
    angle = np.arcsin(np.sqrt(p))
    margin = critical * ses / (2 * np.sqrt(p * (1 - p)))
    arcsine_lower = np.sin(np.maximum(angle - margin, 0)) ** 2
    arcsine_upper = np.sin(np.minimum(angle + margin, np.pi / 2)) ** 2
    lower = np.fmin(lower, arcsine_lower)
    upper = np.fmax(upper, arcsine_upper)
    return for_few_events(lower, upper, curve.risks, ses, curve.sizes, critical)


def band_start(cohort: Cohort, arm: int, times: Floats) -> int:
    """The first step by which the arm has had enough events; the last with fewer; beyond it with none."""
    rows = cohort.rows(arm)
    event_times = cohort.time[rows][cohort.outcome(times[-1])[rows]]
    if not len(event_times):
        return len(times)
    return int(times.searchsorted(event_times[:BAND_EVENTS][-1]))


def _largest_z(deviations: Floats, level: float) -> float:
    """The quantile of the largest |z| over time, for a normal process with these (m, T) deviations."""
    norms = np.linalg.norm(deviations, axis=0)
    varying = norms > NEGLIGIBLE
    standardised = deviations[:, varying] / norms[varying]
    rng = np.random.default_rng(0)
    largest = []
    for _ in range(MULTIPLIERS // MULTIPLIERS_AT_ONCE):
        paths = rng.standard_normal((MULTIPLIERS_AT_ONCE, len(standardised))) @ standardised
        largest.append(np.abs(paths).max(axis=1, initial=0))
    return float(np.quantile(largest, level))
