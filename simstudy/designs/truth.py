"""The true values of a design's estimands."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from estimators.core.estimands import Errors, Estimand, arm_risks, comparisons, estimands, times_lost
from estimators.core.rounding import tied_horizon
from simstudy.designs.base import BuiltIn, Design, Target, covariates, is_built_in, latent_times, randomness
from simstudy.errors import StudyError

BLOCK = 200_000  # subjects drawn at once from a built-in design, whose rows are independent
SMALL_SET, LARGE_SET, PILOT_SETS = 500, 20_000, 100  # the same from a user's, which may draw centres for each


class Truth(NamedTuple):
    """Each estimand's value and Monte Carlo SE by its name, and the subjects simulated for them, if any."""

    values: dict[str, float]
    mcse: dict[str, float]
    draws: int

    def with_ratios(self, arms: Sequence[str], ratios: bool) -> "Truth":
        """The same true risks with or without the log ratios, whose errors follow from the others'."""
        risks, errors = np.array([self.values[e.name] for e in arm_risks(arms)]), Errors.unknown(len(arms))
        errors.risks[:] = [self.mcse[e.name] for e in arm_risks(arms)]
        for pair in comparisons(arms, "difference"):
            errors.pairs[pair.arm, pair.base] = self.mcse[pair.name]
        return _truth(estimands(arms, ratios), risks, errors, self.draws)


def _truth(wanted: list[Estimand], risks: Floats, errors: Errors, draws: int) -> Truth:
    values = {estimand.name: float(estimand.value(risks)) for estimand in wanted}
    return Truth(values, {estimand.name: float(estimand.se(risks, errors)) for estimand in wanted}, draws)


def _exact(design: Design, target: Target, seed: np.random.SeedSequence) -> Floats | None:
    if is_built_in(design) and isinstance(design, BuiltIn):
        return None if (values := design.exact(target)) is None else np.array(values)
    with randomness(design, seed):
        given = design.true_risks() if target == Target(design.horizon) else None
    risks = None if given is None else np.asarray(given, dtype=float)
    if risks is not None and not (
        risks.shape == (len(design.arms),) and (np.abs(risks - 0.5) < 0.5 + 1e-12).all()
    ):
        raise StudyError(f"{type(design).__name__}.true_risks must return one probability for each arm.")
    return risks


def find_truths(
    design: Design,
    targets: Sequence[Target],
    draws: int,
    seed: np.random.SeedSequence,
    known: Mapping[Target, Truth],
) -> dict[Target, Truth]:
    """Exact where that is possible.

    Otherwise they are simulated, unless they are `known` from a simulation.
    """
    exact = {target: _exact(design, target, seed) for target in targets}
    left = [t for t in targets if exact[t] is None and not (t in known and known[t].draws)]
    found = {t: (own, np.zeros((len(own),) * 2)) for t, own in exact.items() if own is not None}
    if left:
        with randomness(design, seed) as rng:
            found |= zip(left, simulate_truths(design, left, draws, rng), strict=True)

    def truth(target: Target) -> Truth:
        wanted, (values, covariance) = (times_lost if target.lost else estimands)(design.arms), found[target]
        return _truth(wanted, values, Errors.from_covariance(covariance), draws * (target in left))

    return {target: truth(target) if target in found else known[target] for target in targets}


def simulate_truths(
    design: Design, targets: Sequence[Target], draws: int, rng: np.random.Generator
) -> list[tuple[Floats, Floats]]:
    """Each target's values and their covariance.

    That is taken from whole data sets if they vary more than independent rows would, beyond chance.
    """
    built_in = is_built_in(design)
    size, arms = BLOCK if built_in else min(_set_size(design, draws, rng), -(-draws // 2)), len(design.arms)
    starts = range(0, draws, size)
    sums, products = (
        np.zeros((len(targets), len(starts), arms + 1)),
        np.zeros((len(targets), arms + 1, arms + 1)),
    )
    for block, start in enumerate(starts):
        x, times = _potential_times(design, min(size, draws - start), rng)
        for k, target in enumerate(targets):
            horizon = target.horizon if built_in else tied_horizon(times, target.horizon)
            outcomes = np.maximum(horizon - times, 0) if target.lost else times <= horizon
            values = np.vstack([outcomes, np.ones(len(x))]) * target.tilt(design, x)
            sums[k, block] = values.sum(axis=1)
            products[k] += values @ values.T
    found, sets = [], len(starts)
    for own, product in zip(sums, products, strict=True):
        means = own[:, :-1].sum(axis=0) / own[:, -1].sum()
        gradient = np.column_stack([np.eye(arms), -means]) / own[:, -1].sum()
        by_row = gradient @ product @ gradient.T * draws / (draws - 1)
        by_set = by_row if built_in else np.cov(gradient @ own.T) * sets
        between, within = (np.append(*Errors.from_covariance(each)) for each in (by_set, by_row))
        dependent = (between**2 > (1 + 3 * np.sqrt(2 / sets)) * within**2).any()
        found.append((means, by_set if dependent else by_row))
    return found


def _potential_times(design: Design, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, Floats]:
    """The same subjects under each arm in turn, with the same random numbers, which steadies differences.

    The (J, n) times of the event are infinite where a competing one comes first.
    """
    x, seed, times = covariates(design, n, rng), rng.integers(2**63), np.empty((len(design.arms), n))
    for arm in range(len(design.arms)):
        event, _, rival = latent_times(
            design, x.copy(), np.full(n, arm), np.random.default_rng(seed), censored=False
        )
        times[arm] = np.where(event <= rival, event, np.inf)
    return x, times


def _set_size(design: Design, draws: int, rng: np.random.Generator) -> int:
    """Many small data sets, unless a pilot finds that they vary no more than independent rows would."""
    if draws < 40 * LARGE_SET:
        return min(SMALL_SET, max(draws // 40, 50))
    pilot = np.array(
        [_potential_times(design, SMALL_SET, rng)[1] <= design.horizon for _ in range(PILOT_SETS)]
    )
    dependent = SMALL_SET * pilot.mean(axis=2).var(axis=0) > 1.5 * pilot.var(axis=(0, 2))
    return SMALL_SET if dependent.any() else LARGE_SET
