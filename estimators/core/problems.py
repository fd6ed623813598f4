"""What can go wrong in a fit, and how it is put into words. Both back ends report in these terms."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from estimators.core.arrays import Bools, Floats, Ints
from estimators.core.formulas import DesignMatrix
from estimators.errors import listing

# The state of one design column in a fit.
ESTIMATED, DROPPED, UNBOUNDED = 0, 1, 2

# The rules of Newton's method. A column is dropped if the columns before it leave less than this share
# of its sum of squares unexplained.
COLLINEAR = 1e-10
MAX_ITERATIONS = 100
MAX_HALVINGS = 40
# The likelihood has stopped rising when the squared Newton decrement falls below the larger of an absolute
# bound and one per unit of weight. If a step then still moves a linear predictor by RUNAWAY, the maximum
# lies at infinity, in the columns whose step exceeds MOVING.
FLAT, FLAT_PER_WEIGHT, RUNAWAY, MOVING = 1e-9, 1e-12, 0.1, 1e-4

SEPARATION = "separation"


class Problem(NamedTuple):
    """A failure, or a caveat if it is not fatal, and the resamples of a batch that it concerns."""

    text: str
    resamples: Bools
    fatal: bool


class Coefficients(NamedTuple):
    """One model, fitted in B resamples and in G groups: the arms, or the whole cohort.

    Attributes
    ----------
    values : (B, G, K * p) on the standardised scale, with K equations
    states : (B, G, p) ESTIMATED, DROPPED or UNBOUNDED
    converged : (B, G)
    """

    values: Floats
    states: Ints
    converged: Bools


def fit_problems(
    model: str,
    fit: Coefficients,
    design: DesignMatrix,
    arms: Sequence[Hashable] | None,
    needed: Bools | None = None,
) -> list[Problem]:
    """Describe a model's dropped terms, separation and non-convergence, in the fits that are `needed`.

    A maximum at infinity in indicators alone, as when no one in a category has the event, has a definite
    limit, and is a caveat. In any other column it leaves the predictions arbitrary, and is fatal.
    """
    troubled = ~fit.converged | fit.states.any(axis=2)
    if needed is not None:
        troubled &= needed
    found: dict[tuple[str, bool], Bools] = {}
    names = np.array(design.names, dtype=object)
    for b, group in zip(*np.nonzero(troubled), strict=True):
        where = f"{model} model" + ("" if arms is None else f" in arm {arms[group]}")
        dropped, unbounded = (fit.states[b, group] == state for state in (DROPPED, UNBOUNDED))
        texts = [(f"{where}: dropped {name}, constant or collinear there", False) for name in names[dropped]]
        if not fit.converged[b, group]:
            texts.append((f"{where}: no convergence with {listing(names[1:], 5)}", True))
        elif (unbounded & ~design.indicator).any():
            texts.append((f"{where}: {SEPARATION} on {listing(names[1:][unbounded[1:]], 5)}", True))
        elif unbounded.any():
            terms = listing(names[1:][unbounded[1:]], 5) or "the intercept"
            texts.append((f"{where}: {SEPARATION} on {terms}, fitted at its limit", False))
        for text in texts:
            found.setdefault(text, np.zeros(len(troubled), dtype=bool))[b] = True
    return [Problem(text, resamples, fatal) for (text, fatal), resamples in found.items()]
