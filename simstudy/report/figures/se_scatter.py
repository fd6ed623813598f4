"""Each replicate's SE against its estimate, and the replicates that stand out in either."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from estimators.formatting.style import BLACK, GREY, shorten, styled
from simstudy.report.figures.appearance import TITLE, heading, look
from simstudy.report.figures.scatter_plot import axis_reach, cloud, count_off_scale, method_panels
from simstudy.store.runs import Run

FAR = 5  # robust SDs from the median
LEAST_FACTOR = 1.5  # by which an outlying SE differs from the median, since SEs may hardly vary at all
LEAST_REPLICATES = 20  # for a robust SD worth the name
MOST_LISTED = 5  # for each method, by its estimates and again by its SEs
MOST_CIRCLED = 2  # likewise
NOTE = (
    f"An estimate, or the log of an SE, is an outlier if it is more than {FAR} robust SDs from the method's "
    f"median. Each method's {MOST_LISTED} farthest estimates and {MOST_LISTED} farthest SEs are listed. "
    "To see a replicate's data, give the study's command with replay=NUMBER."
)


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
    rows = rows.assign(
        estimate_distance=_distance(rows["estimate"]), se_distance=_distance(log_se).where(is_unusual, 0)
    )
    return rows.assign(distance=rows[["estimate_distance", "se_distance"]].max(axis=1))


def _farthest(rows: pd.DataFrame, count: int) -> pd.DataFrame:
    """Of rows `with_distances`, up to `count` replicates with outlying estimates, and as many with SEs."""
    parts = []
    for distance in ("estimate_distance", "se_distance"):
        far = rows[rows[distance] > FAR].sort_values(distance, ascending=False, kind="stable")
        parts.append(far.drop_duplicates("replicate").head(count))
    return pd.concat(parts).drop_duplicates("replicate")


def outliers(run: Run) -> pd.DataFrame:
    """Each method's farthest replicates, each with the estimand in which it is farthest."""
    assert run.replicates is not None
    manifest = run.manifest
    names = manifest.differences.copy()
    for returned in manifest.returned.values():
        names += returned.names
    rows = run.replicates[run.replicates["estimand"].isin(names)].dropna(subset=["estimate", "truth"])
    listed = []
    for method, of_method in rows.groupby("method", sort=False):
        measured = pd.concat([with_distances(part) for _, part in of_method.groupby("estimand")])
        count = measured.loc[measured["distance"] > FAR, "replicate"].nunique()
        for row in _farthest(measured, MOST_LISTED).itertuples():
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


@styled()
def se_scatter_plot(run: Run, fixed: str = "") -> Figure | None:
    """The first difference, in a panel for each method that has SEs."""
    assert run.replicates is not None
    estimand = run.manifest.differences[0]
    rows = run.replicates[run.replicates["estimand"] == estimand].dropna(subset=["estimate", "se", "truth"])
    methods = [label for label in run.manifest.labels if (rows["method"] == label).any()]
    if not methods:
        return None
    (left, right), top = _extent(rows)
    figure, axes = method_panels(methods)
    for ax, method in zip(axes, methods, strict=True):
        points = with_distances(rows[rows["method"] == method])
        ax.axvline(points["truth"].iloc[0], color=GREY, linewidth=0.5)
        ax.axhline(points["estimate"].std(), color=GREY, linewidth=0.5, linestyle=(0, (3, 2)))
        cloud(ax, points["estimate"], points["se"], look(run, method)["color"])
        is_inside = points["estimate"].between(left, right) & (points["se"] <= top)
        count_off_scale(ax, int((~is_inside).sum()))
        _number_off_scale(ax, _farthest(points[~is_inside], MOST_LISTED)["replicate"].tolist())
        for row in _farthest(points[is_inside], MOST_CIRCLED).itertuples():
            ax.plot(row.estimate, row.se, "o", color=BLACK, fillstyle="none", markersize=4, mew=0.5)
            offset = {"xytext": (3, 2), "textcoords": "offset points", "in_layout": False}
            ax.annotate(str(row.replicate), (row.estimate, row.se), fontsize=6, **offset)
    axes[0].set(xlim=(left, right), ylim=(0, top))
    figure.suptitle(heading(run, fixed), **TITLE)
    figure.supylabel("SE")
    figure.supxlabel(
        f"Estimate of {shorten(estimand, 60)}\nThe solid line is the truth, and the dashed one the "
        "estimates' SD. A circled outlier has its replay number."
    )
    return figure


def _number_off_scale(ax: Any, numbers: list[int]) -> None:
    if numbers:
        text = textwrap.fill(f"Off the scale: replay {', '.join(map(str, numbers))}", 24)
        ax.text(0.98, 0.97, text, transform=ax.transAxes, ha="right", va="top", fontsize=6)


def _extent(rows: pd.DataFrame) -> tuple[tuple[float, float], float]:
    """The ends of the x axis, and the top of the y axis. Wild values set neither."""
    errors = rows.assign(error=rows["estimate"] - rows["truth"])
    reach = 1.5 * axis_reach(errors.pivot(index="replicate", columns="method", values="error"))
    left = max(rows["truth"].min() - reach, min(rows["estimate"].min(), rows["truth"].min()) - 0.05 * reach)
    right = min(rows["truth"].max() + reach, max(rows["estimate"].max(), rows["truth"].max()) + 0.05 * reach)
    highest = 2 * axis_reach(rows.pivot(index="replicate", columns="method", values="se"))
    return (left, right), min(highest, 1.15 * rows["se"].max()) or 1.0
