"""Find the factorial studies among some runs, and tabulate each."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estimators.errors import listing
from estimators.formatting.text import decimals, number
from simstudy.config.study import SETTINGS
from simstudy.manifest import Topic
from simstudy.measures import in_common, is_null
from simstudy.report.captions import PILOT, held_fixed, is_pilot, replicate_count
from simstudy.report.selection.merging import Shown, each_result_once
from simstudy.report.tables.outliers import has_extreme_estimates
from simstudy.store.runs import Run
from simstudy.terminal import whom

ABSENT = "–"
METHODS_IN_A_TABLE = 6
TIED = 1e-10  # RMSEs this close differ only by rounding


@dataclass(frozen=True)
class Grid:
    """The cells of a factorial study.

    Attributes
    ----------
    runs : one for each cell and horizon, in the order of the loops
    levels : each factor's values in order, from the outermost loop to the innermost
    cells : for each run, the position of its value of each factor
    followers : for each factor, the keys that only change together with it
    """

    runs: list[Shown]
    levels: dict[str, list[Any]]
    cells: pd.DataFrame
    followers: dict[str, list[str]]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The `scored_rows` of every run, with each row's `cell`."""
        parts = [scored_rows(run).assign(cell=k) for k, run in enumerate(self.runs)]
        return pd.concat(parts, ignore_index=True)

    @cached_property
    def differences(self) -> list[str]:
        return list(dict.fromkeys(name for run in self.runs for name in run.manifest.differences))

    @cached_property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(self.table["method"]))

    @cached_property
    def values(self) -> pd.DataFrame:
        """For each run, its value of each factor."""
        values = {key: [levels[k] for k in self.cells[key]] for key, levels in self.levels.items()}
        return pd.DataFrame(values, dtype=object)

    @cached_property
    def labels(self) -> pd.DataFrame:
        """The `values` as text, under the factors' short names."""
        return self.values.map(shown).rename(columns=short)

    @property
    def shape(self) -> list[int]:
        return [len(values) for values in self.levels.values()]

    @property
    def name(self) -> str:
        return "+".join(dict.fromkeys(run.manifest.scenario for run in self.runs))[:80]

    @property
    def factor_names(self) -> str:
        return ", ".join(short(key) for key in self.levels)

    @property
    def topic(self) -> Topic | None:
        return self.runs[0].manifest.topic

    @cached_property
    def note(self) -> str:
        """The end of a caption: what is held fixed, and what changes without being a factor."""
        text = held_fixed(self.runs)
        for factor, keys in self.followers.items():
            if keys:
                text += f" Together with {short(factor)}, the cells differ in {listing(map(short, keys), 4)}."
        return text

    def factor_values(self, factor: str) -> dict[str, str]:
        """The values of a factor as text, and then those of each key that moves together with it."""
        values = {factor: self.levels[factor]}
        at_each_level = settings_table(self.runs).groupby(self.cells[factor]).first()
        for key in self.followers[factor]:
            values[f"{key} (together with {short(factor)})"] = at_each_level[key].tolist()
        return {name: "; ".join(map(shown, its_values)) for name, its_values in values.items()}

    def describe(self, positions: dict[str, int]) -> str:
        return ", ".join(f"{short(key)} = {shown(self.levels[key][k])}" for key, k in positions.items())


def scored_rows(run: Run) -> pd.DataFrame:
    """The summary's differences that have a truth.

    Each row gets its `target` population, and whether it is `extreme` or a `pilot`.
    """
    summary = run.summary
    populations = [whom(run.manifest, label) for label in summary["method"]]
    rows = summary.assign(target=populations, extreme=has_extreme_estimates(run), pilot=is_pilot(summary))
    return rows[rows["estimand"].isin(run.manifest.differences)].dropna(subset="truth")


def short(key: str) -> str:
    """A design's field keeps its prefix where it would pass for one of the study's own keys."""
    key = key.removeprefix("scenario.")
    name = key.removeprefix("design.").removeprefix("methods.")
    return key if name in ("scenario", "horizon", *SETTINGS) else name


