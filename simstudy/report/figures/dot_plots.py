"""One measure by method, in a row of panels for each run and a column for each difference."""

import re
from collections.abc import Sequence
from math import ceil
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from estimators.formatting.style import GREY, PAGE_WIDTH, shorten, styled
from simstudy.measures import comparable
from simstudy.report.captions import estimand_text
from simstudy.report.figures.appearance import (
    TITLE,
    Measure,
    extent,
    heading,
    locator,
    look,
    measure_for,
    method_labels,
    panel_title,
    with_intervals,
)
from simstudy.report.tables.factorial import scored_rows
from simstudy.report.tables.performance import rounded
from simstudy.store.runs import Run

COLUMNS = 3
TITLE_LETTERS = 72  # that fit above a row of panels
KEY = (
    "\nIn (c,m), the first letter is for the propensity and censoring models, and the second for the "
    "outcome model:"
    "\nc is correct, m is misspecified, and c* is a Cox model on the true predictors."
)


@styled()
def dot_plot(runs: Sequence[Run], name: str, reach: float | None = None) -> Figure:
    """Draw the measure `name` on one scale. Only values within ±`reach` set it."""
    measure = measure_for(name, runs)
    if reach:
        measure = measure._replace(limits=(-reach, reach))
    tables = [with_intervals(scored_rows(run), name) for run in runs]
    every_value = pd.concat(tables)
    needs_key = any(re.search(r"\([cm],[cm]", label) for label in every_value["method"])
    heights = [_height(run, table) for run, table in zip(runs, tables, strict=True)]
    figure = Figure(figsize=(PAGE_WIDTH, sum(heights) + (0.6 if needs_key else 0.3)))
    ticks, limits = _axis(every_value, measure)
    parts = figure.subfigures(len(runs), 1, height_ratios=heights, squeeze=False).ravel()
    for part, run, table in zip(parts, runs, tables, strict=True):
        # With several runs, the headings label the panels and are not the figure's title.
        (part if len(runs) > 1 else figure).suptitle(heading(run), **TITLE)
        axes = part.subplots(*_shape(run), squeeze=False, subplot_kw={"xticks": ticks, "xlim": limits})
        _panels(axes, run, table, name, measure)
    label = shorten(f"{measure.label} for {estimand_text(runs)}", 90) + ", with 95% Monte Carlo intervals"
    figure.supxlabel(label + KEY if needs_key else label, fontsize=7.5)
    return figure


def _shape(run: Run) -> tuple[int, int]:
    """The rows and columns of a run's panels."""
    count = len(run.manifest.differences)
    return ceil(count / COLUMNS), min(count, COLUMNS)


def _height(run: Run, table: pd.DataFrame) -> float:
    """Of a run's panels with their heading, in inches."""
    rows, _ = _shape(run)
    return rows * (0.118 * table["method"].nunique() + 0.42) + 0.2


def _axis(table: pd.DataFrame, measure: Measure) -> tuple[Any, tuple[float, float]]:
    """The ticks and the limits, which leave room at an end for the labels of the values beyond it."""
    low, high = extent(table[table["value"].between(*measure.limits)], measure.target or 0.0)
    span = high - low or 0.1 * measure.scale
    intervals = 6 if measure.target else 4  # ratios and coverages have short tick labels
    ticks = locator(intervals).tick_values(high - span, high)
    room_below = 0.26 if (table["value"] < low).any() else 0.05
    room_above = 0.26 if (table["value"] > high).any() else 0.05
    pad = 0.04 * span
    return ticks, (
        min(low - span * room_below, ticks[0] - pad),
        max(high + span * room_above, ticks[-1] + pad),
    )


def _panels(axes: Any, run: Run, table: pd.DataFrame, name: str, measure: Measure) -> None:
    differences = run.manifest.differences
    labels = list(table["method"].unique())
    for ax, estimand in zip(axes.flat, differences, strict=False):
        ax.set(ylim=(len(labels) - 0.4, -0.6), yticks=[])
        ax.hlines(range(len(labels)), *ax.get_xlim(), color="#e6e6e6", linewidth=0.5, zorder=0)
        if measure.target is not None:
            ax.axvline(measure.target, color=GREY, linewidth=0.6, linestyle=(0, (3, 2)))
        ax.tick_params(axis="y", length=0)
        ax.tick_params(labelsize=7)
        _dots(ax, run, table[table["estimand"] == estimand], labels, name, measure)
        ax.set_title(panel_title(estimand, TITLE_LETTERS // axes.shape[1]), pad=3)
    for ax in axes.flat[len(differences) :]:
        ax.set_visible(False)
    for ax in axes[:, 0]:
        ax.set_yticks(range(len(labels)), method_labels([run], labels, 40))


def _dots(ax: Any, run: Run, rows: pd.DataFrame, labels: list[str], name: str, measure: Measure) -> None:
    """Each method's value with its error bar, or in words if it is missing or does not fit on the axis."""
    left, right = ax.get_xlim()
    text = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": 6.5, "in_layout": False}
    for row in rows.itertuples():
        y = labels.index(row.method)
        if pd.isna(row.value):
            ax.text(0.02, y, _why_missing(run, row, name), color=GREY, style="italic", **text)
        elif row.upper > right and row.value > min(measure.limits[1], right):
            ax.text(1, y, f"{rounded(row.value, measure.digits)} →", ha="right", **text)
        elif row.lower < left and row.value < max(measure.limits[0], left):
            ax.text(0.01, y, f"← {rounded(row.value, measure.digits)}", **text)
        else:
            marker = look(run, row.method)
            ax.add_artist(Line2D([row.value], [y], **marker))
            if row.upper - row.lower > 1e-9:  # its caps are taller than the marker, which could hide it
                marker.update(marker="|", markersize=5.5, markeredgewidth=0.7, linewidth=0.7)
                ax.add_artist(Line2D([row.lower, row.upper], [y, y], **marker))


def _why_missing(run: Run, row: Any, name: str) -> str:
    reference = run.manifest.reference
    if not row.replicates:
        return "no estimate"
    if name != "rmse_ratio":
        return "no interval"
    if reference and not comparable(run.manifest, row.method, reference):
        return "another population"
    return "no reference"
