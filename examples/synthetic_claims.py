"""A SYNTHETIC claims-like cohort with a known truth, analysed as in the paper's Section 6.

No real patient is in these data, and the drugs' effects are invented. Only the shape follows the paper: four
drugs, about 7000 patients, categorical covariates, and an end of insurance coverage that is known for all.

    python examples/synthetic_claims.py OUTPUT_FOLDER
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from estimators import estimate

DRUGS = ["A", "D", "E", "S"]
HORIZONS = [180, 270, 360]
SHAPE = 0.9  # of the Weibull time to an emergency visit
SHARES = {
    "age_group": {"under 65": 0.15, "65-74": 0.37, "75 and over": 0.48},
    "region": {"Midwest": 0.24, "Northeast": 0.13, "South": 0.38, "West": 0.25},
    "plan": {"commercial": 0.3, "Medicare": 0.7},
    "metastatic": {"no": 0.45, "yes": 0.55},
    "comorbidities": {"0": 0.4, "1-2": 0.42, "3 or more": 0.18},
}


def _traits(x):
    traits = [
        x["age_group"] == "75 and over",
        x["region"] == "South",
        x["plan"] == "commercial",
        x["metastatic"] == "yes",
        x["comorbidities"] == "3 or more",
    ]
    return np.column_stack(traits).astype(float)


def _event_rate(x, drug):
    return np.array([0.0040, 0.0058, 0.0035, 0.0030])[drug] * np.exp(
        _traits(x) @ [0.3, 0.1, -0.1, 0.5, 0.5] - 0.5
    )


def generate(n=7000, seed=2022):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({name: rng.choice(list(s), n, p=list(s.values())) for name, s in SHARES.items()})
    slopes = [
        [0, -0.6, 0.2, -0.3],
        [0, 0.1, 0.1, 0.3],
        [0, 0.3, 0, 0.2],
        [0, 0.7, -0.2, -0.5],
        [0, -0.2, 0.2, -0.5],
    ]
    drug = (_traits(x) @ slopes + [0, -0.35, -0.35, -1.25] + rng.gumbel(size=(n, 4))).argmax(axis=1)
    visit = np.ceil((rng.exponential(size=n) / _event_rate(x, drug)) ** (1 / SHAPE))
    leaving = np.array([0.0011, 0.0013, 0.0014, 0.0008])[drug] * np.exp(
        _traits(x) @ [0.2, 0, 0.6, 0.5, 0.2] - 0.5
    )
    covered = np.ceil(rng.exponential(1 / leaving))
    return x.assign(
        drug=np.array(DRUGS)[drug],
        days=np.minimum(visit, covered).astype(int),
        er_visit=(visit <= covered).astype(int),
        days_covered=covered.astype(int),
    )


def true_risks():
    """Exactly, by a sum over every combination of the covariates."""
    cells = pd.DataFrame(product(*SHARES.values()), columns=list(SHARES))
    share = np.prod([cells[name].map(shares) for name, shares in SHARES.items()], axis=0)
    rows = [
        (horizon, arm, share @ -np.expm1(-_event_rate(cells, drug) * horizon**SHAPE))
        for horizon in HORIZONS
        for drug, arm in enumerate(DRUGS)
    ]
    return pd.DataFrame(rows, columns=["horizon", "arm", "truth"])


def analyse(cohort):
    return estimate(
        cohort.rename(columns={"er_visit": "synthetic ER visit"}),
        time="days",
        event="synthetic ER visit",
        treatment="drug",
        horizon=HORIZONS,
        method=["all", "cipwr_cox"],  # with censor_time, "cipwr" uses it; "cipwr_cox" does not
        covariates=list(SHARES),
        censor_time="days_covered",
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "analysis")
    cohort = generate()
    fit = analyse(cohort)
    print("Report:", fit.save(folder))
    cohort.to_csv(folder / "synthetic_cohort.csv", index=False)
    risks = fit.risks.merge(true_risks())
    print("SYNTHETIC data. Estimate minus true risk:")
    errors = risks.assign(error=risks["estimate"] - risks["truth"])
    print(errors.pivot_table("error", "method", ["horizon", "arm"], sort=False).round(3).to_string())
