"""How methods and measures appear in the figures."""

from typing import Any, NamedTuple

from estimators.core.registry import REGISTRY, Estimator
from estimators.presentation import style
from simstudy.store.results import Run

MOST_PAIRS = 6  # the differences that fit side by side
TITLE: dict[str, Any] = {"x": 0.005, "ha": "left", "fontweight": "bold", "fontsize": 7.5}


class Measure(NamedTuple):
    """`target` gets a reference line. A value beyond `limits` is labelled at the edge of the axis."""

    label: str
    target: float | None = None
    scale: float = 1.0
    limits: tuple[float, float] = (-float("inf"), float("inf"))
    digits: int = 3


MEASURES = {
    "bias": Measure("Bias", 0.0),
    "emp_sd": Measure("Empirical SD"),
    "mean_se": Measure("Mean SE"),
    "rmse": Measure("RMSE"),
    "rmse_ratio": Measure("RMSE ratio", 1.0, limits=(0.0, 1.2), digits=2),
    "coverage": Measure("Coverage of 95% intervals (%)", 95.0, 100.0, (85.0, 100.0), 1),
}


def look(run: Run, method: str) -> dict[str, Any]:
    colour, marker = REGISTRY.get(run._manifest.methods[method]["estimator"], Estimator).look
    return {"color": style.COLOURS[colour], "marker": marker, "markersize": 6 if marker == "*" else 3.4}


def heading(run: Run) -> str:
    manifest = run._manifest
    count = f"PARTIAL, {run.done} of {run.requested}" if run.partial else run.done
    modified = "; modified" if manifest.modified else ""
    title = style.shorten(manifest.description or manifest.scenario, 80 - len(modified)) + modified
    return f"{title} (n = {manifest.n}, {count} replicates)"
