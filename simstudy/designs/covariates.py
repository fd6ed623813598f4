"""The distributions of baseline covariates. Each has a quadrature rule, and a value for each normal score."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtr

from estimators.arrays import Floats
from estimators.errors import unknown
from simstudy.errors import StudyError


@dataclass(frozen=True)
class Normal:
    distribution: Literal["normal"] = "normal"
    mean: float = 0.0
    sd: float = 1.0

    def __post_init__(self) -> None:
        if self.sd < 0:
            raise StudyError("sd cannot be negative")

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.normal(self.mean, self.sd, n)

    def quadrature(self, size: int) -> tuple[Floats, Floats]:
        """The trapezoid rule, which beats Gauss–Hermite on the steep risks of Setting II."""
        reach = min(8.5, np.sqrt(np.pi * size))
        z = np.linspace(-reach, reach, size)
        density = np.exp(-(z**2) / 2)
        return self.mean + self.sd * z, density / density.sum()

    def from_score(self, z: Floats) -> Floats:
        return self.mean + self.sd * z


@dataclass(frozen=True)
class Bernoulli:
    distribution: Literal["bernoulli"] = "bernoulli"
    p: float = 0.5

    def __post_init__(self) -> None:
        if not 0 <= self.p <= 1:
            raise StudyError("p must lie between 0 and 1")

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return (rng.random(n) < self.p).astype(float)

    def quadrature(self, size: int) -> tuple[Floats, Floats]:
        return np.array([0.0, 1.0]), np.array([1 - self.p, self.p])

    def from_score(self, z: Floats) -> Floats:
        return (ndtr(z) > 1 - self.p).astype(float)


@dataclass(frozen=True)
class Uniform:
    distribution: Literal["uniform"] = "uniform"
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        if not self.low < self.high:
            raise StudyError("low must be less than high")

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(self.low, self.high, n)

    def quadrature(self, size: int) -> tuple[Floats, Floats]:
        nodes, weights = np.polynomial.legendre.leggauss(size)
        return self.low + (self.high - self.low) * (nodes + 1) / 2, weights / 2

    def from_score(self, z: Floats) -> Floats:
        return self.low + (self.high - self.low) * ndtr(z)


Covariate = Normal | Bernoulli | Uniform


@dataclass(frozen=True)
class Copula:
    """The correlations of covariates' normal scores, by sorted pair of names. Any other pair has none."""

    pairs: dict[tuple[str, str], float]

    @classmethod
    def read(cls, given: dict[str, float], names: Collection[str]) -> "Copula":
        pairs: dict[tuple[str, str], float] = {}
        for key, value in given.items():
            pair = sorted(str(key).split())
            if len(pair) != 2 or pair[0] == pair[1]:
                raise StudyError(
                    f"correlation: a key names two different covariates, as 'X1 X2' does, unlike {key!r}"
                )
            for name in pair:
                if name not in names:
                    raise StudyError(f"correlation: {unknown('covariate', name, names)}")
            first, second = pair
            earlier_value = pairs.get((first, second), value)
            if not -1 < value < 1 or value != earlier_value:
                raise StudyError(f"correlation: {key} needs one value, above -1 and below 1")
            pairs[first, second] = value
        copula = cls({pair: value for pair, value in sorted(pairs.items()) if value})
        least = np.linalg.eigvalsh(copula.matrix(copula.names)).min(initial=1)
        if least < 1e-10:
            raise StudyError(
                "correlation: no covariates can have these correlations together, since the matrix is not "
                f"positive definite (its least eigenvalue is {least:z.3f}). A pair that is left out has 0"
            )
        return copula

    @property
    def names(self) -> list[str]:
        return sorted({name for pair in self.pairs for name in pair})

    def matrix(self, names: list[str]) -> Floats:
        matrix = np.eye(len(names))
        for (first, second), value in self.pairs.items():
            if first in names and second in names:
                j = names.index(first)
                k = names.index(second)
                matrix[j, k] = matrix[k, j] = value
        return matrix
