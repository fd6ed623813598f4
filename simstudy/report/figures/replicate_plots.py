"""The figures that show every replicate: the zip plot, and scatter plots of estimates and of SEs."""

import textwrap
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from estimators.errors import listing
from estimators.formatting.style import BLACK, GREY, PAGE_WIDTH, SKY, shorten, styled
from simstudy.measures import comparable
from simstudy.report.captions import estimand_text
from simstudy.report.figures.appearance import MOST_PAIRS, TITLE, heading, locator, look, panel_title
from simstudy.report.tables.outliers import MOST_LISTED, farthest, with_distances
from simstudy.store.runs import Run

COLUMNS = 5
MOST_POINTS = 1000
MOST_CIRCLED = 2  # for each method, by its estimates and again by its SEs
MISSED = "#8c3500"
# A method's centiles and the gap above them. The methods share a column's axes, which are slow to draw.
ROW = 115


def _complete_rows(run: Run, estimands: list[str], *columns: str) -> tuple[pd.DataFrame, list[str]]:
    """The replicates of these estimands that have a truth and all the `columns`, and their methods."""
    assert run.replicates is not None
    rows = run.replicates[run.replicates["estimand"].isin(estimands)].dropna(subset=["truth", *columns])
    present = set(rows["method"])
    return rows, [label for label in run.manifest.labels if label in present]


def _axis_reach(errors: pd.Series, methods: pd.Series) -> float:
    """How far an axis goes from the truth. A method whose errors are often extreme does not set it."""
    spreads = errors.abs().groupby(methods).quantile(0.9).dropna()
    usual = spreads[spreads <= max(1, spreads.min())]
    return 2 * usual.max() or 1.0


# The zip plot


@styled()
def zip_plot(run: Run) -> Figure | None:
    """Every interval, ranked by its distance from the truth, by method and for the first differences."""
    pairs = run.manifest.differences[:MOST_PAIRS]
    table, methods = _complete_rows(run, pairs, "estimate", "lower", "upper")
    if not methods:
        return None
    table = table.assign(**{name: table[name] - table["truth"] for name in ("estimate", "lower", "upper")})
    distances = table[["estimate", "lower", "upper"]].abs().replace(np.inf, np.nan)
    reach = 0.75 * _axis_reach(distances.max(axis=1), table["method"])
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
    label = f"{level:g}% confidence interval for {estimand_text([run])}, minus the truth"
    figure.supxlabel(shorten(label, 110))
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


# Scatter plots


@styled()
def scatter_plot(run: Run) -> Figure | None:
    """Each method's estimates of the first difference, against the reference method's or else the first's."""
    manifest = run.manifest
    estimand = manifest.differences[0]
    rows, labels = _complete_rows(run, [estimand], "estimate")
    base = manifest.reference if manifest.reference in labels else next(iter(labels), "")
    others = [label for label in labels if label != base and comparable(manifest, label, base)]
    if not others:
        return None
    rows = rows[rows["method"].isin([base, *others])]
    truth = rows["truth"].iloc[0]
    estimates = rows.pivot(index="replicate", columns="method", values="estimate").head(MOST_POINTS)
    reach = _axis_reach(rows["estimate"] - truth, rows["method"])
    figure, axes = _method_panels(others)
    for ax, method in zip(axes, others, strict=True):
        ax.axline((0, 0), slope=1, color=GREY, linewidth=0.5)
        _cloud(ax, estimates[base], estimates[method], look(run, method)["color"])
        ax.plot(truth, truth, "+", color="black", markersize=9, markeredgewidth=0.7)
        is_off = ((estimates[[base, method]] - truth).abs() > reach).any(axis=1)
        _count_off_scale(ax, is_off.sum())
    axes[0].set(xlim=(truth - reach, truth + reach), ylim=(truth - reach, truth + reach))
    figure.suptitle(heading(run), **TITLE)
    figure.supxlabel(shorten(f"{base}: estimate of {estimand_text([run])}, {estimand}", 110))
    figure.supylabel("Estimate by the panel's method")
    return figure


@styled()
def se_scatter_plot(run: Run) -> Figure | None:
    """Each replicate's SE against its estimate of the first difference, with the outliers marked."""
    estimand = run.manifest.differences[0]
    rows, methods = _complete_rows(run, [estimand], "estimate", "se")
    if not methods:
        return None
    (left, right), top = _extent(rows)
    figure, axes = _method_panels(methods)
    for ax, method in zip(axes, methods, strict=True):
        points = with_distances(rows[rows["method"] == method])
        ax.axvline(points["truth"].iloc[0], color=GREY, linewidth=0.5)
        ax.axhline(points["estimate"].std(), color=GREY, linewidth=0.5, linestyle=(0, (3, 2)))
        _cloud(ax, points["estimate"], points["se"], look(run, method)["color"])
        is_inside = points["estimate"].between(left, right) & (points["se"] <= top)
        _count_off_scale(ax, (~is_inside).sum())
        off_scale = farthest(points[~is_inside], MOST_LISTED)["replicate"]
        if len(off_scale):
            text = textwrap.fill(f"Off the scale: replay {listing(off_scale)}", 24)
            ax.text(0.98, 0.97, text, transform=ax.transAxes, ha="right", va="top", fontsize=6)
        for row in farthest(points[is_inside], MOST_CIRCLED).itertuples():
            ax.plot(row.estimate, row.se, "o", color=BLACK, fillstyle="none", markersize=4, mew=0.5)
            offset = {"xytext": (3, 2), "textcoords": "offset points", "in_layout": False}
            ax.annotate(str(row.replicate), (row.estimate, row.se), fontsize=6, **offset)
    axes[0].set(xlim=(left, right), ylim=(0, top))
    figure.suptitle(heading(run), **TITLE)
    figure.supylabel("Standard error")
    figure.supxlabel(shorten(f"Estimate of {estimand_text([run])}, {estimand}", 110))
    return figure


def _extent(rows: pd.DataFrame) -> tuple[tuple[float, float], float]:
    """The ends of the x axis, and the top of the y axis. Extreme values set neither."""
    truths = rows["truth"]
    reach = 1.5 * _axis_reach(rows["estimate"] - truths, rows["method"])
    x = pd.concat([truths, rows["estimate"]]).clip(truths.min() - reach, truths.max() + reach)
    top = min(2 * _axis_reach(rows["se"], rows["method"]), 1.15 * rows["se"].max())
    return (x.min() - 0.05 * reach, x.max() + 0.05 * reach), top or 1.0


def _method_panels(methods: list[str]) -> tuple[Figure, list[Any]]:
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


def _cloud(ax: Any, x: pd.Series, y: pd.Series, colour: str) -> None:
    """A dot for each replicate. The more there are, the smaller."""
    size = np.clip(40 / len(x) ** 0.5, 1.5, 5)
    ax.plot(x, y, ".", color=colour, markersize=size, markeredgewidth=0, rasterized=True)


def _count_off_scale(ax: Any, count: int) -> None:
    if count:
        ax.text(0.98, 0.03, f"{count} off the scale", transform=ax.transAxes, ha="right", fontsize=6)
