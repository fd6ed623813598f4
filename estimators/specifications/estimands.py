"""What is estimated: the risks, and the functions of them that compare two arms."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats

EstimandKind = Literal["difference", "risk", "log ratio", "other"]
"""An "other" estimand does not follow from the risks. A user's estimator states it by name."""
INTERVALS = ("wald", "logit")
NEGLIGIBLE = 1e-8  # a risk or an SE this small is a fit's approach to 0


class Errors(NamedTuple):
    """The (..., J) standard errors of the risks, and the (..., J, J) ones of their differences.

    Together they hold the covariance. One that is not known is NaN.
    """

    risks: Floats
    pairs: Floats

    @classmethod
    def from_covariance(cls, covariance: Floats) -> "Errors":
        variances = np.diagonal(covariance, axis1=-2, axis2=-1)
        pairs = variances[..., :, None] + variances[..., None, :] - 2 * covariance
        return cls(np.sqrt(np.maximum(variances, 0)), np.sqrt(np.maximum(pairs, 0)))

    @classmethod
    def from_deviations(cls, deviations: Floats) -> "Errors":
        """From (m, ..., J) values whose cross-products are the covariance."""
        return cls.from_covariance(cross_products(deviations))

    @classmethod
    def unknown(cls, *shape: int) -> "Errors":
        return cls(np.full(shape, np.nan), np.full((*shape, shape[-1]), np.nan))

    def at(self, rows: Any) -> "Errors":
        return Errors(self.risks[rows], self.pairs[rows])

    def covariance(self, j: int, k: int) -> Floats:
        return (self.risks[..., j] ** 2 + self.risks[..., k] ** 2 - self.pairs[..., j, k] ** 2) / 2

    def widened(self, variances: Floats) -> "Errors":
        """With a further (J,) variance for each arm, which is independent of all else."""
        if not variances.any():
            return self
        further = Errors.from_covariance(np.diag(variances))
        return Errors(np.hypot(self.risks, further.risks), np.hypot(self.pairs, further.pairs))


def cross_products(deviations: Floats) -> Floats:
    """(..., J, J) from (m, ..., J)."""
    return np.moveaxis(deviations, 0, -1) @ np.moveaxis(deviations, 0, -2)


