"""What a user's own estimator receives, and how it is called."""

import logging
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estimators.core.arrays import Floats
from estimators.core.method import Method
from estimators.core.problems import Kind, Occurrence, Problem
from estimators.core.working_models import WorkingModels
from estimators.errors import DataError, FitError, unknown

log = logging.getLogger(__name__)


class _ModelFailed(FitError):
    """A working model that the estimator asked for has no solution. The argument is the `Problem`."""


class Sample:
    """A data set, or one bootstrap resample of it with its rows repeated.

    Every Series and DataFrame has the index of `data`. The working models follow the method's formulas,
    are refitted in each resample, and are shared with the other methods.

    Attributes
    ----------
    horizon : the time at which the risk is wanted
    arms : the arm labels, in order
    """

    def __init__(self, models: WorkingModels, b: int, method: Method, horizon: float) -> None:
        self._models, self._b, self._method = models, b, method
        self._cohort, self._rows = models.cohort, models.repeated(b)
        self.horizon = horizon
        self.arms: list[Hashable] = list(models.cohort.arms)

    @cached_property
    def data(self) -> pd.DataFrame:
        """All columns, sorted by arm and time. It is a copy, and may be changed."""
        return self._cohort.data.take(self._rows).reset_index(drop=True)

    @property
    def time(self) -> pd.Series:
        """The observed time."""
        return pd.Series(self._cohort.time[self._rows], name="time")

    @property
    def event(self) -> pd.Series:
        """Whether the observed time is that of the event."""
        return pd.Series(self._cohort.event[self._rows], name="event")

    @property
    def arm(self) -> pd.Series:
        """The label of the arm."""
        return pd.Series(pd.Index(self.arms).take(self._cohort.arm[self._rows]), name="arm")

    @property
    def outcome(self) -> pd.Series:
        """Y: whether the event was seen by the horizon."""
        return pd.Series(self._cohort.outcome(self.horizon)[self._rows], name="outcome")

    @property
    def known(self) -> pd.Series:
        """R: whether the outcome at the horizon is known."""
        return pd.Series(self._cohort.known(self.horizon)[self._rows], name="known")

    def propensity(self) -> pd.DataFrame:
        """The probability of each arm, one column per arm."""
        scores = self._predict(self._models.predict_propensity, self._method.propensity)
        return pd.DataFrame(scores, columns=self.arms)

    def censoring_survival(self) -> pd.Series:
        """The probability of being uncensored just before the observed time or the horizon, if earlier."""
        return pd.Series(
            self._predict(self._models.predict_uncensored, self._method.censoring_model, self.horizon)
        )

    def outcome_risk(self, model: str = "logistic") -> pd.DataFrame:
        """The risk under each arm, from CIPWR's weighted "logistic" model or from a "cox" model."""
        if model == "logistic":
            risks = self._predict(self._models.predict_logistic, self._method.logistic_model, self.horizon)
        elif model == "cox":
            risks = self._predict(self._models.predict_cox, self._method.event_model, self.horizon)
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
        return values.copy()


def call_user_estimator(models: WorkingModels, method: Method, horizon: float, usable: Any) -> Floats:
    """Run a user's function on each usable resample. If it raises, that resample fails and no other."""
    function, arms = method.estimator.function, models.cohort.arms
    assert function is not None
    risks = np.full((len(models.counts), len(arms)), np.nan)
    problems = models.problems
    for b in np.flatnonzero(usable):
        models.problems, only = [], np.arange(len(risks)) == b
        try:
            risks[b] = _by_arm(function(Sample(models, int(b), method, horizon)), arms)
        except MemoryError:  # the machine's fault, so it must not be stored as the estimator's
            raise
        except (Exception, SystemExit) as error:
            text = str(error) if isinstance(error, FitError) else f"{type(error).__name__}: {error}"
            own = Problem(Kind.RAISED, detail=text[:300])
            problems.append(Occurrence(error.args[0] if isinstance(error, _ModelFailed) else own, only))
            if models.full is None:
                log.debug("%s raised:", method.label, exc_info=True)
        caveats = {p: None for p, affected in models.problems if not p.fatal and affected[b]}
        problems += [Occurrence(problem, only) for problem in caveats]
    models.problems = problems
    return risks


def _by_arm(result: Any, arms: tuple[Hashable, ...]) -> Floats:
    if isinstance(result, pd.Series | Mapping):
        if set(result.keys()) != set(arms):
            raise FitError(f"the estimator returned the arms {list(result.keys())}, not {list(arms)}")
        result = [result[arm] for arm in arms]
    risks = np.asarray(result, dtype=float)
    if risks.shape != (len(arms),):
        raise FitError(f"the estimator returned the shape {risks.shape}, not one risk for each of the arms")
    return risks
