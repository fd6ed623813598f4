"""The distributions of baseline covariates, each with a quadrature rule."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from estimators.core.arrays import Floats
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

    def quantile(self, u: Floats) -> Floats:
        from scipy.special import ndtri

        return self.mean + self.sd * ndtri(u)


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

    def quantile(self, u: Floats) -> Floats:
        return (u > 1 - self.p).astype(float)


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

    def quantile(self, u: Floats) -> Floats:
        return self.low + (self.high - self.low) * u


Covariate = Normal | Bernoulli | Uniform
