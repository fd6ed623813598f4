"""The zip plot: every replicate's interval, ranked by how far it is from the truth."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from estimators.presentation.style import BLACK, PAGE_WIDTH, SKY, shorten, styled
from simstudy.measures import Z
from simstudy.report.looks import MOST_PAIRS, TITLE, heading
from simstudy.store.results import Run

MISSED = "#8c3500"


@styled()
def zip_plot(run: Run) -> Figure | None:
    """A row for each method that has SEs, and a column for each of the first differences."""
    assert run.replicates is not None
    pairs = run._manifest.differences[:MOST_PAIRS]
    table = run.replicates[run.replicates["estimand"].isin(pairs)].dropna(subset=["estimate", "se"])
    with_se = set(table["method"])
    methods = [method for method in run._manifest.labels if method in with_se]
    if not methods:
        return None
    table = table.assign(error=table["estimate"] - table["truth"])
    reach = float((table["error"].abs() + Z * table["se"]).quantile(0.999)) * 1.05 or 1.0
    figure = Figure(figsize=(PAGE_WIDTH, 0.9 + len(methods) * (0.55 if len(methods) > 8 else 0.9)))
    axes = figure.subplots(len(methods), len(pairs), squeeze=False)
    for (method, estimand), own in table.groupby(["method", "estimand"]):
        _panel(axes[methods.index(method), pairs.index(str(estimand))], own, reach)
    for ax in axes[:-1].ravel():
        ax.set_xticks([])
    for ax in axes[:, 1:].ravel():
        ax.set_yticks([])
    for ax, estimand in zip(axes[0], pairs, strict=True):
        ax.set_title(shorten(estimand, 100 // max(len(pairs), 3)))
    for ax, method in zip(axes[:, 0], methods, strict=True):
        ax.set_ylabel(shorten(method, 30), rotation=0, ha="right", va="center", fontsize=7)
    figure.suptitle(heading(run), **TITLE)
    figure.supxlabel(
        "95% interval minus the truth, by centile of |error / SE|. Dark intervals miss the truth."
    )
    return figure


def _panel(ax: Any, rows: pd.DataFrame, reach: float) -> None:
    rows = rows.iloc[np.argsort((rows["error"].abs() / rows["se"]).to_numpy())]
    error, margin = rows["error"].to_numpy(), Z * rows["se"].to_numpy()
    missed, centile = np.abs(error) > margin, 100 * (np.arange(len(rows)) + 0.5) / len(rows)
    for chosen, colour in ((~missed, SKY), (missed, MISSED)):
        ends = np.column_stack([error - margin, error + margin, np.full(len(rows), np.nan)])[chosen]
        width = np.clip(40 / len(rows), 0.2, 1.0)
        ax.plot(ends.ravel(), np.repeat(centile[chosen], 3), color=colour, linewidth=width, rasterized=True)
    ax.axvline(0, color=BLACK, linewidth=0.5)
    ax.axhline(95, color=BLACK, linewidth=0.5, linestyle=(0, (3, 2)))
    ax.text(0.02, 0.06, f"{100 * (~missed).mean():.1f}%", transform=ax.transAxes, fontsize=6.5)
    ax.set(xlim=(-reach, reach), ylim=(0, 100), yticks=[0, 50, 95])
    ax.xaxis.set_major_locator(MaxNLocator(4, symmetric=True, steps=[1, 2, 5, 10]))
    ax.tick_params(labelsize=6)
