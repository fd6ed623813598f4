"""The figure of a clinical paper: step curves with bands, numbers at risk, and the differences."""

import textwrap
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from estimators.data.cohort import Cohort
from estimators.findings import Findings
from estimators.formatting import style
from estimators.formatting.style import shorten
from estimators.inference.curves import band_start
from estimators.report.figures import NotebookFigure
from estimators.report.wording import method_label, percent, whom

_COLOURS = (style.BLACK, style.VERMILION, style.BLUE, style.GREEN, style.ORANGE, style.PURPLE, style.SKY)
_LINES = ("-", (0, (5, 1.5)), (0, (1.5, 1)), (0, (5, 1, 1, 1)))


def _look(arm: int) -> dict[str, Any]:
    return {"color": _COLOURS[arm % len(_COLOURS)], "linestyle": _LINES[arm % len(_LINES)], "linewidth": 1.1}


@style.styled()
def curve_plot(findings: Findings, method: str) -> Figure:
    """The differences shown are those from one arm: the reference, or else the first."""
    cohort = findings.cohort
    curves = _of_method(findings.tables["curves"], method)
    differences = _of_method(findings.tables["curve_differences"], method)
    end = curves["time"].max()
    ticks = _ticks(end)

    heights = [2.9, 0.16 * len(cohort.arms) + 0.1, 1.7]
    figure = NotebookFigure(figsize=(style.PAGE_WIDTH, sum(heights) + 1.0))
    top, middle, bottom = figure.subplots(3, 1, height_ratios=heights)
    times = curves["time"].unique()
    band_starts = [band_start(cohort, j, times) for j in range(len(cohort.arms))]
    for j, arm in enumerate(cohort.arms):
        _draw(top, curves[curves["arm"] == arm], j, shorten(arm, 28), band_starts[j])
    _draw_numbers_at_risk(middle, cohort, ticks, end)
    _draw_differences(bottom, cohort, differences, band_starts)

    for ax in (top, middle, bottom):
        ax.set_xlim(-0.04 * end, 1.04 * end)
    for ax in (top, bottom):
        ax.set_xticks(ticks)
        ax.grid(axis="y")
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=2.6)
    top.set_ylim(0, None)
    _label(figure, findings, method, has_bands=curves["band_lower"].notna().any())
    return style.with_fonts(figure)


def _of_method(table: pd.DataFrame, method: str) -> pd.DataFrame:
    return table[table["method"] == method]


def _ticks(end: float) -> list[float]:
    round_times = MaxNLocator(7, steps=[1, 2, 2.5, 3, 5, 6, 10]).tick_values(0, end)
    return [time for time in round_times if 0 <= time <= end * 1.000001]


def _draw(ax: Axes, rows: pd.DataFrame, arm: int, label: str, start: int) -> None:
    """One curve, and its band from row `start` on."""
    look = _look(arm)
    if rows["band_lower"].notna().any():
        band = rows.iloc[start:]
        shading = {"color": look["color"], "alpha": 0.13, "linewidth": 0}
        ax.fill_between(band["time"], band["band_lower"], band["band_upper"], step="post", **shading)
    # The space keeps a label that begins with _ in the legend.
    ax.step(rows["time"], rows["estimate"], where="post", label=f" {label}", **look)


def _draw_differences(ax: Axes, cohort: Cohort, differences: pd.DataFrame, band_starts: list[int]) -> None:
    base = differences["reference"].iloc[0]
    from_base = differences[differences["reference"] == base]
    for j, arm in enumerate(cohort.arms):
        if arm != base:
            label = f"{shorten(arm, 20)} vs {shorten(base, 20)}"
            start = max(band_starts[j], band_starts[cohort.arms.index(base)])
            _draw(ax, from_base[from_base["arm"] == arm], j, label, start)
    ax.axhline(0, color=style.GREY, linewidth=0.6)


def _draw_numbers_at_risk(ax: Axes, cohort: Cohort, ticks: list[float], end: float) -> None:
    arms = range(len(cohort.arms))
    for j in arms:
        exits = cohort.time[cohort.rows(j)]
        for tick in ticks:
            just_before = min(tick, end) * (1 - 1e-9)
            at_risk = len(exits) - exits.searchsorted(just_before)
            ax.text(tick, j, str(at_risk), ha="center", va="center", color=_look(j)["color"])
    ax.set_xticks([])
    ax.set_yticks(arms, [shorten(arm, 18) for arm in cohort.arms])
    ax.set_ylim(len(arms) - 0.5, -0.5)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title("Number at risk", loc="left", fontsize=7.5, fontweight="bold", pad=2)


def _label(figure: Figure, findings: Findings, method: str, has_bands: bool) -> None:
    request = findings.request
    top, _, bottom = figure.axes
    what = "Cumulative incidence" if request.competing_codes else "Risk"
    time = f"Days since {request.start}" if request.start else f"Time ({request.time})"
    top.set_ylabel(what)
    bottom.set_ylabel("Difference")
    bottom.set_xlabel(shorten(time, 60))

    title = shorten(f"Adjusted {what.lower()}{whom(findings)}", 70) + f" by {method_label(method)}"
    if has_bands:
        title += f", with {percent(request.level)} simultaneous bands"
        note = "A band begins at its arm's tenth event, before which the normal approximation is poor."
        figure.supxlabel(note, fontsize=7)
    top.set_title(textwrap.fill(title, 100), loc="left")
