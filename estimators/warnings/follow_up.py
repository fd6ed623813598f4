"""Find subjects who have next to no chance of being followed to the horizon, as late entrants have.

A censoring model cannot be asked, because this is just where it is wrong. So the check counts: it looks
along each covariate, and along a Cox model's score on all of them, for a group in which hardly anyone
reaches the horizon although many are free of the event.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import Bools, Floats
from estimators.data.cohort import Cohort
from estimators.data.nonparametric import survival_before
from estimators.errors import DataError, listing
from estimators.models.working_models import WorkingModels
from estimators.specifications.formulas import variables
from estimators.specifications.models import Cox

NEXT_TO_NONE = 0.02  # the chance of being uncensored at the horizon that puts a subject in the group
REAL_SHARE = 0.01
SURELY_BELOW = 0.15  # the group's chance must be surely below this,
CONTRAST = 0.25  # and below this times the others' chance
MOST_CATEGORIES = 20  # of a covariate in the censoring score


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
    score = _score(models, axes)
    found = []
    for horizon in horizons:
        for arm in (None, *range(len(cohort.arms))):  # everyone first
            follow_up = _FollowUp(cohort, arm, horizon)
            group = _simpler(follow_up.largest_group(axes), follow_up.largest_group(score))
            if group is not None:
                found.append(group)
                break
    return found


def _simpler(by_covariate: Unreachable | None, by_score: Unreachable | None) -> Unreachable | None:
    """A rule on one covariate is easier to act on, so the score must find a clearly larger group."""
    if by_covariate is None:
        return by_score
    if by_score is not None and by_score.share > 1.5 * by_covariate.share:
        return by_score
    return by_covariate


class _Axis:
    """Each subject's place among a covariate's distinct values, or −1 if it is missing."""

    def __init__(self, name: str, column: pd.Series, is_score: bool = False) -> None:
        self.name = name
        self.is_score = is_score
        self.ordered = pd.api.types.is_numeric_dtype(column)
        self.codes, self.values = pd.factorize(column if self.ordered else column.astype("string"), sort=True)

    def groups(self, rows: slice, gains: Floats) -> Iterator[tuple[Bools, str]]:
        """The subjects of `rows` whose values have the most gain, and the rule that picks them."""
        codes = self.codes[rows]
        present = codes >= 0
        by_value = np.bincount(codes[present], gains[present], len(self.values)).astype(float)
        for chosen, rule in self._best_values(by_value):
            yield present & chosen[codes], rule

    def _best_values(self, gains: Floats) -> Iterator[tuple[Bools, str]]:
        """A tail on either side, or any categories."""
        if not self.ordered:
            chosen = gains > 0.1  # which leaves out categories of a few subjects
            yield chosen, f"{self.name} = {listing(self.values[chosen], 5)}"
            return
        places = np.arange(len(gains))
        low = gains.cumsum().argmax()
        high = len(gains) - 1 - gains[::-1].cumsum().argmax()
        yield places <= low, f"{self.name} <= {float(self.values[low]):.8g}"
        yield places >= high, f"{self.name} >= {float(self.values[high]):.8g}"


def _score(models: WorkingModels, axes: list[_Axis]) -> list[_Axis]:
    """The censoring score on the complete covariates together, named for the one that moves it most."""
    complete = [axis for axis in axes if axis.codes.min() >= 0]
    names = tuple(axis.name for axis in complete if axis.ordered or len(axis.values) <= MOST_CATEGORIES)
    if len(names) < 2:
        return []
    try:
        design = models.cohort.design(names)
    except DataError:  # too wide, or an unused column is infinite; each covariate alone is still checked
        return []
    with np.errstate(all="ignore"):
        slopes = models.cox_coefficients(Cox(names, "censoring", "breslow", pooled=True)).values[0, 0]
    strongest_term = design.names[np.abs(slopes).argmax()]
    candidates = [name for name in variables(names) if strongest_term.startswith(name)]
    name = max(candidates, key=len, default=names[0])
    return [_Axis(name, pd.Series(slopes @ design.columns), is_score=True)]


class _FollowUp:
    """That of one arm, or of everyone, up to a horizon. A group is a mask on these subjects."""

    def __init__(self, cohort: Cohort, arm: int | None, horizon: float) -> None:
        self.horizon = horizon
        self.arm = None if arm is None else cohort.arms[arm]
        self.rows = slice(None) if arm is None else cohort.rows(arm)
        self.time = cohort.time[self.rows]
        self.failure = cohort.failure[self.rows]
        self.reached = self.time >= horizon

    def largest_group(self, axes: list[_Axis]) -> Unreachable | None:
        subjects = len(self.time)
        smallest = max(REAL_SHARE * subjects, 3 / SURELY_BELOW)
        # The gains of a set of subjects sum to more than 0 if next to none of them reach the horizon.
        share_free = 1 - (self.failure & ~self.reached).mean()
        gains = NEXT_TO_NONE * share_free - self.reached
        best = None
        for axis in axes:
            if len(axis.values) < 2:
                continue
            for group, rule in axis.groups(self.rows, gains):
                size = int(group.sum())
                is_larger = best is None or size > best.members
                if smallest <= size < subjects and is_larger and self._is_unreachable(group):
                    best = Unreachable(
                        horizon=self.horizon,
                        arm=self.arm,
                        share=size / subjects,
                        members=size,
                        reached=int(self.reached[group].sum()),
                        covariate=axis.name,
                        rule=None if axis.is_score else rule,
                        earlier=self._earlier_horizon(group),
                    )
        return best

    def _is_unreachable(self, group: Bools) -> bool:
        reached = int(self.reached[group].sum())
        at_most = reached + 2 * reached**0.5 + 3  # a Poisson mean's upper 95% limit, or a little more
        others_chance = self.reached[~group].sum() / max(self._number_free(~group), 1)
        return at_most < self._number_free(group) * min(SURELY_BELOW, CONTRAST * others_chance)

    def _number_free(self, group: Bools) -> float:
        """How many would reach the horizon if no one were censored."""
        return group.sum() * survival_before(self.time[group], self.failure[group], [self.horizon])[0]

    def _earlier_horizon(self, group: Bools) -> float | None:
        """The last round time by which the group is censored about as little as the others."""
        candidates = sorted({float(f"{self.horizon * k / 50:.2g}") for k in range(1, 50)})
        uncensored = survival_before(self.time[group], ~self.failure[group], candidates)
        others_uncensored = survival_before(self.time[~group], ~self.failure[~group], candidates)
        # While none of the others is censored, a censoring model has no solution if any of the group is.
        needed = np.where(others_uncensored < 1, 0.95 * others_uncensored, 1)
        alike = np.array(candidates)[uncensored >= needed]
        return float(alike[-1]) if len(alike) else None
