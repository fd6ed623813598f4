"""A factorial study's measures: in one nested-loop plot, and in facets."""

import textwrap
from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from estimators.presentation.style import BLACK, GREY, PAGE_WIDTH, shorten, styled
from simstudy.measures import Z
from simstudy.report.factorial import Grid, is_numeric, short, shown
from simstudy.report.looks import BOUNDED, TITLE, line_looks, measure_for, wrapped

MOST_DIFFERENCES, MOST_ROWS, MOST_COLUMNS = 3, 6, 4
DIFFERENCE = "difference"


def _values(grid: Grid, name: str) -> pd.DataFrame:
    scale, table = measure_for(name, grid.runs).scale, grid.table
    margin = Z * scale * table.get(f"{name}_mcse", pd.Series(0.0, table.index)).fillna(0)
    own = table[["cell", "method", "estimand"]].assign(value=scale * table[name], margin=margin)
    return own.assign(wild=table["wild"] & (name not in BOUNDED))


def _finish(
    figure: Figure, axes: Sequence[Any], grid: Grid, name: str, rows: pd.DataFrame, title: str
) -> None:
    """One scale, which wild values do not set, and a legend of the methods that are shown."""
    measure, sound = measure_for(name, grid.runs), rows[~rows["wild"]].dropna(subset="value")
    ends = [*(sound["value"] - sound["margin"]), *(sound["value"] + sound["margin"])]
    ends += [] if measure.target is None else [measure.target]
    low, high = min(ends, default=0.0), max(ends, default=1.0)
    for ax in axes:
        ax.set_ylim(low - 0.05 * (high - low or 1), high + 0.05 * (high - low or 1))
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        if measure.target is not None:
            ax.axhline(measure.target, color=GREY, linewidth=0.6, zorder=0)
    off = ", ".join(rows.loc[rows["wild"] & ~rows["value"].between(low, high), "method"].unique())
    figure.suptitle(wrapped(title + (off and f" Off the scale in places: {off}.")), **TITLE)
    looks = {
        m: own for m, own in line_looks(grid.runs).items() if m in set(rows.dropna(subset="value")["method"])
    }
    handles, labels = (
        [Line2D([], [], linewidth=0.9, **own) for own in looks.values()],
        [f" {shorten(m, 26)}" for m in looks],
    )
    figure.legend(handles, labels, loc="outside lower center", ncols=4, handlelength=3.5)


