"""The counts of excluded and analysed subjects, and Table 1 of the covariates by arm."""

import numpy as np
import pandas as pd

from estimators.arrays import Ints
from estimators.findings import Findings
from estimators.formatting.text import decimals, number


def subjects(fit: Findings) -> pd.DataFrame:
    record = fit.record
    counts = {
        "dropped": record.dropped,
        "weight_of_0": record.weightless,
        "trimmed": record.trimmed,
        "analysed": fit.cohort.n,
    }
    if not fit.cohort.weighted:
        del counts["weight_of_0"]
    return pd.DataFrame([{"read": sum(counts.values())} | counts])


def tables_one(fit: Findings, baseline: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Table 1 under each kind of weighting, by the end of its title."""
    if baseline.empty:
        return {}
    prefixes = {"before weighting": "", "after weighting": "weighted_"}
    if fit.cohort.weighted:
        prefixes = {
            "without any weights": "",
            f"weighted by {fit.cohort.weights_column} alone": "sampling_weighted_",
            "after all weighting": "weighted_",
        }
    return {title: _table_one(fit, baseline, prefix) for title, prefix in prefixes.items()}


def _table_one(fit: Findings, baseline: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """A row for each covariate or level, and a column for each arm, from the columns with that prefix."""
    arms = fit.cohort.arms
    sizes = np.diff(fit.cohort.bounds)
    rows = []
    missing = []
    for start in range(0, len(baseline), len(arms)):
        by_arm = baseline.iloc[start : start + len(arms)]
        first = by_arm.iloc[0]
        smd = number(first[f"{prefix}smd"])
        if pd.isna(first["level"]):
            rows.append([f"{first['variable']}, mean (SD)", *_means(by_arm, prefix), smd])
        else:
            rows.append([f"{first['variable']}: {first['level']}", *_shares(by_arm, prefix, sizes), smd])
        if pd.notna(first["median"]):
            rows.append([f"{first['variable']}, median (quartiles)", *_medians(by_arm, prefix), ""])
        share = first.get("missing_share", np.nan)
        missing.append("" if pd.isna(share) else f"{share:.1%}")
        missing += [""] * (len(rows) - len(missing))
    headings = [f"{arm} (n = {size})" for arm, size in zip(arms, sizes, strict=True)]
    table = pd.DataFrame(rows, columns=["Covariate", *headings, "SMD"])
    return table.assign(Missing=missing) if any(missing) else table


def _digits(by_arm: pd.DataFrame) -> int:
    return max(decimals(by_arm["sd"], 2), 1)


def _medians(by_arm: pd.DataFrame, prefix: str) -> list[str]:
    quartiles = by_arm[[f"{prefix}q1", f"{prefix}median", f"{prefix}q3"]]
    as_text = quartiles.map(number, digits=_digits(by_arm))
    return [f"{median} ({q1} to {q3})" for q1, median, q3 in as_text.to_numpy()]


def _means(by_arm: pd.DataFrame, prefix: str) -> list[str]:
    digits = _digits(by_arm)
    moments = by_arm[[f"{prefix}mean", f"{prefix}sd"]].to_numpy()
    return [f"{number(mean, digits)} ({number(sd, digits)})" for mean, sd in moments]


def _shares(by_arm: pd.DataFrame, prefix: str, sizes: Ints) -> list[str]:
    """With their counts, unless they are weighted."""
    shares = by_arm[f"{prefix}mean"]
    if prefix:
        return [f"{share:.1%}" for share in shares]
    return [f"{share * size:.0f} ({share:.1%})" for share, size in zip(shares, sizes, strict=True)]
