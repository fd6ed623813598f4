"""Outlying replicates, and the summaries that they dominate."""

import numpy as np
import pandas as pd

from simstudy.store.runs import Run

FAR = 5  # robust SDs from the median
LEAST_FACTOR = 1.5  # by which an outlying SE differs from the median, since SEs may hardly vary at all
LEAST_REPLICATES = 20  # below which a robust SD is too imprecise
MOST_LISTED = 5  # for each method, by its estimates and again by its SEs
NOTE = (
    f"An estimate, or the log of an SE, is an outlier if it is more than {FAR} robust SDs from the method's "
    f"median. Each method's {MOST_LISTED} farthest estimates and {MOST_LISTED} farthest SEs are listed. "
    "To see a replicate's data, give the study's command with replay=NUMBER."
)


def has_extreme_estimates(run: Run) -> pd.Series:
    """Which rows of the summary a few extreme estimates dominate. Such rows set no figure's scale."""
    summary = run.summary
    is_time_lost = summary["estimand"].isin(run.manifest.names(lost=True))
    is_unbounded = summary["estimand"].isin(run.manifest.names("log ratio", "other"))
    largest_possible = summary["horizon"].where(is_time_lost, 1.0).mask(is_unbounded, np.inf)
    spread = summary["iqr"].fillna(summary["emp_sd"])
    usual_spread = spread.groupby(summary["estimand"]).transform("max")
    return (summary["rmse"] > largest_possible) | (summary["emp_sd"] > 5 * usual_spread)


def _distance(values: pd.Series) -> pd.Series:
    """From the median, in SDs as the quartiles give them. Where those are equal, nothing is far."""
    q1, median, q3 = values.quantile([0.25, 0.5, 0.75])
    if values.count() < LEAST_REPLICATES or not q3 > q1:
        return pd.Series(0.0, values.index)
    return ((values - median).abs() / ((q3 - q1) / 1.349)).fillna(0)


def with_distances(rows: pd.DataFrame) -> pd.DataFrame:
    """One method's estimates of one estimand, with how far each `estimate` and `se` is from the rest."""
    log_se = np.log(rows["se"].clip(lower=1e-300))
    is_unusual = (log_se - log_se.quantile(0.5)).abs() > np.log(LEAST_FACTOR)
    return rows.assign(
        estimate_distance=_distance(rows["estimate"]), se_distance=_distance(log_se).where(is_unusual, 0)
    )


def farthest(rows: pd.DataFrame, count: int) -> pd.DataFrame:
    """Of rows `with_distances`, up to `count` replicates with outlying estimates, and as many with SEs."""
    parts = []
    for distance in ("estimate_distance", "se_distance"):
        far = rows[rows[distance] > FAR].sort_values(distance, ascending=False, kind="stable")
        parts.append(far.drop_duplicates("replicate").head(count))
    return pd.concat(parts).drop_duplicates("replicate")


def outlier_table(run: Run) -> pd.DataFrame:
    """Each method's farthest replicates, each with the estimand in which it is farthest."""
    if run.replicates is None:
        return pd.DataFrame()
    manifest = run.manifest
    names = manifest.differences.copy()
    for returned in manifest.returned.values():
        names += returned.names
    rows = run.replicates[run.replicates["estimand"].isin(names)].dropna(subset=["estimate", "truth"])
    listed = []
    for method, of_method in rows.groupby("method", sort=False):
        measured = pd.concat([with_distances(part) for _, part in of_method.groupby("estimand")])
        count = len(farthest(measured, len(measured)))
        for row in farthest(measured, MOST_LISTED).itertuples():
            distances = {"estimate": row.estimate_distance, "SE": row.se_distance}
            listed.append(
                {
                    "Method": method,
                    "Its outliers": count,
                    "Replay": row.replicate,
                    "Estimand": row.estimand,
                    "Estimate": f"{row.estimate:.4g}",
                    "SE": "–" if np.isnan(row.se) else f"{row.se:.4g}",
                    "Outlying": " and ".join(name for name, value in distances.items() if value > FAR),
                }
            )
    return pd.DataFrame(listed)
