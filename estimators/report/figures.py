"""The forest plot, and the pictures of overlap and balance."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from estimators.diagnostics.balance import BALANCED
from estimators.findings import Findings
from estimators.formatting.style import (
    BLUE,
    GREY,
    PAGE_WIDTH,
    VERMILION,
    render,
    shorten,
    styled,
    with_fonts,
)
from estimators.report.wording import method_label, p_value, percent, whom

MOST_PAIRS = 28
MOST_TERMS = 40
_EXCLUDES: dict[str, Any] = {"color": VERMILION, "marker": "s", "markersize": 4, "linewidth": 1.7}
_INCLUDES: dict[str, Any] = {
    "color": "#444444",
    "marker": "o",
    "markersize": 3.5,
    "linewidth": 0.8,
    "mfc": "white",
}


class NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return render(self, "png", dpi=130)


def _grid(panels: int, lines: int) -> tuple[Figure, Any]:
    """Panels side by side, each with room for that many lines, the first at the top."""
    columns = 2 if panels == 4 else min(panels, 3)
    rows = math.ceil(panels / columns)
    figure = NotebookFigure(figsize=(PAGE_WIDTH, rows * (0.16 * lines + 0.55) + 0.65))
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for ax in axes[:panels]:
        ax.grid(axis="y")
        ax.tick_params(axis="y", length=0)
        ax.tick_params(labelbottom=True)
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    for ax in axes[panels:]:
        ax.set_visible(False)
    axes[0].set_ylim(lines - 0.4, -0.6)
    return figure, axes


def forest_plot(findings: Findings, horizon: float) -> Figure:
    table = findings.tables["differences"]
    table = table.assign(line=table["method"].map(method_label))
    return _forest(findings, table, horizon, by=None)


def subgroup_plot(findings: Findings, horizon: float) -> Figure:
    """Each method has a line for everyone, and then one for each subgroup."""
    everyone = findings.tables["differences"].assign(subgroup="All", n=findings.cohort.n)
    table = pd.concat([everyone, findings.tables["subgroups"]], ignore_index=True)
    places = {method.label: place for place, method in enumerate(findings.methods)}
    table = table.sort_values("method", key=lambda methods: methods.map(places), kind="stable")
    lines = []
    for row in table.itertuples():
        line = f"{shorten(row.subgroup, 20)} (n = {row.n})"
        if len(places) > 1:
            line = f"{method_label(row.method)}: {line}"
        lines.append(line)
    return _forest(findings, table.assign(line=lines), horizon, findings.request.by)


@styled()
def _forest(findings: Findings, table: pd.DataFrame, horizon: float, by: str | None) -> Figure:
    """A panel for each pair of arms, at one horizon. The table's column `line` labels each interval."""
    table = table[table["horizon"] == horizon]
    intervals = f"{percent(findings.request.level)} intervals"
    if "simultaneous_lower" in table:
        table = table.assign(lower=table["simultaneous_lower"], upper=table["simultaneous_upper"])
        intervals = f"simultaneous {intervals}"
    subject = f"Risk differences{whom(findings)}"
    if by is not None:
        subject += f" by {by}"
    title = f"{shorten(subject, 80)} at time {horizon:g}, with {intervals}"

    pairs = dict(list(table.groupby(["arm", "reference"], sort=False)))
    if len(pairs) > MOST_PAIRS:
        first_arm = table["reference"].iloc[0]
        pairs = {(arm, reference): rows for (arm, reference), rows in pairs.items() if reference == first_arm}
        title += " (pairs with the first arm only)"

    lines = list(dict.fromkeys(table["line"]))
    figure, axes = _grid(len(pairs), len(lines))
    # Panels that stand side by side are too narrow for two long names on one line.
    longest = max(len(f"{arm}{reference}") for arm, reference in pairs)
    versus = "\nvs " if len(pairs) > 1 and longest > 18 else " vs "
    for ax, (arm, reference) in zip(axes, pairs, strict=False):
        ax.set_title(shorten(arm, 20) + versus + shorten(reference, 20))
        _draw_intervals(ax, pairs[arm, reference], lines)
        if by is not None:
            ax.set_xlabel(_heterogeneity(findings, horizon, arm, reference))
    axes[0].set_yticks(range(len(lines)), [_line_label(table, line) for line in lines])

    figure.suptitle(textwrap.fill(title, 100))
    handles = [Line2D([], [], **_EXCLUDES), Line2D([], [], **_INCLUDES)]
    labels = ["Interval excludes 0", "Interval includes 0"]
    figure.legend(handles, labels, loc="outside lower center", ncols=2)
    more_text = versus.count("\n")  # lines, for each row of panels
    if by is not None:
        more_text += len(findings.methods) + 1
    figure.set_figheight(figure.get_figheight() + 0.14 * more_text * math.ceil(len(pairs) / 3))
    return with_fonts(figure)


