"""The true values of a design's estimands."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.core.arrays import Floats
from estimators.core.estimands import Errors, Estimand, arm_risks, comparisons, estimands
from simstudy.designs.base import Design, covariates, latent_times, randomness
from simstudy.errors import StudyError

BLOCK = 200_000


class Truth(NamedTuple):
    """Each estimand's value and Monte Carlo SE by its name, and the subjects simulated for them, if any."""

    values: dict[str, float]
    mcse: dict[str, float]
    draws: int

    def with_ratios(self, arms: Sequence[str], ratios: bool) -> "Truth":
        """The same truth with or without the log ratios, whose errors follow from the others'."""
        risks, errors = np.array([self.values[e.name] for e in arm_risks(arms)]), Errors.unknown(len(arms))
        errors.risks[:] = [self.mcse[e.name] for e in arm_risks(arms)]
        for pair in comparisons(arms, "difference"):
            errors.pairs[pair.arm, pair.base] = self.mcse[pair.name]
        return _truth(estimands(arms, ratios), risks, errors, self.draws)


def _truth(wanted: list[Estimand], risks: Floats, errors: Errors, draws: int) -> Truth:
    values = {estimand.name: float(estimand.value(risks)) for estimand in wanted}
    return Truth(values, {estimand.name: float(estimand.se(risks, errors)) for estimand in wanted}, draws)


def exact_risks(design: Design, seed: np.random.SeedSequence) -> Floats | None:
    with randomness(design, seed):
        given = design.true_risks()
    risks = None if given is None else np.asarray(given, dtype=float)
    if risks is not None and not (
        risks.shape == (len(design.arms),) and (np.abs(risks - 0.5) < 0.5 + 1e-12).all()
    ):
        raise StudyError(f"{type(design).__name__}.true_risks must return one probability for each arm.")
    return risks


def find_truth(design: Design, draws: int, seed: np.random.SeedSequence) -> Truth:
    risks, covariance = exact_risks(design, seed), np.zeros((len(design.arms),) * 2)
    if risks is not None:
        return _truth(estimands(design.arms), risks, Errors.from_covariance(covariance), 0)
    with randomness(design, seed) as rng:
        risks, covariance = _simulate(design, draws, rng)
    return _truth(estimands(design.arms), risks, Errors.from_covariance(covariance), draws)


def _simulate(design: Design, draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Give the same subjects each arm in turn, with the same random numbers, which steadies differences."""
    arms = len(design.arms)
    both = np.zeros((arms, arms))
    for start in range(0, draws, BLOCK):
        x, seed = covariates(design, min(BLOCK, draws - start), rng), rng.integers(2**63)
        outcomes = np.empty((arms, len(x)))
        for arm in range(arms):
            own = np.full(len(x), arm), np.random.default_rng(seed)
            event_time, _, rival_time = latent_times(design, x.copy(), *own, censored=False)
            outcomes[arm] = event_time <= np.minimum(rival_time, design.horizon)
        both += outcomes @ outcomes.T
    risks = np.diag(both) / draws
    return risks, (both / draws - np.outer(risks, risks)) / (draws - 1)
