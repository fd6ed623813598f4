"""The figure of a clinical paper: step curves with bands, numbers at risk, and the differences."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from estimators.checks.findings import Findings
from estimators.inference.curves import band_start
from estimators.presentation import style
from estimators.presentation.style import shorten
from estimators.report.figures import NotebookFigure
from estimators.report.wording import method_label, percent, whom

_COLOURS = (style.BLACK, style.VERMILION, style.BLUE, style.GREEN, style.ORANGE, style.PURPLE, style.SKY)
_LINES = ("-", (0, (5, 1.5)), (0, (1.5, 1)), (0, (5, 1, 1, 1)))


def _look(arm: int) -> dict[str, Any]:
    return {"color": _COLOURS[arm % len(_COLOURS)], "linestyle": _LINES[arm % len(_LINES)], "linewidth": 1.1}


@style.styled()
def curve_plot(findings: Findings, method: str) -> Figure:
    """The differences shown are those from one arm: the reference, or else the first."""
    cohort, request, arms = findings.cohort, findings.request, findings.cohort.arms
    curves, differences = (
        own[own["method"] == method]
        for own in map(findings.tables.__getitem__, ("curves", "curve_differences"))
    )
    base, end = differences["reference"].iloc[0], curves["time"].max()
    heights = 2.9, 0.16 * len(arms) + 0.1, 1.7
    figure = NotebookFigure(figsize=(style.PAGE_WIDTH, sum(heights) + 1.0))
    top, numbers, bottom = figure.subplots(3, 1, height_ratios=heights)
    ticks = [
        t
        for t in MaxNLocator(7, steps=[1, 2, 2.5, 3, 5, 6, 10]).tick_values(0, end)
        if 0 <= t <= end * 1.000001
    ]
    times = curves["time"].unique()
    for j, arm in enumerate(arms):
        _draw(top, curves[curves["arm"] == arm], j, shorten(arm, 28), band_start(cohort, j, times))
        if arm != base:
            own = differences[(differences["arm"] == arm) & (differences["reference"] == base)]
            _draw(
                bottom,
                own,
                j,
                f"{shorten(arm, 20)} vs {shorten(base, 20)}",
                max(band_start(cohort, k, times) for k in (j, arms.index(base))),
            )
        leaving = cohort.time[cohort.rows(j)]
        for tick in ticks:
            at_risk = len(leaving) - leaving.searchsorted(min(tick, end) * (1 - 1e-9))
            numbers.text(tick, j, str(at_risk), ha="center", va="center", color=_look(j)["color"])
    for ax in (top, numbers, bottom):
        ax.set(xlim=(-0.04 * end, 1.04 * end), xticks=[] if ax is numbers else ticks)
    for ax in (top, bottom):
        ax.grid(axis="y")
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=2.6)
    numbers.set_yticks(range(len(arms)), [shorten(arm, 18) for arm in arms])
    numbers.set_ylim(len(arms) - 0.5, -0.5)
    numbers.tick_params(length=0)
    numbers.spines[:].set_visible(False)
    numbers.set_title("Number at risk", loc="left", fontsize=7.5, fontweight="bold", pad=2)
    bottom.axhline(0, color=style.GREY, linewidth=0.6)
    what = "Cumulative incidence" if request.competing_codes else "Risk"
    top.set(ylabel=f"{what} (%)", ylim=(0, None))
    time = f"Days since {request.start}" if request.start else f"Time ({request.time})"
    bottom.set(ylabel="Difference (points)", xlabel=shorten(time, 60))
    bands = (
        f", with {percent(request.level)} simultaneous bands" if curves["band_lower"].notna().any() else ""
    )
    title = style.shorten(f"Adjusted {what.lower()}{whom(findings)}", 70)
    top.set_title(textwrap.fill(f"{title} by {method_label(method)}{bands}", 100), loc="left")
    if bands:
        figure.supxlabel(
            "A band begins at its arm's tenth event, since earlier estimates are too rough for one.",
            fontsize=7,
        )
    return style.with_fonts(figure)


def _draw(ax: Any, rows: pd.DataFrame, arm: int, label: str, start: int) -> None:
    time, (estimate, lower, upper) = (
        rows["time"],
        100 * rows[["estimate", "band_lower", "band_upper"]].to_numpy().T,
    )
    if not np.isnan(lower).all():
        ax.fill_between(
            time.iloc[start:],
            lower[start:],
            upper[start:],
            step="post",
            color=_look(arm)["color"],
            alpha=0.13,
            linewidth=0,
        )
    ax.step(time, estimate, where="post", label=f" {label}", **_look(arm))  # a leading _ would hide it
