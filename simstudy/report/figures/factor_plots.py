"""A factorial study's measures: in one nested-loop plot, and in facets."""

import textwrap
from collections.abc import Sequence
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from estimators.formatting.style import BLACK, GREY, PAGE_WIDTH, shorten, styled
from simstudy.report.captions import estimand_text
from simstudy.report.figures.appearance import (
    MOST_PAIRS,
    TITLE,
    extent,
    line_looks,
    locator,
    measure_for,
    method_labels,
    panel_title,
    with_intervals,
)
from simstudy.report.tables.factorial import Grid, is_numeric, short, shown

MOST_DIFFERENCES = 3  # in a nested-loop plot
MOST_ROWS = 6
MOST_COLUMNS = 4
MOST_LINES = 6  # methods whose points are joined; more lines would hide the points
MARKERS_ACROSS = 100  # that fit side by side on a page
DIFFERENCE = "difference"  # the facets treat it as one more factor

Looks = dict[str, dict[str, Any]]
Positions = dict[str, int]
"""For some factors, the position of one of their values."""


def _finish(
    figure: Figure, axes: Sequence[Any], grid: Grid, name: str, rows: pd.DataFrame, looks: Looks
) -> None:
    """One scale with its label, a title, and a legend of the methods that are shown."""
    measure = measure_for(name, grid.runs)
    low, high = extent(rows, measure.target)
    ticks = locator(5).tick_values(low, high if high - low > 1e-9 else low + 1)
    room = 0.04 * np.ptp(ticks)
    for ax in axes:
        ax.set(yticks=ticks, ylim=(ticks[0] - room, ticks[-1] + room))
        if measure.target is not None:
            ax.axhline(measure.target, color=GREY, linewidth=0.6, zorder=0)
    figure.supylabel(shorten(measure.label, 50))
    partial = " (PARTIAL)" if any(run.partial for run in grid.runs) else ""
    figure.suptitle(shorten(f"{measure.label} for {estimand_text(grid.runs)}", 100) + partial, **TITLE)
    off_scale = rows["method"][rows["extreme"] & ~rows["value"].between(ticks[0], ticks[-1])].unique()
    note = shorten(f"Off the scale in places: {', '.join(off_scale)}", 120) if len(off_scale) else None
    drawn = set(rows.dropna(subset="value")["method"])
    methods = [method for method in looks if method in drawn]
    handles = [Line2D([], [], **looks[method]) for method in methods]
    labels = [f" {label}" for label in method_labels(grid.runs, methods, 26)]  # or "_" would hide a label
    figure.legend(handles, labels, title=note, loc="outside lower center", ncols=4, handlelength=3.5)


def _looks(grid: Grid, with_markers: bool = True) -> Looks:
    """The looks of the grid's methods, in the order of the legend."""
    style: dict[str, Any] = {"linewidth": 0.8, "markeredgewidth": 0.7}
    if not with_markers:
        style["marker"] = ""
    elif len(grid.methods) > MOST_LINES:
        style["linestyle"] = ""
    return {method: look | style for method, look in line_looks(grid.runs).items() if method in grid.methods}


def _offsets(looks: Looks, gap: float, page_width: float) -> dict[str, float]:
    """How far each method is moved along x, so that none hides another and groups stay apart.

    `gap` is the least distance between two values of x, and `page_width` is in the same units.
    """
    step = min(0.75 * gap / len(looks), page_width / MARKERS_ACROSS)
    return {method: step * (k - (len(looks) - 1) / 2) for k, method in enumerate(looks)}


def _legend_height(grid: Grid) -> float:
    return 0.55 + 0.15 * ceil(len(grid.methods) / 4)


@styled()
def nested_loop_plot(grid: Grid, name: str) -> Figure:
    """Every cell side by side, above steps that show each factor's value. An absent cell leaves a gap."""
    differences = grid.differences[:MOST_DIFFERENCES]
    rows = with_intervals(grid.table, name)
    rows = rows.assign(lower=rows["value"], upper=rows["value"])  # since no intervals are drawn
    rows = rows[rows["estimand"].isin(differences)]
    slot_of_run, steps = _slots(grid)
    edges = np.arange(steps.shape[1] + 1)
    outer_changes = edges[1:-1][np.diff(steps[0]) != 0]
    heights = [1.45] * len(differences) + [0.36 * len(grid.levels)]
    figure = Figure(figsize=(PAGE_WIDTH, sum(heights) + _legend_height(grid)))
    *panels, ladder = figure.subplots(len(heights), 1, sharex=True, height_ratios=heights)
    is_crowded = edges[-1] * len(grid.methods) > 2 * MARKERS_ACROSS
    looks = _looks(grid, with_markers=not is_crowded)
    offsets = _offsets(looks, 1, edges[-1])
    for ax, estimand in zip(panels, differences, strict=True):
        for method, method_rows in rows[rows["estimand"] == estimand].groupby("method", sort=False):
            values = np.full(len(edges) - 1, np.nan)
            values[slot_of_run[method_rows["cell"]]] = method_rows["value"]
            look = looks[str(method)]
            ax.plot(edges.repeat(2)[1:-1], values.repeat(2), **look | {"marker": ""})
            ax.plot(edges[1:] - 0.5 + offsets[str(method)], values, **look | {"linestyle": ""})
        ax.set_ylabel(panel_title(estimand, 22))
        ax.tick_params(axis="x", length=0)
        ax.vlines(outer_changes, 0, 1, transform=ax.get_xaxis_transform(), color="#dddddd", lw=0.6, zorder=0)
    _ladder(ladder, grid, edges, steps)
    _finish(figure, panels, grid, name, rows, looks)
    return figure


