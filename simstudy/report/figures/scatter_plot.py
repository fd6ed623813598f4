"""Each method's estimates against one method's, on the same data sets."""

from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from estimators.formatting.style import GREY, PAGE_WIDTH, shorten, styled
from simstudy.measures import comparable
from simstudy.report.figures.appearance import TITLE, heading, look
from simstudy.store.runs import Run

COLUMNS = 5
MOST_POINTS = 1000


@styled()
def scatter_plot(run: Run, fixed: str = "") -> Figure | None:
    """The first difference, against the reference method or else the first, within its population."""
    assert run.replicates is not None
    manifest = run.manifest
    estimand = manifest.differences[0]
    rows = run.replicates[run.replicates["estimand"] == estimand].dropna(subset="truth")
    truths = rows.groupby("method")["truth"].first()
    labels = [label for label in manifest.labels if label in truths.index]
    base = manifest.reference if manifest.reference in labels else labels[0]
    truth = truths[base]
    estimates = rows.pivot(index="replicate", columns="method", values="estimate").head(MOST_POINTS)
    others = [label for label in labels if label != base and comparable(manifest, label, base)]
    if not others or estimates[base].isna().all():
        return None
    reach = axis_reach(estimates[[base, *others]] - truth)
    figure, axes = method_panels(others)
    for ax, method in zip(axes, others, strict=True):
        ax.axline((0, 0), slope=1, color=GREY, linewidth=0.5)
        cloud(ax, estimates[base], estimates[method], look(run, method)["color"])
        ax.plot(truth, truth, "+", color="black", markersize=9, markeredgewidth=0.7)
        is_off = ((estimates[[base, method]] - truth).abs() > reach).any(axis=1)
        count_off_scale(ax, int(is_off.sum()))
    axes[0].set(xlim=(truth - reach, truth + reach), ylim=(truth - reach, truth + reach))
    figure.suptitle(heading(run, fixed), **TITLE)
    what = f"{shorten(estimand, 44)} by each method against {shorten(base, 24)}"
    count = f"up to {len(estimates)}" if estimates.isna().any(axis=None) else len(estimates)
    figure.supxlabel(f"{what}, in {count} replicates. The cross is the truth.")
    return figure


def axis_reach(errors: pd.DataFrame) -> float:
    """How far the axes go from the truth. Wild estimates do not set it."""
    spreads = errors.abs().quantile(0.9).dropna()
    sound = spreads[spreads <= max(1, spreads.min())]
    return 2 * sound.max() or 1.0


def method_panels(methods: list[str]) -> tuple[Figure, list[Any]]:
    """A figure with a square panel for each method, all on one scale."""
    columns = min(max(len(methods), 3), COLUMNS)
    rows = ceil(len(methods) / columns)
    figure = Figure(figsize=(PAGE_WIDTH, 0.6 + rows * PAGE_WIDTH / columns))
    axes = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat)
    used = axes[: len(methods)]
    for ax, method in zip(used, methods, strict=True):
        ax.set_title(shorten(method, 130 // columns), fontsize=7)
        ax.tick_params(labelsize=6)
    for ax in used[-columns:]:
        ax.tick_params(labelbottom=True)
    for ax in axes[len(methods) :]:
        ax.set_visible(False)
    for axis in (axes[0].xaxis, axes[0].yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    return figure, used


def cloud(ax: Any, x: pd.Series, y: pd.Series, colour: str) -> None:
    """A dot for each replicate. The more there are, the smaller."""
    size = np.clip(25 / len(x) ** 0.5, 1, 4)
    ax.plot(x, y, ".", color=colour, markersize=size, markeredgewidth=0, rasterized=True)


def count_off_scale(ax: Any, count: int) -> None:
    if count:
        ax.text(0.98, 0.03, f"{count} off the scale", transform=ax.transAxes, ha="right", fontsize=6)