def _legend_height(grid: Grid) -> float:
    return 0.55 + 0.15 * -(-len(grid.methods) // 4)


@styled()
def nested_loop_plot(grid: Grid, name: str) -> Figure:
    """Every run side by side, above steps that show each factor's value. An absent run leaves a gap."""
    shape, differences = [len(own) for own in grid.levels.values()], grid.differences[:MOST_DIFFERENCES]
    if prod(shape) <= 3 * len(grid.runs):
        place, steps = (
            np.ravel_multi_index(grid.cells.to_numpy().T, shape),
            np.indices(shape).reshape(len(shape), -1),
        )
    else:
        place, steps = np.arange(len(grid.runs)), grid.cells.to_numpy().T
    rows, edges = _values(grid, name).assign(margin=0.0), np.arange(steps.shape[1] + 1)
    rows, heights = rows[rows["estimand"].isin(differences)], [1.45] * len(differences) + [0.36 * len(shape)]
    figure = Figure(figsize=(PAGE_WIDTH, sum(heights) + _legend_height(grid)))
    *panels, ladder = figure.subplots(len(heights), 1, sharex=True, height_ratios=heights)
    looks = line_looks(grid.runs)
    for (estimand, method), own in rows.groupby(["estimand", "method"], sort=False):
        values, ax = np.full(len(edges) - 1, np.nan), panels[differences.index(str(estimand))]
        values[place[own["cell"]]], style = own["value"], looks[str(method)]
        ax.plot(edges.repeat(2)[1:-1], values.repeat(2), linewidth=0.8, **style | {"marker": ""})
        if len(values) <= 40:
            ax.plot(edges[1:] - 0.5, values, **style | {"linestyle": ""})
    for ax, estimand in zip(panels, differences, strict=True):
        ax.set_ylabel(shorten(estimand, 28))
        ax.tick_params(axis="x", length=0)
        ax.vlines(
            edges[1:-1][np.diff(steps[0]) != 0],
            0,
            1,
            transform=ax.get_xaxis_transform(),
            color="#dddddd",
            lw=0.6,
            zorder=0,
        )
    for k, (key, levels) in enumerate(grid.levels.items()):
        ladder.plot(
            edges.repeat(2)[1:-1], (0.45 * steps[k] / (len(levels) - 1) - k).repeat(2), color=BLACK, lw=0.7
        )
        listed = "; ".join(shorten(shown(value), 24) for value in levels)
        ladder.text(0, 0.53 - k, shorten(f"{short(key)}, from low to high: {listed}", 135), fontsize=6.5)
    ladder.set(xlim=(0, edges[-1]), ylim=(0.9 - len(shape), 0.9))
    ladder.set_axis_off()
    label = measure_for(name, grid.runs).label
    _finish(figure, panels, grid, name, rows, f"{label} in {len(grid.runs)} runs. Fixed: {grid.constant}.")
    return figure


class Facets(NamedTuple):
    """The innermost factor is on the x axis. Each page holds the remaining keys fixed."""

    column: str | None
    rows: list[str]
    pages: list[dict[str, int]]
    panels: int


def _positions(grid: Grid) -> pd.DataFrame:
    """Each run and difference, with its position on every key."""
    differences = pd.DataFrame({"estimand": grid.differences}).rename_axis(DIFFERENCE).reset_index()
    present = grid.table[["cell", "estimand"]].drop_duplicates().merge(differences)
    return present.join(grid.cells, on="cell")


def facets(grid: Grid) -> Facets:
    sizes = {key: len(own) for key, own in list(grid.levels.items())[:-1]}
    sizes |= {DIFFERENCE: len(grid.differences)} if len(grid.differences) > 1 else {}
    column = next(
        (key for key in reversed(sizes) if sizes[key] <= (6 if key == DIFFERENCE else MOST_COLUMNS)), None
    )
    rows: list[str] = []
    for key in (key for key in reversed(sizes) if key != column):
        rows = [key, *rows] if sizes[key] * prod(sizes[k] for k in rows) <= MOST_ROWS else rows
    paged = [key for key in sizes if key not in (column, *rows)]
    pages = _positions(grid)[paged].drop_duplicates().sort_values(paged).to_dict("records") if paged else [{}]
    return Facets(column, rows, pages, prod(sizes[key] for key in (column, *rows) if key))


def describe(grid: Grid, positions: dict[str, int]) -> str:
    own = grid.describe({key: k for key, k in positions.items() if key != DIFFERENCE})
    return ", ".join(
        filter(None, [own, grid.differences[positions[DIFFERENCE]] if DIFFERENCE in positions else ""])
    )


@styled()
def facet_plot(grid: Grid, name: str, layout: Facets, page: dict[str, int]) -> Figure:
    *_, (inner, values) = grid.levels.items()
    rows = _values(grid, name).merge(_positions(grid))
    rows = rows[(rows[list(page)] == list(page.values())).all(axis=1)]
    lines = (
        rows[layout.rows].drop_duplicates().sort_values(layout.rows).to_dict("records")
        if layout.rows
        else [{}]
    )
    columns = [{layout.column: k} for k in sorted(rows[layout.column].unique())] if layout.column else [{}]
    x = np.array(values if is_numeric(values) else range(len(values)), dtype=float)
    height = (1.15 if len(lines) > 1 else 2.2) * len(lines) + 0.3 + _legend_height(grid)
    figure, looks = Figure(figsize=(PAGE_WIDTH, height)), line_looks(grid.runs)
    axes = figure.subplots(len(lines), len(columns), sharex=True, sharey=True, squeeze=False)
    for line, own_axes in zip(lines, axes, strict=True):
        for column, ax in zip(columns, own_axes, strict=True):
            keys, bars, colours = line | column, [], []
            for method, own in rows[(rows[list(keys)] == list(keys.values())).all(axis=1)].groupby(
                "method", sort=False
            ):
                y, margin = np.full((2, len(x)), np.nan)
                y[own[inner]], margin[own[inner]] = own["value"], own["margin"]
                ends = np.column_stack([y - margin, y + margin, np.full(len(x), np.nan)]).ravel()
                bars.append(np.column_stack([x.repeat(3), ends]))
                colours.append(looks[str(method)]["color"])
                ax.plot(x, y, linewidth=0.8, **looks[str(method)])
            ax.add_collection(LineCollection(bars, colors=colours, linewidths=0.5), autolim=False)
        side = "\n".join(textwrap.fill(shorten(describe(grid, {key: k}), 60), 22) for key, k in line.items())
        own_axes[-1].annotate(side, (1.03, 0.5), xycoords="axes fraction", va="center", fontsize=7)
    for column, top, bottom in zip(columns, axes[0], axes[-1], strict=True):
        top.set_title(shorten(describe(grid, column), 110 // len(columns)))
        bottom.set_xlabel(shorten(short(inner), 110 // len(columns)))
    _mark_axis(axes[0, 0], x, values, 70 // len(columns))
    fixed = ", ".join(
        filter(
            None, [grid.constant, describe(grid, page), *grid.differences[:1] * (len(grid.differences) == 1)]
        )
    )
    bars_note = ", with 95% Monte Carlo intervals" * bool(rows["margin"].any())
    _finish(
        figure,
        list(axes.ravel()),
        grid,
        name,
        rows,
        f"{measure_for(name, grid.runs).label}{bars_note}. Fixed: {fixed}.",
    )
    return figure


def _mark_axis(ax: Any, x: np.ndarray, values: list[Any], room: int) -> None:
    if is_numeric(values) and x[0] > 0 and x[-1] >= 8 * x[0] and len(x) > 2:
        ax.set_xscale("log")
        ax.minorticks_off()
    every = -(-len(x) * 6 // room) if is_numeric(values) else 1
    ax.set_xticks(x[::every], [shorten(shown(value), max(8, room // len(x))) for value in values[::every]])
    ax.margins(x=0.08)
