"""The zip plot: every replicate's interval, ranked by how far it is from the truth."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from estimators.presentation.style import BLACK, PAGE_WIDTH, SKY, shorten, styled
from simstudy.report.looks import MOST_PAIRS, TITLE, heading
from simstudy.store.runs import Run

MISSED = "#8c3500"
# A method's centiles and the gap above them. The methods share a column's axes, which are slow to draw..
ROW = 115


@styled()
def zip_plot(run: Run, fixed: str = "") -> Figure | None:
    """A row for each method that has SEs, and a column for each of the first differences."""
    assert run.replicates is not None
    pairs = run.manifest.differences[:MOST_PAIRS]
    table = run.replicates[run.replicates["estimand"].isin(pairs)].dropna(subset=["estimate", "lower"])
    with_se = set(table["method"])
    methods = [method for method in run.manifest.labels if method in with_se]
    if not methods:
        return None
    table = table.assign(**{end: table[end] - table["truth"] for end in ("estimate", "lower", "upper")})
    ends, level = table[["lower", "upper"]].abs().max(axis=1), 100 * run.manifest.level
    usual = ends.groupby(table["method"]).quantile(0.75)  # a few wild intervals may run off the panel
    reach = 1.05 * min(ends.quantile(0.999), 2.5 * usual[usual <= max(1, usual.min())].max()) or 1.0
    figure = Figure(figsize=(PAGE_WIDTH, 0.9 + len(methods) * (0.55 if len(methods) > 8 else 0.9)))
    axes, bottoms = figure.subplots(1, len(pairs), squeeze=False)[0], -ROW * np.arange(len(methods))
    for (method, estimand), own in table.groupby(["method", "estimand"]):
        _panel(axes[pairs.index(str(estimand))], own, reach, bottoms[methods.index(method)])
    for ax, estimand in zip(axes, pairs, strict=True):
        ax.set(xlim=(-reach, reach), ylim=(bottoms[-1], 100), yticks=[])
        ax.set_title(shorten(estimand, 100 // max(len(pairs), 3)))
        ax.hlines(bottoms + level, -reach, reach, color=BLACK, linewidth=0.5, linestyle=(0, (3, 2)), zorder=3)
        ax.hlines(bottoms, -reach, reach, color=BLACK, linewidth=0.6, zorder=3)
        ax.vlines(np.zeros(len(methods)), bottoms, bottoms + 100, color=BLACK, linewidth=0.5, zorder=3)
        ax.xaxis.set_major_locator(MaxNLocator(4, symmetric=True, steps=[1, 2, 5, 10]))
        ax.tick_params(axis="x", labelsize=6)
    axes[0].set_yticks(bottoms + 50, [shorten(method, 30) for method in methods], fontsize=7)
    figure.suptitle(heading(run, fixed), **TITLE)
    figure.supxlabel(
        f"{level:g}% intervals minus the truth, stacked by |error / SE|. Dark ones miss the truth."
        f"\nA dashed line has {level:g}% of a method's intervals below it."
    )
    return figure


def _panel(ax: Any, rows: pd.DataFrame, reach: float, bottom: float) -> None:
    rows = rows.iloc[
        np.argsort(
            (rows["estimate"].abs() / rows["se"].fillna((rows["upper"] - rows["lower"]) / 4)).to_numpy()
        )
    ]
    lower, upper = rows["lower"].to_numpy(), rows["upper"].to_numpy()
    missed, centile = (lower > 0) | (upper < 0), 100 * (np.arange(len(rows)) + 0.5) / len(rows)
    for chosen, colour in ((~missed, SKY), (missed, MISSED)):
        ends = np.column_stack(
            [lower.clip(-2 * reach, 2 * reach), upper.clip(-2 * reach, 2 * reach), np.full(len(rows), np.nan)]
        )[chosen]
        width = np.clip(40 / len(rows), 0.2, 1.0)
        ax.plot(
            ends.ravel(),
            np.repeat(bottom + centile[chosen], 3),
            color=colour,
            linewidth=width,
            rasterized=True,
        )
    ax.text(-0.96 * reach, bottom + 6, f"{100 * (~missed).mean():.1f}%", fontsize=6.5, in_layout=False)
