"""Call a user-defined estimator with a `Sample`."""

import copy
import logging
import warnings
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estimators.arrays import Bools, Floats
from estimators.errors import DataError, FitError, unknown
from estimators.models.fit_problems import Kind, Occurrence, Problem
from estimators.models.working_models import WorkingModels
from estimators.specifications.method import Method
from estimators.user_estimators.random_generators import generators_of
from estimators.user_estimators.return_values import Returned, read
from estimators.user_estimators.seeding import collected_warnings, name_seed, seeded

log = logging.getLogger(__name__)


class _ModelFailed(FitError):
    """A working model that the estimator asked for has no solution. The argument is the `Problem`."""


class Sample:
    """The argument of a user-defined estimator: the data set, or one resample of it.

    In a bootstrap resample, a subject who is drawn several times has several adjacent rows. Every Series and
    DataFrame has the index of `data`. The working models use the method's formulas, and are refitted in each
    resample. With ``learners``, they are fitted on the learned scores, which resamples do not change.

    If the analysis has weights or a population other than "ATE", the estimator fails unless it reads
    `weights` or `population`. With clusters, its standard errors are used only if it reads `cluster`.

    Attributes
    ----------
    horizon : float
        The time at which to estimate the risk.
    arms : list
        The arm labels, in order.
    level : float
        The confidence level, for an estimator that returns its own limits.

    Examples
    --------
    >>> from estimators import register_estimator
    >>> @register_estimator("standardised")
    ... def standardised(sample):
    ...     return sample.outcome_risk("cox").mean()
    """

    def __init__(self, models: WorkingModels, b: int, method: Method, horizon: float) -> None:
        self._models = models
        self._b = b  # the resample's place in its batch
        self._method = method
        self._cohort = models.cohort
        drawn = models.repeated(b)
        self._order = models.cohort.subject[drawn].argsort(kind="stable")
        self._rows = drawn[self._order]
        stream = (*models.seed.spawn_key, models.first + b, name_seed(method.key))
        self._seed = np.random.SeedSequence(models.seed.entropy, spawn_key=stream)
        self._read: set[str] = set()
        self.horizon = horizon
        self.level = method.level
        self.arms: list[Hashable] = list(models.cohort.arms)

    @cached_property
    def data(self) -> pd.DataFrame:
        """A copy of all the columns, which the estimator may modify."""
        return self._cohort.data.take(self._rows).reset_index(drop=True)

    @cached_property
    def rng(self) -> np.random.Generator:
        """A random generator whose seed depends only on the study, replicate, resample and method."""
        return np.random.default_rng(self._seed)

    @cached_property
    def options(self) -> dict[str, Any]:
        """A copy of the method's `options` in the scenario."""
        return copy.deepcopy(dict(self._method.options))

    @property
    def subject(self) -> pd.Series:
        """Each row's subject, numbered from 0. A subject's copies in a resample have the same number."""
        return pd.Series(self._cohort.subject[self._rows], name="subject")

    @property
    def weights(self) -> pd.Series:
        """The sampling weights, scaled to a mean of 1 in the whole data set. All 1 if none were given."""
        self._read.add("weights")
        return pd.Series(self._cohort.weights[self._rows], name="weights")

    @property
    def cluster(self) -> pd.Series:
        """Each row's cluster. Without a cluster column, each subject is a cluster."""
        self._read.add("cluster")
        name = self._cohort.cluster_column
        labels = self.subject if name is None else self._cohort.data[name].take(self._rows)
        return labels.reset_index(drop=True).rename("cluster")

    @property
    def population(self) -> str:
        """The target population: "ATE", "ATO", or "ATT" for the subjects in the `focal` arm."""
        self._read.add("population")
        return self._method.population

    @property
    def focal(self) -> Hashable | None:
        """The label of the focal arm if the population is "ATT", and otherwise None."""
        if self._method.population != "ATT":
            return None
        return self.arms[self._cohort.arm_named(self._method.focal)]

    def _check_options_were_read(self, returned: Returned) -> Returned:
        """An estimator that was not written for weights, a population or clusters must not ignore them."""
        method = self._method
        needed = {
            "weights": method.weights is not None,
            "population": method.population != "ATE" and not method.aims_only,
        }
        for name, matters in needed.items():
            if matters and name not in self._read:
                raise FitError(f"the estimator never reads sample.{name}, so it would ignore that option")
        if returned.errors is not None and self._cohort.clustered and "cluster" not in self._read:
            if self._models.full is None:
                text = "the estimator never reads sample.cluster, so the SEs that it returns are not used"
                warnings.warn(text, stacklevel=1)
            return returned.without_precision()
        uses_own_errors = self._models.full is None and method.se not in ("bootstrap", "jackknife")
        if uses_own_errors and returned.lacks_errors_of_risks(self.arms):
            warnings.warn(
                "the estimator returned an SE or limits only for another estimand, so its risks have no SE "
                "and are not bootstrapped. Return their covariance, or set se to 'bootstrap'",
                stacklevel=1,
            )
        return returned

    @property
    def competing(self) -> pd.Series:
        """Whether follow-up ended with a competing event."""
        return pd.Series(self._cohort.competing[self._rows], name="competing")

    @property
    def time(self) -> pd.Series:
        """The follow-up time."""
        return pd.Series(self._cohort.time[self._rows], name="time")

    @property
    def event(self) -> pd.Series:
        """Whether follow-up ended with the event."""
        return pd.Series(self._cohort.event[self._rows], name="event")

    @property
    def arm(self) -> pd.Series:
        """The label of each subject's arm."""
        return pd.Series(pd.Index(self.arms).take(self._cohort.arm[self._rows]), name="arm")

    @property
    def outcome(self) -> pd.Series:
        """Whether the event was observed by the horizon."""
        return pd.Series(self._cohort.outcome(self.horizon)[self._rows], name="outcome")

    @property
    def known(self) -> pd.Series:
        """Whether the outcome at the horizon is known, because the subject was not censored before it."""
        return pd.Series(self._cohort.known(self.horizon)[self._rows], name="known")

    def propensity(self) -> pd.DataFrame:
        """Predict from the propensity model.

        Returns
        -------
        pandas.DataFrame
            The probability of each arm, with one column per arm.
        """
        scores = self._predict(self._models.predict_propensity, self._method.treatment.terms)
        return pd.DataFrame(scores, columns=self.arms)

    def censoring_survival(self) -> pd.Series:
        """Predict from the censoring model.

        Returns
        -------
        pandas.Series
            The probability of being uncensored just before the earlier of `time` and `horizon`.
        """
        censoring = self._method.censoring_spec
        return pd.Series(self._predict(self._models.predict_uncensored, censoring, self.horizon))

    def outcome_risk(self, model: str = "logistic") -> pd.DataFrame:
        """Predict from an outcome model.

        Parameters
        ----------
        model : {"logistic", "cox"}, default "logistic"
            CIPWR's weighted logistic model, or the Cox models of the event and of any competing event.

        Returns
        -------
        pandas.DataFrame
            Each subject's risk by the horizon under each treatment, with one column per arm.
        """
        if model == "logistic":
            risks = self._predict(self._models.predict_logistic, self._method.logistic_spec, self.horizon)
        elif model == "cox":
            risks = self._predict(self._models.predict_cox, self._method, self.horizon)
        else:
            raise DataError(unknown("outcome model", model, ("logistic", "cox")))
        return pd.DataFrame(risks, columns=self.arms)

    def _predict(self, predict: Callable[..., Floats], *specification: Any) -> Floats:
        seen = len(self._models.problems)
        with np.errstate(all="ignore"):
            values = predict(self._b, *specification)
        for problem, affected in self._models.problems[seen:]:
            if problem.fatal and affected[self._b]:
                raise _ModelFailed(problem)
        return values[self._order]


