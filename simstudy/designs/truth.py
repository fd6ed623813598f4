"""The estimands of a design, and their true values."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from estimators.core.arrays import Floats
from simstudy.designs.base import Design, covariates, times
from simstudy.errors import StudyError

BLOCK = 200_000


def estimands(arms: Sequence[str]) -> tuple[list[str], Floats]:
    """The names of every difference and then of every risk, and the contrast of the risks that each is."""
    unit, pairs = np.eye(len(arms)), list(combinations(range(len(arms)), 2))
    names = [f"{arms[later]} vs {arms[earlier]}" for earlier, later in pairs] + [f"risk {a}" for a in arms]
    return names, np.array([*(unit[later] - unit[earlier] for earlier, later in pairs), *unit])


def find_truth(design: Design, draws: int, rng: np.random.Generator) -> dict[str, Any]:
    """Each estimand's value and Monte Carlo SE, and the number of subjects simulated for them, if any."""
    names, contrasts = estimands(design.arms)
    given = design.true_risks()
    if given is None:
        risks, covariance = _simulate(design, draws, rng)
    else:
        risks, covariance = np.asarray(given, dtype=float), np.zeros((len(design.arms),) * 2)
        if risks.shape != (len(design.arms),) or not ((risks > -1e-12) & (risks < 1 + 1e-12)).all():
            raise StudyError(f"{type(design).__name__}.true_risks must return one probability for each arm.")
    errors = np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", contrasts, covariance, contrasts), 0))
    return {
        "estimands": names,
        "values": (contrasts @ risks).tolist(),
        "mcse": errors.tolist(),
        "draws": draws if given is None else 0,
    }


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
