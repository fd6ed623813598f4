"""The same analysis within each subgroup, and whether the risk differences vary over them."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from estimators.analysis.procedure import analyse_cohort
from estimators.checks.findings import Findings
from estimators.core.cohort import Cohort
from estimators.core.estimands import NEGLIGIBLE
from estimators.errors import DataError, listing
from estimators.inference import heterogeneity
from estimators.inputs import columns
from estimators.inputs.preparation import part
from estimators.inputs.record import Cause, Record

KEYS = ["method", "horizon", "arm", "reference"]


def with_subgroups(whole: Findings, cohort: Cohort, progress: bool) -> Findings:
    """`cohort` is not yet trimmed, since each subgroup has a common support of its own."""
    request, by, record = replace(whole.request, by=None), whole.request.by, whole.record
    factor, found = columns.factor(cohort.data[by], record), {}
    for code, value in enumerate(columns.labels(factor)):
        keep = factor.codes == code
        try:
            if not cohort.event[keep].any():
                raise DataError("It has no events.")
            own = Record(notes=[f"Subgroup: {by} = {value}."])
            found[value] = analyse_cohort(part(cohort, keep, request), request, whole.backend, own, progress)
        except DataError as error:
            record.warn(Cause.NO_SUBGROUP, f"The subgroup {by} = {value} cannot be estimated: {error}")
    for value, fit in found.items():
        # A covariate that defines the subgroups is bound to be constant within one.
        expected = (Cause.IDLE_OPTION, *[Cause.DROPPED_TERM] * (by in request.covariates))
        texts = [
            t
            for cause, t in zip(fit.record.causes, fit.record.warnings, strict=True)
            if cause not in expected
        ]
        if texts := [
            text.partition(". ")[0].rstrip(".") + "." for text in texts if text not in record.warnings
        ]:
            record.warn(Cause.IN_SUBGROUPS, f"In {by} = {value}: {' '.join(texts)}")
    tables = {"heterogeneity": whole.tables["differences"][KEYS].assign(p_value=np.nan)}
    if found:
        parts = (
            fit.tables["differences"].assign(
                subgroup=[value] * len(fit.tables["differences"]), n=fit.cohort.n
            )
            for value, fit in found.items()
        )
        tables["subgroups"] = pd.concat(parts, ignore_index=True)
        tables["heterogeneity"]["p_value"] = _p_values(
            tables["heterogeneity"], tables["subgroups"], found, record
        )
    return replace(whole, tables=whole.tables | tables, subgroups=found)


def _p_values(
    keys: pd.DataFrame, table: pd.DataFrame, found: dict[Hashable, Findings], record: Record
) -> list[float]:
    """Over the subgroups that have an SE."""
    clusters = {value: _clusters(fit.cohort) for value, fit in found.items()}
    spanning = pd.Index([label for own in clusters.values() for label in own]).has_duplicates
    usable, values, refused = dict(list(table[table["se"] > NEGLIGIBLE].groupby(KEYS, sort=False))), [], []
    for method, horizon, arm, base in keys[KEYS].itertuples(index=False):
        rows = usable.get((method, horizon, arm, base), table[:0])
        fits, estimates = [found[value] for value in rows["subgroup"]], rows["estimate"].to_numpy()
        if len(rows) < 2:
            values.append(np.nan)
        elif not spanning:
            df = np.array([fit.cohort.units - 1 if fit.cohort.clustered else np.inf for fit in fits])
            values.append(heterogeneity.independent(estimates, rows["se"].to_numpy(), df))
        elif all((method, horizon) in fit.deviations for fit in fits):
            sign = np.array([int(own == arm) - int(own == base) for own in fits[0].cohort.arms])
            parts = (
                pd.Series(found[v].deviations[method, horizon] @ sign, clusters[v]) for v in rows["subgroup"]
            )
            values.append(
                heterogeneity.sharing_clusters(estimates, pd.concat(parts, axis=1).fillna(0).to_numpy())
            )
        else:
            values.append(np.nan)
        refused += [method] * bool(spanning and len(rows) >= 2 and np.isnan(values[-1]))
    if refused:
        record.warn(
            Cause.NO_SUBGROUP,
            f"There is no test of heterogeneity for {listing(dict.fromkeys(refused))}. Clusters span the "
            "subgroups, so "
            "it needs se='jackknife' or an analytic SE, and at least as many clusters as subgroups.",
        )
    return values


def _clusters(cohort: Cohort) -> list[Hashable]:
    """Their labels, in the order of their numbers."""
    return list(pd.factorize(cohort.data[cohort.cluster_column], sort=True)[1]) if cohort.clustered else []
