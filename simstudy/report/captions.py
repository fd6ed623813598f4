"""What tables and figures say about their results: the estimand, and the replicates behind each number."""

from collections.abc import Sequence

import pandas as pd

from estimators.arrays import Floats
from estimators.errors import listing
from simstudy.store.runs import Run

PILOT = " †"
_QUANTITIES = {
    ("difference", False): "risk difference",
    ("risk", False): "risk in an arm",
    ("log ratio", False): "log risk ratio",
    ("difference", True): "difference in restricted mean time lost",
    ("risk", True): "restricted mean time lost in an arm",
}


def quantities(runs: Sequence[Run]) -> dict[str, str]:
    """What each estimand measures, by its name: "2 vs 1" is a "risk difference"."""
    estimands = [estimand for run in runs for estimand in run.manifest.estimands]
    return {each.name: _QUANTITIES.get((each.kind, each.lost), each.name) for each in estimands}


def estimand_text(runs: Sequence[Run], names: Sequence[str] = ()) -> str:
    """What the named estimands measure, such as "the risk difference". The default is those drawn."""
    measured = quantities(runs)
    phrases = dict.fromkeys(f"the {measured[name]}" for name in names or runs[0].manifest.differences)
    return " and ".join(phrases) if len(phrases) == 2 else listing(phrases)


def references(runs: Sequence[Run]) -> str:
    """The method that RMSE ratios divide by."""
    return listing(sorted({run.manifest.reference or "no reference" for run in runs}))


def attempted(summary: pd.DataFrame) -> pd.Series:
    """The number of replicates behind each row, counting those that failed."""
    return summary["replicates"] + summary["failed"]


def interval_count(summary: pd.DataFrame, measure: str) -> Floats:
    """How many intervals each power or coverage rests on. Its Monte Carlo SE tells, unless that is 0."""
    share = summary[measure]
    counted = summary["with_se"].where(summary["with_se"] > 0, summary["replicates"])
    implied = (share * (1 - share) / summary[f"{measure}_mcse"] ** 2).round()
    return implied.fillna(counted).to_numpy(dtype=float)


def replicate_count(summary: pd.DataFrame) -> str:
    """Such as "2000", or "500 to 2000" where methods come from runs of different lengths."""
    counts = attempted(summary)
    return str(counts.min()) if counts.nunique() == 1 else f"{counts.min()} to {counts.max()}"


def is_pilot(summary: pd.DataFrame) -> pd.Series:
    """Which rows of one cell's summary rest on fewer than half as many replicates as the fullest row."""
    return attempted(summary) < attempted(summary).max() / 2


def pilots(runs: Sequence[Run]) -> list[str]:
    """The methods that ran only as a pilot in some cell."""
    return list(
        dict.fromkeys(label for run in runs for label in run.summary["method"][is_pilot(run.summary)])
    )


def pilot_note(runs: Sequence[Run]) -> str:
    """A sentence to end a caption with, or "" if no method is a pilot."""
    if not pilots(runs):
        return ""
    return (
        f"{PILOT} A pilot, with fewer than half as many replicates as another method in its cell: "
        f"{listing(pilots(runs))}. An RMSE ratio uses the replicates that both of its methods have."
    )


def held_fixed(runs: Sequence[Run]) -> str:
    """The main settings that all of the runs share, as the end of a caption."""
    phrases = zip(*map(_main_settings, runs), strict=True)
    parts = [first for first, *others in phrases if first and set(others) <= {first}]
    parts.append(f"{replicate_count(pd.concat(run.summary for run in runs))} replicates")
    if any(run.partial for run in runs):
        parts.append("PARTIAL")
    return f"Settings: {', '.join(parts)}.{pilot_note(runs)}"


def _main_settings(run: Run) -> list[str]:
    manifest = run.manifest
    return [
        f"scenario {manifest.scenario}",
        f"n = {manifest.n}",
        f"horizon = {manifest.horizons[0]:g}",
        f"confidence level = {100 * manifest.level:g}%",
        f"{manifest.bootstrap} resamples where a bootstrap is used" if manifest.bootstrap else "",
    ]
