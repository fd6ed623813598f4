"""Each replicate's SE against its estimate, with the outliers marked."""

import textwrap
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from estimators.formatting.style import BLACK, GREY, shorten, styled
from simstudy.report.captions import subject
from simstudy.report.figures.appearance import TITLE, axis_reach, complete_rows, heading, look
from simstudy.report.figures.scatter_plot import cloud, count_off_scale, method_panels
from simstudy.report.tables.outliers import MOST_LISTED, farthest, with_distances
from simstudy.store.runs import Run

MOST_CIRCLED = 2  # for each method, by its estimates and again by its SEs


@styled()
def se_scatter_plot(run: Run) -> Figure | None:
    """The first difference, in a panel for each method that has SEs."""
    estimand = run.manifest.differences[0]
    rows, methods = complete_rows(run, [estimand], "estimate", "se")
    if not methods:
        return None
    (left, right), top = _extent(rows)
    figure, axes = method_panels(methods)
    for ax, method in zip(axes, methods, strict=True):
        points = with_distances(rows[rows["method"] == method])
        ax.axvline(points["truth"].iloc[0], color=GREY, linewidth=0.5)
        ax.axhline(points["estimate"].std(), color=GREY, linewidth=0.5, linestyle=(0, (3, 2)))
        cloud(ax, points["estimate"], points["se"], look(run, method)["color"])
        is_inside = points["estimate"].between(left, right) & (points["se"] <= top)
        count_off_scale(ax, int((~is_inside).sum()))
        _number_off_scale(ax, farthest(points[~is_inside], MOST_LISTED)["replicate"].tolist())
        for row in farthest(points[is_inside], MOST_CIRCLED).itertuples():
            ax.plot(row.estimate, row.se, "o", color=BLACK, fillstyle="none", markersize=4, mew=0.5)
            offset = {"xytext": (3, 2), "textcoords": "offset points", "in_layout": False}
            ax.annotate(str(row.replicate), (row.estimate, row.se), fontsize=6, **offset)
    axes[0].set(xlim=(left, right), ylim=(0, top))
    figure.suptitle(heading(run), **TITLE)
    figure.supylabel("Standard error")
    figure.supxlabel(shorten(f"Estimate of {subject([run])}, {estimand}", 110))
    return figure


def _number_off_scale(ax: Any, numbers: list[int]) -> None:
    if numbers:
        text = textwrap.fill(f"Off the scale: replay {', '.join(map(str, numbers))}", 24)
        ax.text(0.98, 0.97, text, transform=ax.transAxes, ha="right", va="top", fontsize=6)


def _extent(rows: pd.DataFrame) -> tuple[tuple[float, float], float]:
    """The ends of the x axis, and the top of the y axis. Extreme values set neither."""
    truths = rows["truth"]
    reach = 1.5 * axis_reach(rows["estimate"] - truths, rows["method"])
    x = pd.concat([truths, rows["estimate"]]).clip(truths.min() - reach, truths.max() + reach)
    top = min(2 * axis_reach(rows["se"], rows["method"]), 1.15 * rows["se"].max())
    return (x.min() - 0.05 * reach, x.max() + 0.05 * reach), top or 1.0
