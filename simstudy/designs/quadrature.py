"""Integrals over covariates, and over time."""

from collections.abc import Sequence
from itertools import pairwise
from math import prod

import numpy as np
from scipy.special import ndtr, ndtri

from estimators.core.arrays import Floats
from simstudy.designs.covariates import Bernoulli, Copula, Covariate, Normal, Uniform, from_score
from simstudy.designs.predictors import Slopes, factors, predictor
from simstudy.designs.times import Never, TimeLaw, kinks, of_arm

MOST_NORMAL, MOST_UNIFORM, FEWEST = 1001, 48, 17
Rule = tuple[Floats, Floats]  # (k, m) predictors at the nodes, and the nodes' (m,) masses


def _tanh_sinh(size: int) -> tuple[Floats, Floats]:
    """A rule on [0, 1] that is untroubled by steep ends."""
    steps = np.linspace(-2.75, 2.75, size)
    places = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    masses = np.cosh(steps) * places * (1 - places)
    return places, masses / masses.sum()


_PLACES, _MASSES = _tanh_sinh(27)


class Predictors:
    """The joint law of some linear predictors.

    Normal covariates that enter only linearly are first reduced to as few normal variables as they span.
    Those, and the normal scores of the other correlated covariates, are `factor` times independent normals.
    """

    def __init__(
        self, baseline: dict[str, Covariate], copula: Copula, slopes: Sequence[tuple[Slopes, int]]
    ) -> None:
        self.slopes = [{k: of_arm(v, arm) for k, v in own.items() if of_arm(v, arm)} for own, arm in slopes]
        terms = {key: factors(key, baseline) for own in self.slopes for key in own}
        curved = {name for key, names in terms.items() if key not in baseline for name in names}
        used = sorted({name for names in terms.values() for name in names})
        linear = {n: law for n in used if isinstance(law := baseline[n], Normal) and n not in curved}
        others = sorted(
            (n for n in used if n not in linear),
            key=lambda n: n in copula.names and isinstance(baseline[n], Bernoulli),
        )
        self.free = {name: baseline[name] for name in others if name not in copula.names}
        self.tied = {name: baseline[name] for name in others if name in copula.names}
        root = np.linalg.cholesky(copula.matrix([*linear, *self.tied]))
        loadings = np.array([[own.get(n, 0.0) * law.sd for n, law in linear.items()] for own in self.slopes])
        directions, sizes, rotation = np.linalg.svd(loadings @ root[: len(linear)], full_matrices=False)
        self.loadings = (directions * sizes)[:, sizes > 1e-12]
        scores = np.vstack([rotation[sizes > 1e-12], root[len(linear) :]])
        self.factor = np.linalg.cholesky(scores @ scores.T)
        self.means = {name: law.mean for name, law in linear.items()}
        flags = [law if isinstance(law, Bernoulli) else Normal() for law in self.tied.values()]
        self.laws = [*self.free.values(), *[Normal()] * self.loadings.shape[1], *flags]

    def _at(self, columns: Floats) -> Floats:
        """From the free covariates, and then the independent normals."""
        scores, reduced = self.factor @ columns[len(self.free) :], self.loadings.shape[1]
        x = dict(zip(self.free, columns, strict=False)) | self.means
        x |= {
            name: from_score(law, z)
            for (name, law), z in zip(self.tied.items(), scores[reduced:], strict=True)
        }
        return (
            np.array([predictor(own, x, 0, columns.shape[1]) for own in self.slopes])
            + self.loadings @ scores[:reduced]
        )

    def product_rule(self, budget: int, fineness: float = 1.0) -> Rule | None:
        """With at most `budget` nodes, or None if that leaves too few for a normal variable."""
        places = np.arange(len(self.laws)) - len(self.free)  # among the normals
        leading = [k >= 0 and np.abs(self.factor[k + 1 :, k]).max(initial=0) > 1e-12 for k in places]

        def sizes(normal: int) -> list[int]:
            """Each side of a Bernoulli's threshold needs a rule, if a later score depends on its own."""
            uniform = min(MOST_UNIFORM, normal // 2)
            return [
                (2 * uniform if leads else 2)
                if isinstance(law, Bernoulli)
                else uniform
                if isinstance(law, Uniform)
                else normal
                for law, leads in zip(self.laws, leading, strict=True)
            ]

        normal = next(
            (size for size in range(MOST_NORMAL, FEWEST - 1, -1) if prod(sizes(size)) <= budget), None
        )
        if normal is None:
            return None
        columns, mass = np.empty((0, 1)), np.ones(1)
        for law, size, k in zip(self.laws, sizes(normal), places, strict=True):
            if k >= 0 and isinstance(law, Bernoulli):
                nodes, weights = self._either_side(law, int(k), columns, int(fineness * size / 2))
            else:
                nodes, weights = (
                    np.tile(own, (len(mass), 1)) for own in law.quadrature(int(fineness * size))
                )
            columns = np.vstack([np.repeat(columns, nodes.shape[1], axis=1), nodes.ravel()])
            mass = (mass[:, None] * weights).ravel()
            columns, mass = columns[:, mass > 1e-17], mass[mass > 1e-17]
        return self._at(columns), mass

    def _either_side(self, law: Bernoulli, k: int, columns: Floats, size: int) -> tuple[Floats, Floats]:
        """Nodes for the k-th normal, on each side of where it makes the covariate 1."""
        places, masses = _tanh_sinh(size) if size > 1 else (np.full(1, 0.5), np.ones(1))
        threshold = (ndtri(1 - law.p) - self.factor[k, :k] @ columns[len(self.free) :])[
            :, None
        ] / self.factor[k, k]
        below, above = ndtr(threshold), ndtr(-threshold)
        nodes = np.hstack([ndtri(below * places), -ndtri(above * places)])
        return nodes.clip(-40, 40), np.hstack([below * masses, above * masses])

    def scattered_rule(self) -> Rule:
        """Sobol' points, for any number of variables. It is good to about 1e-4."""
        from scipy.stats.qmc import Sobol

        points = (Sobol(len(self.laws), scramble=False).random_base2(16) + 2.0**-17).T
        free = [law.quantile(column) for law, column in zip(self.free.values(), points, strict=False)]
        return self._at(np.vstack([*free, ndtri(points[len(free) :])])), np.full(
            points.shape[1], 1 / points.shape[1]
        )


def comes_first(
    laws: Sequence[TimeLaw], etas: Floats, arm: int, horizon: float, lost: bool = False
) -> Floats:
    """At each node, the chance that the first of these independent times is the earliest, and by the horizon.

    That is the others' survival, integrated over the first one's quantiles from kink to kink. With `lost`,
    each
    such time counts for what is left until the horizon.
    """
    first, eta = laws[0], etas[0]
    others = [(law, own) for law, own in zip(laws[1:], etas[1:], strict=True) if not isinstance(law, Never)]
    with np.errstate(over="ignore", divide="ignore"):
        if (not others and not lost) or isinstance(first, Never):
            return 1 - first.survival(horizon, eta, arm)
        ends = sorted(
            {kink for law in laws for kink in kinks(law, arm) if 0 < kink < horizon}
            | {horizon, horizon * (not lost)}
        )
        chance = np.zeros(len(eta))
        for high, low in pairwise([np.ones(len(eta)), *(first.survival(end, eta, arm) for end in ends)]):
            for place, mass in zip(_PLACES, _MASSES, strict=True):
                u = np.clip(low + (high - low) * place, 1e-300, 1 - 1e-16)
                time = np.minimum(first.inverse(u, eta, np.asarray(arm)), horizon)
                gain = horizon - time if lost else 1.0
                chance += (
                    gain * mass * (high - low) * prod(law.survival(time, own, arm) for law, own in others)
                )
    return chance
