"""True values from a large simulation, with their Monte Carlo error."""

from collections.abc import Sequence
from math import ceil

import numpy as np

from estimators.arrays import Floats
from estimators.data.rounding import tied_horizon
from estimators.specifications.estimands import StandardErrors
from simstudy.designs.base import Design, Target, is_built_in
from simstudy.designs.potential import depends_on_size, potential_times

BLOCK = 200_000  # subjects drawn at once from a built-in design, whose rows are independent
# A user's design may draw something once for each data set, such as its centres. So it needs many sets.
SMALL_SET = 500
LARGE_SET = 20_000
FEWEST_SETS = 40
PILOT_SETS = 100


def needed_sizes(
    design: Design, targets: Sequence[Target], draws: int, n: int, seed: np.random.SeedSequence
) -> dict[Target, int]:
    """The size of data set that each truth needs: the study's n, or 0 if any size gives the same truth."""
    if is_built_in(design) or not targets:
        return dict.fromkeys(targets, 0)
    sizes = [n, _small_size(draws)]
    if draws >= FEWEST_SETS * LARGE_SET:
        sizes.append(LARGE_SET)
    depends = depends_on_size(design, targets, sizes, seed)
    return {target: n if depends[target] else 0 for target in targets}


def in_whole_sets(draws: int, set_size: int) -> int:
    """The subjects to simulate. With a `set_size`, they fill enough data sets to show how those vary."""
    if not set_size:
        return draws
    return set_size * max(ceil(draws / set_size), FEWEST_SETS)


def simulate_truths(
    design: Design, targets: Sequence[Target], draws: int, rng: np.random.Generator, set_size: int = 0
) -> list[tuple[Floats, Floats]]:
    """Each target's value in each arm, and their covariance.

    The covariance is taken from whole data sets if they vary more than independent rows would, beyond chance.
    """
    results = []
    for sums, products in zip(*totals(design, targets, draws, rng, set_size), strict=True):
        means, by_row, by_set = weighted_means(sums, products, draws)
        use_sets = not is_built_in(design) and _sets_vary_more(by_set, by_row, len(sums))
        results.append((means, by_set if use_sets else by_row))
    return results


def totals(
    design: Design, targets: Sequence[Target], draws: int, rng: np.random.Generator, set_size: int
) -> tuple[Floats, Floats]:
    """For each target: each data set's sums of the values below, and all subjects' sums of their products.

    A subject's values are their weighted outcome under each arm, and last their weight.
    """
    size = set_size or _quickest_size(design, draws, rng)
    starts = range(0, draws, size)
    columns = len(design.arms) + 1
    sums = np.zeros((len(targets), len(starts), columns))
    products = np.zeros((len(targets), columns, columns))
    for number, start in enumerate(starts):
        x, times = potential_times(design, min(size, draws - start), rng)
        for k, target in enumerate(targets):
            horizon = target.horizon if is_built_in(design) else tied_horizon(times, target.horizon)
            outcomes = np.maximum(horizon - times, 0) if target.lost else times <= horizon
            values = np.vstack([outcomes, np.ones(len(x))]) * target.tilt(design, x)
            sums[k, number] = values.sum(axis=1)
            products[k] += values @ values.T
    return sums, products


def weighted_means(sums: Floats, products: Floats, draws: int) -> tuple[Floats, Floats, Floats]:
    """One target's means, and their covariance if the rows, or else only the data sets, are independent."""
    total_weight = sums[:, -1].sum()
    means = sums[:, :-1].sum(axis=0) / total_weight
    gradient = np.column_stack([np.eye(len(means)), -means]) / total_weight  # of a ratio of sums
    by_row = gradient @ products @ gradient.T * draws / (draws - 1)
    by_set = np.cov(gradient @ sums.T) * len(sums) if len(sums) > 1 else by_row
    return means, by_row, by_set


def _sets_vary_more(by_set: Floats, by_row: Floats, sets: int) -> bool:
    """Whether some variance, of a mean or of a difference, is larger by three of its standard errors."""
    between = np.append(*StandardErrors.from_covariance(by_set)) ** 2
    within = np.append(*StandardErrors.from_covariance(by_row)) ** 2
    return bool((between > (1 + 3 * np.sqrt(2 / sets)) * within).any())


def _small_size(draws: int) -> int:
    size = int(np.clip(draws // FEWEST_SETS, 50, SMALL_SET))
    return min(size, ceil(draws / 2))


def _quickest_size(design: Design, draws: int, rng: np.random.Generator) -> int:
    """Many small data sets, unless a pilot finds that they vary no more than independent rows would."""
    if is_built_in(design):
        return BLOCK
    if draws < FEWEST_SETS * LARGE_SET:
        return _small_size(draws)
    times = np.array([potential_times(design, SMALL_SET, rng)[1] for _ in range(PILOT_SETS)])
    outcomes = times <= design.horizon  # (sets, arms, subjects)
    between = SMALL_SET * outcomes.mean(axis=2).var(axis=0)
    within = outcomes.var(axis=(0, 2))
    return SMALL_SET if (between > 1.5 * within).any() else LARGE_SET
