"""How methods and measures appear in the figures."""

import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from estimators.formatting import style
from estimators.specifications.registry import REGISTRY, Estimator
from simstudy.manifest import Topic
from simstudy.report.tables.outliers import replicate_count
from simstudy.store.runs import Run

MOST_PAIRS = 6  # the differences that fit side by side
TITLE: dict[str, Any] = {"x": 0.005, "ha": "left", "fontweight": "bold", "fontsize": 7.5}


class Measure(NamedTuple):
    """`target` gets a reference line. A value beyond `limits` is labelled at the edge of the axis."""

    label: str
    target: float | None = None
    scale: float = 1.0
    limits: tuple[float, float] = (-float("inf"), float("inf"))
    digits: int = 3


OF_OTHER_TOPICS = ("bias", "rmse", "coverage")  # the measures that are drawn for any estimand but risks
MEASURES = {
    "bias": Measure("Bias", 0.0),
    "rmse": Measure("RMSE"),
    "coverage": Measure("Coverage (%)", 95.0, 100.0, (85.0, 100.0), 1),
    "power": Measure("Rejections of no difference (%)", None, 100.0, digits=1),
    "rmse_ratio": Measure("RMSE ratio", 1.0, limits=(0.0, 1.2), digits=2),
    "emp_sd": Measure("Empirical SD"),
    "relative_bias": Measure("Relative bias (%)", 0.0, 100.0),
    "model_se": Measure("Model SE"),
    "se_error": Measure("Error of the model SE (%)", 0.0),
    "coverage_bias_eliminated": Measure("Coverage without the bias (%)", 95.0, 100.0),
    "ci_width": Measure("Interval width"),
    "median_bias": Measure("Median bias", 0.0),
    "iqr": Measure("Interquartile range"),
}
_LINES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (8, 2)), (0, (3, 1, 1, 1, 1, 1)))
_COLOURS = dict.fromkeys([style.BLUE, style.GREEN, style.PURPLE, style.SKY, *style.COLOURS.values()])
_MARKERS = "osD^v<>PXph*d+x"


def measure_for(name: str, runs: Sequence[Run]) -> Measure:
    """Coverage aims at the runs' level, which the label of any measure of intervals states."""
    measure = MEASURES[name]
    levels = sorted({100 * run.manifest.level for run in runs})
    is_coverage = name.startswith("coverage")
    if is_coverage or name in ("power", "ci_width"):
        percents = " or ".join(f"{level:g}%" for level in levels)
        measure = measure._replace(label=f"{measure.label} at the {percents} level")
    if is_coverage:
        target = levels[0] if len(levels) == 1 else None
        lowest = levels[0] - 10 if name == "coverage" else measure.limits[0]
        measure = measure._replace(target=target, limits=(lowest, 100.0))
    return measure


def look(run: Run, method: str) -> dict[str, Any]:
    colour, marker = REGISTRY.get(run.manifest.methods[method]["estimator"], Estimator).look
    return {"color": style.COLOURS[colour], "marker": marker, "markersize": 6 if marker == "*" else 3.4}


def line_looks(runs: Sequence[Run]) -> dict[str, dict[str, Any]]:
    """A look for each method, where only a legend tells them apart.

    An estimator's first method has its colour and marker. A later one gets a colour and a marker that no
    other has, while there are any, and differs in line and fill from the others of its colour.
    """
    looks = {method: look(run, method) for run in runs for method in run.manifest.methods}
    colours = {line["color"] for line in looks.values()}
    markers = {line["marker"] for line in looks.values()}
    spare_colours = [colour for colour in _COLOURS if colour not in colours]
    spare_markers = [marker for marker in _MARKERS if marker not in markers]
    uses: Counter[str] = Counter()
    for line in looks.values():
        if uses[line["color"]]:
            if spare_colours:
                line["color"] = spare_colours.pop(0)
            if spare_markers:
                line["marker"] = spare_markers.pop(0)
                line["markersize"] = 3.4
        variant = uses[line["color"]]
        uses[line["color"]] += 1
        is_hollow = (variant + variant // len(_LINES)) % 2
        line["linestyle"] = _LINES[variant % len(_LINES)]
        line["markerfacecolor"] = "white" if is_hollow else line["color"]
    return looks


def panel_title(text: str, letters: int) -> str:
    """On two lines if it is long, so that both arms of a difference, or a key and its value, show."""
    if len(text) <= letters:
        return style.shorten(text, letters)
    for separator in (" vs ", " = "):
        first, found, second = text.partition(separator)
        if found:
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


def heading(run: Run, fixed: str = "") -> str:
    """`fixed` gives the factors that tell the run from others in the report."""
    manifest = run.manifest
    modified = "; modified" if manifest.modified else ""
    title = style.shorten(manifest.description or manifest.scenario, 80 - len(modified)) + modified
    count = f"PARTIAL, {run.done} of {run.requested}" if run.partial else replicate_count(run)
    details = f"n = {manifest.n}, {count} replicates"
    if run.has_horizons:
        details += f", time {manifest.horizons[0]:g}"
    text = f"{title} ({details})"
    return f"{text}\n{wrapped(fixed)}" if fixed else text


def wrapped(text: str, width: int = 115) -> str:
    return textwrap.fill(style.shorten(text, 5 * width), width)
