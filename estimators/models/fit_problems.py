"""What can go wrong in a fit, and how it is put into words. Both back ends report in these terms."""

from collections.abc import Hashable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools
from estimators.data.design_matrices import DesignMatrix
from estimators.errors import listing
from estimators.models.maximum_likelihood import DROPPED, UNBOUNDED, Coefficients


class Kind(Enum):
    """Each kind of problem, as whether it is fatal and its words. Stored runs count problems by these."""

    DROPPED_TERM = False, "{where}: dropped {detail}, constant or collinear there"
    AT_LIMIT = False, "{where}: separation on {detail}, fitted at its limit"
    SEPARATION = True, "{where}: separation on {detail}"
    NO_CONVERGENCE = True, "{where}: no convergence with {detail}"
    EMPTY_ARM = True, "arm {arm} is empty"
    SHORT_FOLLOW_UP = True, "follow-up in arm {arm} ends before the horizon"
    LAST_SUBJECTS = (
        False,
        "no one in arm {arm} is followed to the horizon, so its risk rests on its last subjects",
    )
    ALL_FOLLOW_UP = False, "{where}: no solution up to the horizon, so it was fitted to all follow-up"
    ALL_CENSORED = True, "{where}: a censoring survival of 0 before the horizon"
    RISK_SET = False, "Zhang–Schaubel risk set in arm {arm} is not positive"
    NEGATIVE_HAZARD = False, "negative Zhang–Schaubel hazard in arm {arm}, risk set to 0"
    NOT_FINITE = True, "the estimate is not finite"
    OUT_OF_RANGE = False, "the risk in arm {arm} is outside 0 to 1"
    LEARNING = False, "{where}: {detail}"
    RAISED = True, "{detail}"
    WARNED = False, "{detail}"


class Problem(NamedTuple):
    """A failure, or a caveat if it is not fatal. `model` and `arm` say where, if it has a place.

    `terms` are the design columns that `detail` names.
    """

    kind: Kind
    model: str | None = None
    arm: Hashable | None = None
    detail: str = ""
    terms: tuple[str, ...] = ()

    @property
    def fatal(self) -> bool:
        return self.kind.value[0]

    @property
    def where(self) -> str:
        return f"{self.model} model" + ("" if self.arm is None else f" in arm {self.arm}")

    def __str__(self) -> str:
        words: str = self.kind.value[1]
        return words.format(where=self.where, arm=self.arm, detail=self.detail)


class Occurrence(NamedTuple):
    """A problem, and the resamples of a batch that have it."""

    problem: Problem
    resamples: Bools


def fit_problems(
    model: str,
    fit: Coefficients,
    design: DesignMatrix,
    arms: Sequence[Hashable],
    arbitrary: Bools,
    needed: Bools | None = None,
) -> list[Occurrence]:
    """Describe a model's dropped terms, separation and non-convergence, in the (B, J) arms `needed`.

    A maximum at infinity is fatal in the (B, G) fits whose predictions it leaves `arbitrary`. In the others
    it has a definite limit, as when no one in a category has the event, and is a caveat.
    """
    together = fit.converged.shape[1] == 1
    troubled = ~fit.converged | fit.states.any(axis=2)
    if needed is not None:
        troubled &= needed.any(axis=1, keepdims=True) if together else needed
    found: dict[Problem, Bools] = {}
    names = np.array(design.names, dtype=object)
    for b, group in np.argwhere(troubled):
        dropped = fit.states[b, group] == DROPPED
        unbounded = fit.states[b, group] == UNBOUNDED
        met: list[tuple[Kind, tuple[str, ...]]] = [(Kind.DROPPED_TERM, (name,)) for name in names[dropped]]
        if not fit.converged[b, group]:
            met.append((Kind.NO_CONVERGENCE, tuple(names[1:])))
        elif unbounded.any():
            kind = Kind.SEPARATION if arbitrary[b, group] else Kind.AT_LIMIT
            met.append((kind, tuple(names[1:][unbounded[1:]]) or ("the intercept",)))
        for kind, terms in met:
            problem = Problem(kind, model, None if together else arms[group], listing(terms, 5), terms[:5])
            resamples = found.setdefault(problem, np.zeros(len(troubled), dtype=bool))
            resamples[b] = True
    return [Occurrence(problem, resamples) for problem, resamples in found.items()]