class Estimand(NamedTuple):
    """One number that is reported. `risks` are (..., J) below.

    Attributes
    ----------
    arm, base : positions among the arms. A risk is its own base.
    lost : whether each arm's time lost stands in for its risk
    reverse : the name of the same comparison, taken the other way round
    """

    name: str
    kind: EstimandKind
    arm: int = 0
    base: int = 0
    lost: bool = False
    reverse: str = ""

    def value(self, risks: Floats) -> Floats:
        in_arm = risks[..., self.arm]
        in_base = risks[..., self.base]
        if self.kind == "risk":
            return in_arm
        if self.kind == "difference":
            return in_arm - in_base
        if self.kind == "log ratio":
            return np.log(_positive(in_arm)) - np.log(_positive(in_base))
        return np.full_like(in_arm, np.nan)

    def se(self, risks: Floats, errors: Errors) -> Floats:
        if self.kind == "risk":
            return errors.risks[..., self.arm]
        if self.kind == "difference":
            return errors.pairs[..., self.arm, self.base]
        if self.kind == "other":
            return np.full_like(risks[..., self.arm], np.nan)
        p = _positive(risks[..., self.arm])
        q = _positive(risks[..., self.base])
        variance = (errors.risks[..., self.arm] / p) ** 2 + (errors.risks[..., self.base] / q) ** 2
        return np.sqrt(np.maximum(variance - 2 * errors.covariance(self.arm, self.base) / (p * q), 0))

    def linearised(self, risks: Floats, deviations: Floats) -> Floats:
        """Its (m, ...) deviations, from the (m, ..., J) ones of the risks."""
        if self.kind != "log ratio":
            return self.value(deviations)
        relative = deviations / _positive(risks)
        return relative[..., self.arm] - relative[..., self.base]

    def limits(
        self, risks: Floats, errors: Errors, z: float | Floats, interval: str, sizes: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Wald limits; or each risk's on the logit scale, which Zou and Donner's MOVER combines.

        `sizes` are the (..., J) effective sizes for Wilson's limits, or NaN where those are not needed.
        """
        value = self.value(risks)
        if interval == "wald":
            margin = z * self.se(risks, errors)
            return value - margin, value + margin
        arm_down, arm_up = self._margins(self.arm, risks, errors, z, sizes)
        if self.kind == "risk":
            return value - arm_down, value + arm_up
        base_down, base_up = self._margins(self.base, risks, errors, z, sizes)
        product = errors.risks[..., self.arm] * errors.risks[..., self.base]
        rho = errors.covariance(self.arm, self.base) / np.where(product > NEGLIGIBLE**2, product, np.inf)
        return value - _combined(arm_down, base_up, rho), value + _combined(arm_up, base_down, rho)

    def _margins(
        self, arm: int, risks: Floats, errors: Errors, z: float | Floats, sizes: Floats | None
    ) -> tuple[Floats, Floats]:
        """How far one arm's limits lie below and above its risk, on the estimand's scale."""
        risk = risks[..., arm]
        lower, upper = logit_limits(risk, errors.risks[..., arm], z)
        if sizes is not None:
            lower, upper = for_few_events(lower, upper, risk, errors.risks[..., arm], sizes[..., arm], z)
        if self.kind != "log ratio":
            return risk - lower, upper - risk
        with np.errstate(divide="ignore", invalid="ignore"):
            centre = np.log(_positive(risk))
            return centre - np.log(lower), np.log(upper) - centre


def _combined(a: Floats, b: Floats, rho: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.maximum(a**2 + b**2 - 2 * rho * a * b, 0))


def _positive(risk: Floats) -> Floats:
    return np.where(risk > NEGLIGIBLE, risk, np.nan)


def is_interior(risk: Floats) -> Bools:
    """Whether a risk lies between 0 and 1 by more than rounding."""
    return (risk > NEGLIGIBLE) & (risk < 1 - NEGLIGIBLE)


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
    """Logit limits, mended in the arms that have a `size`."""
    needed = ~np.isnan(size)
    if not needed.any():
        return lower, upper
    wilson = wilson_limit(size, z)
    mended_upper = _mended_upper(upper, risk + z * se, wilson)
    mended_lower = 1 - _mended_upper(1 - lower, 1 - risk + z * se, wilson)
    return np.where(needed & (risk > 0.5), mended_lower, lower), np.where(
        needed & (risk <= 0.5), mended_upper, upper
    )


def _mended_upper(logit: Floats, wald: Floats, wilson: Floats) -> Floats:
    """It is at least that of an arm without events, and at most twice what a risk of 0 would get.

    An augmented estimate can land just above 0 with an SE that is far larger, and its logit limit is then 1.
    """
    return np.clip(logit, wilson, 2 * np.maximum(wald, wilson))


def unseen_variances(risks: Floats, ses: Floats, sizes: Floats, z: float) -> Floats:
    """What each arm's variance lacks for z SEs to reach its Wilson limit, for tests that need an SE."""
    to_wilson = wilson_limit(sizes, z) - np.minimum(risks, 1 - risks)
    lacking = (np.maximum(to_wilson, 0) / z) ** 2 - ses**2
    return np.where(np.isnan(sizes), 0.0, np.fmax(lacking, 0))


def comparisons(arms: Sequence[Hashable], kind: EstimandKind, reference: int | None = None) -> list[Estimand]:
    """Each later arm against each earlier one, or each other arm against the `reference`."""
    if reference is None:
        pairs = list(combinations(range(len(arms)), 2))
    else:
        pairs = [(reference, arm) for arm in range(len(arms)) if arm != reference]
    prefix = "log ratio " if kind == "log ratio" else ""
    found = []
    for base, arm in pairs:
        name = f"{prefix}{arms[arm]} vs {arms[base]}"
        reverse = f"{prefix}{arms[base]} vs {arms[arm]}"
        found.append(Estimand(name, kind, arm, base, reverse=reverse))
    return found


def arm_risks(arms: Sequence[Hashable]) -> list[Estimand]:
    return [Estimand(f"risk {arm}", "risk", j, j) for j, arm in enumerate(arms)]


def estimands(arms: Sequence[Hashable], ratios: bool = False) -> list[Estimand]:
    """Those of a study, in the order of its tables."""
    found = [*comparisons(arms, "difference"), *arm_risks(arms)]
    if ratios:
        found += comparisons(arms, "log ratio")
    return found


def of_time_lost(estimand: Estimand) -> Estimand:
    """The same difference, or the same arm's value, in time lost."""
    if estimand.kind == "risk":
        return estimand._replace(name=f"time lost {estimand.name.removeprefix('risk ')}", lost=True)
    return estimand._replace(
        name=f"time lost {estimand.name}", lost=True, reverse=f"time lost {estimand.reverse}"
    )


def times_lost(arms: Sequence[Hashable]) -> list[Estimand]:
    return [of_time_lost(estimand) for estimand in estimands(arms)]


def built_in(arms: Sequence[Hashable]) -> list[Estimand]:
    """Every estimand whose name has a meaning of ours."""
    return [*estimands(arms, ratios=True), *times_lost(arms)]


def estimand_named(name: str, known: Sequence[Estimand]) -> Estimand:
    """The known one with this name or its reverse; or else an "other" estimand."""
    matching = (estimand for estimand in known if name in (estimand.name, estimand.reverse))
    return next(matching, Estimand(name, "other"))
