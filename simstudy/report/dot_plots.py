"""One measure by method, in a row of panels for each run and a column for each difference."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from estimators.presentation.style import GREY, PAGE_WIDTH, shorten, styled
from simstudy.measures import Z
from simstudy.report.looks import MEASURES, TITLE, Measure, heading, look, measure_for, wild
from simstudy.store.runs import Run

COLUMNS = 3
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
    measure, tables = measure_for(name, runs), [_values(run, name, methods) for run in runs]
    measure = measure._replace(limits=(-reach, reach)) if reach else measure
    labels = [list(dict.fromkeys(table["method"])) for table in tables]
    shapes = [
        (-(-len(run.manifest.differences) // COLUMNS), min(len(run.manifest.differences), COLUMNS))
        for run in runs
    ]
    heights = [rows * (0.118 * len(own) + 0.42) + 0.2 for (rows, _), own in zip(shapes, labels, strict=True)]
    keyed = any(re.search(r"\([cm],[cm]", label) for own in labels for label in own)
    figure = Figure(figsize=(PAGE_WIDTH, sum(heights) + 0.3 + 0.15 * (bool(fixed) + 2 * keyed)))
    limits = _limits(pd.concat(tables), measure)
    parts = figure.subfigures(len(runs), 1, height_ratios=heights, squeeze=False).ravel()
    for run, table, own, shape, part in zip(runs, tables, labels, shapes, parts, strict=True):
        part.suptitle(heading(run, fixed), **TITLE)
        axes = part.subplots(*shape, squeeze=False).ravel()
        for ax, estimand in zip(axes, run.manifest.differences, strict=False):
            _panel(ax, run, table[table["estimand"] == estimand], measure, limits)
            ax.set_title(shorten(estimand, 34), pad=3)
        for ax in axes[len(run.manifest.differences) :]:
            ax.set_visible(False)
        for ax in axes[:: shape[1]]:
            ax.set_yticks(range(len(own)), [shorten(label) for label in own])
    references = {run.manifest.reference or "no reference" for run in runs}
    label = f"RMSE over that of {', '.join(sorted(references))}" if name == "rmse_ratio" else measure.label
    figure.supxlabel(f"{label}, with 95% Monte Carlo intervals" + KEY * keyed)
    return figure


def _values(run: Run, name: str, methods: Sequence[str] | None) -> pd.DataFrame:
    rows, scale = run.summary[run.summary["estimand"].isin(run.manifest.differences)], MEASURES[name].scale
    rows = rows if methods is None else rows[rows["method"].isin(methods)]
    margin = Z * rows[f"{name}_mcse"].fillna(0) * scale
    return rows.assign(value=rows[name] * scale, margin=margin, wild=wild(run.summary, name))


def _limits(table: pd.DataFrame, measure: Measure) -> tuple[float, float]:
    inside, target = table[table["value"].between(*measure.limits) & ~table["wild"]], measure.target or 0.0
    low = np.min((inside["value"] - inside["margin"]).to_numpy(), initial=target)
    high = np.max((inside["value"] + inside["margin"]).to_numpy(), initial=target)
    span = high - low or 0.1 * measure.scale
    below, above = (table["value"] < low).any(), (table["value"] > high).any()
    return low - span * (0.26 if below else 0.05), high + span * (0.26 if above else 0.05)


def _figure(value: float, measure: Measure) -> str:
    return f"{value:.{measure.digits}f}" if abs(value) < 100 else f"{value:.3g}"


def _panel(ax: Any, run: Run, rows: pd.DataFrame, measure: Measure, limits: tuple[float, float]) -> None:
    ax.set(xlim=limits, ylim=(len(rows) - 0.4, -0.6), yticks=[])
    ax.hlines(range(len(rows)), *limits, color="#e6e6e6", linewidth=0.5, zorder=0)
    if measure.target is not None:
        ax.axvline(measure.target, color=GREY, linewidth=0.6, linestyle=(0, (3, 2)))
    ax.tick_params(axis="y", length=0, labelsize=7)
    ax.tick_params(axis="x", labelsize=7)
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    text = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": 6.5, "in_layout": False}
    bars, colours = [], []
    for y, row in enumerate(rows.itertuples()):
        if pd.isna(row.value):
            reason = (
                "no estimate" if not row.replicates else "no SE" if measure.scale == 100 else "no reference"
            )
            ax.text(0.02, y, reason, color=GREY, style="italic", **text)
        elif row.value > min(measure.limits[1], limits[1]):
            ax.text(1, y, f"{_figure(row.value, measure)} →", ha="right", **text)
        elif row.value < max(measure.limits[0], limits[0]):
            ax.text(0.01, y, f"← {_figure(row.value, measure)}", **text)
        else:
            own, low, high = look(run, row.method), row.value - row.margin, row.value + row.margin
            ax.add_artist(Line2D([row.value], [y], **own))
            # Caps taller than the marker, which would hide a short bar.
            bars.append(
                [(low, y - 0.3), (low, y + 0.3), (low, y), (high, y), (high, y - 0.3), (high, y + 0.3)]
            )
            colours.append(own["color"] if row.margin else "none")
    ax.add_collection(LineCollection(bars, colors=colours, linewidths=0.7, zorder=1), autolim=False)
