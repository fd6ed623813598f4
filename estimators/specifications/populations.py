"""Target populations, each defined by a tilting function h of the (n, J) propensities."""

from collections.abc import Hashable

import numpy as np

from estimators.arrays import Floats

POPULATIONS = ("ATE", "ATT", "ATO")


def describe(population: str, focal: Hashable | None) -> str:
    words = {"ATE": "everyone", "ATT": f"those in arm {focal}", "ATO": "the overlap population"}
    return f"{words[population]} ({population})"


def tilt(scores: Floats, population: str, focal: int) -> Floats:
    if population == "ATO":
        with np.errstate(divide="ignore"):
            return 1 / (1 / scores).sum(axis=1)
    return scores[:, focal] if population == "ATT" else np.ones(len(scores))


def tilt_slopes(scores: Floats, population: str, focal: int) -> Floats:
    """(n, J) derivatives of log h in each arm's linear predictor."""
    if population == "ATO":
        inverse = 1 / np.maximum(scores, 1e-300)
        return inverse / inverse.sum(axis=1, keepdims=True) - scores
    if population == "ATT":
        is_focal = np.arange(scores.shape[1]) == focal
        return is_focal - scores
    return np.zeros_like(scores)


def multinomial_information(x: Floats, pi: Floats, weights: Floats) -> Floats:
    """The propensity model's information matrix, from its (p, n) columns and (J − 1, n) propensities."""
    blocks = []
    for j in range(len(pi)):
        covariances = [pi[j] * weights * ((j == k) - pi[k]) for k in range(len(pi))]
        blocks.append([(x * covariance) @ x.T for covariance in covariances])
    return np.block(blocks)
