"""What is estimated: the risks, and the functions of them that compare two arms."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np

from estimators.core.arrays import Bools, Floats

EstimandKind = Literal["difference", "risk", "log ratio"]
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
    def unknown(cls, *shape: int) -> "Errors":
        return cls(np.full(shape, np.nan), np.full((*shape, shape[-1]), np.nan))

    def covariance(self, j: int, k: int) -> Floats:
        return (self.risks[..., j] ** 2 + self.risks[..., k] ** 2 - self.pairs[..., j, k] ** 2) / 2


class Estimand(NamedTuple):
    """`arm` and `base` are positions among the arms. A risk is its own base. `risks` are (..., J) below.

    With `lost`, each arm's time lost stands in for its risk.
    """

    name: str
    kind: EstimandKind
    arm: int
    base: int
    lost: bool = False

    def value(self, risks: Floats) -> Floats:
        own, base = (self._scale(risks[..., k]) for k in (self.arm, self.base))
        return own if self.kind == "risk" else own - base

    def se(self, risks: Floats, errors: Errors) -> Floats:
        if self.kind != "log ratio":
            return (
                errors.risks[..., self.arm] if self.kind == "risk" else errors.pairs[..., self.arm, self.base]
            )
        p, q = (_positive(risks[..., k]) for k in (self.arm, self.base))
        variance = (errors.risks[..., self.arm] / p) ** 2 + (errors.risks[..., self.base] / q) ** 2
        return np.sqrt(np.maximum(variance - 2 * errors.covariance(self.arm, self.base) / (p * q), 0))

    def limits(
        self, risks: Floats, errors: Errors, z: float | Floats, interval: str
    ) -> tuple[Floats, Floats]:
        """Wald limits; or each risk's on the logit scale, which Zou and Donner's MOVER combines."""
        value = self.value(risks)
        if interval == "wald":
            margin = z * self.se(risks, errors)
            return value - margin, value + margin
        below, above = [], []
        for k in (self.arm, self.base):
            lower, upper = logit_limits(risks[..., k], errors.risks[..., k], z)
            centre = self._scale(risks[..., k])
            with np.errstate(divide="ignore", invalid="ignore"):
                lower, upper = (np.log(end) if self.kind == "log ratio" else end for end in (lower, upper))
            below.append(centre - lower)
            above.append(upper - centre)
        if self.kind == "risk":
            return value - below[0], value + above[0]
        product = errors.risks[..., self.arm] * errors.risks[..., self.base]
        rho = errors.covariance(self.arm, self.base) / np.where(product > NEGLIGIBLE**2, product, np.inf)
        with np.errstate(invalid="ignore"):
            down, up = (
                np.sqrt(np.maximum(a**2 + b**2 - 2 * rho * a * b, 0))
                for a, b in ((below[0], above[1]), (above[0], below[1]))
            )
        return value - down, value + up

    def _scale(self, risk: Floats) -> Floats:
        return np.log(_positive(risk)) if self.kind == "log ratio" else risk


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
    lower, upper = q / (q + (1 - q) * factor), q / (q + (1 - q) / factor)
    return np.where(inside, lower, p - z * se), np.where(inside, upper, p + z * se)


def comparisons(arms: Sequence[Hashable], kind: EstimandKind, reference: int | None = None) -> list[Estimand]:
    """Each later arm against each earlier one, or each other arm against the `reference`."""
    places, prefix = range(len(arms)), "log ratio " if kind == "log ratio" else ""
    pairs = (
        combinations(places, 2) if reference is None else ((reference, j) for j in places if j != reference)
    )
    return [Estimand(f"{prefix}{arms[j]} vs {arms[k]}", kind, j, k) for k, j in pairs]


def arm_risks(arms: Sequence[Hashable]) -> list[Estimand]:
    return [Estimand(f"risk {arm}", "risk", j, j) for j, arm in enumerate(arms)]


def estimands(arms: Sequence[Hashable], ratios: bool = False) -> list[Estimand]:
    """Those of a study, in the order of its tables."""
    return [
        *comparisons(arms, "difference"),
        *arm_risks(arms),
        *(comparisons(arms, "log ratio") if ratios else ()),
    ]


def times_lost(arms: Sequence[Hashable]) -> list[Estimand]:
    return [
        e._replace(name=f"time lost {e.name.removeprefix('risk ' * (e.kind == 'risk'))}", lost=True)
        for e in estimands(arms)
    ]
