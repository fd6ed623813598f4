"""What a data-generating process provides, and how a data set is drawn from it."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.core.arrays import Floats, Ints
from estimators.core.cohort import Cohort
from simstudy.errors import StudyError

OBSERVED = ("arm", "time", "event", "censor_time")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design(ABC):
    """A data-generating process. Its annotated fields are the keys of a scenario's `design`.

    In the methods, `x` is a table from `covariates`, and `arm` gives each row's arm as a position in `arms`.
    All randomness must come from `rng`.

    Attributes
    ----------
    horizon : the time at which the risks are compared
    arms : the labels of two or more arms
    """

    horizon: float
    arms: tuple[str, ...]

    @abstractmethod
    def covariates(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """The baseline covariates of n subjects."""

    @abstractmethod
    def propensities(self, x: pd.DataFrame) -> ArrayLike:
        """Each subject's probability of each arm, of shape (n, arms)."""

    @abstractmethod
    def event_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> ArrayLike:
        """The n event times under the given arms; infinite for those who never have the event."""

    @abstractmethod
    def censoring_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> ArrayLike:
        """The n censoring times under the given arms; infinite for those who are never censored."""

    def true_risks(self) -> ArrayLike | None:
        """Each arm's risk by the horizon. With None, it is found by a large simulation."""
        return None


DesignClass = TypeVar("DesignClass", bound=type[Design])
DESIGNS: dict[str, type[Design]] = {}


def register_design(name: str) -> Callable[[DesignClass], DesignClass]:
    """Register a subclass of `Design` as a `design.kind`, and make it a frozen dataclass."""
    if not isinstance(name, str):
        raise TypeError('register_design needs a name: write @register_design("my_design").')

    def register(cls: DesignClass) -> DesignClass:
        if not issubclass(cls, Design):
            raise TypeError(f"{cls.__name__} must be a subclass of simstudy.Design.")
        if name == "parametric" and cls.__module__ != "simstudy.designs.parametric":
            raise StudyError("The design name 'parametric' is built in. Choose another.")
        if "__dataclass_fields__" not in vars(cls):
            dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        DESIGNS[name] = cls
        return cls

    return register


def draw(design: Design, n: int, rng: np.random.Generator) -> Cohort:
    """One data set. Its table has the covariates and the OBSERVED columns."""
    x = covariates(design, n, rng)
    chances = np.asarray(design.propensities(x), dtype=float)
    if chances.shape != (n, len(design.arms)) or not (
        (chances >= 0).all() and np.allclose(chances.sum(axis=1), 1)
    ):
        raise StudyError(
            f"{type(design).__name__}.propensities must return probabilities of shape "
            f"{(n, len(design.arms))} whose rows sum to 1; it returned the shape {chances.shape}."
        )
    arm = (rng.random(n)[:, None] >= chances.cumsum(axis=1)[:, :-1]).sum(axis=1)
    event_time = times(design.event_times, x, arm, rng)
    censor_time = times(design.censoring_times, x, arm, rng)
    time = np.minimum(event_time, censor_time)
    event = (event_time <= censor_time) & np.isfinite(time)
    observed = {"arm": np.array(design.arms, dtype=object)[arm], "time": time, "event": event}
    data = pd.concat([x, pd.DataFrame({**observed, "censor_time": censor_time})], axis=1)
    return Cohort(data, time, event, arm, design.arms, censor_time)


def covariates(design: Design, n: int, rng: np.random.Generator) -> pd.DataFrame:
    x, source = design.covariates(n, rng), f"{type(design).__name__}.covariates"
    if not isinstance(x, pd.DataFrame) or len(x) != n:
        raise StudyError(f"{source} must return a DataFrame with {n} rows.")
    if taken := [name for name in OBSERVED if name in x.columns]:
        raise StudyError(f"{source} returns the column {taken[0]!r}, a name that the study needs. Rename it.")
    return x.reset_index(drop=True)


def times(method: Callable[..., ArrayLike], x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
    values = np.asarray(method(x, arm, rng), dtype=float)
    if values.shape != arm.shape or not (values >= 0).all():
        raise StudyError(
            f"{method.__qualname__} must return {len(arm)} times, none negative or NaN; "
            f"it returned the shape {values.shape}, with {int((~(values >= 0)).sum())} such values."
        )
    return values
