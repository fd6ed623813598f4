"""Integrals over covariates, and over time."""

from collections.abc import Sequence
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from estimators.arrays import Floats
from simstudy.designs.covariates import Bernoulli, Copula, Covariate, Normal, Uniform, from_score
from simstudy.designs.predictors import Slopes, factors, predictor
from simstudy.designs.times import Never, TimeLaw, kinks, of_arm

# The nodes for one variable.
MOST_NORMAL = 1001
FEWEST_NORMAL = 17
MOST_UNIFORM = 48

Rule = tuple[Floats, Floats]  # (k, m) predictors at the nodes, and the nodes' (m,) masses


def _tanh_sinh(size: int) -> tuple[Floats, Floats]:
    """A rule on [0, 1] that is untroubled by steep ends."""
    steps = np.linspace(-2.75, 2.75, size)
    places = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    masses = np.cosh(steps) * places * (1 - places)
    return places, masses / masses.sum()


_PLACES, _MASSES = _tanh_sinh(27)


def _in_arm(slopes: Slopes, arm: int) -> dict[str, Any]:
    """One arm's coefficients, without those that are 0."""
    values = {key: of_arm(value, arm) for key, value in slopes.items()}
    return {key: value for key, value in values.items() if value != 0}


def _split_covariates(
    baseline: dict[str, Covariate], slopes: Sequence[Slopes]
) -> tuple[dict[str, Normal], list[str]]:
    """Of the covariates in use: the normal ones that enter only linearly, and the names of the others."""
    used: set[str] = set()
    curved: set[str] = set()  # those in a power or a product
    for coefficients in slopes:
        for key in coefficients:
            names = factors(key, baseline)
            used.update(names)
            if key not in baseline:
                curved.update(names)
    linear = {}
    others = []
    for name in sorted(used):
        law = baseline[name]
        if isinstance(law, Normal) and name not in curved:
            linear[name] = law
        else:
            others.append(name)
    return linear, others


class Predictors:
    """The joint law of some linear predictors, each given as its coefficients and an arm.

    Normal covariates that enter only linearly are first reduced to as few normal variables as they span.
    Those, and the normal scores of the other correlated covariates, are `factor` times independent normals.

    Attributes
    ----------
    free, tied : the covariates that are not reduced, without and with a correlation
    loadings : each predictor's coefficients on the reduced variables
    laws : the variables to integrate over: the free covariates, and then the independent normals
    """

    def __init__(
        self, baseline: dict[str, Covariate], copula: Copula, slopes: Sequence[tuple[Slopes, int]]
    ) -> None:
        self.slopes = [_in_arm(coefficients, arm) for coefficients, arm in slopes]
        linear, others = _split_covariates(baseline, self.slopes)
        self.means = {name: law.mean for name, law in linear.items()}
        self.free = {name: baseline[name] for name in others if name not in copula.names}
        tied = [name for name in others if name in copula.names]
        tied.sort(key=lambda name: isinstance(baseline[name], Bernoulli))  # the binary ones last
        self.tied = {name: baseline[name] for name in tied}
        self.loadings, self.factor = self._reduce(linear, copula)

        self.laws = list(self.free.values())
        self.laws += [Normal()] * self.loadings.shape[1]
        self.laws += [law if isinstance(law, Bernoulli) else Normal() for law in self.tied.values()]

    def _reduce(self, linear: dict[str, Normal], copula: Copula) -> tuple[Floats, Floats]:
        """The `loadings` and the `factor`, by a singular value decomposition."""
        root = np.linalg.cholesky(copula.matrix([*linear, *self.tied]))
        per_sd = np.zeros((len(self.slopes), len(linear)))
        for row, coefficients in enumerate(self.slopes):
            per_sd[row] = [coefficients.get(name, 0.0) * law.sd for name, law in linear.items()]
        directions, sizes, rotation = np.linalg.svd(per_sd @ root[: len(linear)], full_matrices=False)
        spanned = sizes > 1e-12
        scores = np.vstack([rotation[spanned], root[len(linear) :]])
        return (directions * sizes)[:, spanned], np.linalg.cholesky(scores @ scores.T)

    def _at(self, columns: Floats) -> Floats:
        """The predictors at some nodes. `columns` has a row for each of the `laws`."""
        scores = self.factor @ columns[len(self.free) :]
        reduced = self.loadings.shape[1]
        x = dict(zip(self.free, columns, strict=False)) | self.means
        for (name, law), score in zip(self.tied.items(), scores[reduced:], strict=True):
            x[name] = from_score(law, score)
        at_means = np.array([predictor(slopes, x, 0, columns.shape[1]) for slopes in self.slopes])
        return at_means + self.loadings @ scores[:reduced]

    def product_rule(self, budget: int, fineness: float = 1.0) -> Rule | None:
        """With at most `budget` nodes, or None if that leaves too few for a normal variable."""
        sizes = self._sizes(budget)
        if sizes is None:
            return None
        columns = np.empty((0, 1))
        mass = np.ones(1)
        for position, (law, size) in enumerate(zip(self.laws, sizes, strict=True)):
            k = position - len(self.free)  # its place among the normals
            if k >= 0 and isinstance(law, Bernoulli):
                nodes, weights = self._either_side(law, k, columns, int(fineness * size / 2))
            else:
                nodes, weights = law.quadrature(int(fineness * size))
                nodes = np.tile(nodes, (len(mass), 1))
            # Each node so far is combined with each of this variable's.
            columns = np.vstack([np.repeat(columns, nodes.shape[1], axis=1), nodes.ravel()])
            mass = (mass[:, None] * weights).ravel()
            matters = mass > 1e-17
            columns = columns[:, matters]
            mass = mass[matters]
        return self._at(columns), mass

    def _sizes(self, budget: int) -> list[int] | None:
        """Each variable's number of nodes, in the finest rule within the budget."""
        leading = [self._leads(position) for position in range(len(self.laws))]
        for normal in range(MOST_NORMAL, FEWEST_NORMAL - 1, -1):
            sizes = [_size(law, leads, normal) for law, leads in zip(self.laws, leading, strict=True)]
            if prod(sizes) <= budget:
                return sizes
        return None

    def _leads(self, position: int) -> bool:
        """Whether a later normal score depends on this variable."""
        k = position - len(self.free)
        return k >= 0 and np.abs(self.factor[k + 1 :, k]).max(initial=0) > 1e-12

    def _either_side(self, law: Bernoulli, k: int, columns: Floats, size: int) -> tuple[Floats, Floats]:
        """Nodes for the k-th normal, on each side of where it makes the covariate 1."""
        if size > 1:
            places, masses = _tanh_sinh(size)
        else:
            places = np.full(1, 0.5)
            masses = np.ones(1)
        score_so_far = self.factor[k, :k] @ columns[len(self.free) :]
        threshold = (ndtri(1 - law.p) - score_so_far)[:, None] / self.factor[k, k]
        below = ndtr(threshold)
        above = ndtr(-threshold)
        nodes = np.hstack([ndtri(below * places), -ndtri(above * places)])
        return nodes.clip(-40, 40), np.hstack([below * masses, above * masses])

    def scattered_rule(self) -> Rule:
        """Sobol' points, for any number of variables. It is good to about 1e-4."""
        from scipy.stats.qmc import Sobol

        points = (Sobol(len(self.laws), scramble=False).random_base2(16) + 2.0**-17).T
        free = [law.quantile(column) for law, column in zip(self.free.values(), points, strict=False)]
        normals = ndtri(points[len(free) :])
        count = points.shape[1]
        return self._at(np.vstack([*free, normals])), np.full(count, 1 / count)


