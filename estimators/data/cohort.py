"""A cohort, sorted once, and the counting processes that the tie rules define on it."""

import copy
import re
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import Bools, Floats, Ints
from estimators.data.counting_process import Process
from estimators.data.design_matrices import DesignMatrix, MissingTerm, design_matrix
from estimators.data.nonparametric import hazard_increments
from estimators.errors import DataError, listing, unknown
from estimators.specifications.formulas import Terms
from estimators.specifications.models import Cox, Logistic, ProcessName, Regressors, Score

MOST_GROUPS = 500  # of clusters, which keeps a jackknife of very many clusters affordable


def plain(value: Any) -> str:
    """A value in a form in which 1, 1.0 and " 1" are equal, as are "Yes" and "yes"."""
    text = str(value).strip().casefold()
    return text.removesuffix(".0") if re.fullmatch(r"-?\d+\.0", text) else text


def checked_weights(column: pd.Series) -> Floats:
    numbers = column if column.dtype.kind in "iufb" else pd.to_numeric(column.astype(object), "coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    wrong = ~np.isfinite(values) | (values < 0)
    if wrong.any():
        found = listing((f"{value} in row {row}" for row, value in column[wrong].items()), 5)
        raise DataError(f"The weights in column {column.name!r} must be numbers from 0 up, not {found}.")
    return values


class Cohort:
    """Valid data, sorted by arm and time with events before censorings.

    Parameters
    ----------
    data : the columns that formulas and users' estimators read
    time, event : (n,) observed time, and whether it is that of the event
    arm : (n,) position of each subject's arm in `arms`
    censor_time : (n,) the censoring time, where it is known for everyone
    competing : (n,) whether the time is that of a competing event
    subject : (n,) each row's place in the user's own order, if the rows are not given in it

    Attributes
    ----------
    position : (n,) where each given row is after sorting
    failure : (n,) whether the time is that of an event of either kind
    bounds : (J + 1,) where each arm starts
    weights : (n,) the sampling weights, with a mean of 1
    cluster : (n,) each subject's cluster, numbered from 0. It is empty without clusters.
    units : the number of clusters, or without any the number of subjects
    learned : the design of each score that has been asked for
    """

    def __init__(
        self,
        data: pd.DataFrame,
        time: Floats,
        event: Bools,
        arm: Ints,
        arms: Sequence[Hashable],
        censor_time: Floats | None = None,
        competing: Bools | None = None,
        subject: Ints | None = None,
    ) -> None:
        if competing is None:
            competing = np.zeros_like(event)
        turn_at_a_tie = np.select([event, competing], [0, 1], default=2)
        order = np.lexsort((turn_at_a_tie, time, arm))
        self.n = len(order)
        self.position = np.empty(self.n, dtype=np.int64)
        self.position[order] = np.arange(self.n)
        self.subject = order if subject is None else subject[order]
        self.data = data.take(order)
        self.time = time[order]
        self.event = event[order]
        self.arm = arm[order].astype(np.int64)
        self.competing = competing[order]
        self.has_competing = bool(competing.any())
        self.failure = self.event | self.competing
        self.censor_time = None if censor_time is None else censor_time[order]
        self.arms = tuple(arms)
        self.bounds = self.arm.searchsorted(np.arange(len(arms) + 1)).astype(np.int64)
        self.weights_column: str | None = None
        self.cluster_column: str | None = None
        self.weights_quantile: float | None = None
        self.weights = np.ones(self.n)
        self.cluster = np.empty(0, dtype=np.int64)
        self.units = self.n
        self.learned: dict[Score, DesignMatrix] = {}
        self._designs: dict[Terms, DesignMatrix] = {}
        self._processes: dict[Hashable, Process] = {}
        self._scorer: Callable[[Cohort, Score], DesignMatrix] | None = None

    def scored_by(self, scorer: Callable[["Cohort", Score], DesignMatrix]) -> "Cohort":
        """The cohort with a source of learned scores. A subset, or other weights, need one of their own."""
        cohort = copy.copy(self)
        cohort._scorer = scorer
        cohort.learned = {}
        return cohort

    def subset(self, keep: Bools, without_empty_arms: bool = False) -> "Cohort":
        """The subjects who are kept stay in their order."""
        rows = self.position[keep[self.position]]
        arms = np.unique(self.arm[rows]) if without_empty_arms else np.arange(len(self.arms))
        kept = Cohort(
            self.data.take(rows),
            self.time[rows],
            self.event[rows],
            arms.searchsorted(self.arm[rows]),
            [self.arms[arm] for arm in arms],
            censor_time=None if self.censor_time is None else self.censor_time[rows],
            competing=self.competing[rows],
            subject=np.unique(self.subject[rows], return_inverse=True)[1],  # numbered again from 0
        )
        kept = kept.sampled(self.weights_column, self.cluster_column, self.weights_quantile)
        if self.cluster.size and kept.cluster.size:
            # Subgroups keep the whole cohort's groups, so that their jackknives can be compared.
            kept.cluster_groups = self.cluster_groups[keep]
        return kept

    def sampled(self, weights: str | None, cluster: str | None, quantile: float | None = None) -> "Cohort":
        """The cohort with these columns as its weights and its clusters. Rows of weight 0 are left out.

        With a `quantile`, the weights are lowered to that of their own arm.
        """
        if (weights, cluster, quantile) == (self.weights_column, self.cluster_column, self.weights_quantile):
            return self
        cohort = copy.copy(self)
        cohort._scorer = None
        cohort.learned = {}
        cohort.weights_column = weights
        cohort.cluster_column = cluster
        cohort.weights_quantile = quantile
        if weights is not None:
            values = checked_weights(self.data[weights])
            if not values.all():
                return cohort.subset(values > 0)
            if quantile is not None:
                values = np.minimum(values, self.arm_quantiles(values, quantile)[self.arm])
            cohort.weights = _with_mean_one(values)
        if cluster is not None:
            cohort.cluster, labels = pd.factorize(self.data[cluster], sort=True)
            cohort.units = len(labels)
            if (cohort.cluster < 0).any():
                raise DataError(f"The cluster column {cluster!r} has missing values.")
        return cohort

    @property
    def weighted(self) -> bool:
        return self.weights_column is not None

    @property
    def clustered(self) -> bool:
        return self.cluster_column is not None

    @property
    def has_many_clusters(self) -> bool:
        return self.clustered and self.units > MOST_GROUPS

    @property
    def arm_clusters(self) -> Ints:
        """(J,) in how many clusters each arm lies."""
        return np.array([len(np.unique(part)) for part in np.split(self.cluster, self.bounds[1:-1])])

    @cached_property
    def cluster_groups(self) -> Ints:
        """(n,) each subject's group of clusters."""
        return _cluster_groups(self.cluster, self.arm, self.weights)

    def arm_quantiles(self, values: Floats, quantile: float) -> Floats:
        """(J,) of n values; NaN for an empty arm."""
        by_arm = np.split(values, self.bounds[1:-1])
        return np.array([np.quantile(part, quantile) if len(part) else np.nan for part in by_arm])

    def by_unit(self, values: Floats) -> Floats:
        """(n, k) influences as those of independent units: summed within clusters, times √(G/(G − 1))."""
        if not self.clustered:
            return values
        sums = np.array([np.bincount(self.cluster, column, self.units) for column in values.T], dtype=float)
        return sums.reshape(-1, self.units).T * np.sqrt(self.units / max(self.units - 1, 1))

    def arm_named(self, label: Hashable | None, what: str = "arm") -> int:
        """An arm's position, however its label is typed. None is −1."""
        if label is None:
            return -1
        for spelling in (str, plain):
            labels = [spelling(arm) for arm in self.arms]
            if spelling(label) in labels:
                return labels.index(spelling(label))
        raise DataError(unknown(what, label, self.arms))

    @cached_property
    def tied(self) -> bool:
        """Whether any two times are equal, so that Efron's rule could differ from Breslow's."""
        if _has_equal_neighbours(self.time):
            return True
        return self.censor_time is not None and _has_equal_neighbours(np.sort(self.censor_time))

    def rows(self, arm: int) -> slice:
        return slice(self.bounds[arm], self.bounds[arm + 1])

    def outcome(self, horizon: float) -> Bools:
        """Y: the event happened by the horizon."""
        return self.event & (self.time <= horizon)

    def known(self, horizon: float) -> Bools:
        """R: it is known whether the event happened by the horizon."""
        return self.failure | (self.time >= horizon)

    def design(self, terms: Regressors) -> DesignMatrix:
        if isinstance(terms, Score):
            assert self._scorer is not None, "Learners need a cohort from `with_learning`."
            if terms not in self.learned:
                self.learned[terms] = self._scorer(self, terms)
            return self.learned[terms]
        if terms not in self._designs:
            try:
                self._designs[terms] = design_matrix(self.data, terms)
            except MissingTerm as error:
                error.rows = self.subject[error.rows]
                raise
        return self._designs[terms]

    def logistic_design(self, model: Logistic) -> DesignMatrix:
        """A pooled model has an indicator of each arm but the first, after the intercept."""
        design = self.design(model.terms)
        if not model.pooled:
            return design
        later_arms = np.arange(1, len(self.arms))
        in_arm = self.arm == later_arms[:, None]
        after_intercept = np.ones_like(later_arms)
        return DesignMatrix(
            np.vstack([design.columns[:1], in_arm, design.columns[1:]]),
            (design.names[0], *(f"arm {arm}" for arm in self.arms[1:]), *design.names[1:]),
            np.insert(design.indicator, after_intercept, True),
            np.insert(design.centre, after_intercept, 0.0),
            np.insert(design.scale, after_intercept, 1.0),
            learning=design.learning,
        )

    def process(self, name: ProcessName) -> Process:
        if name == "failure" and not self.has_competing:
            name = "event"
        if name not in self._processes:
            self._processes[name] = self._build_process(name)
        return self._processes[name]

    def process_of(self, model: Cox) -> Process:
        """Jumps after the model's `until` are plain exits from the risk set."""
        process = self.process(model.process)
        if not model.until:
            return process
        key = (model.process, model.until)
        if key not in self._processes:
            early = process.times[process.last] <= np.array(model.until)[self.arm]
            self._processes[key] = process._replace(jump=process.jump & early)
        return self._processes[key]

    def nelson_aalen(self, process: Process, arm: int, weights: Floats) -> Floats:
        """The hazard's increment in each of the arm's slots, with these (n,) weights."""
        rows = self.rows(arm)
        first, end = process.bounds[arm : arm + 2]
        return hazard_increments(process.last[rows] - first, process.jump[rows], weights[rows], end - first)

    def last_at_risk_of_censoring(self, process: Process) -> Ints:
        """Each subject's last slot in the censoring risk set, which an event leaves just before its time."""
        before = process.slot(self.time, self.bounds, inclusive=False)
        at = process.slot(self.time, self.bounds, inclusive=True)
        return np.where(self.failure, before, at)

    def _build_process(self, name: ProcessName) -> Process:
        jumps = {"event": self.event, "competing": self.competing, "failure": self.failure}
        time = self.time
        jump = jumps.get(name, ~self.failure)
        order = np.arange(self.n)
        if name == "competing":
            order = np.lexsort((~jump, time, self.arm))
        elif name == "observed_censoring":
            assert self.censor_time is not None
            time = self.censor_time
            jump = np.isfinite(time)
            order = np.lexsort((time, self.arm))
        times = []
        for arm in range(len(self.arms)):
            rows = self.rows(arm)
            times.append(np.append(-np.inf, np.unique(time[rows][jump[rows]])))
        bounds = np.cumsum([0, *map(len, times)])
        process = Process(np.concatenate(times), bounds, jump, np.empty(self.n, dtype=np.int64), order)
        if name == "censoring":
            process.last[:] = self.last_at_risk_of_censoring(process)
        else:
            process.last[:] = process.slot(time, self.bounds, inclusive=True)
        return process


def _with_mean_one(weights: Floats) -> Floats:
    if not len(weights):
        return weights
    weights = weights / weights.max()  # so that their sum cannot overflow
    return weights / (weights.sum() / len(weights))


def _has_equal_neighbours(times: Floats) -> bool:
    return bool((times[1:] == times[:-1]).any())


def _cluster_groups(cluster: Ints, arm: Ints, weights: Floats) -> Ints:
    """(n,) each subject's group. The clusters that hold most of some arm are groups by themselves.

    The others are dealt at random. Dealing them in order would balance the groups wherever the labels follow
    the outcome, and so hide the variation.
    """
    count = int(cluster.max()) + 1
    if count <= MOST_GROUPS:
        return cluster
    largest_share = np.zeros(count)
    for j in np.unique(arm):
        sums = np.bincount(cluster[arm == j], weights[arm == j], count)
        largest_share = np.maximum(largest_share, sums / sums.sum())
    ranked = np.argsort(-largest_share.round(12), kind="stable")
    alone = MOST_GROUPS // 2
    group = np.empty(count, dtype=np.int64)
    group[ranked[:alone]] = np.arange(alone)
    shuffled = np.random.default_rng(0).permutation(ranked[alone:])
    group[shuffled] = alone + np.arange(len(shuffled)) % (MOST_GROUPS - alone)
    return group[cluster]
