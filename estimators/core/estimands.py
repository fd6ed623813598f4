"""What is estimated: the risks, and the functions of them that compare two arms."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np

from estimators.core.arrays import Floats

EstimandKind = Literal["difference", "risk"]


class Estimand(NamedTuple):
    """`arm` and `base` are positions among the arms. A risk is its own base."""

    name: str
    kind: EstimandKind
    arm: int
    base: int

    def value(self, risks: Floats) -> Floats:
        """From (..., J) risks."""
        return risks[..., self.arm] - (0.0 if self.kind == "risk" else risks[..., self.base])


def estimands(arms: Sequence[Hashable]) -> list[Estimand]:
    """Each later arm against each earlier one, and then each arm's risk."""
    pairs = combinations(range(len(arms)), 2)
    differences = [Estimand(f"{arms[j]} vs {arms[k]}", "difference", j, k) for k, j in pairs]
    return [*differences, *(Estimand(f"risk {arm}", "risk", j, j) for j, arm in enumerate(arms))]


def contrasts(arms: Sequence[Hashable]) -> Floats:
    """The (E, J) matrix that turns the risks into the `estimands`."""
    return np.array([estimand.value(np.eye(len(arms))) for estimand in estimands(arms)])