def _slots(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Each run's slot on the x axis, and each factor's position in each slot.

    Every combination of the factors has a slot, unless most of them have no run.
    """
    shape = grid.shape
    positions = grid.cells.to_numpy().T
    if prod(shape) > 3 * len(grid.runs):
        return np.arange(len(grid.runs)), positions
    return np.ravel_multi_index(positions, shape), np.indices(shape).reshape(len(shape), -1)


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
    sizes = dict(zip(grid.levels, grid.shape[:-1], strict=False))
    if len(grid.differences) > 1:
        sizes[DIFFERENCE] = len(grid.differences)
    room = 1.3 * MARKERS_ACROSS / (grid.shape[-1] * len(grid.methods))  # in columns
    column = None
    for key in reversed(sizes):
        if sizes[key] <= min(room, MOST_PAIRS if key == DIFFERENCE else MOST_COLUMNS):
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
    x, scale_note = _x_positions(values)
    measured = with_intervals(grid.table, name).drop(columns=list(grid.levels), errors="ignore")
    rows = _at(measured.merge(_positions(grid)), page)
    lines = _combinations(rows, layout.rows)
    columns = _combinations(rows, [layout.column] if layout.column else [])
    line_height = min(2.2, 1 + 1.6 / len(lines))
    figure = Figure(figsize=(PAGE_WIDTH, line_height * len(lines) + 0.3 + _legend_height(grid)))
    axes = figure.subplots(len(lines), len(columns), sharex=True, sharey=True, squeeze=False)
    looks = _looks(grid)
    gap = np.diff(x).min()
    offsets = _offsets(looks, gap, (np.ptp(x) + gap) * len(columns))
    for line, line_axes in zip(lines, axes, strict=True):
        for column, ax in zip(columns, line_axes, strict=True):
            _facet(ax, _at(rows, line | column), inner, x, offsets, looks)
        _label_line(line_axes[-1], grid, line)
    _mark_axis(axes[0, 0], x, values, 70 // len(columns))
    margin = max(offsets.values()) + 0.15 * gap
    axes[0, 0].set_xlim(x[0] - margin, x[-1] + margin)
    letters = 84 // len(columns)
    x_label = textwrap.fill(shorten(short(inner), letters) + scale_note, letters)
    for column, top, bottom in zip(columns, axes[0], axes[-1], strict=True):
        top.set_title(panel_title(describe(grid, column), letters))
        bottom.set_xlabel(x_label)
    _finish(figure, list(axes.flat), grid, name, rows, looks)
    return figure


def _x_positions(values: list[Any]) -> tuple[np.ndarray, str]:
    """A linear or log scale that spaces the values about evenly, or else equal steps; and a note of which."""
    steps = np.arange(len(values))
    if not is_numeric(values):
        return steps, ""
    scales = {"": np.array(values, dtype=float)}
    if values[0] > 0:
        scales[" (log scale)"] = np.log(values)
    for note, x in scales.items():
        if np.isfinite(x).all() and np.diff(x).min() >= np.diff(x).mean() / 2:
            return x, note
    return steps, " (not to scale)"


def _facet(
    ax: Any, rows: pd.DataFrame, inner: str, x: np.ndarray, offsets: dict[str, float], looks: Looks
) -> None:
    for method, look in looks.items():
        along_x = rows[rows["method"] == method].set_index(inner).reindex(range(len(x)))
        ends = along_x[["lower", "upper"]].assign(gap=np.nan).to_numpy()  # NaN lifts the pen
        ax.plot(x + offsets[method], along_x["value"].to_numpy(), **look)
        ax.plot(x.repeat(3) + offsets[method], ends.ravel(), color=look["color"], linewidth=0.6)


def _label_line(ax: Any, grid: Grid, line: Positions) -> None:
    """To the right of a line of panels, say what it holds fixed."""
    settings = [shorten(describe(grid, {key: k}), 60) for key, k in line.items()]
    text = "\n".join(textwrap.fill(setting, 22) for setting in settings)
    ax.annotate(text, (1.03, 0.5), xycoords="axes fraction", va="center", fontsize=7)


def _mark_axis(ax: Any, x: np.ndarray, values: list[Any], room: int) -> None:
    """`room` is the number of letters that fit under a panel."""
    labels = [shorten(shown(value), max(8, room // len(x))) for value in values]
    needed = len(x) * (max(map(len, labels)) + 2)
    every = ceil(needed / room) if is_numeric(values) else 1
    ax.set_xticks(x[::every], labels[::every])
