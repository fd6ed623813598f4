"""Each method's estimates against one method's, on the same data sets."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from estimators.formatting.style import GREY, PAGE_WIDTH, shorten, styled
from simstudy.measures import comparable
from simstudy.report.captions import subject
from simstudy.report.figures.appearance import TITLE, axis_reach, complete_rows, heading, locator, look
from simstudy.store.runs import Run

COLUMNS = 5
MOST_POINTS = 1000


@styled()
def scatter_plot(run: Run) -> Figure | None:
    """The first difference, against the reference method or else the first, within its population."""
    manifest = run.manifest
    estimand = manifest.differences[0]
    rows, labels = complete_rows(run, [estimand], "estimate")
    base = manifest.reference if manifest.reference in labels else next(iter(labels), "")
    others = [label for label in labels if label != base and comparable(manifest, label, base)]
    if not others:
        return None
    rows = rows[rows["method"].isin([base, *others])]
    truth = rows["truth"].iloc[0]
    estimates = rows.pivot(index="replicate", columns="method", values="estimate").head(MOST_POINTS)
    reach = axis_reach(rows["estimate"] - truth, rows["method"])
    figure, axes = method_panels(others)
    for ax, method in zip(axes, others, strict=True):
        ax.axline((0, 0), slope=1, color=GREY, linewidth=0.5)
        cloud(ax, estimates[base], estimates[method], look(run, method)["color"])
        ax.plot(truth, truth, "+", color="black", markersize=9, markeredgewidth=0.7)
        is_off = ((estimates[[base, method]] - truth).abs() > reach).any(axis=1)
        count_off_scale(ax, int(is_off.sum()))
    axes[0].set(xlim=(truth - reach, truth + reach), ylim=(truth - reach, truth + reach))
    figure.suptitle(heading(run), **TITLE)
    figure.supxlabel(shorten(f"{base}: estimate of {subject([run])}, {estimand}", 110))
    figure.supylabel("Estimate by the panel's method")
    return figure


def method_panels(methods: list[str]) -> tuple[Figure, list[Any]]:
    """A figure with a panel for each method, all on one scale."""
    rows = ceil(len(methods) / COLUMNS)
    columns = ceil(len(methods) / rows)
    side = PAGE_WIDTH / max(columns, 3)
    figure = Figure(figsize=(PAGE_WIDTH, 0.6 + rows * side))
    axes = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat)
    used = axes[: len(methods)]
    for ax, method in zip(used, methods, strict=True):
        ax.set_title(shorten(method, 130 // columns), fontsize=7)
        ax.tick_params(labelsize=6.5)
    for ax in used[-columns:]:
        ax.tick_params(labelbottom=True)
    for ax in axes[len(methods) :]:
        ax.set_visible(False)
    for axis in (axes[0].xaxis, axes[0].yaxis):
        axis.set_major_locator(locator(5))
    return figure, used


def cloud(ax: Any, x: pd.Series, y: pd.Series, colour: str) -> None:
    """A dot for each replicate. The more there are, the smaller."""
    size = np.clip(40 / len(x) ** 0.5, 1.5, 5)
    ax.plot(x, y, ".", color=colour, markersize=size, markeredgewidth=0, rasterized=True)


def count_off_scale(ax: Any, count: int) -> None:
    if count:
        ax.text(0.98, 0.03, f"{count} off the scale", transform=ax.transAxes, ha="right", fontsize=6)
