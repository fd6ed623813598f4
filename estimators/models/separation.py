"""Whether a fit whose maximum lies at infinity still has definite predictions.

A coefficient runs away when one class of subjects, such as those with the event, is confined to one value of
a column. In a 0/1 column the limit is plain: at the other value, that class has probability 0. A column with
more values, such as a grade of 0, 0.5 or 1, behaves in the same way under three conditions.

1. The value is an end of the column's range among all for whom the model predicts. Someone beyond it, in
   another arm, would get a risk of 1 that no data support.
2. Every class occurs at that end. Otherwise the classes may be apart altogether, and the fit could put the
   border between them anywhere.
3. Newton's method has got there, also for whoever is nearest to the end. Otherwise their prediction depends
   on where it stopped.
"""

from typing import NamedTuple

import numpy as np

from estimators.arrays import Bools, Floats, Ints
from estimators.data.cohort import Cohort
from estimators.data.design_matrices import DesignMatrix
from estimators.models.maximum_likelihood import UNBOUNDED, Coefficients

# Newton's method stops when the linear predictor has fallen by about 20 to the next value in the fit. For
# the nearest value in any arm it must have fallen by this much, which leaves 3 in 10,000 of the odds.
LEAST_FALL = 8.0
MOST_RISE = 60.0  # of the linear predictor from the columns' means to their ends; the kernels cap it at 69


class Response(NamedTuple):
    """What a model is fitted to.

    Attributes
    ----------
    classes : (n,) each subject's arm, or whether they have the outcome or the jump
    observed : (n,) who takes part in the fit, if they are drawn
    of_all_arms : whether one arm's fit also predicts for the subjects of the others
    hazard : whether it is a Cox model, in which only those who jump can be the confined class
    """

    classes: Ints | Bools
    observed: Bools
    of_all_arms: bool = True
    hazard: bool = False


def without_limit(
    fit: Coefficients, design: DesignMatrix, response: Response, cohort: Cohort, counts: Floats
) -> Bools:
    """(B, G) the fits whose predictions separation leaves arbitrary, given the (B, n) case weights."""
    running = (fit.states == UNBOUNDED) & ~design.indicator
    arbitrary = np.asarray(running.any(axis=2))
    pooled = arbitrary.shape[1] == 1
    if pooled and design.is_learned and design.learning[0].target != "arm":
        return arbitrary  # under another arm, a subject's score may lie beyond the end
    for b, group in np.argwhere(arbitrary):
        drawn = counts[b] > 0
        members = drawn if pooled else drawn & (cohort.arm == group)
        fitted = members & response.observed
        predicted = drawn if response.of_all_arms else members
        slopes = fit.values[b, group].reshape(-1, len(design.names))
        columns = design.columns if pooled else design.under(group)
        rise = 0.0
        for j in np.flatnonzero(running[b, group]):
            rise += _rise_to_limit(columns[j], slopes[:, j], response, fitted, predicted)
        arbitrary[b, group] = not rise <= MOST_RISE
    return arbitrary


def _rise_to_limit(
    column: Floats, slopes: Floats, response: Response, fitted: Bools, predicted: Bools
) -> float:
    """How far the column lifts the linear predictor at its end; infinite if it has no limit there."""
    steepness = np.ptp(np.append(slopes, 0.0))  # the reference class has a slope of 0
    values = column[predicted]
    classes = response.classes[fitted]
    present = set(np.unique(classes))
    confinable = {True} if response.hazard else present
    for end in (values.min(), values.max()):
        at_end = column[fitted] == end
        all_occur = set(np.unique(classes[at_end])) == present
        confined = confinable - set(np.unique(classes[~at_end]))
        if all_occur and confined:
            nearest = np.abs(values[values != end] - end).min(initial=np.inf)
            return float(steepness * abs(end)) if steepness * nearest >= LEAST_FALL else np.inf
    return np.inf
