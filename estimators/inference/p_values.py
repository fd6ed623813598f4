"""P-values that agree with their intervals, for one comparison or jointly for several."""

import numpy as np

from estimators.arrays import Bools, Floats
from estimators.inference.intervals import Fits, Measured, as_one, quantile, upper_tail
from estimators.inference.limits import unseen_variances
from estimators.inference.simultaneous import covariance_factor, largest_statistic
from estimators.specifications.estimands import NEGLIGIBLE, Errors

LARGEST_Z = 40.0  # beyond which a p-value underflows
STEPS = 64  # in each round of the search for a statistic
ROUNDS = 3


def statistics(fits: Fits, found: Measured) -> Floats:
    """(m, E) the z at which each interval reaches 0. An estimator's own limits have none."""
    estimand = as_one(fits.wanted)
    logit = fits.logit[:, None] & ~found.own_se
    has_wilson = ~np.isnan(fits.sizes[:, estimand.arm]) | ~np.isnan(fits.sizes[:, estimand.base])
    has_width = (found.se > NEGLIGIBLE) | (logit & has_wilson)
    usable = has_width & ~np.isnan(found.lower) & ~found.own_limits
    with np.errstate(all="ignore"):
        wald = np.abs(found.estimate) / found.se
    chosen = np.where(logit, _reaching_zero(fits, found.estimate > 0), wald) if logit.any() else wald
    return np.where(usable, chosen, np.nan)


def _reaching_zero(fits: Fits, positive: Bools) -> Floats:
    """Walk up in z until the interval holds 0, and then walk that last step again in smaller steps."""
    estimand = as_one(fits.wanted)
    start = np.zeros(positive.shape)
    step = LARGEST_Z
    for _ in range(ROUNDS):
        step /= STEPS
        lower, upper = fits.limits(estimand, start + step * np.arange(STEPS + 1)[:, None, None])
        distance = np.where(positive, lower, -upper)  # of the nearer limit from 0
        steps_clear_of_zero = np.logical_and.accumulate(distance[1:-1] > 0).sum(axis=0)
        start = start + step * steps_clear_of_zero
    before = np.take_along_axis(distance, steps_clear_of_zero[None], axis=0)[0]
    after = np.take_along_axis(distance, steps_clear_of_zero[None] + 1, axis=0)[0]
    with np.errstate(all="ignore"):
        share_of_last_step = np.nan_to_num(before / (before - after)).clip(0, 1)
    return start + step * share_of_last_step


def working_errors(fits: Fits, row: int, level: float) -> Errors:
    """One fit's errors, with those of arms that have a Wilson limit raised to reach it."""
    errors = fits.errors.at(row)
    if not fits.logit[row]:
        return errors
    most = fits.most[row]
    z = float(quantile((1 + level) / 2, np.inf))
    unseen = unseen_variances(fits.values[row] / most, errors.risks / most, fits.sizes[row], z)
    return errors.widened(unseen * most**2)


def simultaneous(fits: Fits, found: Measured, statistic: Floats, level: float) -> dict[str, Floats]:
    """Limits and p-values that hold jointly over each row's comparisons."""
    p_value = 2 * upper_tail(statistic, found.df)
    critical = np.full(statistic.shape, np.nan)
    adjusted = np.full(statistic.shape, np.nan)
    for row in range(len(statistic)):
        usable = ~np.isnan(statistic[row])
        if found.own_se[row, usable].any():  # their correlations are not known
            continue
        errors = working_errors(fits, row, level)
        wanted = [estimand for estimand, keep in zip(fits.wanted, usable, strict=True) if keep]
        factor = covariance_factor(fits.values[row], errors, wanted)
        if factor is None:
            continue
        factor = factor / as_one(wanted).se(fits.values[row], errors)
        # The comparisons may differ in their degrees of freedom. They are compared on the scale of the most.
        df = found.df[row]
        common_df = df[usable].max()
        on_common_scale = _rescaled(statistic[row, usable], df[usable], common_df)
        largest, adjusted[row, usable] = largest_statistic(factor, level, on_common_scale, common_df)
        critical[row] = _rescaled(largest, common_df, df)
    lower, upper = fits.limits(as_one(fits.wanted), critical)
    tests = (~np.isnan(statistic)).sum(axis=1, keepdims=True)
    adjusted = np.clip(adjusted, p_value, np.minimum(tests * p_value, 1))
    return {"simultaneous_lower": lower, "simultaneous_upper": upper, "adjusted_p_value": adjusted}


def _rescaled(statistic: Floats | float, df: Floats | float, new_df: Floats | float) -> Floats:
    """The statistic that has the same p-value on other degrees of freedom."""
    return np.where(df == new_df, statistic, np.abs(quantile(upper_tail(statistic, df), new_df)))
