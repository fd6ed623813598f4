"""The registry of estimators, with the properties of each that the rest of the code needs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from estimators.errors import DataError, unknown

UserFunction = TypeVar("UserFunction", bound=Callable[..., Any])
BACKENDS = ("fast", "reference")


@dataclass(frozen=True)
class Estimator:
    """A registry entry. A built-in estimator is the function of its name in each back end's `estimators`.

    Attributes
    ----------
    propensity : whether it weights by the propensity
    censoring : "chosen" for the method's censoring model, or the one kind that it always uses
    outcome : its outcome model. A "weighted logistic" model has the propensity among its weights.
    ties : the handling of ties that its Cox models keep, whatever the method asks for
    influence : the function in each back end's `estimators` that gives its influence function
    influence_words : what the header calls the standard error that comes from the influence function
    analytic : whether its default standard error is analytic
    variances : whether its influence function reads the option `variance`
    curves : whether the back ends also have NAME_curve, and with `influence`, NAME_curve_influence
    no_competing : why it does not accept competing events, or None if it does
    no_weights : why it does not accept sampling weights, or None if it does
    unreachable : what it does about subjects who cannot be followed to the horizon. It "drops" them, takes
        them to be like the others ("exchanges"), or "extrapolates" from its outcome model.
    version : raised by any change to its numbers, so that studies do not reuse results from before
    classical : what it reduces to without covariates, with Kaplan–Meier weights. The tests hold it to that.
    cautions : the checks in `warnings.tied_times` that apply to it
    look : its colour, as named in `formatting.style`, and its marker
    function : a user-defined estimator, which may ask for any of the working models
    """

    name: str
    label: str
    propensity: bool = True
    censoring: Literal["chosen", "km"] | None = None
    outcome: Literal["logistic", "weighted logistic", "cox"] | None = None
    ties: str | None = None
    influence: str | None = None
    influence_words: str = "influence function"
    analytic: bool = False
    variances: bool = False
    curves: bool = False
    no_competing: str | None = None
    no_weights: str | None = None
    unreachable: Literal["drops", "exchanges", "extrapolates"] = "drops"
    version: int = 1
    classical: Literal["complete cases", "product limit", "Nelson–Aalen"] | None = None
    cautions: tuple[str, ...] = ()
    look: tuple[str, str] = ("orange", "*")
    function: Callable[..., Any] | None = field(default=None, hash=False)

    @property
    def models(self) -> tuple[str, ...]:
        """The models whose terms a method may set."""
        used = {
            "propensity": self.propensity,
            "censoring": self.censoring == "chosen",
            "outcome": self.outcome or self.function,
        }
        return tuple(model for model, is_used in used.items() if is_used)


_SINGLE_HAZARD_REASON = "its risk from a single hazard overestimates the cumulative incidence"

REGISTRY = {
    estimator.name: estimator
    for estimator in (
        Estimator("naive", "Naive", propensity=False, classical="complete cases", look=("grey", "x")),
        Estimator("ipw", "IPW", classical="complete cases", look=("grey", "v")),
        Estimator(
            "pseudo_ipw",
            "Pseudo-IPW",
            no_weights="a pseudo-value leaves out one subject, whatever their weight",
            unreachable="exchanges",
            classical="product limit",
            look=("purple", "^"),
        ),
        Estimator("cipw", "CIPW", censoring="chosen", classical="product limit", look=("black", "s")),
        Estimator(
            "cipw_zs",
            "CIPW-ZS",
            censoring="chosen",
            ties="breslow",
            no_competing=_SINGLE_HAZARD_REASON,
            unreachable="exchanges",
            classical="Nelson–Aalen",
            cautions=("summed hazards",),
            look=("sky", "P"),
        ),
        Estimator(
            "caipw_wang",
            "CAIPW-Wang",
            censoring="km",
            outcome="logistic",
            classical="product limit",
            look=("green", "<"),
        ),
        Estimator(
            "caipw_zs",
            "CAIPW-ZS",
            censoring="chosen",
            outcome="cox",
            ties="breslow",
            no_competing=_SINGLE_HAZARD_REASON,
            unreachable="extrapolates",
            cautions=("summed hazards",),
            look=("blue", "D"),
        ),
        Estimator(
            "cipwr",
            "CIPWR",
            censoring="chosen",
            outcome="weighted logistic",
            influence="cipwr_influence",
            influence_words="formula",
            analytic=True,
            variances=True,
            classical="product limit",
            look=("vermilion", "o"),
        ),
        Estimator(
            "gformula",
            "G-formula",
            propensity=False,
            outcome="cox",
            curves=True,
            unreachable="extrapolates",
            cautions=("tied causes",),
            look=("brown", ">"),
        ),
        Estimator(
            "aipw",
            "AIPW",
            censoring="chosen",
            outcome="cox",
            influence="aipw_influence",
            influence_words="formula, treating the working models as known",
            curves=True,
            unreachable="extrapolates",
            classical="product limit",
            look=("teal", "X"),
        ),
        Estimator(
            "ipw_km",
            "IPW-KM",
            curves=True,
            unreachable="exchanges",
            classical="product limit",
            look=("wine", "p"),
        ),
    )
}
BUILT_IN = tuple(REGISTRY.values())

CIPWR_FORMS = {
    "cipwr_cox": ("CIPWR-Cox", "cox"),
    "cipwr_km": ("CIPWR-KM", "km"),
    "cipwr_observed": ("CIPWR-ObsC", "observed"),
}
"""Names under which `estimate` runs CIPWR with one kind of censoring model: its label, and that kind."""

# A user's estimator replaces any other built-in one of its name, which may be newer than the user's code.
_RESERVED = ("all", "naive", "ipw", "pseudo_ipw", "cipw", "cipw_zs", "caipw_wang", "caipw_zs", "cipwr")


def lookup(name: str) -> Estimator:
    if name not in REGISTRY:
        raise DataError(unknown("estimator", name, REGISTRY))
    return REGISTRY[name]


def register_estimator(name: str) -> Callable[[UserFunction], UserFunction]:
    """Register a function that takes a `Sample` and returns the risk in each arm.

    The function returns a Series or a dict keyed by arm, a sequence in the order of ``sample.arms``, or
    `Risks`. It is called on the data, and on every resample unless it returns its own standard errors.

    Parameters
    ----------
    name : str
        The name to give as `method` to `estimate`, or as `estimator` in a scenario. Registering a name
        again replaces the earlier function.

    Returns
    -------
    callable
        A decorator that registers the function and returns it unchanged.

    Raises
    ------
    DataError
        If the name is reserved for a built-in estimator, such as "cipwr".

    Examples
    --------
    >>> @register_estimator("complete_cases")
    ... def complete_cases(sample):
    ...     known = sample.known
    ...     return sample.outcome[known].groupby(sample.arm[known]).mean()
    """
    if not isinstance(name, str):
        raise TypeError('register_estimator needs a name: write @register_estimator("my_estimator").')
    if name in (*_RESERVED, *CIPWR_FORMS):
        raise DataError(f"The estimator name {name!r} is built in. Choose another.")

    def register(function: UserFunction) -> UserFunction:
        REGISTRY[name] = Estimator(name, name, censoring="chosen", function=function)
        return function

    return register