def shown(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def is_numeric(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def find_grids(runs: Sequence[Shown]) -> list[Grid]:
    """Scenarios whose runs vary in the same keys form one grid, with the scenario as a further factor."""
    if not runs:
        return []
    table = settings_table(runs)
    members: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for _, rows in table.groupby("scenario", sort=False):
        if len(rows) > 1:
            varying = tuple(key for key in rows if rows[key].nunique() > 1)
            members[varying] += list(rows.index)
    return [_grid(runs, table.loc[places], varying) for varying, places in members.items()]


def settings_table(runs: Sequence[Shown], absent: str = ABSENT) -> pd.DataFrame:
    """A row for each cell, with its config and its horizon."""
    table = pd.DataFrame([run.settings | {"horizon": run.manifest.horizons[0]} for run in runs], dtype=object)
    return table.where(table.notna(), absent)


def _grid(runs: Sequence[Shown], settings: pd.DataFrame, varying: tuple[str, ...]) -> Grid:
    """The index of the `settings` says which of the runs are its cells."""
    followers = _followers(settings, ("scenario", *varying))
    if not followers or settings.duplicated(list(followers)).any():  # as when every version is shown
        numbers = settings.groupby(list(followers) or "scenario").cumcount() + 1
        settings = settings.assign(run=numbers).astype(object)
        followers["run"] = []
    levels = {key: sorted(settings[key].drop_duplicates(), key=_numbers_first) for key in followers}
    factors = sorted(levels, key=lambda key: _depth(key, levels[key]))
    cells = pd.DataFrame({key: settings[key].map(levels[key].index) for key in factors}).sort_values(factors)
    ordered_runs = [runs[k] for k in cells.index]
    return Grid(ordered_runs, {key: levels[key] for key in factors}, cells.reset_index(drop=True), followers)


def _followers(settings: pd.DataFrame, keys: Sequence[str]) -> dict[str, list[str]]:
    """Each key that varies is a factor, unless it follows one, as does a formula that models share."""
    followers: dict[str, list[str]] = {}
    for key in keys:
        leaders = [factor for factor in followers if _go_together(settings[key], settings[factor])]
        if leaders:
            followers[leaders[0]].append(key)
        elif settings[key].nunique() > 1:
            followers[key] = []
    return followers


def _go_together(first: pd.Series, second: pd.Series) -> bool:
    """Whether the value of either tells that of the other."""
    pairs = set(zip(first, second, strict=True))
    return first.nunique() == second.nunique() == len(pairs)


def _numbers_first(value: Any) -> tuple[int, float, str]:
    return (0, value, "") if is_numeric([value]) else (1, 0, str(value))


def _depth(key: str, levels: list[Any]) -> tuple[int, ...]:
    """The loops from the outside in: the scenario, factors with text, those with numbers, and the horizon.

    Longer ones lie inside, and n is the innermost of its length.
    """
    return key != "scenario", key == "horizon", is_numeric(levels), len(levels), key == "n"


def overall_table(grid: Grid) -> pd.DataFrame:
    """A row for each method, over all cells and differences. Methods are ranked within their population."""
    table = grid.table.assign(best=np.nan)
    for (cell, _), rivals in table[~table["pilot"]].groupby(["cell", "target"]):
        table.loc[rivals.index, "best"] = _is_best(grid.runs[cell], rivals)
    failed: Counter[str] = Counter()
    for run in each_result_once(grid.runs):
        scored = run.summary[run.summary["estimand"].isin(grid.differences)]
        failed.update(scored.groupby("method")["failed"].first().to_dict())
    rows = []
    for _, of_population in table.groupby("target", sort=False):
        rows += [
            _overall_row(of_method, failed) for _, of_method in of_population.groupby("method", sort=False)
        ]
    overall = pd.DataFrame(rows)
    if table["target"].nunique() == 1:
        overall = overall.drop(columns="Population")
    has_values = (overall != ABSENT).any()
    return overall.loc[:, has_values]


def _is_best(run: Run, rivals: pd.DataFrame) -> pd.Series:
    """For each row of one population's summary, 1 if no RMSE is smaller beyond rounding, and else 0.

    It is NaN where the methods cannot be ranked.
    """
    rmse = _common_rmse(run, rivals)
    by_estimand = rmse.groupby(rivals["estimand"])
    is_best = rmse <= by_estimand.transform("min") + TIED * (1 + rmse)
    is_ranked = (by_estimand.transform("size") > 1) & (by_estimand.transform("count") > 0)
    return is_best.astype(float).where(is_ranked)


def _common_rmse(run: Run, rivals: pd.DataFrame) -> pd.Series:
    """On the replicates that all of them have. Summaries give that only if each has every replicate."""
    if run.replicates is None:
        with_estimates = rivals[rivals["replicates"] > 0]
        are_alike = with_estimates["replicates"].nunique() == 1 and not with_estimates["failed"].any()
        return rivals["rmse"] if are_alike else pd.Series(np.nan, rivals.index)
    keys = ["method", "estimand"]
    # A method that mostly fails would leave the others too few replicates to be ranked on.
    reliable = rivals[rivals["replicates"] >= rivals["failed"]]
    common = in_common(run.replicates.merge(reliable[keys]))
    squares = common.assign(square=(common["estimate"] - common["truth"]) ** 2)
    rmse = np.sqrt(squares.groupby(keys)["square"].mean())
    return rivals[keys].join(rmse, on=keys)["square"]


def _overall_row(rows: pd.DataFrame, failed: Counter[str]) -> dict[str, Any]:
    method = rows["method"].iloc[0]
    no_effect = is_null(rows["truth"], rows["truth_mcse"])
    bias_digits = max(3, decimals(rows["bias_mcse"].quantile(0.5), 1))
    return {
        "Method": method,
        "Population": rows["target"].iloc[0],
        "Runs": rows["cell"].nunique(),
        "Absolute bias": _span(rows["bias"].abs(), bias_digits),
        "RMSE ratio": _span(rows["rmse_ratio"], 2),
        "Least RMSE %": number(100 * rows["best"].mean(), 0),
        "Coverage %": _span(100 * rows["coverage"], 1),
        "Power %": _span(100 * rows["power"][~no_effect], 0),
        "Type I error %": _span(100 * rows["power"][no_effect], 1),
        "Failed": failed[method],
        "Level %": ", ".join(f"{100 * level:g}" for level in sorted(set(rows["level"]))),
        "Replicates": replicate_count(rows) + (PILOT if rows["pilot"].any() else ""),
    }


def _span(values: pd.Series, digits: int) -> str:
    """The median, and the range in brackets."""
    values = values.dropna()
    if values.empty:
        return ABSENT
    median = number(values.median(), digits)
    return f"{median} ({number(values.min(), digits)} to {number(values.max(), digits)})"


def cell_tables(grid: Grid) -> list[pd.DataFrame]:
    """A row for each cell and a column for each method, for the first difference; a few methods at a time."""
    first_of_cell = pd.Series([run.manifest.differences[0] for run in grid.runs])
    rows = grid.table[grid.table["estimand"] == grid.table["cell"].map(first_of_cell)]
    with_it = list(rows["method"].unique())
    rows = rows.assign(text=[_bias_rmse_coverage(row) for row in rows.itertuples()])
    texts = rows.pivot(index="cell", columns="method", values="text").fillna(ABSENT)
    tables = []
    for start in range(0, len(with_it), METHODS_IN_A_TABLE):
        methods = with_it[start : start + METHODS_IN_A_TABLE]
        tables.append(pd.concat([grid.labels, texts[methods]], axis=1))
    return tables


def _bias_rmse_coverage(row: Any) -> str:
    digits = max(3, decimals(row.bias_mcse, 1))
    text = f"{number(row.bias, digits)}, {number(row.rmse, digits)}"
    if not np.isnan(row.coverage):
        text += f", {row.coverage:.0%}"
    return text + PILOT if row.pilot else text
