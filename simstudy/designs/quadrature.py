"""Integrals over covariates, and over time."""

from collections.abc import Sequence
from itertools import pairwise
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from estimators.arrays import Floats
from simstudy.designs.covariates import Bernoulli, Copula, Covariate, Normal, Uniform
from simstudy.designs.predictors import Slopes, factors, predictor
from simstudy.designs.times import Logistic, Never, TimeLaw, kinks, of_arm

# The nodes for one variable.
MOST_NORMAL = 1001
FEWEST_NORMAL = 17
MOST_UNIFORM = 48

Rule = tuple[Floats, Floats]  # (k, m) predictors at the nodes, and the nodes' (m,) masses

# The nodes for each time interval. Both are odd, for the reason that `Resolution.nodes` gives.
TIME_NODES = 27
MANY_TIME_NODES = 271  # for a sharply peaked time


class Resolution(NamedTuple):
    """The size of a quadrature rule. A result is trusted only if its `second` rule gives the same.

    Attributes
    ----------
    budget : the most nodes over all covariates together
    time_nodes : the nodes for each time interval
    """

    budget: int
    time_nodes: int = TIME_NODES
    is_second: bool = False

    def second(self) -> "Resolution":
        """A rule with other nodes for every variable: fewer for covariates, and more for time."""
        return Resolution(self.budget, self.time_nodes * 4 // 3, is_second=True)

    def nodes(self, size: int) -> int:
        """The nodes for a covariate that has `size` in the first rule.

        The second rule's number is odd, since two even rules would agree on any step near the median.
        """
        return int(0.8 * size) | 1 if self.is_second else size


def _tanh_sinh(size: int) -> tuple[Floats, Floats]:
    """A rule on [0, 1] that stays accurate if the integrand is steep at the ends."""
    steps = np.linspace(-2.75, 2.75, size)
    places = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    masses = np.cosh(steps) * places * (1 - places)
    return places, masses / masses.sum()


def _in_arm(slopes: Slopes, arm: int) -> dict[str, Any]:
    """One arm's coefficients, without those that are 0."""
    values = {key: of_arm(value, arm) for key, value in slopes.items()}
    return {key: value for key, value in values.items() if value != 0}


def _split_covariates(
    baseline: dict[str, Covariate], slopes: Sequence[Slopes]
) -> tuple[dict[str, Normal], list[str]]:
    """Of the covariates in use: the normal ones that enter only linearly, and the names of the others."""
    used: set[str] = set()
    nonlinear: set[str] = set()  # those in a power or a product
    for coefficients in slopes:
        for key in coefficients:
            names = factors(key, baseline)
            used.update(names)
            if key not in baseline:
                nonlinear.update(names)
    linear = {}
    others = []
    for name in sorted(used):
        law = baseline[name]
        if isinstance(law, Normal) and name not in nonlinear:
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
    independent, correlated : the covariates that are not reduced, without and with a correlation
    loadings : each predictor's coefficients on the reduced variables
    laws : the variables to integrate over: the independent covariates, and then the independent normals
    """

    def __init__(
        self, baseline: dict[str, Covariate], copula: Copula, slopes: Sequence[tuple[Slopes, int]]
    ) -> None:
        self.slopes = [_in_arm(coefficients, arm) for coefficients, arm in slopes]
        linear, others = _split_covariates(baseline, self.slopes)
        self.means = {name: law.mean for name, law in linear.items()}
        self.independent = {name: baseline[name] for name in others if name not in copula.names}
        correlated = [name for name in others if name in copula.names]
        correlated.sort(key=lambda name: isinstance(baseline[name], Bernoulli))  # the binary ones last
        self.correlated = {name: baseline[name] for name in correlated}
        self.loadings, self.factor = self._reduce(linear, copula)

        self.laws = list(self.independent.values())
        self.laws += [Normal()] * self.loadings.shape[1]
        self.laws += [law if isinstance(law, Bernoulli) else Normal() for law in self.correlated.values()]

    def _reduce(self, linear: dict[str, Normal], copula: Copula) -> tuple[Floats, Floats]:
        """The `loadings` and the `factor`, by a singular value decomposition."""
        root = np.linalg.cholesky(copula.matrix([*linear, *self.correlated]))
        per_sd = np.zeros((len(self.slopes), len(linear)))
        for row, coefficients in enumerate(self.slopes):
            per_sd[row] = [coefficients.get(name, 0.0) * law.sd for name, law in linear.items()]
        directions, sizes, rotation = np.linalg.svd(per_sd @ root[: len(linear)], full_matrices=False)
        spanned = sizes > 1e-12
        scores = np.vstack([rotation[spanned], root[len(linear) :]])
        return (directions * sizes)[:, spanned], np.linalg.cholesky(scores @ scores.T)

    def _at(self, columns: Floats) -> Floats:
        """The predictors at some nodes. `columns` has a row for each of the `laws`."""
        scores = self.factor @ columns[len(self.independent) :]
        reduced = self.loadings.shape[1]
        x = dict(zip(self.independent, columns, strict=False)) | self.means
        for (name, law), score in zip(self.correlated.items(), scores[reduced:], strict=True):
            x[name] = law.from_score(score)
        at_means = np.array([predictor(slopes, x, 0, columns.shape[1]) for slopes in self.slopes])
        return at_means + self.loadings @ scores[:reduced]

    def product_rule(self, resolution: Resolution) -> Rule | None:
        """None if the budget leaves too few nodes for a normal variable."""
        sizes = self._sizes(resolution.budget)
        if sizes is None:
            return None
        columns = np.empty((0, 1))
        mass = np.ones(1)
        for position, (law, size) in enumerate(zip(self.laws, sizes, strict=True)):
            k = position - len(self.independent)  # its place among the normals
            if k >= 0 and isinstance(law, Bernoulli):
                nodes, weights = self._either_side(law, k, columns, resolution.nodes(size // 2))
            else:
                nodes, weights = law.quadrature(resolution.nodes(size))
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
        k = position - len(self.independent)
        return k >= 0 and np.abs(self.factor[k + 1 :, k]).max(initial=0) > 1e-12

    def _either_side(self, law: Bernoulli, k: int, columns: Floats, size: int) -> tuple[Floats, Floats]:
        """Nodes for the k-th normal, on each side of where it makes the covariate 1."""
        if size > 1:
            places, masses = _tanh_sinh(size)
        else:
            places = np.full(1, 0.5)
            masses = np.ones(1)
        score_so_far = self.factor[k, :k] @ columns[len(self.independent) :]
        threshold = (ndtri(1 - law.p) - score_so_far)[:, None] / self.factor[k, k]
        below = ndtr(threshold)
        above = ndtr(-threshold)
        nodes = np.hstack([ndtri(below * places), -ndtri(above * places)])
        return nodes.clip(-40, 40), np.hstack([below * masses, above * masses])

    def sobol_rule(self) -> Rule:
        """Sobol' points, for any number of variables. It is good to about 1e-4."""
        from scipy.stats.qmc import Sobol

        points = (Sobol(len(self.laws), scramble=False).random_base2(16) + 2.0**-17).T
        columns = ndtri(points)
        for row, law in enumerate(self.independent.values()):
            columns[row] = law.from_score(columns[row])
        return self._at(columns), np.full(2**16, 2.0**-16)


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
    laws: Sequence[TimeLaw],
    etas: Floats,
    arm: int,
    horizon: float,
    time_nodes: int,
    lost: bool = False,
    wins_ties: bool = True,
) -> Floats:
    """At each node, the probability that the first of these independent times is earliest, by the horizon.

    The other times' survival is integrated over the first time's quantiles. With `lost`, each time is
    weighted by the time that remains until the horizon. Times can be tied only at 0.
    """
    first = laws[0]
    first_eta = etas[0]
    others = [(law, eta) for law, eta in zip(laws[1:], etas[1:], strict=True) if not isinstance(law, Never)]
    with np.errstate(all="ignore"):  # a NaN fails the comparison with the second rule
        if (not others and not lost) or isinstance(first, Never):
            return 1 - first.survival(horizon, first_eta, arm)
        levels = [np.ones(len(first_eta))]
        levels += [first.survival(end, first_eta, arm) for end in _interval_ends(laws, arm, horizon)]
        probability = np.zeros(len(first_eta))
        for high, low in pairwise(levels):
            for place, mass in zip(*_tanh_sinh(time_nodes), strict=True):
                u = np.clip(low + (high - low) * place, 1e-300, 1 - 1e-16)
                time = np.minimum(first.inverse(u, first_eta, arm), horizon)
                others_later = prod(law.survival(time, eta, arm) for law, eta in others)
                if wins_ties:
                    others_later = np.where(time > 0, others_later, 1)
                gain = horizon - time if lost else 1.0
                probability += gain * mass * (high - low) * others_later
    return probability


def _interval_ends(laws: Sequence[TimeLaw], arm: int, horizon: float) -> list[float]:
    """The ends of the time intervals within which the integrand is smooth."""
    ends = {horizon}
    if isinstance(laws[0], Logistic):
        ends.add(0.0)  # it has a point mass there
    for law in laws:
        ends.update(kink for kink in kinks(law, arm) if 0 < kink < horizon)
    return sorted(ends)
