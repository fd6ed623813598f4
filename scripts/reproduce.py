"""Run scenarios at the paper's protocol, and rebuild results/paper.

    python scripts/reproduce.py [SCENARIO ...]

With names, the other scenarios keep the summaries that they have. The replicates stay in results/runs/paper,
so an interrupted reproduction carries on. results/paper receives each run's summaries, config and first
replicate, and the report on them. Of the figures, it keeps those that the manual links.
"""

import re
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy import load_summaries, run_study
from simstudy.config.composition import scenario_names
from simstudy.report.build import build_report

ROOT = Path(__file__).resolve().parent.parent
PAPER = ROOT / "results" / "paper"
KEPT = ("run.json", "config.yaml", "summary.csv", "comparisons.csv", "problems.csv")
SCENARIOS = [name for name in scenario_names() if name not in ("like_cohort", "nonlinear")]
SAMPLE = "first_replicate.csv"  # which the tests compute again, to show that the results are not stale


def agreement(summary: pd.DataFrame) -> pd.DataFrame:
    """z scores against an independent implementation's Monte Carlo results, for the rows that both have."""
    theirs = pd.read_csv(ROOT / "tests" / "data" / "monte_carlo.csv")
    theirs["emp_sd_mcse"] = theirs["emp_sd"] / np.sqrt(2 * (theirs["replicates"] - 1))
    both = summary.merge(theirs, on=["scenario", "method", "estimand"], suffixes=("", "_theirs"))
    z = both[["scenario", "method", "estimand"]].copy()
    for name in ("bias", "emp_sd", "rmse_ratio"):
        gap = both[name] - both[f"{name}_theirs"]
        error = np.hypot(both[f"{name}_mcse"], both[f"{name}_mcse_theirs"])
        z[name] = (gap / error).where(gap != 0, 0)  # the reference's ratio is 1 in both, without any error
    return z.melt(["scenario", "method", "estimand"], var_name="measure", value_name="z")


def linked_figures() -> set[str]:
    pages = " ".join(page.read_text("utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")))
    return set(re.findall(r"results/paper/figures/([\w.]+)\)", pages))


def keep(scenario: str) -> None:
    start = time.monotonic()
    folder = PAPER / scenario
    run = run_study(scenario, output_dir=ROOT / "results" / "runs" / "paper")
    folder.mkdir(parents=True, exist_ok=True)
    for name in KEPT:
        shutil.copy(run.folder / name, folder)
    assert run.replicates is not None
    first = run.replicates.loc[run.replicates["replicate"] == 1, ["method", "estimand", "estimate", "se"]]
    first.to_csv(folder / SAMPLE, index=False, lineterminator="\n")
    print(f"{scenario}: {time.monotonic() - start:.0f} s", flush=True)


def main(scenarios: list[str]) -> None:
    for scenario in scenarios:
        keep(scenario)
    for name in ("tables", "figures"):
        shutil.rmtree(PAPER / name, ignore_errors=True)
    page, _ = build_report(PAPER, PAPER)
    linked = linked_figures()
    for figure in list((PAPER / "figures").iterdir()):
        if figure.name not in linked:
            figure.unlink()
    z = agreement(load_summaries(PAPER))
    print(f"Largest of {len(z)} z scores against the independent implementation:")
    largest = z["z"].abs().groupby(z["measure"]).idxmax()
    print(z.loc[largest].round(2).to_string(index=False))
    print(f"Report: {page}")


if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SCENARIOS):
        sys.exit(__doc__)
    main(sys.argv[1:] or SCENARIOS)
