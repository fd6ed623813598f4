"""Risk curves and their differences, with pointwise intervals and simultaneous bands; and the time lost."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from estimators.core.cohort import Cohort
from estimators.core.engine import Result
from estimators.core.estimands import (
    NEGLIGIBLE,
    Errors,
    Estimand,
    arm_risks,
    comparisons,
    is_interior,
    logit_limits,
)
from estimators.inference.intervals import Fits, quantile, table

BAND_EVENTS = 10  # until an arm has had this many, its estimate is too far from normal for a band
MULTIPLIERS = 4000


def curve_tables(
    results: Sequence[Result], cohort: Cohort, reference: int | None, level: float, simultaneous: bool
) -> dict[str, pd.DataFrame]:
    risks, differences = arm_risks(cohort.arms), comparisons(cohort.arms, "difference", reference)
    keys, areas = [], []
    for result in results:
        assert result.grid is not None
        for k, horizon in enumerate(result.grid.horizons, start=len(result.grid.times)):
            keys.append((result.method.label, horizon))
            areas.append(
                replace(result, risks=result.risks[k], errors=Errors(*(own[k] for own in result.errors)))
            )
    lost = Fits.of(areas)._replace(logit=np.zeros(len(areas), dtype=bool))

    def curves(wanted: list[Estimand]) -> pd.DataFrame:
        parts = [_curve(result, estimand, cohort, level) for result in results for estimand in wanted]
        return pd.concat(parts, ignore_index=True)

    return {
        "curves": curves(risks),
        "curve_differences": curves(differences),
        "time_lost": table(keys, lost, risks, cohort.arms, level, False),
        "time_lost_differences": table(keys, lost, differences, cohort.arms, level, simultaneous),
    }


def _curve(result: Result, estimand: Estimand, cohort: Cohort, level: float) -> pd.DataFrame:
    assert result.grid is not None
    times, z = result.grid.times, float(quantile((1 + level) / 2, result.df))
    risks, errors = result.risks[: len(times)], Errors(*(own[: len(times)] for own in result.errors))
    lower, upper = estimand.limits(risks, errors, z, result.method.interval)
    keys = {"method": result.method.label, "time": times, "arm": [cohort.arms[estimand.arm]] * len(times)}
    if estimand.kind != "risk":
        keys["reference"] = [cohort.arms[estimand.base]] * len(times)
    band = np.full((2, len(times)), np.nan)
    start = max(band_start(cohort, arm, times) for arm in (estimand.arm, estimand.base))
    if result.deviations is not None and start < len(times):
        critical = _critical(estimand.value(result.deviations[:, start : len(times)]), level)
        critical = max(z, float(quantile(NormalDist().cdf(critical), result.df)))
        lowest, highest = _risk_band(risks, errors.risks, critical)
        if estimand.kind == "risk":
            band[:] = lowest[:, estimand.arm], highest[:, estimand.arm]
        else:
            band[:] = estimand.limits(risks, errors, critical, "logit")
        # A risk never falls, so before the start it lies between 0 and its upper limit there.
        band[0, :start] = 0.0 if estimand.kind == "risk" else -highest[start, estimand.base]
        band[1, :start] = highest[start, estimand.arm]
    values = {
        "estimate": estimand.value(risks),
        "se": estimand.se(risks, errors),
        "lower": lower,
        "upper": upper,
    }
    band_limits = {"band_lower": np.minimum(band[0], lower), "band_upper": np.maximum(band[1], upper)}
    return pd.DataFrame(keys | values | band_limits)


def _risk_band(risks: Floats, ses: Floats, critical: float) -> tuple[Floats, Floats]:
    """The wider of the logit and arcsine limits. With few events, each is too short on one side."""
    lower, upper = logit_limits(risks, ses, critical)
    p = np.where(is_interior(risks), risks, np.nan)
    angle, margin = np.arcsin(np.sqrt(p)), critical * ses / (2 * np.sqrt(p * (1 - p)))
    low, high = np.sin(np.clip([angle - margin, angle + margin], 0, np.pi / 2)) ** 2
    return np.fmin(lower, low), np.fmax(upper, high)


def band_start(cohort: Cohort, arm: int, times: Floats) -> int:
    """The first step by which the arm has had enough events; the last with fewer; beyond it with none."""
    events = cohort.time[cohort.rows(arm)][cohort.outcome(times[-1])[cohort.rows(arm)]]
    return int(times.searchsorted(events[:BAND_EVENTS][-1])) if len(events) else len(times)


def _critical(deviations: Floats, level: float) -> float:
    """The quantile of the largest |z| over time, for a normal process with these (m, T) deviations."""
    norms = np.linalg.norm(deviations, axis=0)
    standard = deviations[:, norms > NEGLIGIBLE] / norms[norms > NEGLIGIBLE]
    rng = np.random.default_rng(0)
    draws = (rng.standard_normal((500, len(standard))) @ standard for _ in range(MULTIPLIERS // 500))
    return float(np.quantile([np.abs(own).max(axis=1, initial=0) for own in draws], level))
