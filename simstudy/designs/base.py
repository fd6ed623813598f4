"""What a data-generating process provides, and how a data set is drawn from it."""

import contextlib
import dataclasses
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from estimators.arrays import Floats, Ints
from estimators.data.cohort import Cohort, checked_weights
from estimators.data.rounding import tie_times
from estimators.specifications import populations
from estimators.user_estimators.random_generators import generators_of
from estimators.user_estimators.seeding import seeded
from simstudy.errors import StudyError

OBSERVED = ("arm", "time", "event", "censor_time")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design(ABC):
    """A data-generating process. Subclass it, and register the class with `register_design`.

    Its annotated fields are the keys of a scenario's `design`. All randomness must come from `rng`.

    Attributes
    ----------
    horizon : float
        The time at which the risks are compared.
    arms : tuple of str
        The labels of two or more arms.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from simstudy import Design, register_design, simulate
    >>> @register_design("two_rates")
    ... class TwoRates(Design):
    ...     rates: tuple[float, ...]
    ...
    ...     def covariates(self, n, rng):
    ...         return pd.DataFrame({"age": rng.normal(size=n)})
    ...
    ...     def propensities(self, x):
    ...         return np.full((len(x), 2), 0.5)
    ...
    ...     def event_times(self, x, arm, rng):
    ...         return rng.exponential(1 / np.array(self.rates)[arm])
    ...
    ...     def censoring_times(self, x, arm, rng):
    ...         return rng.uniform(0, 3, len(x))
    >>> design = {"kind": "two_rates", "horizon": 1, "arms": ["a", "b"], "rates": [1, 2]}
    >>> list(simulate({"design": design}, n=50).columns)
    ['age', 'arm', 'time', 'event', 'censor_time']
    """

    horizon: float
    arms: tuple[str, ...]

    @abstractmethod
    def covariates(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Draw the baseline covariates.

        Parameters
        ----------
        n : int
            The number of subjects.
        rng : numpy.random.Generator
            The source of every random number.

        Returns
        -------
        pandas.DataFrame
            n rows. No column may be called `arm`, `time`, `event` or `censor_time`.
        """

    @abstractmethod
    def propensities(self, x: pd.DataFrame) -> ArrayLike:
        """Give each subject's probability of each arm.

        Parameters
        ----------
        x : pandas.DataFrame
            The result of `covariates`.

        Returns
        -------
        array_like of shape (n, arms)
            Each row sums to 1.
        """

    @abstractmethod
    def event_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> ArrayLike:
        """Draw the times of the event.

        Parameters
        ----------
        x : pandas.DataFrame
            The result of `covariates`.
        arm : numpy.ndarray of int
            Each subject's arm, as a position in `arms`.
        rng : numpy.random.Generator
            The source of every random number.

        Returns
        -------
        array_like of shape (n,)
            Infinite for those who never have the event.
        """

    @abstractmethod
    def censoring_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> ArrayLike:
        """Draw the times of censoring. The parameters are those of `event_times`.

        Returns
        -------
        array_like of shape (n,)
            Infinite for those who are never censored.
        """

    def competing_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> ArrayLike | None:
        """Draw the times of a competing event. The parameters are those of `event_times`.

        Returns
        -------
        array_like of shape (n,), or None
            None, the default, if there is no such event. At a tie the event itself comes first.
        """
        return None

    def true_risks(self) -> ArrayLike | None:
        """Give each arm's risk by the horizon, if it has a closed form.

        Returns
        -------
        array_like of shape (arms,), or None
            With None, the default, the risks are found by a large simulation. Returned risks are checked
            against a quick one, with a warning if they disagree.
        """
        return None

    def true_values(self) -> Mapping[str, float] | None:
        """Give the true values of other estimands that your estimators return.

        Returns
        -------
        dict of str to float
            Each truth by its estimand's name, as in ``{"log hazard ratio": -0.3}``. Empty by default.
        """
        return {}

    def __init_subclass__(cls, **keywords: Any) -> None:
        """The inherited `true_values` must not hide a design's field or mixin of that name."""
        super().__init_subclass__(**keywords)
        if inspect.getattr_static(cls, "true_values") is not Design.true_values:
            return
        for base in cls.__mro__[cls.__mro__.index(Design) + 1 :]:  # mixins that are listed after Design
            if "true_values" in vars(base):
                cls.true_values = vars(base)["true_values"]  # type: ignore[method-assign]
                return
        if "true_values" in inspect.get_annotations(cls):  # a field, whose default the method would become
            cls.true_values = dataclasses.field()  # type: ignore[method-assign]


class Target(NamedTuple):
    """The quantity of a truth: each arm's risk or restricted mean time `lost`, by horizon and population.

    `weights` names a column of sampling weights, which a method uses to describe another population.
    """

    horizon: float
    population: str = "ATE"
    focal: str | None = None
    weights: str | None = None
    lost: bool = False

    def tilt(self, design: Design, x: pd.DataFrame) -> Floats:
        """The weight of each of these subjects in the truth."""
        weights = np.ones(len(x)) if self.weights is None else checked_weights(x[self.weights])
        if self.population == "ATE":
            return weights
        scores = np.asarray(design.propensities(x), dtype=float)
        return weights * populations.tilt(scores, self.population, self.focal_among(design.arms))

    def focal_among(self, arms: Sequence[str]) -> int:
        """The focal arm's position, or −1 if there is none."""
        return -1 if self.focal is None else list(arms).index(self.focal)


class BuiltIn(Design):
    """The extra methods of the built-in designs. On `Design` itself they could clash with a user's names."""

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
        """The design's default number of subjects, if it has one."""
        return None

    def note(self) -> str:
        """Text for every report on this design."""
        return ""


DesignClass = TypeVar("DesignClass", bound=type[Design])
DESIGNS: dict[str, type[Design]] = {}


def register_design(name: str) -> Callable[[DesignClass], DesignClass]:
    """Register a subclass of `Design`, and make it a frozen dataclass.

    Parameters
    ----------
    name : str
        What a scenario gives as `design.kind`.

    Returns
    -------
    callable
        A decorator for the class.

    Examples
    --------
    >>> from simstudy import Design, register_design
    >>> @register_design("my_trial")
    ... class MyTrial(Design):
    ...     dropout_rate: float = 0.3  # and the four methods that help(Design) shows
    """
    if not isinstance(name, str):
        raise TypeError('register_design needs a name: write @register_design("my_design").')

    def register(cls: DesignClass) -> DesignClass:
        if not issubclass(cls, Design):
            raise TypeError(f"{cls.__name__} must be a subclass of simstudy.Design.")
        if name == "parametric" and cls.__module__ != "simstudy.designs.parametric":
            raise StudyError("The design name 'parametric' is built in. Choose another.")
        if "__dataclass_fields__" not in vars(cls):
            dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        is_users = not cls.__module__.startswith("simstudy.")
        if is_users or name not in DESIGNS:  # a user's own name wins
            DESIGNS[name] = cls
        return cls

    return register


def is_built_in(design: Design) -> TypeGuard[BuiltIn]:
    return type(design).__module__.startswith("simstudy.")


@contextlib.contextmanager
def explaining_immutability() -> Iterator[None]:
    """Explain the error that a user's design gets if it assigns to an attribute of `self`."""
    try:
        yield
    except dataclasses.FrozenInstanceError as error:
        raise StudyError(
            f"A design cannot store anything on self ({error}), since it serves all data sets and the truth. "
            "To share a random draw between its methods, return the draw as a column from covariates. For a "
            "value that depends only on its fields, use functools.cached_property."
        ) from error


@contextlib.contextmanager
def randomness(design: Design, seed: np.random.SeedSequence) -> Iterator[np.random.Generator]:
    """The generator for a design's methods. Any others that a user's design may draw from are seeded too."""
    if is_built_in(design):
        yield np.random.default_rng(seed)
        return
    generators = generators_of(design.event_times)  # a bound method leads to the whole class
    with seeded(seed, generators), explaining_immutability():
        yield np.random.default_rng(seed)


def draw(design: Design, n: int, rng: np.random.Generator) -> Cohort:
    """One data set. Its DataFrame has the covariates and the OBSERVED columns; a competing `event` is 2."""
    x = covariates(design, n, rng)
    arm = assign_arms(design, x, rng)
    event_time, censor_time, competing_time = latent_times(design, x, arm, rng, censored=True)

    time = np.minimum(np.minimum(event_time, censor_time), competing_time)
    event = (event_time == time) & np.isfinite(time)
    competing = (competing_time == time) & np.isfinite(time) & ~event
    has_competing = np.isfinite(competing_time).any()
    observed = {
        "arm": np.array(design.arms, dtype=object)[arm],
        "time": time,
        "event": np.where(competing, 2, event) if has_competing else event,
        "censor_time": censor_time,
    }
    data = pd.concat([x, pd.DataFrame(observed)], axis=1)
    return Cohort(data, time, event, arm, design.arms, censor_time, competing)


def assign_arms(design: Design, x: pd.DataFrame, rng: np.random.Generator) -> Ints:
    probabilities = np.asarray(design.propensities(x), dtype=float)
    shape = (len(x), len(design.arms))
    is_valid = probabilities.shape == shape and (probabilities >= 0).all()
    if not (is_valid and np.allclose(probabilities.sum(axis=1), 1)):
        raise StudyError(
            f"{type(design).__name__}.propensities must return probabilities of shape "
            f"{shape} whose rows sum to 1; it returned the shape {probabilities.shape}."
        )
    thresholds = probabilities.cumsum(axis=1)[:, :-1]
    return (rng.random(len(x))[:, None] >= thresholds).sum(axis=1)


def latent_times(
    design: Design, x: pd.DataFrame, arm: Ints, rng: np.random.Generator, censored: bool
) -> Floats:
    """(3, n) times of the event, of censoring and of the competing event."""
    times = np.full((3, len(arm)), np.inf)
    times[0] = _checked(design, "event_times", design.event_times(x, arm, rng), arm)
    if censored:
        times[1] = _checked(design, "censoring_times", design.censoring_times(x, arm, rng), arm)
    if callable(design.competing_times):  # a user's design may have a field of this name
        competing = design.competing_times(x, arm, rng)
        if competing is not None:
            times[2] = _checked(design, "competing_times", competing, arm)
    if isinstance(design, BuiltIn):
        return times
    return tie_times(times, [design.horizon])


def covariates(design: Design, n: int, rng: np.random.Generator) -> pd.DataFrame:
    x = design.covariates(n, rng)
    source = f"{type(design).__name__}.covariates"
    if not isinstance(x, pd.DataFrame) or len(x) != n:
        raise StudyError(f"{source} must return a DataFrame with {n} rows.")
    for name in OBSERVED:
        if name in x.columns:
            raise StudyError(f"{source} returns the column {name!r}, a name that the study needs. Rename it.")
    return x.reset_index(drop=True)


def _checked(design: Design, method: str, times: ArrayLike, arm: Ints) -> Floats:
    values = np.asarray(times, dtype=float)
    invalid = np.isnan(values) | (values < 0)
    if values.shape != arm.shape or invalid.any():
        raise StudyError(
            f"{type(design).__name__}.{method} must return {len(arm)} times, none negative or NaN; "
            f"it returned the shape {values.shape}, with {invalid.sum()} such values."
        )
    return values
