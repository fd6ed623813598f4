"""Each incomplete column's imputed values beside its observed ones."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from estimators.arrays import Floats
from estimators.inputs.request import Request

COLUMNS = [
    *("variable", "level", "missing", "missing_share"),
    *("observed_mean", "observed_sd", "imputed_mean", "imputed_sd"),
]


def compare(
    observed: Mapping[str, pd.Series], data_sets: Iterable[pd.DataFrame], request: Request
) -> pd.DataFrame:
    """A row for each continuous column and each level. A level's mean is its share.

    The imputed values' sums are an imputed data set's less the observed ones', so no rows are matched.
    """
    levels = {name: _levels(column, request) for name, column in observed.items()}
    centres = {name: _values(column, levels[name]).mean(axis=0) for name, column in observed.items()}

    def sums(name: str, column: pd.Series) -> Floats:
        """(3, k) the count, the sum and the sum of squares, about the observed mean."""
        centred = _values(column, levels[name]) - centres[name]
        return np.array(
            [np.full(centred.shape[1], len(centred)), centred.sum(axis=0), (centred**2).sum(axis=0)]
        )

    of_observed = {name: sums(name, column) for name, column in observed.items()}
    of_data_sets = [{name: sums(name, data[name].dropna()) for name in observed} for data in data_sets]
    rows = []
    for name, column in observed.items():
        of_imputed = np.mean([of_one[name] for of_one in of_data_sets], axis=0) - of_observed[name]
        for k, level in enumerate(levels[name] or [None]):
            missing, total, squares = of_imputed[:, k]
            if missing > 0:  # a column that was left incomplete has no imputed values
                shift = total / missing
                spreads = np.sqrt(
                    [of_observed[name][2, k] / len(column), max(squares / missing - shift**2, 0)]
                )
                observed_sd, imputed_sd = spreads if level is None else (np.nan, np.nan)
                share = missing / (missing + len(column))
                mean = centres[name][k]
                rows.append((name, level, round(missing), share, mean, observed_sd, mean + shift, imputed_sd))
    return pd.DataFrame(rows, columns=COLUMNS)


def _levels(column: pd.Series, request: Request) -> list[object]:
    """A continuous column has none."""
    if pd.api.types.is_numeric_dtype(column) and not request.is_categorical(str(column.name)):
        return []
    return list(pd.Categorical(column).remove_unused_categories().categories)


def _values(column: pd.Series, levels: list[object]) -> Floats:
    if not levels:
        return column.to_numpy(dtype=float)[:, None]
    return np.column_stack([(column == level).to_numpy(dtype=float) for level in levels])
