"""What is estimated: the risks, and the functions of them that compare two arms."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats

EstimandKind = Literal["difference", "risk", "log ratio", "other"]
"""An "other" estimand does not follow from the risks. A user-defined estimator returns it by name."""
INTERVALS = ("wald", "logit")
NEGLIGIBLE = 1e-8  # a risk or an SE this small is a fit's approach to 0


class StandardErrors(NamedTuple):
    """The (..., J) standard errors of the risks, and the (..., J, J) ones of their differences.

    Together they hold the covariance. One that is not known is NaN.
    """

    risks: Floats
    pairs: Floats

    @classmethod
    def from_covariance(cls, covariance: Floats) -> "StandardErrors":
        variances = np.diagonal(covariance, axis1=-2, axis2=-1)
        pairs = variances[..., :, None] + variances[..., None, :] - 2 * covariance
        return cls(np.sqrt(np.maximum(variances, 0)), np.sqrt(np.maximum(pairs, 0)))

    @classmethod
    def from_deviations(cls, deviations: Floats) -> "StandardErrors":
        """From (m, ..., J) values whose cross-products are the covariance."""
        return cls.from_covariance(cross_products(deviations))

    @classmethod
    def unknown(cls, *shape: int) -> "StandardErrors":
        return cls(np.full(shape, np.nan), np.full((*shape, shape[-1]), np.nan))

    def at(self, rows: Any) -> "StandardErrors":
        return StandardErrors(self.risks[rows], self.pairs[rows])

    def covariance(self, j: int, k: int) -> Floats:
        return (self.risks[..., j] ** 2 + self.risks[..., k] ** 2 - self.pairs[..., j, k] ** 2) / 2

    def widened(self, variances: Floats) -> "StandardErrors":
        """With a further (J,) variance for each arm, which is independent of all else."""
        if not variances.any():
            return self
        further = StandardErrors.from_covariance(np.diag(variances))
        return StandardErrors(np.hypot(self.risks, further.risks), np.hypot(self.pairs, further.pairs))


def cross_products(deviations: Floats) -> Floats:
    """(..., J, J) from (m, ..., J)."""
    return np.moveaxis(deviations, 0, -1) @ np.moveaxis(deviations, 0, -2)


class Estimand(NamedTuple):
    """One number that is reported. `risks` are (..., J) below.

    Attributes
    ----------
    arm, base : positions among the arms. A risk is its own base.
    lost : whether the estimand uses restricted mean time lost in place of risk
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
            return np.log(if_positive(in_arm)) - np.log(if_positive(in_base))
        return np.full_like(in_arm, np.nan)

    def se(self, risks: Floats, errors: StandardErrors) -> Floats:
        if self.kind == "risk":
            return errors.risks[..., self.arm]
        if self.kind == "difference":
            return errors.pairs[..., self.arm, self.base]
        if self.kind == "other":
            return np.full_like(risks[..., self.arm], np.nan)
        p = if_positive(risks[..., self.arm])
        q = if_positive(risks[..., self.base])
        variance = (errors.risks[..., self.arm] / p) ** 2 + (errors.risks[..., self.base] / q) ** 2
        return np.sqrt(np.maximum(variance - 2 * errors.covariance(self.arm, self.base) / (p * q), 0))

    def linearised(self, risks: Floats, deviations: Floats) -> Floats:
        """Its (m, ...) deviations, from the (m, ..., J) ones of the risks."""
        if self.kind != "log ratio":
            return self.value(deviations)
        relative = deviations / if_positive(risks)
        return relative[..., self.arm] - relative[..., self.base]


def if_positive(risk: Floats) -> Floats:
    return np.where(risk > NEGLIGIBLE, risk, np.nan)


def is_interior(risk: Floats) -> Bools:
    """Whether a risk lies between 0 and 1 by more than rounding."""
    return (risk > NEGLIGIBLE) & (risk < 1 - NEGLIGIBLE)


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
    """The estimands of a study, in the order of its tables."""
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
    """Every estimand with a built-in name."""
    return [*estimands(arms, ratios=True), *times_lost(arms)]


def estimand_named(name: str, known: Sequence[Estimand]) -> Estimand:
    """The known estimand with this name or its reverse, or else an "other" estimand."""
    matching = (estimand for estimand in known if name in (estimand.name, estimand.reverse))
    return next(matching, Estimand(name, "other"))
