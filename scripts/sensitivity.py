"""Judge the paper's claims in 60 other designs that also fit its text, and rebuild results/sensitivity.

    python scripts/sensitivity.py

Each design multiplies our slopes by random factors, and is then solved for the published risks and censored
share. The replicates stay in results/runs/sensitivity, so an interrupted run carries on.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from calibrate import TARGETS
from matplotlib.figure import Figure

from estimators.formatting import style
from estimators.formatting.text import to_terminal
from simstudy import StudyError, run_study
from simstudy.config.overrides import literal
from simstudy.config.planning import plan
from simstudy.published import claims
from simstudy.report.tables.writing import Tables
from simstudy.store.runs import Run

ROOT = Path(__file__).resolve().parent.parent
DRAWS = {"setting1_40pct": 30, "setting2_scenario1": 15, "setting2_scenario2": 15}
VERDICTS = {claims.HOLDS: style.BLUE, claims.UNCLEAR: "#cccccc", claims.FAILS: style.VERMILION}


def designs() -> Iterator[tuple[str, list[str]]]:
    """Each design's scenario and overrides."""
    rng = np.random.default_rng(1)
    for scenario, count in DRAWS.items():
        design = plan(scenario).study.parameters
        targets = _overrides("scenario.targets", vars(TARGETS[scenario]))
        vary = _vary_setting_one if scenario.startswith("setting1") else _vary_setting_two
        for _ in range(count):
            yield scenario, _overrides("scenario.design", vary(design, rng)) + targets


def _overrides(prefix: str, values: dict[str, Any]) -> list[str]:
    return [f"{prefix}.{key}={literal(value)}" for key, value in values.items()]


def _vary_setting_one(design: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """Each arm's slope in each of the three models gets a factor from 0 to 2."""
    models = {
        "treatment": design["treatment"],
        "event.coefficients": design["event"]["coefficients"],
        "censoring.coefficients": design["censoring"]["coefficients"],
    }
    changes = {}
    for model, coefficients in models.items():
        for term, slope in coefficients.items():
            if term != "intercept":
                changes[f"{model}.{term}"] = slope * rng.uniform(0, 2, 3)
    return changes


def _vary_setting_two(design: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """The event's slopes vary, and the time at which its hazards change."""
    changes = {}
    for term, slope in design["event"]["coefficients"].items():
        changes[f"event.coefficients.{term}"] = slope * rng.uniform(0.5, 1.25)
    changes["event.change_time"] = rng.uniform(0.3, 0.7) * design["horizon"]
    return changes


def tabulate(runs: list[Run]) -> pd.DataFrame:
    """An independent claim gets its shares of the verdicts, and a calibrated one the range of our figure."""
    rows = []
    for claim in claims.claims():
        findings = _findings(claim, runs)
        verdicts = [finding.verdict for finding in findings]
        values = [value for finding in findings for value in finding.values]
        row = {"Claim": claim.text, "Kind": claim.kind, "Paper": claim.paper, "Designs": len(findings)}
        if findings and claim.kind == claims.INDEPENDENT:
            shares = {f"{v.capitalize()} %": 100 * verdicts.count(v) / len(verdicts) for v in VERDICTS}
            rows.append(row | shares)
        elif values:
            rows.append(row | {"Lowest": min(values), "Median": np.median(values), "Highest": max(values)})
    return pd.DataFrame(rows).sort_values("Kind", ascending=False, kind="stable", ignore_index=True)


def _findings(claim: claims.Claim, runs: list[Run]) -> list[claims.Finding]:
    """The claim as judged in each design that can test it."""
    # The gain under a weak association is judged at 40% censoring here.
    scenarios = ["setting1_40pct"] if "weak association" in claim.text else claim.scenarios
    findings = []
    for run in runs:
        scenario = run.manifest.scenario
        if scenario in scenarios:
            findings.append(claim.judge({scenario: run}, [scenario]))
    return [finding for finding in findings if finding.verdict != claims.ABSENT]


@style.styled()
def draw(table: pd.DataFrame) -> Figure:
    rows = table[table["Kind"] == claims.INDEPENDENT]
    figure = Figure(figsize=(style.PAGE_WIDTH, 0.2 * len(rows) + 0.9))
    ax = figure.subplots()
    labels = [f"{row.Claim.removesuffix(' in every scenario')} ({row.Designs})" for row in rows.itertuples()]
    left = np.zeros(len(rows))
    for verdict, colour in VERDICTS.items():
        name = verdict.capitalize()
        shares = rows[f"{name} %"].to_numpy()
        bars = ax.barh(labels, shares, 0.75, left, color=colour, label=name, edgecolor="white")
        texts = [f"{share:.0f}" if share >= 5 else "" for share in shares]
        ink = "black" if verdict == claims.UNCLEAR else "white"
        ax.bar_label(bars, texts, label_type="center", color=ink)
        left += shares
    ax.set(
        xlim=(0, 100),
        ylim=(len(rows) - 0.4, -0.6),
        xlabel="% of the designs that can test it (their number is in brackets)",
    )
    ax.tick_params(axis="y", length=0)
    figure.suptitle("The paper's claims in other designs that fit its text")
    figure.legend(loc="outside lower right", ncols=3)
    return figure


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Percentages as whole numbers, and other values to three figures."""
    shown = table.copy()
    for name, values in table.select_dtypes(float).items():
        form = ".0f" if "%" in str(name) else ".3g"
        shown[name] = ["" if pd.isna(value) else format(value, form) for value in values]
    return shown


def run_designs() -> tuple[list[Run], int]:
    """The runs, and how many designs had no solution."""
    folder = ROOT / "results" / "runs" / "sensitivity"
    runs: list[Run] = []
    unsolved = 0
    for number, (scenario, overrides) in enumerate(designs(), start=1):
        try:
            plan(scenario, overrides=overrides)
        except StudyError as error:
            unsolved += 1
            print(f"Design {number} has no solution, and is not replaced: {error}", flush=True)
            continue
        run = run_study(
            scenario, overrides=overrides, replicates=1000, bootstrap=0, output_dir=folder, progress=False
        )
        runs.append(run)
        print(f"Design {number}: {run.folder.name}", flush=True)
    return runs, unsolved


def main() -> None:
    runs, unsolved = run_designs()
    table = tabulate(runs)
    shown = rounded(table)
    failed = sum(run.summary.drop_duplicates("method")["failed"].sum() for run in runs)
    caption = (
        f"The paper's claims in {len(runs)} other designs, with 1000 replicates each and no bootstrap. "
        f"{unsolved} more had no solution. {failed} fits failed. Each design is judged alone, at 5%."
    )
    target = ROOT / "results" / "sensitivity"
    Tables(target).add("claims", shown, caption, table)
    (target / "claims.tex").unlink()
    style.save(draw(table), target, "claims")
    print(f"{caption}\n{to_terminal(shown)}")


if __name__ == "__main__":
    main()
