"""A factorial study's measures: in one nested-loop plot, and in facets."""

import textwrap
from collections.abc import Sequence
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from estimators.formatting.style import BLACK, GREY, PAGE_WIDTH, shorten, styled
from simstudy.measures import Z
from simstudy.report.figures.appearance import (
    MEASURES,
    MOST_PAIRS,
    TITLE,
    line_looks,
    measure_for,
    panel_title,
    wrapped,
)
from simstudy.report.tables.factorial import Grid, is_numeric, short, shown
from simstudy.report.tables.outliers import BOUNDED

MOST_DIFFERENCES = 3  # in a nested-loop plot
MOST_ROWS = 6
MOST_COLUMNS = 4
DIFFERENCE = "difference"  # the facets treat it as one more factor

Looks = dict[str, dict[str, Any]]
Positions = dict[str, int]
"""For some factors, the position of one of their values."""


def _values(grid: Grid, name: str) -> pd.DataFrame:
    """Each `value` of the measure, with the `margin` of its Monte Carlo interval."""
    table = grid.table
    scale = measure_for(name, grid.runs).scale
    mcse = table[f"{name}_mcse"].fillna(0) if f"{name}_mcse" in table else 0.0
    is_wild = False if name in BOUNDED else table["wild"] | np.isinf(table[name])
    keys = table[["cell", "method", "estimand"]]
    return keys.assign(value=scale * table[name], margin=Z * scale * mcse, wild=is_wild)


def _finish(
    figure: Figure, axes: Sequence[Any], grid: Grid, name: str, rows: pd.DataFrame, title: str
) -> None:
    """One scale with its label, a title, and a legend of the methods that are shown."""
    target = measure_for(name, grid.runs).target
    low, high = _extent(rows, target)
    room = 0.05 * (high - low or 1)
    for ax in axes:
        ax.set_ylim(low - room, high + room)
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        if target is not None:
            ax.axhline(target, color=GREY, linewidth=0.6, zorder=0)
    figure.supylabel(MEASURES[name].label)
    off_scale = rows[rows["wild"] & ~rows["value"].between(low, high)]
    if len(off_scale):
        title += f" Off the scale in places: {', '.join(off_scale['method'].unique())}."
    figure.suptitle(wrapped(title), **TITLE)
    drawn = set(rows.dropna(subset="value")["method"])
    looks = {method: look for method, look in line_looks(grid.runs).items() if method in drawn}
    handles = [Line2D([], [], linewidth=0.9, **look) for look in looks.values()]
    labels = [f" {shorten(method, 26)}" for method in looks]  # a leading underscore would hide a label
    figure.legend(handles, labels, loc="outside lower center", ncols=4, handlelength=3.5)


def _extent(rows: pd.DataFrame, target: float | None) -> tuple[float, float]:
    """What the scale must hold. Wild values do not set it."""
    sound = rows[~rows["wild"]].dropna(subset="value")
    ends = [*(sound["value"] - sound["margin"]), *(sound["value"] + sound["margin"])]
    if target is not None:
        ends.append(target)
    return min(ends, default=0.0), max(ends, default=1.0)


def _legend_height(grid: Grid) -> float:
    return 0.55 + 0.15 * ceil(len(grid.methods) / 4)


@styled()
def nested_loop_plot(grid: Grid, name: str) -> Figure:
    """Every run side by side, above steps that show each factor's value. An absent run leaves a gap."""
    differences = grid.differences[:MOST_DIFFERENCES]
    rows = _values(grid, name).assign(margin=0.0)
    rows = rows[rows["estimand"].isin(differences)]
    slot_of_run, steps = _slots(grid)
    edges = np.arange(steps.shape[1] + 1)
    outer_changes = edges[1:-1][np.diff(steps[0]) != 0]
    heights = [1.45] * len(differences) + [0.36 * len(grid.levels)]
    figure = Figure(figsize=(PAGE_WIDTH, sum(heights) + _legend_height(grid)))
    *panels, ladder = figure.subplots(len(heights), 1, sharex=True, height_ratios=heights)
    looks = line_looks(grid.runs)
    label = measure_for(name, grid.runs).label
    for ax, estimand in zip(panels, differences, strict=True):
        for method, method_rows in rows[rows["estimand"] == estimand].groupby("method", sort=False):
            values = np.full(len(edges) - 1, np.nan)
            values[slot_of_run[method_rows["cell"]]] = method_rows["value"]
            _step_line(ax, edges, values, looks[str(method)])
        ax.set_ylabel(panel_title(estimand, 22))
        ax.tick_params(axis="x", length=0)
        ax.vlines(outer_changes, 0, 1, transform=ax.get_xaxis_transform(), color="#dddddd", lw=0.6, zorder=0)
    _ladder(ladder, grid, edges, steps)
    _finish(figure, panels, grid, name, rows, f"{label} in {len(grid.runs)} runs. Fixed: {grid.constant}.")
    return figure


