"""Check by simulation that the curves' bands, the time lost and CIPWR's intervals in hard cases cover.

python scripts/intervals.py [bands] [cipwr]
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from estimators import EstimationWarning, estimate
from estimators.presentation.text import to_markdown
from simstudy import run_study
from simstudy.config.planning import plan
from simstudy.config.study import Study
from simstudy.designs.parametric import Parametric
from simstudy.run.replay import as_drawn

REPLICATES = 1000
RUNS = Path(__file__).resolve().parent.parent / "results" / "runs" / "intervals"
TIMES = np.linspace(0, 1, 201) ** 1.5
COLUMNS: dict[str, Any] = {"time": "time", "event": "event", "treatment": "arm", "competing": 2, "horizon": 1}
COLUMNS |= {"fit_until": "end", "interval": "wald"}  # as in the scenario
COLUMNS |= {"propensity": "X1 + X2 + X4", "censoring": "X1 + X2 + X5", "outcome": "X1 + X2 + X3"}


def covered(study: Study, number: int, truth: np.ndarray) -> list[tuple[str, str, bool]]:
    """A band must hold the true curve just before and just after each of its steps."""
    warnings.simplefilter("ignore", EstimationWarning)
    data, found = as_drawn(study, number), []
    lost = np.diff(TIMES) @ (truth[1:] + truth[:-1]) / 2
    for methods, se in ((["aipw", "gformula"], None), (["aipw"], "analytic")):
        fit = estimate(
            data, **COLUMNS, method=methods, se=se, curves=True, seed=number, n_jobs=1, progress=False
        )
        parts = {"curves": fit.curves, "curve differences": fit.curve_differences}
        parts |= {"time lost": fit.time_lost, "its differences": fit.time_lost_differences}
        for name, table in parts.items():
            assert table is not None
            for (method, *arms), own in table.groupby(
                [key for key in ("method", "arm", "reference") if key in table]
            ):
                contrast = sum(
                    sign * np.eye(3)[int(arm) - 1] for sign, arm in zip((1, -1), arms, strict=False)
                )
                if "time" in own:
                    true = np.interp(own["time"], TIMES, truth @ contrast)
                    ends = np.array([true, np.append(true[1:], true[-1])])
                    holds = (
                        (own["band_lower"].to_numpy() <= ends) & (ends <= own["band_upper"].to_numpy())
                    ).all()
                else:
                    holds = own["lower"].item() <= lost @ contrast <= own["upper"].item()
                found.append((f"{method}, {se or 'bootstrap'}", name, holds))
    return found


def bands() -> None:
    design = plan("competing_risks").study.design
    assert isinstance(design, Parametric)
    truth = np.array(
        [[replace(design, horizon=t).rough_risk(j) if t else 0 for j in range(3)] for t in TIMES]
    )
    for n in (600, 2400):
        study = plan("competing_risks", n=n).study
        found = Parallel(-1)(delayed(covered)(study, k + 1, truth) for k in range(REPLICATES))
        table = pd.DataFrame([row for own in found for row in own], columns=["method", "what", "holds"])
        shares = table.pivot_table("holds", "method", "what", sort=False).map("{:.1%}".format).reset_index()
        print(f"competing_risks, n = {n}, {REPLICATES} replicates\n\n{to_markdown(shares)}", flush=True)


CASES = {
    "Arms of 40": ("setting1_30pct", 120, []),
    "Arms of 67": ("setting1_30pct", 200, []),
    "Arms of 100": ("setting1_30pct", 300, []),
    "Arms of 500": ("setting1_30pct", 1500, []),
    "Risks of 3, 5 and 8%": ("setting1_30pct", 1500, ["+scenario.targets.risks=[0.03,0.05,0.08]"]),
    "Arms of about 750, 190 and 60": (
        "setting1_30pct",
        1000,
        ["scenario.design.treatment.intercept=[0,-1.5,-2.5]"],
    ),
    "Extreme weights": ("ozenne_correct", 1000, []),
}
DEFAULT = "fit_until:horizon,variance:hc3,interval:logit"
KINDS = {"older": "fit_until:end,variance:exact", "default": DEFAULT, "jackknife": f"{DEFAULT},se:jackknife"}


def cipwr() -> None:
    """Its default intervals beside the older ones, and under extreme weights the jackknife's."""
    rows = []
    for case, (scenario, n, overrides) in CASES.items():
        extreme = scenario.startswith("ozenne")
        for kind in list(KINDS)[: 2 + extreme]:
            method = f"+scenario.methods.m={{estimator:cipwr,pooled:{extreme},{KINDS[kind]}}}"
            options: dict[str, Any] = {"n": n, "seed": 2, "replicates": 1000 if kind == "jackknife" else 2000}
            summary = run_study(
                scenario,
                overrides=[*overrides, method],
                methods=["m"],
                output_dir=RUNS,
                progress=False,
                **options,
            ).summary
            parts = (
                own["coverage"] for _, own in summary.groupby(summary["estimand"].str.startswith("risk"))
            )
            rows.append(
                (
                    case,
                    kind,
                    *(f"{own.min():.1%} to {own.max():.1%}" for own in parts),
                    summary["with_se"].min(),
                )
            )
    print(to_markdown(pd.DataFrame(rows, columns=["Case", "Interval", "Differences", "Risks", "Replicates"])))


SECTIONS = {"bands": bands, "cipwr": cipwr}

if __name__ == "__main__":
    if set(sys.argv[1:]) - SECTIONS.keys():
        sys.exit(__doc__)
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
