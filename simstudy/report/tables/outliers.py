"""What tables and figures say alike about a run: its outlying results, and its number of replicates."""

import pandas as pd

from simstudy.store.runs import Run

BOUNDED = ("coverage", "power", "coverage_bias_eliminated", "median_bias", "iqr")


def wild(run: Run, name: str = "rmse") -> pd.Series:
    """One run's rows whose measure a few absurd estimates have carried off, and which set no scale."""
    summary = run.summary
    if name in BOUNDED:
        return pd.Series(False, summary.index)
    is_time_lost = summary["estimand"].isin(run.manifest.names(lost=True))
    is_unbounded = summary["estimand"].isin(run.manifest.names("log ratio", "other"))
    largest_possible = summary["horizon"].where(is_time_lost, 1.0).mask(is_unbounded, float("inf"))
    spread = summary["iqr"].fillna(summary["emp_sd"])
    usual_spread = spread.groupby(summary["estimand"]).transform("max")
    return (summary["rmse"] > largest_possible) | (summary["emp_sd"] > 5 * usual_spread)


def replicate_count(run: Run) -> str:
    """Such as "2000", or "500 to 2000" where methods come from runs of different lengths."""
    counts = run.summary["replicates"] + run.summary["failed"]
    return str(counts.min()) if counts.nunique() == 1 else f"{counts.min()} to {counts.max()}"