def _slots(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Each run's slot on the x axis, and each factor's position in each slot.

    Every combination of the factors has a slot, unless most of them have no run.
    """
    shape = [len(values) for values in grid.levels.values()]
    positions = grid.cells.to_numpy().T
    if prod(shape) > 3 * len(grid.runs):
        return np.arange(len(grid.runs)), positions
    return np.ravel_multi_index(positions, shape), np.indices(shape).reshape(len(shape), -1)


def _step_line(ax: Any, edges: np.ndarray, values: np.ndarray, look: dict[str, Any]) -> None:
    ax.plot(edges.repeat(2)[1:-1], values.repeat(2), linewidth=0.8, **(look | {"marker": ""}))
    if len(values) <= 40:
        ax.plot(edges[1:] - 0.5, values, **(look | {"linestyle": ""}))


def _ladder(ax: Any, grid: Grid, edges: np.ndarray, steps: np.ndarray) -> None:
    """A line of steps for each factor."""
    for k, (key, levels) in enumerate(grid.levels.items()):
        heights = 0.45 * steps[k] / (len(levels) - 1) - k
        ax.plot(edges.repeat(2)[1:-1], heights.repeat(2), color=BLACK, lw=0.7)
        listed = "; ".join(shorten(shown(value), 24) for value in levels)
        ax.text(
            0,
            0.53 - k,
            shorten(f"{short(key)}, in equal steps from low to high: {listed}", 135),
            fontsize=6.5,
        )
    ax.set(xlim=(0, edges[-1]), ylim=(0.9 - len(grid.levels), 0.9))
    ax.set_axis_off()


class Facets(NamedTuple):
    """The innermost factor is on the x axis. Each page holds the remaining keys fixed."""

    column: str | None
    rows: list[str]
    pages: list[Positions]
    panels: int


def _positions(grid: Grid) -> pd.DataFrame:
    """Each run and difference, with its position on every key."""
    differences = pd.DataFrame({"estimand": grid.differences}).rename_axis(DIFFERENCE).reset_index()
    present = grid.table[["cell", "estimand"]].drop_duplicates().merge(differences)
    return present.join(grid.cells, on="cell")


def _combinations(rows: pd.DataFrame, keys: list[str]) -> list[Positions]:
    """Those that occur, in order. Without keys there is one, which holds nothing fixed."""
    if not keys:
        return [{}]
    return rows[keys].drop_duplicates().sort_values(keys).to_dict("records")


def _at(rows: pd.DataFrame, positions: Positions) -> pd.DataFrame:
    for key, position in positions.items():
        rows = rows[rows[key] == position]
    return rows


def facets(grid: Grid) -> Facets:
    """From the inside out, one factor takes the columns, and as many as fit take the rows."""
    sizes = {key: len(grid.levels[key]) for key in list(grid.levels)[:-1]}
    if len(grid.differences) > 1:
        sizes[DIFFERENCE] = len(grid.differences)
    column = None
    for key in reversed(sizes):
        if sizes[key] <= (MOST_PAIRS if key == DIFFERENCE else MOST_COLUMNS):
            column = key
            break
    rows: list[str] = []
    row_count = 1
    for key in reversed(sizes):
        if key != column and row_count * sizes[key] <= MOST_ROWS:
            rows.insert(0, key)
            row_count *= sizes[key]
    paged = [key for key in sizes if key != column and key not in rows]
    column_count = sizes[column] if column else 1
    return Facets(column, rows, _combinations(_positions(grid), paged), row_count * column_count)


def describe(grid: Grid, positions: Positions) -> str:
    parts = [grid.describe({key: k}) for key, k in positions.items() if key != DIFFERENCE]
    if DIFFERENCE in positions:
        parts.append(grid.differences[positions[DIFFERENCE]])
    return ", ".join(parts)


@styled()
def facet_plot(grid: Grid, name: str, layout: Facets, page: Positions) -> Figure:
    """The measure against the innermost factor, in a panel for each combination of the layout's."""
    inner = list(grid.levels)[-1]
    values = grid.levels[inner]
    x = np.array(values if is_numeric(values) else range(len(values)), dtype=float)
    rows = _at(_values(grid, name).merge(_positions(grid)), page)
    lines = _combinations(rows, layout.rows)
    columns = _combinations(rows, [layout.column] if layout.column else [])
    line_height = 1.15 if len(lines) > 1 else 2.2
    figure = Figure(figsize=(PAGE_WIDTH, line_height * len(lines) + 0.3 + _legend_height(grid)))
    axes = figure.subplots(len(lines), len(columns), sharex=True, sharey=True, squeeze=False)
    looks = line_looks(grid.runs)
    for line, line_axes in zip(lines, axes, strict=True):
        for column, ax in zip(columns, line_axes, strict=True):
            _facet(ax, _at(rows, line | column), inner, x, looks)
        _label_line(line_axes[-1], grid, line)
    _mark_axis(axes[0, 0], x, values, 70 // len(columns))
    letters = 84 // len(columns)
    x_label = shorten(short(inner), letters)
    if axes[0, 0].get_xscale() == "log":
        x_label += "\n(log scale)" if len(x_label) + 12 > letters else " (log scale)"
    for column, top, bottom in zip(columns, axes[0], axes[-1], strict=True):
        top.set_title(panel_title(describe(grid, column), letters))
        bottom.set_xlabel(x_label)
    title = _facet_title(grid, name, page, has_bars=rows["margin"].any())
    _finish(figure, list(axes.flat), grid, name, rows, title)
    return figure


def _facet(ax: Any, rows: pd.DataFrame, inner: str, x: np.ndarray, looks: Looks) -> None:
    bars = []
    colours = []
    for method, method_rows in rows.groupby("method", sort=False):
        along_x = method_rows.set_index(inner).reindex(range(len(x)))
        y = along_x["value"].replace(np.inf, np.nan).to_numpy()  # the title says that it is off the scale
        margin = along_x["margin"].to_numpy()
        ends = np.column_stack([y - margin, y + margin, np.full(len(x), np.nan)])  # NaN lifts the pen
        bars.append(np.column_stack([x.repeat(3), ends.ravel()]))
        colours.append(looks[str(method)]["color"])
        ax.plot(x, y, linewidth=0.8, **looks[str(method)])
    ax.add_collection(LineCollection(bars, colors=colours, linewidths=0.5), autolim=False)


def _label_line(ax: Any, grid: Grid, line: Positions) -> None:
    """To the right of a line of panels, say what it holds fixed."""
    settings = [shorten(describe(grid, {key: k}), 60) for key, k in line.items()]
    text = "\n".join(textwrap.fill(setting, 22) for setting in settings)
    ax.annotate(text, (1.03, 0.5), xycoords="axes fraction", va="center", fontsize=7)


def _facet_title(grid: Grid, name: str, page: Positions, has_bars: bool) -> str:
    title = measure_for(name, grid.runs).label
    if has_bars:
        title += ", with 95% Monte Carlo intervals"
    fixed = [grid.constant, describe(grid, page)]
    if len(grid.differences) == 1:
        fixed.append(grid.differences[0])
    return f"{title}. Fixed: {', '.join(filter(None, fixed))}."


def _mark_axis(ax: Any, x: np.ndarray, values: list[Any], room: int) -> None:
    """`room` is the number of letters that fit under a panel."""
    if is_numeric(values) and x[0] > 0 and x[-1] >= 8 * x[0] and len(x) > 2:
        ax.set_xscale("log")
        ax.minorticks_off()
    labels = [shorten(shown(value), max(8, room // len(x))) for value in values]
    needed = len(x) * (max(map(len, labels)) + 2)
    every = ceil(needed / room) if is_numeric(values) else 1
    ax.set_xticks(x[::every], labels[::every])
    ax.margins(x=0.08)
