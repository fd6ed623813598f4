"""The estimators by name, and a method: an estimator together with its model specifications."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from estimators.core.cohort import ProcessName
from estimators.core.formulas import Terms
from estimators.errors import DataError, unknown

UserFunction = TypeVar("UserFunction", bound=Callable[..., Any])
MODELS = ("propensity", "censoring", "outcome")
CENSORING_MODELS = ("cox", "km")
VARIANCES = ("exact", "paper")
BACKENDS = ("fast", "reference")


@dataclass(frozen=True)
class Estimator:
    """A registry entry.

    A built-in estimator is the function of its name in each back end's `estimators` module. A user's
    estimator brings its own `function`, and may ask for any of the working models.
    """

    name: str
    label: str
    models: tuple[str, ...]
    analytic_se: bool = False
    function: Callable[..., Any] | None = None


class Censoring(NamedTuple):
    """A censoring model: Cox on `terms`, or Kaplan–Meier if they are None."""

    terms: Terms | None
    process: ProcessName = "censoring"


@dataclass(frozen=True)
class Method:
    label: str
    estimator: Estimator
    propensity: Terms = ()
    censoring: Censoring = Censoring(())  # noqa: RUF009
    outcome: Terms = ()


REGISTRY = {
    estimator.name: estimator
    for estimator in (
        Estimator("naive", "Naive", ()),
        Estimator("ipw", "IPW", ("propensity",)),
        Estimator("pseudo_ipw", "Pseudo-IPW", ("propensity",)),
        Estimator("cipw", "CIPW", ("propensity", "censoring")),
        Estimator("cipw_zs", "CIPW-ZS", ("propensity", "censoring")),
        Estimator("caipw_wang", "CAIPW-Wang", ("propensity", "outcome")),
        Estimator("caipw_zs", "CAIPW-ZS", MODELS),
        Estimator("cipwr", "CIPWR", MODELS, analytic_se=True),
    )
}

CIPWR_FORMS = {"cipwr_cox": "CIPWR-Cox", "cipwr_km": "CIPWR-KM", "cipwr_observed": "CIPWR-ObsC"}
"""Names under which `estimate` runs CIPWR with one kind of censoring weights, and their labels."""


def lookup(name: str) -> Estimator:
    if name not in REGISTRY:
        raise DataError(unknown("estimator", name, REGISTRY))
    return REGISTRY[name]


def register_estimator(name: str) -> Callable[[UserFunction], UserFunction]:
    """Register a function that takes a `Sample` and returns the risk in each arm.

    The function returns a Series or a dict keyed by arm, or a sequence in the order of `sample.arms`.
    It is called on the data and on every bootstrap resample. Registering a name again replaces it.
    """
    if not isinstance(name, str):
        raise TypeError('register_estimator needs a name: write @register_estimator("my_estimator").')
    if name in ("all", *CIPWR_FORMS) or (name in REGISTRY and REGISTRY[name].function is None):
        raise DataError(f"The estimator name {name!r} is built in. Choose another.")

    def register(function: UserFunction) -> UserFunction:
        REGISTRY[name] = Estimator(name, name, MODELS, function=function)
        return function

    return register
