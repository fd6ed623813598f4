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


@styled()
def zip_plot(run: Run, fixed: str = "") -> Figure | None:
    """A row for each method that has SEs, and a column for each of the first differences."""
    assert run.replicates is not None
    pairs = run._manifest.differences[:MOST_PAIRS]
    table = run.replicates[run.replicates["estimand"].isin(pairs)].dropna(subset=["estimate", "lower"])
    with_se = set(table["method"])
    methods = [method for method in run._manifest.labels if method in with_se]
    if not methods:
        return None
    table = table.assign(**{end: table[end] - table["truth"] for end in ("estimate", "lower", "upper")})
    ends, level = table[["lower", "upper"]].abs().max(axis=1), 100 * run._manifest.level
    usual = ends.groupby(table["method"]).quantile(0.75)  # a few wild intervals may run off the panel
    reach = 1.05 * min(ends.quantile(0.999), 2.5 * usual[usual <= max(1, usual.min())].max()) or 1.0
    figure = Figure(figsize=(PAGE_WIDTH, 0.9 + len(methods) * (0.55 if len(methods) > 8 else 0.9)))
    axes = figure.subplots(len(methods), len(pairs), squeeze=False)
    for (method, estimand), own in table.groupby(["method", "estimand"]):
        _panel(axes[methods.index(method), pairs.index(str(estimand))], own, reach, level)
    for ax in axes[:-1].ravel():
        ax.set_xticks([])
    for ax in axes[:, 0]:
        ax.set_yticks([0, 50, level])
    for ax, estimand in zip(axes[0], pairs, strict=True):
        ax.set_title(shorten(estimand, 100 // max(len(pairs), 3)))
    for ax, method in zip(axes[:, 0], methods, strict=True):
        ax.set_ylabel(shorten(method, 30), rotation=0, ha="right", va="center", fontsize=7)
    figure.suptitle(heading(run, fixed), **TITLE)
    figure.supxlabel(
        f"{level:g}% interval minus the truth, by centile of |error / SE|. Dark intervals miss the truth."
    )
    return figure


def _panel(ax: Any, rows: pd.DataFrame, reach: float, level: float) -> None:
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
        ax.plot(ends.ravel(), np.repeat(centile[chosen], 3), color=colour, linewidth=width, rasterized=True)
    ax.axvline(0, color=BLACK, linewidth=0.5)
    ax.axhline(level, color=BLACK, linewidth=0.5, linestyle=(0, (3, 2)))
    ax.text(0.02, 0.06, f"{100 * (~missed).mean():.1f}%", transform=ax.transAxes, fontsize=6.5)
    ax.set(xlim=(-reach, reach), ylim=(0, 100), yticks=[])
    ax.xaxis.set_major_locator(MaxNLocator(4, symmetric=True, steps=[1, 2, 5, 10]))
    ax.tick_params(labelsize=6)
