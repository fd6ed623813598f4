"""Judge the paper's claims in 60 other designs that also fit its text, and rebuild results/sensitivity.

    python scripts/sensitivity.py

Each design multiplies our slopes by random factors, and is then solved for the published risks and censored
share. The replicates stay in results/runs/sensitivity, so an interrupted run carries on.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from calibrate import TARGETS
from matplotlib.figure import Figure

from estimators.presentation import style
from estimators.presentation.text import to_terminal
from simstudy import StudyError, run_study
from simstudy.config.overrides import literal
from simstudy.config.planning import plan
from simstudy.published import claims
from simstudy.report.tables import write_table
from simstudy.store.runs import Run

ROOT = Path(__file__).resolve().parent.parent
DRAWS = {"setting1_40pct": 30, "setting2_scenario1": 15, "setting2_scenario2": 15}
VERDICTS = {claims.HOLDS: style.BLUE, claims.UNCLEAR: "#cccccc", claims.FAILS: style.VERMILION}


def designs() -> Iterator[tuple[str, list[str]]]:
    """Each design's scenario and overrides."""
    rng = np.random.default_rng(1)
    for scenario, count in DRAWS.items():
        design, targets = plan(scenario).study.parameters, vars(TARGETS[scenario])
        for _ in range(count):
            if scenario.startswith("setting1"):
                groups = {"treatment": design["treatment"]}
                groups |= {
                    f"{time}.coefficients": design[time]["coefficients"] for time in ("event", "censoring")
                }
                slopes = {
                    f"{g}.{x}": v for g, own in groups.items() for x, v in own.items() if x != "intercept"
                }
                changes = {key: value * rng.uniform(0, 2, 3) for key, value in slopes.items()}
            else:
                slopes = design["event"]["coefficients"]
                changes = {
                    f"event.coefficients.{x}": value * rng.uniform(0.5, 1.25) for x, value in slopes.items()
                }
                changes["event.change_time"] = rng.uniform(0.3, 0.7) * design["horizon"]
            lines = [f"scenario.design.{key}={literal(value)}" for key, value in changes.items()]
            yield (
                scenario,
                lines + [f"scenario.targets.{key}={literal(value)}" for key, value in targets.items()],
            )


def tabulate(runs: list[Run]) -> pd.DataFrame:
    """An independent claim gets its shares of the verdicts, and a calibrated one the range of our figure."""
    rows = []
    for claim in claims.claims():
        # The gain under a weak association is judged at 40% censoring here.
        scenarios = ["setting1_40pct"] if "weak association" in claim.text else claim.scenarios
        own = {run: run.manifest.scenario for run in runs if run.manifest.scenario in scenarios}
        found = [claim.judge({scenario: run}, [scenario]) for run, scenario in own.items()]
        found = [finding for finding in found if finding.verdict != claims.ABSENT]
        row = {"Claim": claim.text, "Kind": claim.kind, "Paper": claim.paper, "Designs": len(found)}
        if found and claim.kind == claims.INDEPENDENT:
            verdicts = [finding.verdict for finding in found]
            rows.append(row | {f"{v.capitalize()} %": 100 * verdicts.count(v) / len(found) for v in VERDICTS})
        elif values := [value for finding in found for value in finding.values]:
            rows.append(row | {"Lowest": min(values), "Median": np.median(values), "Highest": max(values)})
    return pd.DataFrame(rows).sort_values("Kind", ascending=False, kind="stable", ignore_index=True)


@style.styled()
def draw(table: pd.DataFrame) -> Figure:
    rows = table[table["Kind"] == claims.INDEPENDENT]
    figure = Figure(figsize=(style.PAGE_WIDTH, 0.2 * len(rows) + 0.9))
    ax, left = figure.subplots(), np.zeros(len(rows))
    labels = [
        f"{claim.removesuffix(' in every scenario')} ({n})"
        for claim, n in zip(rows["Claim"], rows["Designs"], strict=True)
    ]
    for verdict, colour in VERDICTS.items():
        shares = rows[f"{verdict.capitalize()} %"].to_numpy()
        bars = ax.barh(
            labels, shares, 0.75, left, color=colour, label=verdict.capitalize(), edgecolor="white"
        )
        ink = "black" if verdict == claims.UNCLEAR else "white"
        ax.bar_label(
            bars, [f"{share:.0f}" * int(share >= 5) for share in shares], label_type="center", color=ink
        )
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


def main() -> None:
    runs: list[Run] = []
    unsolved = 0
    for number, (scenario, overrides) in enumerate(designs(), start=1):
        try:
            plan(scenario, overrides=overrides)
        except StudyError as error:
            unsolved += 1
            print(f"Design {number} has no solution, and is not replaced: {error}", flush=True)
            continue
        folder = ROOT / "results" / "runs" / "sensitivity"
        runs.append(
            run_study(
                scenario, overrides=overrides, replicates=1000, bootstrap=0, output_dir=folder, progress=False
            )
        )
        print(f"Design {number}: {runs[-1].folder.name}", flush=True)
    table, target = tabulate(runs), ROOT / "results" / "sensitivity"
    shown = table.apply(
        lambda c: (
            c.map(lambda v: "" if pd.isna(v) else f"{v:.0f}" if "%" in c.name else f"{v:.3g}")
            if c.dtype == float
            else c
        )
    )
    failed = sum(run.summary.drop_duplicates("method")["failed"].sum() for run in runs)
    caption = (
        f"The paper's claims in {len(runs)} other designs, with 1000 replicates each and no bootstrap. "
        f"{unsolved} more had no solution. {failed} fits failed. Each design is judged alone, at 5%."
    )
    write_table(target, "claims", shown, caption, table)
    (target / "claims.tex").unlink()
    style.save(draw(table), target, "claims")
    print(f"{caption}\n{to_terminal(shown)}")


if __name__ == "__main__":
    main()
