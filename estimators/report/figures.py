"""The forest plot, and the pictures of overlap and balance."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from estimators.checks.balance import BALANCED
from estimators.checks.findings import Findings
from estimators.presentation.style import (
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

MOST_PAIRS, MOST_TERMS = 28, 40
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
    columns = 2 if panels == 4 else min(panels, 3)
    rows = -(-panels // columns)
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
    return _forest(findings, table.assign(line=table["method"].map(method_label)), horizon, "")


def subgroup_plot(findings: Findings, horizon: float) -> Figure:
    """Each method has a line for everyone, and then one for each subgroup."""
    parts = (
        findings.tables["differences"].assign(subgroup="All", n=findings.cohort.n),
        findings.tables["subgroups"],
    )
    table, order = pd.concat(parts, ignore_index=True), [method.label for method in findings.methods]
    table = table.sort_values(
        "method", key=lambda own: own.map({k: j for j, k in enumerate(order)}), kind="stable"
    )
    lines = [
        f"{method_label(method)}: " * (len(order) > 1) + f"{shorten(subgroup, 20)} (n = {n})"
        for method, subgroup, n in table[["method", "subgroup", "n"]].itertuples(index=False)
    ]
    return _forest(findings, table.assign(line=lines), horizon, f" by {findings.request.by}")


@styled()
def _forest(findings: Findings, table: pd.DataFrame, horizon: float, by: str) -> Figure:
    """One horizon. The intervals are the simultaneous ones, if the table has those."""
    table, prefix = (
        table[table["horizon"] == horizon],
        "simultaneous_" if "simultaneous_lower" in table else "",
    )
    lines, pairs, note = (
        list(dict.fromkeys(table["line"])),
        list(table.groupby(["arm", "reference"], sort=False)),
        "",
    )
    if len(pairs) > MOST_PAIRS:
        pairs, note = (
            [pair for pair in pairs if pair[0][1] == pairs[0][0][1]],
            " (pairs with the first arm only)",
        )
    figure, axes = _grid(len(pairs), len(lines))
    for ax, ((arm, reference), rows) in zip(axes, pairs, strict=False):
        ax.axvline(0, color=GREY, linewidth=0.6, linestyle=(0, (3, 2)))
        ax.set_title(f"{shorten(arm, 16)} vs {shorten(reference, 16)}")
        for line, ends in zip(
            rows["line"], rows[[f"{prefix}lower", "estimate", f"{prefix}upper"]].to_numpy(), strict=True
        ):
            look = _EXCLUDES if ends[0] > 0 or ends[2] < 0 else _INCLUDES
            ax.plot(ends, [lines.index(line)] * 3, markevery=[1], solid_capstyle="butt", **look)
        if by:
            tests = findings.tables["heterogeneity"]
            own = tests["p_value"][
                (tests["horizon"] == horizon) & (tests["arm"] == arm) & (tests["reference"] == reference)
            ]
            ax.set_xlabel(textwrap.fill(f"Heterogeneity, p: {', '.join(map(p_value, own))}", 36))
    bare = table.groupby("line")[f"{prefix}lower"].count() == 0
    axes[0].set_yticks(
        range(len(lines)), [shorten(line, 48) + " (no SE)" * int(bare[line]) for line in lines]
    )
    kind, title = (
        f"{prefix.replace('_', ' ')}{percent(findings.request.level)} intervals",
        shorten(f"Risk differences{whom(findings)}{by}", 80),
    )
    figure.suptitle(textwrap.fill(f"{title} at time {horizon:g}, with {kind}{note}", 100))
    handles = [Line2D([], [], **look) for look in (_EXCLUDES, _INCLUDES)]
    figure.legend(
        handles, ["Interval excludes 0", "Interval includes 0"], loc="outside lower center", ncols=2
    )
    figure.set_figheight(figure.get_figheight() + 0.2 * bool(by) * -(-len(pairs) // 3))
    return with_fonts(figure)


@styled()
def overlap_plot(overlap: pd.DataFrame) -> Figure:
    arms = list(dict.fromkeys(overlap["arm"]))
    figure, axes = _grid(len(arms), len(arms))
    for ax, (treatment, rows) in zip(axes, overlap.groupby("propensity_for", sort=False), strict=False):
        y = np.arange(len(arms))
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
    rows = balance.sort_values("before", ascending=False).head(MOST_TERMS)
    figure, (ax,) = _grid(1, len(rows))
    ax.plot(
        rows["before"], range(len(rows)), "o", color=GREY, mfc="white", markersize=4, label="Before weighting"
    )
    ax.plot(rows["after"], range(len(rows)), "s", color=BLUE, markersize=4, label="After weighting")
    ax.axvline(BALANCED, color=GREY, linewidth=0.6, linestyle=(0, (3, 2)))
    ax.set_yticks(range(len(rows)), [shorten(term) for term in rows["term"]])
    ax.set(xlim=(0, None), xlabel="Largest standardised difference between two arms")
    figure.legend(loc="outside lower center", ncols=2)
    return figure
