"""Find the sweeps among some runs, and plot each measure against the swept parameter."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from estimators.presentation.style import GREY, PAGE_WIDTH, shorten, styled
from simstudy.measures import Z
from simstudy.report.looks import MEASURES, MOST_PAIRS, TITLE, look
from simstudy.store.results import Run

_LINES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)))


class Sweep(NamedTuple):
    """Runs that differ in one parameter alone, in the order of its values."""

    parameter: str
    values: list[Any]
    runs: list[Run]


def parameters(run: Run) -> dict[str, Any]:
    """What defines a run, under dotted keys."""
    return _flatten(run._manifest.identity)


def _flatten(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in node.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def find_sweeps(runs: Sequence[Run]) -> list[Sweep]:
    groups: dict[tuple[str, str], dict[str, tuple[Any, Run]]] = defaultdict(dict)
    for run in sorted(runs, key=lambda run: run.done):
        own = parameters(run)
        for key in own.keys() - {"scenario", "code", "design.arms"}:
            others = json.dumps({name: value for name, value in own.items() if name != key}, sort_keys=True)
            groups[key, others][json.dumps(own[key])] = own[key], run
    sweeps = []
    for (key, _), group in sorted(groups.items()):
        if len(group) > 1:
            numeric = all(type(value) in (int, float) for value, _ in group.values())
            points = sorted(
                ((v if numeric else str(v), run) for v, run in group.values()), key=lambda p: p[0]
            )
            sweeps.append(Sweep(key, [value for value, _ in points], [run for _, run in points]))
    return sweeps


@styled()
def sweep_plot(sweep: Sweep) -> Figure:
    first, numeric = sweep.runs[0], not isinstance(sweep.values[0], str)
    pairs, methods = first._manifest.differences[:MOST_PAIRS], first._manifest.labels
    x = np.array(sweep.values if numeric else range(len(sweep.values)), dtype=float)
    table = pd.concat([run.summary for run in sweep.runs])
    names = [name for name in MEASURES if table[name].notna().any()]
    figure = Figure(figsize=(PAGE_WIDTH, 1.35 * len(names) + 0.9 + 0.16 * (len(methods) // 4)))
    axes = figure.subplots(len(names), len(pairs), sharex=True, sharey="row", squeeze=False)
    variants: Counter[str] = Counter()
    handles = []
    for method in methods:
        own = look(first, method)
        variant = variants[own["marker"]]
        variants[own["marker"]] += 1
        own |= {"linestyle": _LINES[variant % 4], "markerfacecolor": "white" if variant % 2 else own["color"]}
        for row, name in zip(axes, names, strict=True):
            for ax, estimand in zip(row, pairs, strict=True):
                rows, scale = (
                    table[(table["method"] == method) & (table["estimand"] == estimand)],
                    MEASURES[name].scale,
                )
                margin = Z * scale * rows[f"{name}_mcse"].fillna(0)
                handle = ax.errorbar(x, scale * rows[name], margin, linewidth=0.8, elinewidth=0.5, **own)
        handles.append(handle[0])
    for row, name in zip(axes, names, strict=True):
        row[0].set_ylabel(MEASURES[name].label.replace(" of 95% intervals", ""))
        for ax in row if MEASURES[name].target is not None else ():
            ax.axhline(MEASURES[name].target, color=GREY, linewidth=0.6, zorder=0)
    for top, bottom, estimand in zip(axes[0], axes[-1], pairs, strict=True):
        top.set_title(shorten(estimand, 100 // max(len(pairs), 3)))
        bottom.set_xlabel(shorten(sweep.parameter.removeprefix("design."), 34))
        if not numeric or len(x) <= 5:
            bottom.set_xticks(x, [f"{value:g}" if numeric else shorten(value, 16) for value in sweep.values])
    partial = " (PARTIAL)" if any(run.partial for run in sweep.runs) else ""
    title = f"{first._manifest.scenario}{partial}, with 95% Monte Carlo intervals"
    figure.suptitle(title, **TITLE)
    labels = [" " + shorten(method, 26) for method in methods]  # matplotlib hides a label that starts with _
    figure.legend(handles, labels, loc="outside lower center", ncols=4, handlelength=3)
    return figure
