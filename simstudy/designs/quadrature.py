"""Integrals over independent covariates, and over time."""

from collections.abc import Sequence
from itertools import pairwise
from math import prod

import numpy as np

from estimators.core.arrays import Floats
from simstudy.designs.covariates import Bernoulli, Covariate, Normal, Uniform
from simstudy.designs.predictors import Slopes, factors, predictor
from simstudy.designs.times import Never, TimeLaw, kinks, of_arm

MOST_NORMAL, MOST_UNIFORM, FEWEST = 1001, 48, 17
Rule = tuple[Floats, Floats]  # (k, m) predictors at the nodes, and the nodes' (m,) masses

# The tanh-sinh rule on [0, 1], which is untroubled by steep ends.
_STEPS = np.linspace(-2.75, 2.75, 27)
_PLACES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_MASSES = np.cosh(_STEPS) * _PLACES * (1 - _PLACES)
_MASSES /= _MASSES.sum()


class Predictors:
    """The joint law of some linear predictors.

    Normal covariates that enter only linearly are first reduced to as few normal variables as they span.
    """

    def __init__(self, baseline: dict[str, Covariate], slopes: Sequence[tuple[Slopes, int]]) -> None:
        self.slopes = [{k: of_arm(v, arm) for k, v in own.items() if of_arm(v, arm)} for own, arm in slopes]
        terms = {key: factors(key, baseline) for own in self.slopes for key in own}
        curved = {name for key, names in terms.items() if key not in baseline for name in names}
        used = sorted({name for names in terms.values() for name in names})
        linear = {n: law for n in used if isinstance(law := baseline[n], Normal) and n not in curved}
        loadings = np.array([[own.get(n, 0.0) * law.sd for n, law in linear.items()] for own in self.slopes])
        directions, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
        self.loadings = (directions * sizes)[:, sizes > 1e-12]
        self.means = {name: law.mean for name, law in linear.items()}
        self.names = [name for name in used if name not in linear]
        self.laws = [baseline[name] for name in self.names] + [Normal()] * self.loadings.shape[1]

    def _at(self, columns: Sequence[Floats], size: int) -> Floats:
        x = dict(zip(self.names, columns, strict=False)) | self.means
        reduced = np.reshape(columns[len(self.names) :], (-1, size))
        return np.array([predictor(own, x, 0, size) for own in self.slopes]) + self.loadings @ reduced

    def product_rule(self, budget: int, fineness: float = 1.0) -> Rule | None:
        """With at most `budget` nodes, or None if that leaves too few for a normal variable."""

        def sizes(normal: int) -> list[int]:
            uniform = min(MOST_UNIFORM, normal // 2)
            return [
                2 if isinstance(law, Bernoulli) else uniform if isinstance(law, Uniform) else normal
                for law in self.laws
            ]

        normal = next(
            (size for size in range(MOST_NORMAL, FEWEST - 1, -1) if prod(sizes(size)) <= budget), None
        )
        if normal is None:
            return None
        columns, mass = np.empty((0, 1)), np.ones(1)
        for law, size in zip(self.laws, sizes(normal), strict=True):
            nodes, weights = law.quadrature(int(fineness * size))
            columns = np.vstack([np.repeat(columns, len(nodes), axis=1), np.tile(nodes, len(mass))])
            mass = np.outer(mass, weights).ravel()
            columns, mass = columns[:, mass > 1e-17], mass[mass > 1e-17]
        return self._at(list(columns), len(mass)), mass

    def scattered_rule(self) -> Rule:
        """Sobol' points, for any number of variables. It is good to about 1e-4."""
        from scipy.stats.qmc import Sobol

        points = Sobol(len(self.laws), scramble=False).random_base2(16) + 2.0**-17
        columns = [law.quantile(column) for law, column in zip(self.laws, points.T, strict=True)]
        return self._at(columns, len(points)), np.full(len(points), 1 / len(points))


def comes_first(laws: Sequence[TimeLaw], etas: Floats, arm: int, horizon: float) -> Floats:
    """At each node, the chance that the first of these independent times is the earliest, and by the horizon.

    That is the others' survival, integrated over the first one's quantiles from kink to kink.
    """
    first, eta = laws[0], etas[0]
    others = [(law, own) for law, own in zip(laws[1:], etas[1:], strict=True) if not isinstance(law, Never)]
    with np.errstate(over="ignore", divide="ignore"):
        if not others or isinstance(first, Never):
            return 1 - first.survival(horizon, eta, arm)
        ends = sorted({kink for law in laws for kink in kinks(law, arm) if 0 < kink < horizon} | {horizon})
        chance = np.zeros(len(eta))
        for high, low in pairwise([np.ones(len(eta)), *(first.survival(end, eta, arm) for end in ends)]):
            for place, mass in zip(_PLACES, _MASSES, strict=True):
                u = np.clip(low + (high - low) * place, 1e-300, 1 - 1e-16)
                time = np.minimum(first.inverse(u, eta, np.asarray(arm)), horizon)
                chance += mass * (high - low) * prod(law.survival(time, own, arm) for law, own in others)
    return chance
