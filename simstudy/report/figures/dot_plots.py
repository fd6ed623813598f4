"""One measure by method, in a row of panels for each run and a column for each difference."""

import re
from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from estimators.formatting.style import GREY, PAGE_WIDTH, shorten, styled
from simstudy.measures import Z, comparable
from simstudy.report.figures.appearance import (
    MEASURES,
    TITLE,
    Measure,
    heading,
    look,
    measure_for,
    panel_title,
)
from simstudy.report.tables.outliers import wild
from simstudy.store.runs import Run

COLUMNS = 3
TITLE_LETTERS = 72  # that fit above a row of panels
KEY = (
    "\nIn (c,m), the first letter is for the propensity and censoring models, and the second for the "
    "outcome model:"
    "\nc is correct, m is misspecified, and c* is a Cox model on the true predictors."
)


@styled()
def dot_plot(
    runs: Sequence[Run],
    name: str,
    methods: Sequence[str] | None = None,
    reach: float | None = None,
    fixed: str = "",
) -> Figure:
    """Draw the measure `name` on one scale, for `methods` or for all. Values beyond ±`reach` are labelled."""
    measure = measure_for(name, runs)
    if reach:
        measure = measure._replace(limits=(-reach, reach))
    tables = [_values(run, name, methods) for run in runs]
    every_value = pd.concat(tables)
    needs_key = any(re.search(r"\([cm],[cm]", label) for label in every_value["method"])
    heights = [_height(run, table) for run, table in zip(runs, tables, strict=True)]
    extra_lines = (1 if fixed else 0) + (2 if needs_key else 0)
    figure = Figure(figsize=(PAGE_WIDTH, sum(heights) + 0.3 + 0.15 * extra_lines))
    limits = _limits(every_value, measure)
    parts = figure.subfigures(len(runs), 1, height_ratios=heights, squeeze=False).ravel()
    for part, run, table in zip(parts, runs, tables, strict=True):
        part.suptitle(heading(run, fixed), **TITLE)
        _panels(part, run, table, measure, limits)
    label = measure.label
    if name == "rmse_ratio":
        references = {run.manifest.reference or "no reference" for run in runs}
        label = f"RMSE over that of {', '.join(sorted(references))}"
    label += ", with 95% Monte Carlo intervals"
    figure.supxlabel(label + KEY if needs_key else label)
    return figure


def _values(run: Run, name: str, methods: Sequence[str] | None) -> pd.DataFrame:
    rows = run.summary[run.summary["estimand"].isin(run.manifest.differences)].dropna(subset="truth")
    if methods is not None:
        rows = rows[rows["method"].isin(methods)]
    scale = MEASURES[name].scale
    margin = Z * rows[f"{name}_mcse"].fillna(0) * scale
    return rows.assign(value=rows[name] * scale, margin=margin, wild=wild(run, name))


def _shape(run: Run) -> tuple[int, int]:
    """The rows and columns of a run's panels."""
    count = len(run.manifest.differences)
    return ceil(count / COLUMNS), min(count, COLUMNS)


def _height(run: Run, table: pd.DataFrame) -> float:
    """Of a run's panels with their heading, in inches."""
    rows, _ = _shape(run)
    return rows * (0.118 * table["method"].nunique() + 0.42) + 0.2


def _limits(table: pd.DataFrame, measure: Measure) -> tuple[float, float]:
    """The axis leaves room at an end for the labels of the values beyond it."""
    inside = table[table["value"].between(*measure.limits) & ~table["wild"]]
    target = measure.target or 0.0
    low = np.min((inside["value"] - inside["margin"]).to_numpy(), initial=target)
    high = np.max((inside["value"] + inside["margin"]).to_numpy(), initial=target)
    span = high - low if high > low else 0.1 * measure.scale
    room_below = 0.26 if (table["value"] < low).any() else 0.05
    room_above = 0.26 if (table["value"] > high).any() else 0.05
    return low - span * room_below, high + span * room_above


def _panels(part: Any, run: Run, table: pd.DataFrame, measure: Measure, limits: tuple[float, float]) -> None:
    differences = run.manifest.differences
    labels = list(table["method"].unique())
    axes = part.subplots(*_shape(run), squeeze=False)
    for ax, estimand in zip(axes.flat, differences, strict=False):
        _frame(ax, len(labels), measure, limits)
        _dots(ax, run, table[table["estimand"] == estimand], labels, measure)
        ax.set_title(panel_title(estimand, TITLE_LETTERS // axes.shape[1]), pad=3)
    for ax in axes.flat[len(differences) :]:
        ax.set_visible(False)
    for ax in axes[:, 0]:
        ax.set_yticks(range(len(labels)), [shorten(label) for label in labels])


def _frame(ax: Any, methods: int, measure: Measure, limits: tuple[float, float]) -> None:
    ax.set(xlim=limits, ylim=(methods - 0.4, -0.6), yticks=[])
    ax.hlines(range(methods), *limits, color="#e6e6e6", linewidth=0.5, zorder=0)
    if measure.target is not None:
        ax.axvline(measure.target, color=GREY, linewidth=0.6, linestyle=(0, (3, 2)))
    ax.tick_params(axis="y", length=0, labelsize=7)
    ax.tick_params(axis="x", labelsize=7)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def _dots(ax: Any, run: Run, rows: pd.DataFrame, labels: list[str], measure: Measure) -> None:
    """Each method's value with its error bar, or in words if it is missing or beyond the axis."""
    left, right = ax.get_xlim()
    text = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": 6.5, "in_layout": False}
    bars = []
    colours = []
    for row in rows.itertuples():
        y = labels.index(row.method)
        if pd.isna(row.value):
            ax.text(0.02, y, _why_missing(run, row, measure), color=GREY, style="italic", **text)
        elif row.value > min(measure.limits[1], right):
            ax.text(1, y, f"{_rounded(row.value, measure)} →", ha="right", **text)
        elif row.value < max(measure.limits[0], left):
            ax.text(0.01, y, f"← {_rounded(row.value, measure)}", **text)
        else:
            marker = look(run, row.method)
            ax.add_artist(Line2D([row.value], [y], **marker))
            bars.append(_error_bar(row.value - row.margin, row.value + row.margin, y))
            colours.append(marker["color"] if row.margin else "none")
    ax.add_collection(LineCollection(bars, colors=colours, linewidths=0.7, zorder=1), autolim=False)


def _error_bar(low: float, high: float, y: float) -> list[tuple[float, float]]:
    """Its caps are taller than the marker, which would hide a short bar."""
    return [(low, y - 0.3), (low, y + 0.3), (low, y), (high, y), (high, y - 0.3), (high, y + 0.3)]


def _why_missing(run: Run, row: Any, measure: Measure) -> str:
    reference = run.manifest.reference
    if not row.replicates:
        return "no estimate"
    if measure.label != MEASURES["rmse_ratio"].label:
        return "no interval"
    if reference and not comparable(run.manifest, row.method, reference):
        return "another population"
    return "no reference"


def _rounded(value: float, measure: Measure) -> str:
    return f"{value:.{measure.digits}f}" if abs(value) < 100 else f"{value:.3g}"
