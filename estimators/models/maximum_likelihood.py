"""What a fit returns, and the rules by which both back ends reach it.

The kernels are compiled with these, so an edit here compiles them again.
"""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Ints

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
FLAT = 1e-9
FLAT_PER_WEIGHT = 1e-12
RUNAWAY = 0.1
MOVING = 1e-4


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

    def by_arm(self, arms: int, p: int) -> Floats:
        """(B, J, p) values for each arm, whether or not the arms share a fit and have indicators in it."""
        if self.values.shape[1] == arms:
            return self.values
        indicators = self.values.shape[2] - p
        values = np.repeat(np.delete(self.values, range(1, 1 + indicators), axis=2), arms, axis=1)
        values[:, 1 : 1 + indicators, 0] += self.values[:, 0, 1 : 1 + indicators]
        return values