def call_user_estimator(
    models: WorkingModels, method: Method, horizon: float, usable: Bools
) -> dict[int, Returned]:
    """Run a user's function on each usable resample. If it raises, that resample fails and no other."""
    found = models.problems
    generators = generators_of(method.estimator.function)
    returned = {}
    for b in np.flatnonzero(usable).tolist():
        models.problems = []
        given, failure, warned = _call(Sample(models, b, method, horizon), generators)
        if given is not None:
            returned[b] = given
        met = [] if failure is None else [failure]
        met += [problem for problem, affected in models.problems if not problem.fatal and affected[b]]
        met += [Problem(Kind.WARNED, detail=text) for text in warned]
        only_this = np.arange(len(usable)) == b
        found += [Occurrence(problem, only_this) for problem in dict.fromkeys(met)]
    models.problems = found
    return returned


def _call(sample: Sample, generators: Mapping[str, Any]) -> tuple[Returned | None, Problem | None, list[str]]:
    """The function's return value or the reason that it failed, and its warnings."""
    function = sample._method.estimator.function
    assert function is not None
    try:
        with collected_warnings() as warned, seeded(sample._seed, generators):
            returned = sample._check_options_were_read(read(function(sample), sample._cohort.arms))
    except MemoryError:  # a limit of the machine, which must not be stored as the estimator's failure
        raise
    except _ModelFailed as error:
        return None, error.args[0], warned
    except (Exception, SystemExit) as error:
        if sample._models.full is None:
            log.debug("%s raised:", sample._method.label, exc_info=True)
        text = str(error) if isinstance(error, FitError) else f"{type(error).__name__}: {error}"
        return None, Problem(Kind.RAISED, detail=text[:300]), warned
    return returned, None, warned
