"""The bias and coverage of missing="impute" in the settings of docs/validation.md.

python scripts/imputation.py [TRIALS]
"""

import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from validation.known_cohorts import Kind
from validation.random_settings import Setting

from estimators import EstimationWarning, estimate
from estimators.formatting.text import to_markdown

PLAIN = Kind(size=1500, missing="at random")
CASES = {
    "Plain": PLAIN,
    "300 rows": replace(PLAIN, size=300),
    "A competing event": replace(PLAIN, competing=True),
    "Survey weights": replace(PLAIN, sampling="survey"),
    "Case-cohort weights": replace(PLAIN, sampling="case-cohort", risk=0.1),
    "40 uneven clusters": replace(PLAIN, clusters="40 skewed"),
}
WAYS: dict[str, dict[str, Any]] = {
    "Imputed": {"imputations": 10},
    "Complete cases": {"missing": "drop", "imputations": 20},
}


def trial(kind: Kind, number: int) -> list[dict[str, Any]]:
    """The error of each arm's risk and of their difference, and whether its interval holds the truth."""
    warnings.simplefilter("ignore", EstimationWarning)
    data = kind.draw(np.random.default_rng(number))
    first, second = kind.true_risks(np.array([1.0]))[0]
    truths = {"risk A": first, "risk B": second, "B vs A": second - first}
    arguments = Setting(kind, {"horizon": 1, "population": "ATE"}).arguments
    rows = []
    for way, options in WAYS.items():
        fit = estimate(data, **arguments | options, n_jobs=1, progress=False)
        table = pd.concat([fit.risks, fit.differences])
        for (name, truth), row in zip(truths.items(), table.itertuples(), strict=True):
            covered = row.lower <= truth <= row.upper
            rows.append({"way": way, "estimand": name, "error": row.estimate - truth, "covered": covered})
    return rows


def summary(case: str, trials: int) -> dict[str, str]:
    found = Parallel(-1)(delayed(trial)(CASES[case], number) for number in range(trials))
    table = pd.DataFrame([row for rows in found for row in rows])
    row = {"Case": case}
    for way, rows in table.groupby("way", sort=False):
        errors = 100 * rows.groupby("estimand")["error"].agg(["mean", "sem"])
        bias, mcse = errors.loc[errors["mean"].abs().idxmax()]
        coverage = 100 * rows.groupby("estimand")["covered"].mean()
        row[f"{way}: bias"] = f"{bias:.2f} ({mcse:.2f})"
        row[f"{way}: coverage"] = f"{coverage.min():.1f}–{coverage.max():.1f}%"
    return row


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    print(to_markdown(pd.DataFrame([summary(case, count) for case in CASES])))
