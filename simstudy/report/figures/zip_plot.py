"""The zip plot: every replicate's interval, ranked by how far it is from the truth."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from estimators.formatting.style import BLACK, PAGE_WIDTH, SKY, shorten, styled
from simstudy.report.captions import subject
from simstudy.report.figures.appearance import (
    MOST_PAIRS,
    TITLE,
    axis_reach,
    complete_rows,
    heading,
    locator,
    panel_title,
)
from simstudy.store.runs import Run

MISSED = "#8c3500"
# A method's centiles and the gap above them. The methods share a column's axes, which are slow to draw.
ROW = 115


@styled()
def zip_plot(run: Run) -> Figure | None:
    """A row for each method that has SEs, and a column for each of the first differences."""
    pairs = run.manifest.differences[:MOST_PAIRS]
    table, methods = complete_rows(run, pairs, "estimate", "lower", "upper")
    if not methods:
        return None
    table = table.assign(**{name: table[name] - table["truth"] for name in ("estimate", "lower", "upper")})
    distances = table[["estimate", "lower", "upper"]].abs().replace(np.inf, np.nan)
    reach = 0.75 * axis_reach(distances.max(axis=1), table["method"])
    level = 100 * run.manifest.level
    row_height = min(0.9, 8 / len(methods))  # in inches, so that the figure fits on a page
    figure = Figure(figsize=(PAGE_WIDTH, 0.9 + len(methods) * row_height))
    axes = figure.subplots(1, len(pairs), squeeze=False)[0]
    bottoms = -ROW * np.arange(len(methods))
    for (method, estimand), rows in table.groupby(["method", "estimand"]):
        _stack(axes[pairs.index(str(estimand))], rows, reach, bottoms[methods.index(method)])
    for ax, estimand in zip(axes, pairs, strict=True):
        _frame(ax, reach, bottoms, level)
        ax.set_title(panel_title(estimand, 78 // len(pairs)))
    axes[0].set_yticks(bottoms + 50, [shorten(method, 30) for method in methods], fontsize=7)
    figure.suptitle(heading(run), **TITLE)
    figure.supxlabel(shorten(f"{level:g}% confidence interval for {subject([run])}, minus the truth", 110))
    figure.supylabel("Centile of |error / SE|")
    return figure


def _frame(ax: Any, reach: float, bottoms: np.ndarray, level: float) -> None:
    ax.set(xlim=(-reach, reach), ylim=(bottoms[-1], 100), yticks=[])
    ax.hlines(bottoms + level, -reach, reach, color=BLACK, linewidth=0.5, linestyle=(0, (3, 2)), zorder=3)
    ax.hlines(bottoms, -reach, reach, color=BLACK, linewidth=0.6, zorder=3)
    ax.vlines(np.zeros(len(bottoms)), bottoms, bottoms + 100, color=BLACK, linewidth=0.5, zorder=3)
    ax.xaxis.set_major_locator(locator(5))
    ax.tick_params(axis="x", labelsize=6.5)


def _distance(rows: pd.DataFrame) -> np.ndarray:
    """|error / SE|. Without an SE, the margin on the truth's side stands in for two SEs."""
    towards_truth = rows["lower"].where(rows["estimate"] > 0, rows["upper"])
    se = rows["se"].fillna((rows["estimate"] - towards_truth).abs() / 2)
    return (rows["estimate"].abs() / se).to_numpy()


def _stack(ax: Any, rows: pd.DataFrame, reach: float, bottom: float) -> None:
    """One method's intervals, whose limits are measured from the truth."""
    rows = rows.iloc[np.argsort(_distance(rows))]
    missed = ((rows["lower"] > 0) | (rows["upper"] < 0)).to_numpy()
    heights = bottom + 100 * (np.arange(len(rows)) + 0.5) / len(rows)
    limits = rows[["lower", "upper"]].to_numpy().clip(-2 * reach, 2 * reach)
    segments = np.column_stack([limits, np.full(len(rows), np.nan)])  # NaN lifts the pen
    width = np.clip(40 / len(rows), 0.2, 1.0)
    for chosen, colour in ((~missed, SKY), (missed, MISSED)):
        x = segments[chosen].ravel()
        y = heights[chosen].repeat(3)
        ax.plot(x, y, color=colour, linewidth=width, rasterized=True)
    ax.text(-0.96 * reach, bottom + 6, f"{100 * (~missed).mean():.1f}%", fontsize=6.5, in_layout=False)
