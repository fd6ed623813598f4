"""What a data-generating process provides, and how a data set is drawn from it."""

import contextlib
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.core import populations
from estimators.core.arrays import Floats, Ints
from estimators.core.cohort import Cohort, checked_weights
from estimators.core.rounding import tie_times
from estimators.core.users_code import seeded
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

    def competing_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> ArrayLike | None:
        """The n times of a competing event, if there is one. At a tie the event itself comes first."""
        return None

    def true_risks(self) -> ArrayLike | None:
        """Each arm's risk by the horizon. With None, it is found by a large simulation."""
        return None


class Target(NamedTuple):
    """What a truth is of: each arm's risk, or its time `lost`, by a horizon and in a population.

    `weights` names a column of sampling weights, which a method uses to describe another population.
    """

    horizon: float
    population: str = "ATE"
    focal: str | None = None
    weights: str | None = None
    lost: bool = False

    def tilt(self, design: Design, x: pd.DataFrame) -> Floats:
        """The weight of each of these subjects in the truth."""
        tilt = np.ones(len(x)) if self.weights is None else checked_weights(x[self.weights])
        if self.population == "ATE":
            return tilt
        scores = np.asarray(design.propensities(x), dtype=float)
        return tilt * populations.tilt(scores, self.population, self.focal_among(design.arms))

    def focal_among(self, arms: Sequence[str]) -> int:
        return -1 if self.focal is None else list(arms).index(self.focal)


class BuiltIn(Design):
    """What our own designs have besides. On `Design` itself it could clash with a user's names."""

    version = 0  # raised by any change to its draws or its truth

    def parameters(self) -> dict[str, Any]:
        """What defines the design, as plain values. The seeds derive from them."""
        return dataclasses.asdict(self)

    @abstractmethod
    def exact(self, target: Target) -> list[float] | None:
        """Each arm's true value, if that can be had without simulating."""

    def true_risks(self) -> list[float] | None:
        return self.exact(Target(self.horizon))

    def last_time(self) -> float:
        """The end of follow-up, which no horizon may pass."""
        return np.inf

    def size(self) -> int | None:
        """Its own number of subjects, if it has one."""
        return None

    def note(self) -> str:
        """What every report on it is to say."""
        return ""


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
        if not (cls.__module__.startswith("simstudy.") and name in DESIGNS):  # a user's own name wins
            DESIGNS[name] = cls
        return cls

    return register


def is_built_in(design: Design) -> bool:
    return type(design).__module__.startswith("simstudy.")


@contextlib.contextmanager
def randomness(design: Design, seed: np.random.SeedSequence) -> Iterator[np.random.Generator]:
    """The generator for a design's methods. Any others that a user's design may draw from are seeded too."""
    namespace = getattr(design.event_times, "__globals__", {})
    with contextlib.nullcontext() if is_built_in(design) else seeded(seed, namespace):
        yield np.random.default_rng(seed)


def draw(design: Design, n: int, rng: np.random.Generator) -> Cohort:
    """One data set. Its table has the covariates and the OBSERVED columns; a competing `event` is 2."""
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
    event_time, censor_time, rival_time = latent_times(design, x, arm, rng, censored=True)
    time = np.minimum(np.minimum(event_time, censor_time), rival_time)
    event = (event_time == time) & np.isfinite(time)
    competing = (rival_time == time) & np.isfinite(time) & ~event
    observed = {"arm": np.array(design.arms, dtype=object)[arm], "time": time}
    observed["event"] = event + 2 * competing if np.isfinite(rival_time).any() else event
    data = pd.concat([x, pd.DataFrame({**observed, "censor_time": censor_time})], axis=1)
    return Cohort(data, time, event, arm, design.arms, censor_time, competing)


def latent_times(
    design: Design, x: pd.DataFrame, arm: Ints, rng: np.random.Generator, censored: bool
) -> Floats:
    """(3, n) times of the event, of censoring and of the competing event."""
    found = np.full((3, len(arm)), np.inf)
    found[0] = _checked(design, "event_times", design.event_times(x, arm, rng), arm)
    if censored:
        found[1] = _checked(design, "censoring_times", design.censoring_times(x, arm, rng), arm)
    if callable(design.competing_times) and (rival := design.competing_times(x, arm, rng)) is not None:
        found[2] = _checked(design, "competing_times", rival, arm)
    return found if isinstance(design, BuiltIn) else tie_times(found, [design.horizon])


def covariates(design: Design, n: int, rng: np.random.Generator) -> pd.DataFrame:
    x, source = design.covariates(n, rng), f"{type(design).__name__}.covariates"
    if not isinstance(x, pd.DataFrame) or len(x) != n:
        raise StudyError(f"{source} must return a DataFrame with {n} rows.")
    if taken := [name for name in OBSERVED if name in x.columns]:
        raise StudyError(f"{source} returns the column {taken[0]!r}, a name that the study needs. Rename it.")
    return x.reset_index(drop=True)


def _checked(design: Design, method: str, times: ArrayLike, arm: Ints) -> Floats:
    values = np.asarray(times, dtype=float)
    if values.shape != arm.shape or not (values >= 0).all():
        raise StudyError(
            f"{type(design).__name__}.{method} must return {len(arm)} times, none negative or NaN; "
            f"it returned the shape {values.shape}, with {int((~(values >= 0)).sum())} such values."
        )
    return values
