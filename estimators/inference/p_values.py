"""P-values that agree with their intervals, for one comparison or jointly for several."""

import numpy as np

from estimators.arrays import Bools, Floats
from estimators.inference.intervals import ArmEstimates, Intervals, as_one, quantile, upper_tail
from estimators.inference.limits import unseen_variances
from estimators.inference.simultaneous import covariance_factor, largest_statistic
from estimators.specifications.estimands import NEGLIGIBLE, StandardErrors

LARGEST_Z = 40.0  # beyond which a p-value underflows
STEPS = 64  # in each round of the search for a statistic
ROUNDS = 3


def statistics(by_arm: ArmEstimates, found: Intervals) -> Floats:
    """(m, E) the z at which each interval reaches 0. An estimator's own limits have none."""
    estimand = as_one(by_arm.wanted)
    logit = by_arm.logit[:, None] & ~found.returned_se
    has_wilson = ~np.isnan(by_arm.sizes[:, estimand.arm]) | ~np.isnan(by_arm.sizes[:, estimand.base])
    has_width = (found.se > NEGLIGIBLE) | (logit & has_wilson)
    usable = has_width & ~np.isnan(found.lower) & ~found.returned_limits
    with np.errstate(all="ignore"):
        wald = np.abs(found.estimate) / found.se
    chosen = np.where(logit, _reaching_zero(by_arm, found.estimate > 0), wald) if logit.any() else wald
    return np.where(usable, chosen, np.nan)


def _reaching_zero(by_arm: ArmEstimates, positive: Bools) -> Floats:
    """Walk up in z until the interval holds 0, and then walk that last step again in smaller steps."""
    estimand = as_one(by_arm.wanted)
    start = np.zeros(positive.shape)
    step = LARGEST_Z
    for _ in range(ROUNDS):
        step /= STEPS
        lower, upper = by_arm.limits(estimand, start + step * np.arange(STEPS + 1)[:, None, None])
        distance = np.where(positive, lower, -upper)  # of the nearer limit from 0
        steps_clear_of_zero = np.logical_and.accumulate(distance[1:-1] > 0).sum(axis=0)
        start = start + step * steps_clear_of_zero
    before = np.take_along_axis(distance, steps_clear_of_zero[None], axis=0)[0]
    after = np.take_along_axis(distance, steps_clear_of_zero[None] + 1, axis=0)[0]
    with np.errstate(all="ignore"):
        share_of_last_step = np.nan_to_num(before / (before - after)).clip(0, 1)
    return start + step * share_of_last_step


def working_errors(by_arm: ArmEstimates, row: int, level: float) -> StandardErrors:
    """One fit's errors, with those of arms that have a Wilson limit raised to reach it."""
    errors = by_arm.errors.at(row)
    if not by_arm.logit[row]:
        return errors
    most = by_arm.most[row]
    z = float(quantile((1 + level) / 2, np.inf))
    unseen = unseen_variances(by_arm.values[row] / most, errors.risks / most, by_arm.sizes[row], z)
    return errors.widened(unseen * most**2)


def simultaneous(
    by_arm: ArmEstimates, found: Intervals, statistic: Floats, level: float
) -> dict[str, Floats]:
    """Limits and p-values that hold jointly over each row's comparisons."""
    p_value = 2 * upper_tail(statistic, found.df)
    critical = np.full(statistic.shape, np.nan)
    adjusted = np.full(statistic.shape, np.nan)
    for row in range(len(statistic)):
        usable = ~np.isnan(statistic[row])
        if found.returned_se[row, usable].any():  # their correlations are not known
            continue
        errors = working_errors(by_arm, row, level)
        wanted = [estimand for estimand, keep in zip(by_arm.wanted, usable, strict=True) if keep]
        factor = covariance_factor(by_arm.values[row], errors, wanted)
        if factor is None:
            continue
        factor = factor / as_one(wanted).se(by_arm.values[row], errors)
        # The comparisons may differ in their degrees of freedom. They are compared on the scale of the most.
        df = found.df[row]
        common_df = df[usable].max()
        on_common_scale = _rescaled(statistic[row, usable], df[usable], common_df)
        largest, adjusted[row, usable] = largest_statistic(factor, level, on_common_scale, common_df)
        critical[row] = _rescaled(largest, common_df, df)
    lower, upper = by_arm.limits(as_one(by_arm.wanted), critical)
    tests = (~np.isnan(statistic)).sum(axis=1, keepdims=True)
    adjusted = np.clip(adjusted, p_value, np.minimum(tests * p_value, 1))
    return {"simultaneous_lower": lower, "simultaneous_upper": upper, "adjusted_p_value": adjusted}


def _rescaled(statistic: Floats | float, df: Floats | float, new_df: Floats | float) -> Floats:
    """The statistic that has the same p-value on other degrees of freedom."""
    return np.where(df == new_df, statistic, np.abs(quantile(upper_tail(statistic, df), new_df)))
