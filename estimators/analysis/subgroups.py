"""The same analysis within each subgroup, and whether the risk differences vary over them."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.analysis.pipeline import analyse_cohorts
from estimators.arrays import Floats
from estimators.errors import DataError, listing
from estimators.findings import Findings
from estimators.inference import heterogeneity
from estimators.inference.influences import side_by_side
from estimators.inference.intervals import ArmEstimates, confidence_intervals
from estimators.inference.p_values import working_errors
from estimators.inference.pooling import Pooled
from estimators.inputs import columns
from estimators.inputs.cohorts import Subgroup
from estimators.messages import Cause, Message, Record
from estimators.specifications.estimands import NEGLIGIBLE, Estimand, comparisons

KEYS = ["method", "horizon", "arm", "reference"]


class _Difference(NamedTuple):
    """One subgroup's estimate of one risk difference.

    Attributes
    ----------
    influences : its clusters' influence on it in each data set, if that is known
    between : its deviations between imputed data sets, if the other subgroups share those. `df` is then
        that of a complete data set.
    """

    estimate: float
    se: float
    df: float
    influences: list[pd.DataFrame]
    between: Floats | None


def with_subgroups(whole: Findings, progress: bool) -> Findings:
    """Each subgroup is taken from the untrimmed cohort, since it has a common support of its own."""
    by = whole.request.by
    request = replace(whole.request, by=None, within=by)
    factor = columns.factor(whole.cohorts.everyone().data[by])
    found = {}
    for value in columns.labels(factor):
        record = Record(notes=[f"Subgroup: {by} = {value}."], reword=whole.record.reword)
        try:
            part = whole.cohorts.subgroup(value, record)
            found[value] = analyse_cohorts(part, request, whole.backend, record, progress)
        except DataError as error:
            summary = f"The subgroup {by} = {value} cannot be estimated: {error}"
            whole.record.add([Message(Cause.SUBGROUP_NOT_ESTIMATED, summary, subgroup=str(value))])
    for value, fit in found.items():
        _summarise_warnings(value, fit, whole)
    tables = {"heterogeneity": _heterogeneity(whole, found)}
    if found:
        parts = [_differences(value, fit) for value, fit in found.items()]
        tables["subgroups"] = pd.concat(parts, ignore_index=True)
    return replace(whole, tables=whole.tables | tables, subgroups=found)


def _summarise_warnings(value: Hashable, fit: Findings, whole: Findings) -> None:
    """Give the summary of each warning that the whole cohort does not have."""
    summaries = []
    for message in fit.record.messages:
        if message.cause is not Cause.OPTION_WITHOUT_EFFECT and message not in whole.record.messages:
            summaries.append(message.summary)
    if summaries:
        summary = f"In {whole.request.by} = {value}: {' '.join(summaries)}"
        whole.record.add([Message(Cause.IN_SUBGROUP, summary, subgroup=str(value))])


def _differences(value: Hashable, fit: Findings) -> pd.DataFrame:
    table = fit.tables["differences"]
    return table.assign(subgroup=[value] * len(table), n=fit.cohort.n)


def _heterogeneity(whole: Findings, fits: dict[Hashable, Findings]) -> pd.DataFrame:
    """Each test is over the subgroups that have an SE of that difference."""
    table = whole.tables["differences"][KEYS]
    spanning = _clusters_span(list(fits.values()))
    without_se = []
    p_values = []
    refused = []
    for method, horizon, arm, base in table.itertuples(index=False):
        differences = []
        for value, fit in fits.items():
            difference = _difference(fit, method, horizon, arm, base)
            if difference is not None and difference.se > NEGLIGIBLE:
                differences.append(difference)
            elif difference is not None:
                without_se.append(f"{whole.request.by} = {value} for {method}")
        p_value = _p_value(differences, spanning) if len(differences) >= 2 else np.nan
        if spanning and len(differences) >= 2 and np.isnan(p_value):
            refused.append(method)
        p_values.append(p_value)
    if without_se and not np.isnan(p_values).all():
        text = (
            f"For lack of an SE, a test of heterogeneity leaves out {listing(dict.fromkeys(without_se), 6)}."
        )
        whole.record.warn(Cause.SUBGROUP_NOT_ESTIMATED, text)
    if refused:
        whole.record.warn(
            Cause.SUBGROUP_NOT_ESTIMATED,
            f"There is no test of heterogeneity for {listing(dict.fromkeys(refused))}.",
            "Clusters span the subgroups, so the test needs se='jackknife' or an analytic SE, and at least "
            "as many clusters as subgroups.",
        )
    return table.assign(p_value=p_values)


def _clusters_span(fits: list[Findings]) -> bool:
    labels = []
    for fit in fits:
        if fit.cohort.clustered:
            labels += list(fit.cohort.data[fit.cohort.cluster_column].unique())
    return pd.Index(labels).has_duplicates


def _difference(
    fit: Findings, method: str, horizon: float, arm: Hashable, base: Hashable
) -> _Difference | None:
    """None if the subgroup lacks that method, that horizon or either arm."""
    arms = fit.cohort.arms
    results = [r for r in fit.results if r.method.label == method and r.horizon == horizon]
    if not results or arm not in arms or base not in arms:
        return None
    against_base = comparisons(arms, "difference", arms.index(base))
    estimand: Estimand = next(e for e in against_base if arms[e.arm] == arm)
    fits = ArmEstimates.of(results, [estimand])
    found = confidence_intervals(fits, fit.request.level)
    df = found.df.item()
    between = None
    if isinstance(results[0], Pooled) and isinstance(fit.cohorts, Subgroup):
        df = results[0].complete_df[estimand].item()
        between = results[0].deviations_between(estimand)
    if found.returned_se.item():
        return _Difference(found.estimate.item(), found.se.item(), df, [], between)
    se = estimand.se(fits.values[0], working_errors(fits, 0, fit.request.level))
    by_arm = fit.influences.get((method, horizon), [])
    influences = [(table[estimand.arm] - table[estimand.base]).to_frame() for table in by_arm]
    return _Difference(found.estimate.item(), float(se), df, influences, between)


def _p_value(differences: list[_Difference], spanning: bool) -> float:
    estimates = np.array([difference.estimate for difference in differences])
    ses = np.array([difference.se for difference in differences])
    df = np.array([difference.df for difference in differences])
    shared = [difference.between for difference in differences if difference.between is not None]
    between = np.column_stack(shared) if shared else None
    if not spanning:
        return heterogeneity.p_value(estimates, ses, df, between=between)
    influences = [difference.influences for difference in differences]
    if not all(influences):
        return np.nan
    clusters = []
    for k in range(max(map(len, influences))):  # a subgroup without missing values has only one data set
        clusters.append(np.hstack(side_by_side([tables[k % len(tables)] for tables in influences])))
    return heterogeneity.p_value(estimates, ses, df, clusters, between)