def _draw_intervals(ax: Axes, rows: pd.DataFrame, lines: list[str]) -> None:
    ax.axvline(0, color=GREY, linewidth=0.6, linestyle=(0, (3, 2)))
    for row in rows.itertuples():
        look = _EXCLUDES if row.lower > 0 or row.upper < 0 else _INCLUDES
        y = lines.index(row.line)
        ax.plot([row.lower, row.estimate, row.upper], [y, y, y], markevery=[1], solid_capstyle="butt", **look)


def _line_label(table: pd.DataFrame, line: str) -> str:
    has_interval = table.loc[table["line"] == line, "lower"].notna().any()
    return shorten(line, 48) if has_interval else f"{shorten(line, 48)} (no SE)"


def _heterogeneity(findings: Findings, horizon: float, arm: Any, reference: Any) -> str:
    tests = findings.tables["heterogeneity"]
    tests = tests[(tests["horizon"] == horizon) & (tests["arm"] == arm) & (tests["reference"] == reference)]
    lines = ["Heterogeneity, p"]
    for row in tests.itertuples():
        lines.append(f"{shorten(method_label(row.method), 16)}: {p_value(row.p_value)}")
    return "\n".join(lines)


@styled()
def overlap_plot(overlap: pd.DataFrame) -> Figure:
    arms = list(dict.fromkeys(overlap["arm"]))
    figure, axes = _grid(len(arms), len(arms))
    y = np.arange(len(arms))
    for ax, (treatment, rows) in zip(axes, overlap.groupby("propensity_for", sort=False), strict=False):
        ax.hlines(y, rows["minimum"], rows["maximum"], color=BLUE, linewidth=0.8)
        ax.hlines(y, rows["q1"], rows["q3"], color=BLUE, linewidth=5)
        ax.plot(rows["median"], y, "|", color="white", markersize=5)
        ax.set_title(f"Propensity for {shorten(treatment, 20)}")
    axes[0].set_yticks(range(len(arms)), [f"In arm {shorten(arm, 24)}" for arm in arms])
    figure.supxlabel("Range, quartiles and median")
    return figure


@styled()
def balance_plot(balance: pd.DataFrame) -> Figure:
    """The terms that were least balanced before weighting."""
    before = [name for name in ("before", "sampling_weighted") if name in balance]
    worst_first = balance[before].max(axis=1).sort_values(ascending=False).index
    rows = balance.loc[worst_first].head(MOST_TERMS)
    figure, (ax,) = _grid(1, len(rows))
    y = np.arange(len(rows))
    unweighted = "Without any weights" if "sampling_weighted" in rows else "Before weighting"
    ax.plot(rows["before"], y, "o", color=GREY, mfc="white", markersize=4, label=unweighted)
    if "sampling_weighted" in rows:
        look: dict[str, Any] = {"color": VERMILION, "mfc": "none", "markersize": 6}
        ax.plot(rows["sampling_weighted"], y, "^", label="With the sampling weights alone", **look)
    ax.plot(rows["after"], y, "s", color=BLUE, markersize=4, label="After weighting")
    ax.axvline(BALANCED, color=GREY, linewidth=0.6, linestyle=(0, (3, 2)))
    ax.set_yticks(y, [shorten(term) for term in rows["term"]])
    ax.set(xlim=(0, None), xlabel="Largest standardised difference between two arms")
    figure.legend(loc="outside lower center", ncols=3)
    return figure