def _size(law: Covariate, leads: bool, normal: int) -> int:
    """A variable's number of nodes, in a rule that gives `normal` nodes to a normal one."""
    uniform = min(MOST_UNIFORM, normal // 2)
    if isinstance(law, Uniform):
        return uniform
    if isinstance(law, Bernoulli):
        # Each side of its threshold needs a whole rule, if a later score depends on its own.
        return 2 * uniform if leads else 2
    return normal


def comes_first(
    laws: Sequence[TimeLaw], etas: Floats, arm: int, horizon: float, lost: bool = False
) -> Floats:
    """At each node, the chance that the first of these independent times is the earliest, and by the horizon.

    That is the others' survival, integrated over the first one's quantiles from kink to kink. With `lost`,
    each such time counts for what is left until the horizon.
    """
    first = laws[0]
    first_eta = etas[0]
    others = [(law, eta) for law, eta in zip(laws[1:], etas[1:], strict=True) if not isinstance(law, Never)]
    with np.errstate(over="ignore", divide="ignore"):
        if (not others and not lost) or isinstance(first, Never):
            return 1 - first.survival(horizon, first_eta, arm)
        levels = [np.ones(len(first_eta))]
        levels += [first.survival(end, first_eta, arm) for end in _ends(laws, arm, horizon, lost)]
        chance = np.zeros(len(first_eta))
        for high, low in pairwise(levels):
            for place, mass in zip(_PLACES, _MASSES, strict=True):
                u = np.clip(low + (high - low) * place, 1e-300, 1 - 1e-16)
                time = np.minimum(first.inverse(u, first_eta, np.asarray(arm)), horizon)
                others_later = prod(law.survival(time, eta, arm) for law, eta in others)
                gain = horizon - time if lost else 1.0
                chance += gain * mass * (high - low) * others_later
    return chance


def _ends(laws: Sequence[TimeLaw], arm: int, horizon: float, lost: bool) -> list[float]:
    """The ends of the stretches of time within which the integrand is smooth."""
    ends = {horizon}
    if lost:
        ends.add(0.0)  # a logistic time has a mass there
    for law in laws:
        ends.update(kink for kink in kinks(law, arm) if 0 < kink < horizon)
    return sorted(ends)
