"""Find the factorial studies among some runs, and tabulate each."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estimators.presentation.text import decimals, number
from simstudy.report.looks import wild
from simstudy.store.factors import factor_table
from simstudy.store.runs import Run

ABSENT = "–"
METHODS_IN_A_TABLE = 6


@dataclass(frozen=True)
class Grid:
    """Runs that differ in some factors.

    Attributes
    ----------
    levels : each factor's values in order, from the outermost loop to the innermost
    cells : for each run, the position of its value of each factor
    """

    runs: list[Run]
    levels: dict[str, list[Any]]
    cells: pd.DataFrame

    @cached_property
    def table(self) -> pd.DataFrame:
        """The summaries of the differences, with the `cell` of each row and whether it is `wild`."""
        parts = (run.summary.assign(cell=k, wild=wild(run.summary)) for k, run in enumerate(self.runs))
        table = pd.concat(parts, ignore_index=True)
        return table[table["estimand"].isin(self.differences)]

    @cached_property
    def differences(self) -> list[str]:
        return list(dict.fromkeys(name for run in self.runs for name in run.manifest.differences))

    @cached_property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(self.table["method"]))

    @property
    def name(self) -> str:
        return "+".join(dict.fromkeys(run.manifest.scenario for run in self.runs))[:80]

    @property
    def constant(self) -> str:
        """The main settings that all of the runs share."""
        own = {
            key: {getattr(run.manifest, key) for run in self.runs} for key in ("scenario", "n", "bootstrap")
        }
        own["replicates"] = {run.done for run in self.runs}
        own["level"] = {f"{100 * run.manifest.level:g}%" for run in self.runs}
        own["horizon"] = {f"{run.manifest.horizons[0]:g}" if run.has_horizons else "" for run in self.runs}
        own = {key: values for key, values in own.items() if values != {""}}
        text = ", ".join(f"{key} = {min(values)}" for key, values in own.items() if len(values) == 1)
        return text + ", PARTIAL" * any(run.partial for run in self.runs)

    def describe(self, positions: dict[str, int]) -> str:
        return ", ".join(f"{short(key)} = {shown(self.levels[key][k])}" for key, k in positions.items())


def short(key: str) -> str:
    return key.removeprefix("scenario.").removeprefix("design.").removeprefix("methods.")


def shown(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def is_numeric(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def find_grids(runs: Sequence[Run]) -> list[Grid]:
    """Scenarios whose runs vary in the same keys form one grid, with the scenario as a further factor."""
    if not runs:
        return []
    table = factor_table([(run.folder, run.manifest) for run in runs])
    table["horizon"] = [run.manifest.horizons[0] for run in runs]
    table = table.astype(object).where(table.notna(), ABSENT)
    members: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for _, own in table.groupby("scenario", sort=False):
        if len(own) > 1:
            members[tuple(key for key in own.columns[1:] if own[key].nunique() > 1)] += list(own.index)
    return [_grid([runs[k] for k in rows], table.loc[rows], keys) for keys, rows in members.items()]


def _grid(runs: list[Run], table: pd.DataFrame, keys: tuple[str, ...]) -> Grid:
    factors: list[str] = []
    for key in (key for key in ("scenario", *keys) if table[key].nunique() > 1):
        # A key that only follows another, as a formula that several models share, is not a factor of its own.
        if not any(
            table[key].nunique() == table[k].nunique() == len(set(zip(table[key], table[k], strict=True)))
            for k in factors
        ):
            factors.append(key)
    if not factors or table.duplicated(factors).any():  # as when every version is shown
        table = table.assign(run=table.groupby(factors or "scenario").cumcount() + 1).astype(object)
        factors.append("run")
    levels = {}
    for key in factors:
        values = table[key].drop_duplicates().tolist()
        levels[key] = sorted(values, key=lambda v: (0, v, "") if is_numeric([v]) else (1, 0, str(v)))
    order = sorted(
        levels,
        key=lambda key: (
            key != "scenario",
            key == "horizon",
            is_numeric(levels[key]),
            len(levels[key]),
            key == "n",
        ),
    )
    cells = pd.DataFrame(
        {key: [levels[key].index(value) for value in table[key]] for key in order}
    ).sort_values(order)
    return Grid(
        [runs[k] for k in cells.index], {key: levels[key] for key in order}, cells.reset_index(drop=True)
    )


def factors_table(grid: Grid) -> pd.DataFrame:
    return pd.DataFrame(
        {"Factor": list(grid.levels), "Values": ["; ".join(map(shown, v)) for v in grid.levels.values()]}
    )


def overall_table(grid: Grid) -> pd.DataFrame:
    """A row for each method, over all runs and differences."""
    table = grid.table.assign(size=grid.table["bias"].abs())
    table["best"] = table["rmse"] == table.groupby(["cell", "estimand", "population"])["rmse"].transform(
        "min"
    )

    def span(values: pd.Series, digits: int, scale: float = 1.0) -> str:
        median, low, high = (
            number(scale * v, digits) for v in (values.dropna().median(), values.min(), values.max())
        )
        return "–" if values.isna().all() else f"{median} ({low} to {high})"

    rows = []
    for method in grid.methods:
        own = table[table["method"] == method]
        null = own["truth"].abs() < 1e-10
        rows.append(
            {
                "Method": method,
                "Runs": own["cell"].nunique(),
                "Absolute bias": span(own["size"], max(3, decimals(own["bias_mcse"].median(), 1))),
                "RMSE ratio": span(own["rmse_ratio"], 2),
                "Least RMSE %": number(100 * own["best"].mean(), 0),
                "Coverage %": span(own["coverage"], 1, 100),
                "Power %": span(own["power"][~null], 0, 100),
                "Type I error %": span(own["power"][null], 1, 100),
                "Failed": own.drop_duplicates("cell")["failed"].sum(),
                "Level %": ", ".join(f"{100 * level:g}" for level in sorted(set(own["level"]))),
            }
        )
    result = pd.DataFrame(rows)
    return result.loc[:, (result != "–").any()]


def cell_tables(grid: Grid) -> list[pd.DataFrame]:
    """A row for each run and a column for each method, for the first difference; a few methods at a time."""
    rows = grid.table.drop_duplicates(["cell", "method"])
    text = [
        ", ".join(number(value, max(3, decimals(row.bias_mcse, 1))) for value in (row.bias, row.rmse))
        + ("" if np.isnan(row.coverage) else f", {100 * row.coverage:.0f}%")
        for row in rows.itertuples()
    ]
    cells = rows.assign(text=text).pivot(index="cell", columns="method", values="text").fillna(ABSENT)
    keys = pd.DataFrame(
        {short(key): [shown(own[k]) for k in grid.cells[key]] for key, own in grid.levels.items()}
    )
    starts = range(0, len(grid.methods), METHODS_IN_A_TABLE)
    return [pd.concat([keys, cells[grid.methods[k : k + METHODS_IN_A_TABLE]]], axis=1) for k in starts]
