"""Each method's estimates against one method's, on the same data sets."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from estimators.presentation.style import GREY, PAGE_WIDTH, shorten, styled
from simstudy.report.looks import TITLE, heading, look
from simstudy.store.runs import Run

COLUMNS, MOST_POINTS = 5, 1000


@styled()
def scatter_plot(run: Run, fixed: str = "") -> Figure | None:
    """The first difference, against the reference method or else the first."""
    assert run.replicates is not None
    manifest, estimand = run.manifest, run.manifest.differences[0]
    base, truth = manifest.reference or manifest.labels[0], manifest.truth.values[estimand]
    rows = run.replicates[run.replicates["estimand"] == estimand]
    table = rows.pivot(index="replicate", columns="method", values="estimate").head(MOST_POINTS)
    others = [label for label in manifest.labels if label != base]
    if not others or table[base].isna().all():
        return None
    spreads = (table - truth).abs().quantile(0.9).dropna()  # so that wild estimates do not set the scale
    reach = 2 * spreads[spreads <= max(1, spreads.min())].max() or 1.0
    columns = min(max(len(others), 3), COLUMNS)
    lines = -(-len(others) // columns)
    figure = Figure(figsize=(PAGE_WIDTH, 0.6 + lines * PAGE_WIDTH / columns))
    axes = figure.subplots(lines, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for ax, method in zip(axes, others, strict=False):
        ax.axline((0, 0), slope=1, color=GREY, linewidth=0.5)
        size = np.clip(25 / len(table) ** 0.5, 1, 4)
        ax.plot(
            table[base], table[method], ".", color=look(run, method)["color"], ms=size, mew=0, rasterized=True
        )
        ax.plot(truth, truth, "+", color="black", markersize=9, markeredgewidth=0.7)
        off = int(((table[[base, method]] - truth).abs() > reach).any(axis=1).sum())
        ax.text(
            0.98, 0.03, f"{off} off the scale" if off else "", transform=ax.transAxes, ha="right", fontsize=6
        )
        ax.set_title(shorten(method, 130 // columns), fontsize=7)
        ax.tick_params(labelsize=6)
    for ax in axes[max(len(others) - columns, 0) : len(others)]:
        ax.tick_params(labelbottom=True)
    for ax in axes[len(others) :]:
        ax.set_visible(False)
    axes[0].set(xlim=(truth - reach, truth + reach), ylim=(truth - reach, truth + reach))
    for axis in (axes[0].xaxis, axes[0].yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    figure.suptitle(heading(run, fixed), **TITLE)
    what = f"{shorten(estimand, 30)} by each method against {shorten(base, 24)}"
    figure.supxlabel(f"{what}, in {len(table)} replicates. The cross is the truth.")
    return figure
