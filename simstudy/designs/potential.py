"""Potential event times: the same subjects under each arm, and whether they depend on n or on others."""

from collections.abc import Callable, Sequence
from itertools import count
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from estimators.arrays import Bools, Floats, Ints
from estimators.user_estimators.seeding import collected_warnings
from simstudy.designs.base import Design, Target, assign_arms, covariates, latent_times, randomness

PROBED_ROWS = 4000  # subjects whom a probe compares, in as many rounds as that takes
FEWEST_ROUNDS = 2
MOST_ROUNDS = 20
ROUNDING = 1e-6  # relative; times that are closer than this may have been tied
MIXED_SETS = 100  # data sets that show whether other subjects' arms matter
SIGNIFICANCE_LEVEL = 1e-5  # the probability of a warning about a correct design


def potential_times(design: Design, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, Floats]:
    """One data set's covariates, and its (arms, n) event times."""
    x = covariates(design, n, rng)
    seed = rng.integers(2**63)
    return x, _under_each_arm(design, x, lambda: np.random.default_rng(seed))


def _under_each_arm(design: Design, x: pd.DataFrame, new_rng: Callable[[], np.random.Generator]) -> Floats:
    """Every arm gets the same random numbers, which reduces the variance of differences."""
    arms = range(len(design.arms))
    return np.array([_event_times(design, x, np.full(len(x), arm), new_rng()) for arm in arms])


def _event_times(design: Design, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
    """Infinite where a competing event comes first."""
    event, _, competing = latent_times(design, x.copy(), arm, rng, censored=False)
    return np.where(event <= competing, event, np.inf)


def depends_on_other_arms(design: Design, n: int, seed: np.random.SeedSequence) -> bool:
    """Whether subjects' risks as they are assigned differ from their risks with everyone in their arm.

    They do if a design centres a predictor that holds the arm, for example.
    """
    differences = np.zeros((MIXED_SETS, len(design.arms)))
    identical = True
    with collected_warnings(), randomness(design, seed) as rng:
        for number in range(MIXED_SETS):
            arm, mixed, single_arm = _times_in_mixed_and_single_arms(design, n, rng)
            identical &= np.allclose(mixed, single_arm, rtol=ROUNDING, atol=0)
            if identical and number + 1 == FEWEST_ROUNDS:
                return False
            difference = (mixed <= design.horizon).astype(float) - (single_arm <= design.horizon)
            differences[number] = np.bincount(arm, weights=difference, minlength=len(design.arms)) / n
    se = differences.std(axis=0, ddof=1) / np.sqrt(MIXED_SETS)
    quantile = stdtrit(MIXED_SETS - 1, 1 - SIGNIFICANCE_LEVEL / (2 * len(design.arms)))
    return bool((np.abs(differences.mean(axis=0)) > quantile * se).any())


def _times_in_mixed_and_single_arms(
    design: Design, n: int, rng: np.random.Generator
) -> tuple[Ints, Floats, Floats]:
    """One data set's arms, and each subject's event time with the others as assigned, or in the same arm."""
    x = covariates(design, n, rng)
    arm = assign_arms(design, x, rng)
    seed = rng.integers(2**63)
    mixed = _event_times(design, x, arm, np.random.default_rng(seed))
    potential = _under_each_arm(design, x, lambda: np.random.default_rng(seed))
    return arm, mixed, potential[arm, np.arange(n)]


def depends_on_size(
    design: Design, targets: Sequence[Target], sizes: Sequence[int], seed: np.random.SeedSequence
) -> dict[Target, bool]:
    """Whether each target's truth may differ between data sets of these sizes.

    This is no statistical test. Subjects get the same random numbers in data sets of each size, and in
    reverse order. If they have the same times and weights in all of them, then neither the size, nor the
    other subjects, nor the row's number matters. Anything else counts as dependence, which costs only time.
    """
    populations = list(dict.fromkeys(map(_population, targets)))
    try:
        with collected_warnings(), randomness(design, seed):
            differs = _probe(design, populations, sorted(set(sizes)))
    except Exception:  # as in a design that works only at the study's size; a real fault recurs at that size
        differs = np.ones(len(populations), dtype=bool)
    return {target: bool(differs[populations.index(_population(target))]) for target in targets}


def _population(target: Target) -> Target:
    """Targets that differ only in their horizon, or in being a time lost, weight the subjects alike."""
    return target._replace(horizon=0.0, lost=False)


def _probe(design: Design, populations: list[Target], sizes: list[int]) -> Bools:
    differs = np.zeros(len(populations), dtype=bool)
    rounds = np.clip(ceil(PROBED_ROWS / sizes[0]), FEWEST_ROUNDS, MOST_ROUNDS)
    for number in range(rounds):
        subjects = _subjects(design, populations, sizes[0], number)
        for size in sizes[1:]:
            smaller = subjects
            subjects = _subjects(design, populations, size, number)
            differs |= _differ(smaller, subjects[..., : smaller.shape[-1]])
            if differs.all():
                return differs
        if number < FEWEST_ROUNDS:
            backwards = _subjects(design, populations, sizes[-1], number, backwards=True)
            differs |= _differ(subjects, backwards[..., ::-1])
    return differs


def _subjects(
    design: Design, populations: list[Target], n: int, seed: int, backwards: bool = False
) -> Floats:
    """(populations, arms + 1, n): each subject's event times, and weight in that population."""
    x = covariates(design, n, _RowStreams([seed, 0], n, backwards))
    times = _under_each_arm(design, x, lambda: _RowStreams([seed, 1], n, backwards))
    return np.array([np.vstack([times, population.tilt(design, x)]) for population in populations])


def _differ(first: Floats, second: Floats) -> Bools:
    close = np.isclose(first, second, rtol=ROUNDING, atol=0)
    return ~np.asarray(close.all(axis=(1, 2)))


class _RowStreams(np.random.Generator):
    """A generator whose every call starts a stream of its own, so that row i gets the same numbers at any n.

    With `backwards`, the last row gets the first row's numbers, and so on.
    """

    def __init__(self, seed: list[int], n: int, backwards: bool) -> None:
        super().__init__(np.random.PCG64(seed))
        self._streams = (np.random.default_rng([*seed, call]) for call in count(1))
        self._n = n
        self._backwards = backwards

    def __getattribute__(self, name: str) -> Any:
        attribute = super().__getattribute__(name)
        if name.startswith("_") or not callable(attribute):
            return attribute

        def draw(*arguments: Any, **keywords: Any) -> Any:
            method = getattr(next(self._streams), name)
            keywords = {key: self._ordered(value) for key, value in keywords.items()}
            return self._ordered(method(*map(self._ordered, arguments), **keywords))

        return draw

    def _ordered(self, value: Any) -> Any:
        has_rows = isinstance(value, np.ndarray | pd.Series) and value.shape[:1] == (self._n,)
        return np.asarray(value)[::-1] if self._backwards and has_rows else value
