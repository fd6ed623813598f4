"""Run every scenario at the paper's protocol, and rebuild results/paper.

    python scripts/reproduce.py

The replicates stay in results/runs/paper, so an interrupted reproduction carries on. results/paper receives
each run's summaries, config and first replicate, and the report.
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy import run_study
from simstudy.config.composition import scenario_names
from simstudy.report.build import build_report

ROOT = Path(__file__).resolve().parent.parent
KEPT = ("run.json", "config.yaml", "summary.csv", "comparisons.csv", "problems.csv")
SCENARIOS = [name for name in scenario_names() if name != "like_cohort"]
SAMPLE = "first_replicate.csv"  # which the tests compute again, to show that the results are not stale


def agreement(summary: pd.DataFrame) -> pd.DataFrame:
    """z scores against an independent implementation's Monte Carlo results, for the rows that both have."""
    theirs = pd.read_csv(ROOT / "tests" / "data" / "monte_carlo.csv")
    theirs["emp_sd_mcse"] = theirs["emp_sd"] / np.sqrt(2 * (theirs["replicates"] - 1))
    both = summary.merge(theirs, on=["scenario", "method", "estimand"], suffixes=("", "_theirs"))
    z = both[["scenario", "method", "estimand"]].copy()
    for name in ("bias", "emp_sd", "rmse_ratio"):
        error = np.hypot(both[f"{name}_mcse"], both[f"{name}_mcse_theirs"])
        z[name] = ((both[name] - both[f"{name}_theirs"]) / error).where(
            both[name] != both[f"{name}_theirs"], 0
        )
    return z.melt(["scenario", "method", "estimand"], var_name="measure", value_name="z")


def main() -> None:
    runs, target = {}, ROOT / "results" / "paper"
    for scenario in SCENARIOS:
        start = time.monotonic()
        runs[scenario] = run_study(scenario, output_dir=ROOT / "results" / "runs" / "paper")
        print(f"{scenario}: {time.monotonic() - start:.0f} s", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        whole, new = Path(scratch, "whole"), Path(scratch, "paper")
        for scenario, run in runs.items():
            shutil.copytree(run.folder, whole / scenario)
            (new / scenario).mkdir(parents=True)
            for name in KEPT:
                shutil.copy(run.folder / name, new / scenario)
            assert run.replicates is not None
            first = run.replicates.loc[
                run.replicates["replicate"] == 1, ["method", "estimand", "estimate", "se"]
            ]
            first.to_csv(new / scenario / SAMPLE, index=False, lineterminator="\n")
        build_report(whole, new)
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(new, target)
    z = agreement(pd.concat(run.summary for run in runs.values()))
    print(f"Largest of {len(z)} z scores against the independent implementation:")
    print(z.loc[z["z"].abs().groupby(z["measure"]).idxmax()].round(2).to_string(index=False))
    print(f"Report: {target / 'report.html'}")


if __name__ == "__main__":
    main()
