"""How methods and measures appear in the figures."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from estimators.formatting import style
from estimators.specifications.registry import REGISTRY, Estimator
from simstudy.manifest import Topic
from simstudy.measures import Z
from simstudy.report.captions import PILOT, interval_count, pilots, references
from simstudy.store.runs import Run

MOST_PAIRS = 6  # the differences that fit side by side
TITLE: dict[str, Any] = {"x": 0.005, "ha": "left", "fontweight": "bold", "fontsize": 7.5}


class Measure(NamedTuple):
    """`target` gets a reference line. Only values within `limits` set the axis of a dot plot."""

    label: str
    target: float | None = None
    scale: float = 1.0
    limits: tuple[float, float] = (-np.inf, np.inf)
    digits: int = 3


MAIN_MEASURES = ("bias", "rmse", "coverage")
_PROPORTIONS = ("coverage", "power", "coverage_bias_eliminated")
_ROBUST = (*_PROPORTIONS, "median_bias", "iqr")  # which extreme estimates cannot dominate
MEASURES = {
    "bias": Measure("Bias", 0.0),
    "rmse": Measure("RMSE"),
    "coverage": Measure("Coverage (%)", scale=100.0, digits=1),
    "power": Measure("Rejection rate (%)", scale=100.0),
    "rmse_ratio": Measure("RMSE ratio", 1.0, limits=(0.0, 1.2), digits=2),
    "emp_sd": Measure("Empirical SD"),
    "relative_bias": Measure("Relative bias (%)", 0.0, 100.0),
    "model_se": Measure("Model SE"),
    "se_error": Measure("Relative error of the model SE (%)", 0.0),
    "coverage_bias_eliminated": Measure("Bias-eliminated coverage (%)", scale=100.0),
    "ci_width": Measure("Interval width"),
    "median_bias": Measure("Median bias", 0.0),
    "iqr": Measure("Interquartile range"),
}
_LINES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1)))
_COLOURS = dict.fromkeys([style.BLUE, style.GREEN, style.PURPLE, style.SKY, *style.COLOURS.values()])
_MARKERS = "osD^v<>PX*x"  # which stay distinct when they are small
_FILLS = ("full", "none", "left", "bottom", "right", "top")


def measure_for(name: str, runs: Sequence[Run]) -> Measure:
    """Coverage aims at the runs' level, which the label of any measure of intervals states."""
    measure = MEASURES[name]
    levels = sorted({100 * run.manifest.level for run in runs})
    is_coverage = name.startswith("coverage")
    if is_coverage or name in ("power", "ci_width"):
        percents = " or ".join(f"{level:g}%" for level in levels)
        measure = measure._replace(label=f"{measure.label} at the {percents} level")
    if name == "rmse_ratio":
        measure = measure._replace(label=f"RMSE relative to {references(runs)}")
    if is_coverage:
        target = levels[0] if len(levels) == 1 else None
        measure = measure._replace(target=target, limits=(levels[0] - 10, 100.0))
    return measure


def with_intervals(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    """Add the measure's `value`, and the `lower` and `upper` limits of its 95% Monte Carlo interval.

    A proportion gets Wilson's interval, which stays within 0 and 100% and has a width at either end.
    """
    value = centre = rows[name]
    margin = Z * rows[f"{name}_mcse"].fillna(0) if f"{name}_mcse" in rows else 0.0
    if name in _PROPORTIONS:
        count = interval_count(rows, name)
        centre = (count * value + Z**2 / 2) / (count + Z**2)
        margin = Z * np.sqrt(count * value * (1 - value) + Z**2 / 4) / (count + Z**2)
    measure = MEASURES[name]
    lowest = None if measure.target == 0 else 0  # only errors can be negative
    return rows.assign(
        value=measure.scale * value,
        lower=measure.scale * (centre - margin).clip(lower=lowest),
        upper=measure.scale * (centre + margin).round(12),
        extreme=name not in _ROBUST and rows["extreme"] | np.isinf(value),
    )


def extent(rows: pd.DataFrame, target: float | None) -> tuple[float, float]:
    """The range of the target and of the intervals in `rows`, apart from those of extreme estimates."""
    ends = rows.loc[~rows["extreme"], ["lower", "upper"]].dropna().to_numpy().ravel().tolist()
    if target is not None:
        ends.append(target)
    return min(ends, default=0.0), max(ends, default=1.0)


def locator(intervals: int) -> MaxNLocator:
    """Round ticks, at least three of them. Its `tick_values` enclose the range that they are given."""
    return MaxNLocator(intervals, steps=[1, 2, 5, 10], min_n_ticks=3)


def method_labels(runs: Sequence[Run], methods: Iterable[str], letters: int) -> list[str]:
    marked = pilots(runs)
    return [style.shorten(method, letters) + (PILOT if method in marked else "") for method in methods]


def look(run: Run, method: str) -> dict[str, Any]:
    colour, marker = REGISTRY.get(run.manifest.methods[method]["estimator"], Estimator).look
    return {"color": style.COLOURS[colour], "marker": marker, "markersize": 6 if marker == "*" else 3.8}


def line_looks(runs: Sequence[Run]) -> dict[str, dict[str, Any]]:
    """A look for each method, where only a legend tells them apart. No two have the same symbol in grey.

    An estimator's first method has its colour and marker. Later ones get unused colours and markers, and
    when the markers run out, another fill.
    """
    looks = {method: look(run, method) for run in runs for method in run.manifest.methods}
    uses: Counter[str] = Counter()
    for k, line in enumerate(looks.values()):
        for key, choices in (("color", _COLOURS), ("marker", _MARKERS)):
            taken = {other[key] for other in looks.values()}
            if uses[line[key]] or line[key] not in choices:
                line[key] = next((choice for choice in choices if choice not in taken), line[key])
            uses[line[key]] += 1
        line["fillstyle"] = _FILLS[(uses[line["marker"]] - 1) % len(_FILLS)]
        line["linestyle"] = _LINES[k % len(_LINES)]
        line["markersize"] = 6 if line["marker"] == "*" else 4
    return looks


def panel_title(text: str, letters: int) -> str:
    """On two lines if it is long, so that both arms of a difference, or a key and its value, show."""
    for separator in (" vs ", " = "):
        first, found, second = text.partition(separator)
        if found and len(text) > letters:
            return f"{style.shorten(first, letters)}\n{style.shorten(separator + second, letters)}"
    return style.shorten(text, letters)


def file_words(topics: Iterable[Topic]) -> dict[Topic, str]:
    """A word for each topic in the names of files, which differ even where case does not count."""
    words: dict[Topic, str] = {}
    for topic in topics:
        word = re.sub(r"[^a-z0-9]+", "_", topic.title.lower())[:40].strip("_") or "other"
        while word in words.values():
            word += "_other"
        words[topic] = word
    return words


def heading(run: Run) -> str:
    """The run's description. Its size and settings are in the caption."""
    manifest = run.manifest
    title = style.shorten(manifest.description or manifest.scenario, 80)
    if manifest.modified:
        title += "; modified"
    return f"{title} (PARTIAL)" if run.partial else title
