"""What a paper reports before its results: what became of the rows, and the covariates by arm."""

import numpy as np
import pandas as pd

from estimators.checks.findings import Findings
from estimators.presentation.text import decimals, number


def subjects(fit: Findings) -> pd.DataFrame:
    record = fit.record
    counts = {
        "dropped": record.dropped,
        "weight_of_0": record.weightless,
        "trimmed": record.trimmed,
        "analysed": fit.cohort.n,
    }
    return pd.DataFrame([{"read": sum(counts.values())} | counts]).drop(
        columns=[] if fit.cohort.weighted else "weight_of_0"
    )


def table_one(fit: Findings, baseline: pd.DataFrame, weighted: bool) -> pd.DataFrame:
    """A row for each covariate or level, and a column for each arm."""
    arms, prefix, rows = fit.cohort.arms, "weighted_" * weighted, []
    sizes = np.diff(fit.cohort.bounds)
    for start in range(0, len(baseline), len(arms)):
        own = baseline.iloc[start : start + len(arms)]
        name, level, means, sds = (
            own["variable"].iloc[0],
            own["level"].iloc[0],
            own[f"{prefix}mean"],
            own[f"{prefix}sd"],
        )
        if pd.isna(level):
            digits = max(decimals(own["sd"], 2), 1)
            cells = [
                f"{number(mean, digits)} ({number(sd, digits)})" for mean, sd in zip(means, sds, strict=True)
            ]
        else:
            cells = [
                f"{p:.1%}" if weighted else f"{p * n:.0f} ({p:.1%})"
                for p, n in zip(means, sizes, strict=True)
            ]
        rows.append(
            [
                f"{name}, mean (SD)" if pd.isna(level) else f"{name}: {level}",
                *cells,
                number(own[f"{prefix}smd"].iloc[0]),
            ]
        )
    return pd.DataFrame(
        rows, columns=["Covariate", *(f"{arm} (n = {n})" for arm, n in zip(arms, sizes, strict=True)), "SMD"]
    )
