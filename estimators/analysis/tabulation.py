"""The last step of an analysis: its tables."""

from collections.abc import Sequence

import pandas as pd

from estimators.analysis.fitting import CohortResults, Failure
from estimators.data.cohort import Cohort
from estimators.engine.result import MethodFit
from estimators.inference.curves import curve_table
from estimators.inference.tables import table
from estimators.inputs.request import Request
from estimators.specifications.estimands import Estimand, arm_risks, comparisons, estimands
from estimators.user_estimators.named_estimands import estimates_by_name


def wanted_estimands(cohort: Cohort, request: Request) -> dict[str, list[Estimand]]:
    """By the name of their table."""
    reference = None if request.reference is None else cohort.arm_named(request.reference, "reference arm")
    return {
        "risks": arm_risks(cohort.arms),
        "differences": comparisons(cohort.arms, "difference", reference),
        "ratios": comparisons(cohort.arms, "log ratio", reference),
    }


def build_tables(fitted: CohortResults, request: Request) -> dict[str, pd.DataFrame]:
    cohort = fitted.cohort
    results = fitted.results
    curves = fitted.curves
    wanted = wanted_estimands(cohort, request)

    def rows(of: Sequence[MethodFit], name: str) -> pd.DataFrame:
        return table(of, wanted[name], cohort.arms, request.level, request.simultaneous)

    tables = {name: rows(results, name) for name in wanted}
    tables |= _other_estimands(results, cohort, request)
    if curves:
        tables["curves"] = curve_table(curves, wanted["risks"], cohort, request.level)
        tables["curve_differences"] = curve_table(curves, wanted["differences"], cohort, request.level)
        tables["time_lost"] = rows(_in_order_of(results, curves), "risks")
        tables["time_lost_differences"] = rows(_in_order_of(results, curves), "differences")
    if request.options["population"] != "ATE":
        populations = {result.method.label: result.method.described for result in results}
        for frame in tables.values():
            frame["population"] = frame["method"].map(populations)
    tables["resamples"] = _resamples(results)
    tables["failures"] = pd.DataFrame(fitted.failures, columns=list(Failure._fields))
    return tables


def _in_order_of(results: Sequence[MethodFit], curves: Sequence[MethodFit]) -> list[MethodFit]:
    place = {(result.method.label, result.horizon): k for k, result in enumerate(results)}
    return sorted(curves, key=lambda curve: place[curve.method.label, curve.horizon])


def _other_estimands(
    results: Sequence[MethodFit], cohort: Cohort, request: Request
) -> dict[str, pd.DataFrame]:
    """What users' estimators return by name, and the tables of risks and comparisons have no row for."""
    tabulated = {estimand.name for estimand in estimands(cohort.arms, ratios=True)}
    parts = []
    for result in results:
        names = [name for name in estimates_by_name(result.named_estimates) if name not in tabulated]
        if names:
            wanted = [Estimand(name, "other") for name in names]
            parts.append(table([result], wanted, cohort.arms, request.level))
    return {"other": pd.concat(parts, ignore_index=True)} if parts else {}


def _resamples(results: Sequence[MethodFit]) -> pd.DataFrame:
    rows = [
        (result.method.label, result.horizon, result.resamples, result.resample_failures.total())
        for result in results
        if result.resampled
    ]
    return pd.DataFrame(rows, columns=["method", "horizon", "requested", "failed"])
