"""Which runs are the paper's own scenarios, and the figures that the paper draws from them."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from simstudy.config.planning import plan
from simstudy.manifest import Manifest
from simstudy.store.runs import Run

BY_CENSORING = ("setting1_random", "setting1_20pct", "setting1_30pct", "setting1_40pct")
BY_ASSOCIATION = ("setting1_30pct", "setting1_strong")
CROSSING = ("setting2_scenario1", "setting2_scenario2")
SCENARIOS = (*BY_CENSORING, "setting1_strong", *CROSSING)
PAPER_N = 1500


class PaperFigure(NamedTuple):
    name: str
    measure: str
    scenarios: Sequence[str]
    caption: str
    methods: Sequence[str] | None = None
    reach: float | None = None  # narrows the axis, so that small biases and their error bars show


_BY_WEIGHTS = ("setting1_random", "setting1_40pct")
_WEIGHTED = ("CIPWR(c,c)", "CIPWR-KM(c,c)", "CIPWR-ObsC(c,c)")
_WEIGHTS = "CIPWR with Cox censoring weights against Kaplan–Meier weights and observed-censoring-time weights"
FIGURES = (
    PaperFigure("rmse_by_censoring", "rmse_ratio", BY_CENSORING, "RMSE by censoring (the paper's Figure 1)."),
    PaperFigure(
        "rmse_by_association", "rmse_ratio", BY_ASSOCIATION, "RMSE by outcome association (Figure 2)."
    ),
    PaperFigure("rmse_crossing_hazards", "rmse_ratio", CROSSING, "RMSE under crossing hazards (Figure 3)."),
    PaperFigure("bias_by_censoring", "bias", BY_CENSORING, "Bias by censoring.", reach=0.025),
    PaperFigure("bias_by_association", "bias", BY_ASSOCIATION, "Bias by outcome association.", reach=0.025),
    PaperFigure("bias_crossing_hazards", "bias", CROSSING, "Bias under crossing hazards."),
    PaperFigure("bias_by_weights", "bias", _BY_WEIGHTS, f"Bias of {_WEIGHTS}.", _WEIGHTED),
    PaperFigure("rmse_by_weights", "rmse_ratio", _BY_WEIGHTS, f"RMSE of {_WEIGHTS}.", _WEIGHTED),
    PaperFigure("coverage_by_censoring", "coverage", BY_CENSORING, "Coverage by censoring."),
    PaperFigure("coverage_by_association", "coverage", BY_ASSOCIATION, "Coverage by outcome association."),
    PaperFigure("coverage_crossing_hazards", "coverage", CROSSING, "Coverage under crossing hazards."),
)


@cache
def built_in(scenario: str) -> dict[str, Any]:
    return plan(scenario).study.identity


def paper_runs(runs: Sequence[Run]) -> dict[str, Run]:
    """The fullest unmodified run of each scenario, at the paper's n or else at the n with most scenarios."""
    runs_at: dict[int, dict[str, Run]] = defaultdict(dict)
    for run in sorted(runs, key=_fullness):
        manifest = run.manifest
        if manifest.scenario in SCENARIOS and is_unmodified(manifest):
            runs_at[manifest.n][manifest.scenario] = run
    return runs_at[max(runs_at, key=lambda n: (len(runs_at[n]), n == PAPER_N, n), default=PAPER_N)]


def _fullness(run: Run) -> tuple[int, ...]:
    manifest = run.manifest
    return len(manifest.methods), run.done, manifest.bootstrap, manifest.variance == "paper"


def is_unmodified(manifest: Manifest) -> bool:
    """The design and the methods' models are as shipped. Methods may have been added or left out."""
    shipped = built_in(manifest.scenario)
    for label in manifest.methods.keys() & shipped["methods"].keys():
        method = manifest.methods[label]
        compared = method.keys() - {"digest", "variance", "time_lost"}
        if any(method[key] != shipped["methods"][label][key] for key in compared):
            return False
    return all(getattr(manifest, key) == shipped[key] for key in ("design", "reference", "level", "horizons"))
