"""Each cluster's influence on the risks, labelled so that different analyses can be set side by side."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estimators.data.cohort import Cohort
from estimators.engine.resampling import deletes_groups
from estimators.engine.result import MethodFit

Influences = dict[tuple[str, float], list[pd.DataFrame]]
"""By method and horizon, a table for each data set. A column is an arm; a row, a cluster or a group."""


def cluster_influences(results: Sequence[MethodFit], cohort: Cohort) -> Influences:
    influences = {}
    for result in results:
        if result.by_cluster:
            units = _units(cohort, deletes_groups(result, cohort))
            influences[result.method.label, result.horizon] = [pd.DataFrame(result.deviations, units)]
    return influences


def _units(cohort: Cohort, grouped: bool) -> pd.Index:
    if grouped:
        return pd.Index(np.unique(cohort.cluster_groups))
    one_of_each = np.unique(cohort.cluster, return_index=True)[1]
    labels = cohort.data[cohort.cluster_column].to_numpy()[one_of_each]
    return pd.MultiIndex.from_arrays([cohort.cluster_groups[one_of_each], labels.astype(str)])


def side_by_side(parts: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """With the same rows, of 0 where a part lacks a cluster. If one part is by group, all become so."""
    if any(part.index.nlevels == 1 for part in parts):
        parts = [part.groupby(level=0).sum() for part in parts]
    units = parts[0].index.append([part.index for part in parts[1:]]).unique()
    return [part.reindex(units, fill_value=0.0) for part in parts]
