"""One method's estimates on one cohort, with what is known of their errors."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.data.curve_segments import CurveSegment
from estimators.models.fit_problems import Problem
from estimators.specifications.estimands import NEGLIGIBLE, Estimand, StandardErrors
from estimators.specifications.method import Method
from estimators.user_estimators.named_estimands import NamedEstimate, named_estimate_of

SATTERTHWAITE_CLUSTERS = 5  # in an arm, below which that rule can give more than they have


@dataclass
class MethodFit:
    """One method at one horizon, or on a grid of times that ends at it.

    Attributes
    ----------
    risks : (J,), or as in `CurveSegment.with_areas`. NaN if the method failed, with the reason in `failure`,
        or if it gave only other estimands.
    sizes : like `risks`, the effective sizes for Wilson's limits; NaN where those are not needed
    source : of the `errors`: "analytic", "own", "bootstrap" or "jackknife"
    named_estimates : what a user's estimator said of estimands by name
    df : the degrees of freedom of an estimand that has none of its own
    deviations : values whose cross-products are about the covariance: (m, T + 1, J) for a grid, and
        otherwise (G, J), if they are by cluster. Each has the sign of its unit's influence.
    by_cluster : whether the rows of `deviations` are clusters, or groups of them
    spread : for a bootstrap, the errors that the resamples' interquartile range implies
    arm_clusters : (J,) with clusters, in how many each arm lies
    effective_clusters : (J,) how many of equal weight would tell as much about each arm
    failure_by_arm : why the arms' own models were replaced by pooled ones, if they were
    resamples : how many resamples or deletions were asked for
    resample_failures, resample_caveats : how many resamples met each problem
    """

    method: Method
    horizon: float
    grid: CurveSegment | None
    risks: Floats
    errors: StandardErrors
    sizes: Floats
    failure: Problem | None
    caveats: list[Problem]
    source: str = "bootstrap"
    named_estimates: dict[str, NamedEstimate] = field(default_factory=dict)
    df: float = np.inf
    deviations: Floats | None = None
    by_cluster: bool = False
    spread: StandardErrors | None = None
    arm_clusters: Ints | None = None
    effective_clusters: Floats | None = None
    failure_by_arm: Problem | None = None
    resamples: int = 0
    resample_failures: Counter[Problem] = field(default_factory=Counter)
    resample_caveats: Counter[Problem] = field(default_factory=Counter)

    @property
    def resampled(self) -> bool:
        return self.source in ("bootstrap", "jackknife")

    @property
    def has_risks(self) -> bool:
        return not np.isnan(self.risks).all()

    @property
    def last_row(self) -> tuple[int, ...]:
        """The index of each arm's value at the horizon: its risk, or on a grid its time lost."""
        return () if self.grid is None else (-1,)

    def set_errors(self, errors: StandardErrors) -> None:
        """An arm that lies in one cluster gets none, since nothing tells how clusters vary."""
        if self.arm_clusters is not None:
            alone = self.arm_clusters == 1
            errors = StandardErrors(
                np.where(alone, np.nan, errors.risks), np.where(alone | alone[:, None], np.nan, errors.pairs)
            )
        self.errors = errors

    def degrees_of_freedom(self, estimand: Estimand) -> Floats:
        """One number; or on a grid, one for each row of `risks`."""
        entry = named_estimate_of(estimand, self.named_estimates)
        if entry.df is not None:
            return np.array(entry.df)
        if self.by_cluster and self.deviations is not None and entry.estimate is None:
            df = satterthwaite(estimand.linearised(self.risks, self.deviations))
        else:
            df = np.full(self.risks.shape[:-1], self.df)
        return self.limited_by_arms(df, estimand)

    def limited_by_arms(self, df: Floats, estimand: Estimand) -> Floats:
        """An arm in very few clusters allows few degrees of freedom. An "other" estimand may use any arm."""
        if self.arm_clusters is None or self.source == "own":
            return df
        arms = slice(None) if estimand.kind == "other" else [estimand.arm, estimand.base]
        fewest = self.arm_clusters[arms].min()
        return np.minimum(df, max(fewest - 1, 1)) if fewest < SATTERTHWAITE_CLUSTERS else df


def satterthwaite(deviations: Floats) -> Floats:
    """Degrees of freedom from G clusters' (G, ...) deviations. They are few if a few clusters dominate."""
    most = len(deviations) - 1
    squares = deviations**2
    variance = squares.sum(axis=0)
    with np.errstate(all="ignore"):
        effective = 3 * variance**2 / (squares**2).sum(axis=0) - 2
    return np.where(variance > NEGLIGIBLE**2, np.clip(effective, 1, most), most)
