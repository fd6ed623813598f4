"""The true values of a design's estimands."""

from typing import NamedTuple

import numpy as np

from estimators.core.arrays import Floats
from estimators.core.estimands import estimands
from simstudy.designs.base import Design, covariates, times
from simstudy.errors import StudyError

BLOCK = 200_000


class Truth(NamedTuple):
    """Each estimand's value and Monte Carlo SE by its name, and the subjects simulated for them, if any."""

    values: dict[str, float]
    mcse: dict[str, float]
    draws: int


def find_truth(design: Design, draws: int, rng: np.random.Generator) -> Truth:
    names, matrix = (
        [estimand.name for estimand in estimands(design.arms)],
        np.array([estimand.value(np.eye(len(design.arms))) for estimand in estimands(design.arms)]),
    )
    given = design.true_risks()
    if given is None:
        risks, covariance = _simulate(design, draws, rng)
    else:
        risks, covariance = np.asarray(given, dtype=float), np.zeros((len(design.arms),) * 2)
        if risks.shape != (len(design.arms),) or not ((risks > -1e-12) & (risks < 1 + 1e-12)).all():
            raise StudyError(f"{type(design).__name__}.true_risks must return one probability for each arm.")
    errors = np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", matrix, covariance, matrix), 0))
    values, mcse = (dict(zip(names, each.tolist(), strict=True)) for each in (matrix @ risks, errors))
    return Truth(values, mcse, draws if given is None else 0)


def _simulate(design: Design, draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Give the same subjects each arm in turn, with the same random numbers, which steadies differences."""
    arms = len(design.arms)
    both = np.zeros((arms, arms))
    for start in range(0, draws, BLOCK):
        x, seed = covariates(design, min(BLOCK, draws - start), rng), rng.integers(2**63)
        potential = [
            times(design.event_times, x.copy(), np.full(len(x), arm), np.random.default_rng(seed))
            for arm in range(arms)
        ]
        outcomes = (np.array(potential) <= design.horizon).astype(float)
        both += outcomes @ outcomes.T
    risks = np.diag(both) / draws
    return risks, (both / draws - np.outer(risks, risks)) / (draws - 1)
