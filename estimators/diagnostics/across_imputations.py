"""Table 1 and the diagnostics of several imputed data sets, as one."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from estimators.inference.intervals import upper_tail
from estimators.inference.pooling import barnard_rubin, rubin

_KEYS = (
    "model",
    "weights",
    "horizon",
    "propensity_for",
    "variable",
    "level",
    "arm",
    "term",
    "target",
    "learner",
)


class AveragedDiagnostics:
    """As `Diagnostics`, with each number averaged over the data sets.

    Coefficients are pooled by Rubin's rules, and a test of proportional hazards is the median one.
    `missing_values` sets the imputed values beside the observed ones.
    """

    def __init__(
        self, parts: Sequence[Mapping[str, pd.DataFrame]], missing_values: pd.DataFrame | None
    ) -> None:
        self.missing_values = missing_values
        self._names = list(parts[0])
        for name in self._names:
            tables = [part[name] for part in parts]
            if name == "coefficients":
                setattr(self, name, _pooled_coefficients(tables))
            else:
                setattr(self, name, averaged(tables, "median" if name == "proportional_hazards" else "mean"))

    def __repr__(self) -> str:
        return f"Diagnostics with the tables {', '.join(self._names)} and missing_values"


def _by_row(tables: Sequence[pd.DataFrame]) -> tuple[pd.DataFrame, pd.Series]:
    """All the rows, and a number that is the same for those that stand for the same thing."""
    filled = [table for table in tables if len(table)]
    rows = pd.concat([table.dropna(axis=1, how="all") for table in filled], ignore_index=True)
    rows = rows.reindex(columns=filled[0].columns)
    keys = [key for key in _KEYS if key in rows]
    return rows, rows[keys].astype(str).groupby(keys, sort=False).ngroup()


def averaged(tables: Sequence[pd.DataFrame], how: str = "mean") -> pd.DataFrame:
    """Each row is averaged over the data sets that have it. Text is the first that is not empty."""
    if all(table.empty for table in tables):
        return tables[0]
    rows, same = _by_row(tables)
    columns = {}
    for name, column in rows.items():
        if name in _KEYS:
            columns[name] = column[~same.duplicated()].reset_index(drop=True)
        elif column.dtype.kind in "iuf":
            average = column.groupby(same).agg(how)
            is_count = column.dtype.kind != "f" and (average == average.round()).all()
            columns[name] = average.astype(column.dtype) if is_count else average
        else:
            columns[name] = column.groupby(same).agg(_first_text)
    return pd.DataFrame(columns)


def _first_text(texts: pd.Series) -> object:
    return next(filter(None, texts), texts.iloc[0])


def _pooled_coefficients(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    table = averaged(tables)
    if table.empty:
        return table
    rows, same = _by_row(tables)
    for place, of_term in rows.groupby(same):
        usable = of_term.dropna(subset="estimate")  # a data set may have dropped the term
        if len(usable) > 1:
            estimate, se, share = rubin(usable["estimate"].to_numpy(), usable["se"].to_numpy())
            df = barnard_rubin(np.array(share), len(usable), np.array(np.inf))
            with np.errstate(divide="ignore", invalid="ignore"):
                p_value = 2 * upper_tail(np.abs(estimate) / se, df)
            table.loc[place, ["se", "p_value"]] = se, float(p_value)
    return table


def baseline(tables: Sequence[pd.DataFrame], missing_values: pd.DataFrame | None) -> pd.DataFrame:
    """With each covariate's missing share, which is NaN if it is not known."""
    table = averaged(tables)
    if not table.empty:
        # A level's share was averaged over the data sets that have the level. In the others it is 0.
        _, same = _by_row(tables)
        share_of_data_sets = same.value_counts().sort_index() / len(tables)
        is_level = table["level"].notna()
        for name in table.columns[table.columns.str.endswith("mean")]:
            table.loc[is_level, name] *= share_of_data_sets[is_level]
    if missing_values is None:
        return table.assign(missing_share=np.nan)
    shares = missing_values.groupby("variable")["missing_share"].first()
    return table.assign(missing_share=table["variable"].map(shares).astype(float).fillna(0.0))
