"""Confidence limits: Wald's, the logit scale's with MOVER, and Wilson's for an arm with few events."""

import numpy as np

from estimators.arrays import Floats
from estimators.specifications.estimands import NEGLIGIBLE, Estimand, StandardErrors, if_positive, is_interior


def confidence_limits(
    estimand: Estimand,
    risks: Floats,
    errors: StandardErrors,
    z: float | Floats,
    interval: str,
    sizes: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Wald limits; or each risk's on the logit scale, which Zou and Donner's MOVER combines.

    `sizes` are the (..., J) effective sizes for Wilson's limits, or NaN where those are not needed.
    """
    value = estimand.value(risks)
    if interval == "wald":
        margin = z * estimand.se(risks, errors)
        return value - margin, value + margin
    arm_down, arm_up = _margins(estimand, estimand.arm, risks, errors, z, sizes)
    if estimand.kind == "risk":
        return value - arm_down, value + arm_up
    base_down, base_up = _margins(estimand, estimand.base, risks, errors, z, sizes)
    product = errors.risks[..., estimand.arm] * errors.risks[..., estimand.base]
    rho = errors.covariance(estimand.arm, estimand.base) / np.where(product > NEGLIGIBLE**2, product, np.inf)
    return value - _mover(arm_down, base_up, rho), value + _mover(arm_up, base_down, rho)


def _margins(
    estimand: Estimand,
    arm: int,
    risks: Floats,
    errors: StandardErrors,
    z: float | Floats,
    sizes: Floats | None,
) -> tuple[Floats, Floats]:
    """How far one arm's limits lie below and above its risk, on the estimand's scale."""
    risk = risks[..., arm]
    lower, upper = logit_limits(risk, errors.risks[..., arm], z)
    if sizes is not None:
        lower, upper = for_few_events(lower, upper, risk, errors.risks[..., arm], sizes[..., arm], z)
    if estimand.kind != "log ratio":
        return risk - lower, upper - risk
    with np.errstate(divide="ignore", invalid="ignore"):
        centre = np.log(if_positive(risk))
        return centre - np.log(lower), np.log(upper) - centre


def _mover(a: Floats, b: Floats, rho: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.maximum(a**2 + b**2 - 2 * rho * a * b, 0))


def logit_limits(p: Floats, se: Floats, z: float | Floats) -> tuple[Floats, Floats]:
    """A risk of 0 or 1, or beyond, has no logit, and keeps its Wald limits."""
    inside = is_interior(p)
    q = np.where(inside, p, 0.5)
    factor = np.exp(np.minimum(z * se / (q * (1 - q)), 300))
    lower = q / (q + (1 - q) * factor)
    upper = q / (q + (1 - q) / factor)
    return np.where(inside, lower, p - z * se), np.where(inside, upper, p + z * se)


def wilson_limit(size: Floats, z: float | Floats) -> Floats:
    """The upper limit of a risk when none of `size` subjects has the event; 0 for a size of NaN."""
    return np.nan_to_num(z**2 / (size + z**2))


def for_few_events(
    lower: Floats, upper: Floats, risk: Floats, se: Floats, size: Floats, z: float | Floats
) -> tuple[Floats, Floats]:
    """Logit limits, bounded in the arms that have a `size`."""
    needed = ~np.isnan(size)
    if not needed.any():
        return lower, upper
    wilson = wilson_limit(size, z)
    bounded_upper = _bounded_upper(upper, risk + z * se, wilson)
    bounded_lower = 1 - _bounded_upper(1 - lower, 1 - risk + z * se, wilson)
    return np.where(needed & (risk > 0.5), bounded_lower, lower), np.where(
        needed & (risk <= 0.5), bounded_upper, upper
    )


def _bounded_upper(logit: Floats, wald: Floats, wilson: Floats) -> Floats:
    """It is at least that of an arm without events, and at most twice what a risk of 0 would get.

    An augmented estimate can land just above 0 with an SE that is far larger, and its logit limit is then 1.
    """
    return np.clip(logit, wilson, 2 * np.maximum(wald, wilson))


def unseen_variances(risks: Floats, ses: Floats, sizes: Floats, z: float) -> Floats:
    """What each arm's variance lacks for z SEs to reach its Wilson limit, for tests that need an SE."""
    to_wilson = wilson_limit(sizes, z) - np.minimum(risks, 1 - risks)
    lacking = (np.maximum(to_wilson, 0) / z) ** 2 - ses**2
    return np.where(np.isnan(sizes), 0.0, np.fmax(lacking, 0))
