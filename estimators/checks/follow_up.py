"""Find subjects who have next to no chance of being followed to the horizon, as late entrants have.

A censoring model cannot be asked, because this is just where it is wrong. So the check counts: it looks
along each covariate, and along a Cox model's score on all of them, for a group in which hardly anyone
reaches the horizon although many are free of the event.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.core.arrays import Bools, Floats
from estimators.core.cohort import Cohort
from estimators.core.formulas import variables
from estimators.core.specification import Cox
from estimators.core.working_models import WorkingModels
from estimators.errors import DataError, listing

NEXT_TO_NONE = 0.02  # the chance of being uncensored at the horizon that puts a subject in the group
REAL_SHARE = 0.01
# The group's chance must be surely below the first, and below the second times the others' chance.
SURELY_BELOW, CONTRAST = 0.15, 0.25


class Unreachable(NamedTuple):
    """`members` is a share of one arm, or of all. `rule` picks them by the `covariate`, if it can alone."""

    horizon: float
    arm: Hashable | None
    share: float
    members: int
    reached: int
    covariate: str
    rule: str | None
    earlier: float | None  # a round time to which they are followed about as well as the others


def find_unreachable(models: WorkingModels, names: list[str], horizons: list[float]) -> list[Unreachable]:
    """The largest such group at each horizon that has one. Missing values of a covariate are passed over."""
    cohort = models.cohort
    horizons = [horizon for horizon in sorted(horizons) if (~cohort.known(horizon)).sum() >= 5]
    if not names or not horizons:
        return []
    axes = [_Axis(name, cohort.data[name]) for name in names]
    combined, found = _score(models, axes), []
    for horizon in horizons:
        for arm in (None, *range(len(cohort.arms))):
            alone, together = (_largest(cohort, own, arm, horizon) for own in (axes, combined))
            best = together if together and (not alone or together.share > 1.5 * alone.share) else alone
            if best:
                found.append(best)
                break
    return found


class _Axis:
    """Each subject's place among a covariate's distinct values, or −1 if it is missing."""

    def __init__(self, name: str, column: pd.Series, alone: bool = True) -> None:
        self.name, self.alone, self.ordered = name, alone, pd.api.types.is_numeric_dtype(column)
        self.codes, self.values = pd.factorize(column if self.ordered else column.astype("string"), sort=True)

    def groups(self, gains: Floats) -> Iterator[tuple[Bools, str]]:
        """Sets of values with the most gain: a tail on either side, or any categories."""
        places = np.arange(len(gains))
        if not self.ordered:
            chosen = gains > 0.1  # which leaves out categories of a few subjects
            yield chosen, f"{self.name} = {listing(self.values[chosen], 5)}"
            return
        low, high = gains.cumsum().argmax(), len(gains) - 1 - gains[::-1].cumsum().argmax()
        yield places <= low, f"{self.name} <= {float(self.values[low]):.8g}"
        yield places >= high, f"{self.name} >= {float(self.values[high]):.8g}"


def _score(models: WorkingModels, axes: list[_Axis]) -> list[_Axis]:
    """The censoring score on the complete covariates together, named for the one that moves it most."""
    names = tuple(
        axis.name for axis in axes if axis.codes.min() >= 0 and (axis.ordered or len(axis.values) <= 20)
    )
    if len(names) < 2:
        return []
    try:
        design = models.cohort.design(names)
    except DataError:  # too wide, or an unused column is infinite; each covariate alone is still checked
        return []
    with np.errstate(all="ignore"):
        gamma = models.cox_coefficients(Cox(names, "censoring", "breslow", pooled=True)).values[0, 0]
    strongest = design.names[np.abs(gamma).argmax()]
    name = max((name for name in variables(names) if strongest.startswith(name)), key=len, default=names[0])
    return [_Axis(name, pd.Series(gamma @ design.columns), alone=False)]


def _largest(cohort: Cohort, axes: list[_Axis], arm: int | None, horizon: float) -> Unreachable | None:
    rows = slice(None) if arm is None else cohort.rows(arm)
    time, failure = cohort.time[rows], cohort.failure[rows]
    reached = time >= horizon
    gain = NEXT_TO_NONE * (1 - (failure & ~reached).mean()) - reached
    least, best = max(REAL_SHARE * len(time), 3 / SURELY_BELOW), None
    for axis in (axis for axis in axes if len(axis.values) > 1):
        codes = axis.codes[rows]
        for chosen, rule in axis.groups(np.bincount(codes + 1, gain, len(axis.values) + 1)[1:].astype(float)):
            group = np.append(chosen, False)[codes]
            size = int(group.sum())
            if size < least or size == len(time) or (best and size <= best.members):
                continue
            count = int(reached[group].sum())
            inside, outside = (
                own.sum() * _free(time[own], failure[own], [horizon])[0] for own in (group, ~group)
            )
            at_most = count + 2 * count**0.5 + 3  # a Poisson mean's upper 95% limit, or a little more
            if at_most < inside * min(SURELY_BELOW, CONTRAST * (reached.sum() - count) / max(outside, 1)):
                label = None if arm is None else cohort.arms[arm]
                best = Unreachable(
                    horizon,
                    label,
                    size / len(time),
                    size,
                    count,
                    axis.name,
                    rule if axis.alone else None,
                    _earlier(time, failure, group, horizon),
                )
    return best


def _earlier(time: Floats, failure: Bools, group: Bools, horizon: float) -> float | None:
    candidates = sorted({float(f"{horizon * k / 50:.2g}") for k in range(1, 50)})
    inside, outside = (_free(time[own], ~failure[own], candidates) for own in (group, ~group))
    # While none of the others is censored, a censoring model has no solution if any of the group is.
    alike = int(np.logical_and.accumulate(inside >= np.where(outside < 1, 0.95 * outside, 1)).sum())
    return candidates[alike - 1] if alike else None


def _free(time: Floats, jump: Bools, horizons: list[float]) -> Floats:
    """Kaplan–Meier's chance of no jump before each horizon."""
    order = np.lexsort((~jump, time))
    survival = np.cumprod(1 - jump[order] / np.arange(len(time), 0, -1))
    return np.append(1.0, survival)[time[order].searchsorted(horizons)]
