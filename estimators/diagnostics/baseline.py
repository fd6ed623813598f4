"""The numbers of Table 1: the user's own columns, by arm."""

import numpy as np
import pandas as pd

from estimators.arrays import Floats
from estimators.data.cohort import Cohort
from estimators.diagnostics.balance import moments, standardised_difference
from estimators.diagnostics.weights import quartiles
from estimators.inputs.preparation import usable
from estimators.inputs.request import Request


def baseline(cohort: Cohort, request: Request, weights: Floats) -> pd.DataFrame:
    """A row for each variable, level and arm."""
    columns = _columns(cohort, request)
    values = np.array(list(columns.values())).reshape(len(columns), cohort.n)
    arms = len(cohort.arms)
    keys = [key for key in columns for _ in range(arms)]
    table = pd.DataFrame(keys, columns=["variable", "level"])
    labels = pd.Index(cohort.arms, tupleize_cols=False)
    table["arm"] = labels[np.tile(np.arange(arms), len(columns))]

    means, sds = moments(cohort, values, np.ones(cohort.n))
    weighted_means, weighted_sds = moments(cohort, values, weights)
    table["mean"] = means.T.ravel()
    table["sd"] = sds.T.ravel()
    table["weighted_mean"] = weighted_means.T.ravel()
    table["weighted_sd"] = weighted_sds.T.ravel()
    table["smd"] = np.repeat(standardised_difference(means, sds), arms)
    table["weighted_smd"] = np.repeat(standardised_difference(weighted_means, sds), arms)
    table = table.assign(**_quartile_columns(cohort, values, np.ones(cohort.n), ""))
    table = table.assign(**_quartile_columns(cohort, values, weights, "weighted_"))
    if not cohort.weighted:
        return table

    # These describe the population that was sampled, so their differences are in its own SDs.
    means, sds = moments(cohort, values, cohort.weights)
    table["sampling_weighted_mean"] = means.T.ravel()
    table["sampling_weighted_sd"] = sds.T.ravel()
    table["sampling_weighted_smd"] = np.repeat(standardised_difference(means, sds), arms)
    return table.assign(**_quartile_columns(cohort, values, cohort.weights, "sampling_weighted_"))


def _quartile_columns(cohort: Cohort, values: Floats, weights: Floats, prefix: str) -> dict[str, Floats]:
    """They are NaN for a category's indicator, and for any other column with only two values."""
    found = np.full((len(values), len(cohort.arms), 3), np.nan)
    for k, column in enumerate(values):
        if ((column > column.min()) & (column < column.max())).any():
            for j in range(len(cohort.arms)):
                found[k, j] = quartiles(column[cohort.rows(j)], weights[cohort.rows(j)])
    q1, median, q3 = found.reshape(-1, 3).T
    return {f"{prefix}q1": q1, f"{prefix}median": median, f"{prefix}q3": q3}


def _columns(cohort: Cohort, request: Request) -> dict[tuple[str, str | None], Floats]:
    """Each number, and each category's indicator, by its variable and level.

    A covariate of a model that is not fitted is described if it is complete.
    """
    columns: dict[tuple[str, str | None], Floats] = {}
    for name in request.named_covariates:
        column = cohort.data[name]
        if column.isna().any():
            continue
        if name not in request.covariates and not usable(cohort, (name,)):
            continue
        if pd.api.types.is_numeric_dtype(column) and not request.is_categorical(name):
            columns[name, None] = column.to_numpy(dtype=float)
            continue
        factor = pd.Categorical(column).remove_unused_categories()
        for code, level in enumerate(factor.categories):
            label = f"{level:.10g}" if isinstance(level, float) else str(level)
            if (name, label) in columns:  # two levels that print alike
                label = repr(level)
            columns[name, label] = (factor.codes == code).astype(float)
    return columns
