"""Check by simulation that the curves' bands, the time lost and CIPWR's intervals in hard cases cover.

python scripts/intervals.py [bands] [cipwr]
"""

import sys
import tempfile
import warnings
from dataclasses import replace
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
TIMES = np.linspace(0, 1, 201) ** 1.5
COLUMNS: dict[str, Any] = {"time": "time", "event": "event", "treatment": "arm", "competing": 2, "horizon": 1}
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


def cipwr() -> None:
    """Its default intervals and its careful ones, in small arms and under extreme weights."""
    cases = [("setting1_30pct", "cipwr_cc", n, False) for n in (120, 200, 300)]
    rows, columns = [], ["Scenario", "n", "Method", "Of", "Coverage", "Replicates"]
    for scenario, default, n, pooled in [*cases, ("ozenne_correct", "cipwr", 1000, True)]:
        careful = f"+scenario.methods.careful={{estimator:cipwr,se:bootstrap,interval:logit,pooled:{pooled}}}"
        options: dict[str, Any] = {"methods": [default, "careful"], "variance": "exact", "progress": False}
        with tempfile.TemporaryDirectory() as folder:
            summary = run_study(scenario, overrides=[careful], n=n, output_dir=folder, **options).summary
        for (method, is_risk), own in summary.groupby(["method", summary["estimand"].str.startswith("risk")]):
            span = f"{own['coverage'].min():.1%} to {own['coverage'].max():.1%}"
            of = "risks" if is_risk else "differences"
            rows.append((scenario, n, method, of, span, own["with_se"].min()))
    print(to_markdown(pd.DataFrame(rows, columns=columns)))


SECTIONS = {"bands": bands, "cipwr": cipwr}

if __name__ == "__main__":
    if set(sys.argv[1:]) - SECTIONS.keys():
        sys.exit(__doc__)
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
