"""The true values that a user's design returns, and their checks."""

import inspect
import math
from collections.abc import Collection, Mapping
from numbers import Real

import numpy as np
from scipy.special import stdtrit

from estimators.arrays import Floats
from estimators.errors import listing
from estimators.specifications.estimands import StandardErrors, built_in, estimands
from estimators.user_estimators.seeding import collected_warnings
from simstudy.designs.base import BuiltIn, Design, Target, is_built_in, randomness
from simstudy.designs.potential import SIGNIFICANCE_LEVEL
from simstudy.designs.simulation import in_whole_sets, needed_sizes, totals, weighted_means
from simstudy.errors import StudyError

# The quick simulation that checks `true_risks`.
FEWEST_DRAWS = 20_000
MOST_DRAWS = 200_000
MOST_SETS = 400
ROUNDED = 0.001  # the error of a difference between risks that are given to three decimals


def user_defined_risks(design: Design, seed: np.random.SeedSequence) -> Floats | None:
    """What `true_risks` returns, checked for its form."""
    if _inherits_wrong_truth(design):
        return None
    with randomness(design, seed):
        given = design.true_risks()
    if given is None:
        return None
    risks = np.asarray(given, dtype=float)
    are_probabilities = ((risks > -1e-12) & (risks < 1 + 1e-12)).all()
    if risks.shape != (len(design.arms),) or not are_probabilities:
        raise StudyError(f"{type(design).__name__}.true_risks must return one probability for each arm.")
    return risks


def _inherits_wrong_truth(design: Design) -> bool:
    """Whether it inherits a built-in design's formula for the truth, but draws its subjects otherwise."""

    def is_users(name: str) -> bool:
        owner = next(kind for kind in type(design).__mro__ if name in vars(kind))
        return not owner.__module__.startswith("simstudy.")

    if not isinstance(design, BuiltIn) or is_users("true_risks") or is_users("exact"):
        return False
    return any(map(is_users, ("covariates", "event_times", "competing_times")))


def disagreement_warning(
    design: Design, given_values: dict[str, float], draws: int, n: int, seed: np.random.SeedSequence
) -> str:
    """A warning if a quick simulation contradicts the user's risks or their differences, and else ""."""
    target = Target(design.horizon)
    draws = int(np.clip(draws, FEWEST_DRAWS, MOST_DRAWS))
    set_size = needed_sizes(design, [target], draws, n, seed)[target]
    if set_size:
        draws = in_whole_sets(min(draws, MOST_SETS * set_size), set_size)
    with collected_warnings(), randomness(design, seed) as rng:
        (sums,), (products,) = totals(design, [target], draws, rng, set_size)
    simulated, *covariances = weighted_means(sums, products, draws)

    compared = estimands(design.arms)
    quantile = stdtrit(len(sums) - 1, 1 - SIGNIFICANCE_LEVEL / (2 * len(compared)))
    findings = []
    for estimand in compared:
        given = given_values[estimand.name]
        found = estimand.value(simulated)
        ses = [float(estimand.se(simulated, StandardErrors.from_covariance(each))) for each in covariances]
        # The user's value gives a lower bound, in case the simulation has few events or none.
        se = max(*ses, math.sqrt(max(abs(given) * (1 - abs(given)), 0) / draws))
        if abs(given - found) > quantile * se + ROUNDED:
            findings.append(f"{estimand.name} is {given:z.4f} for a simulated {found:z.4f} (SE {se:.4f})")
    if not findings:
        return ""
    return (
        f"{type(design).__name__}.true_risks disagrees with {draws:,} subjects drawn from the design: "
        f"{listing(findings, 3)}. Bias and coverage are measured against true_risks, so correct it, or "
        "remove it to have the truth simulated."
    )


def given_true_values(
    design: Design, names: Collection[str], seed: np.random.SeedSequence
) -> dict[str, float]:
    """The truths that `true_values` gives for these names, which estimators have returned.

    It is not called without such names, since a design may have a `true_values` for some purpose of its own.
    """
    if not names or is_built_in(design) or not _takes_no_arguments(design, "true_values"):
        return {}
    with randomness(design, seed):
        given = design.true_values()
    source = f"{type(design).__name__}.true_values"
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise StudyError(
            f'{source} must return a dict such as {{"log hazard ratio": -0.3}}, not a '
            f"{type(given).__name__}. If it serves another purpose, rename it."
        )
    built_in_names = [estimand.name for estimand in built_in(design.arms)]
    for name, value in given.items():
        if not isinstance(name, str):
            raise StudyError(f"{source} must have estimands' names as its keys, not {name!r}.")
        if name in built_in_names:
            raise StudyError(f"{source} gives {name!r}, whose truth is built in. Give risks in true_risks.")
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise StudyError(f"{source} must give one finite number for {name!r}, not {value!r}.")
    return {name: float(given[name]) for name in names if name in given}


def _takes_no_arguments(design: Design, name: str) -> bool:
    """False for a field, a property, or a method that needs arguments."""
    attribute = inspect.getattr_static(design, name)
    if not (inspect.isfunction(attribute) or isinstance(attribute, staticmethod | classmethod)):
        return False
    try:
        inspect.signature(getattr(design, name)).bind()
    except TypeError:
        return False
    return True
