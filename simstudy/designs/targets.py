"""Solve the parametric design for given risks, or for a censored share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from estimators.errors import listing
from simstudy.designs.parametric import APPROXIMATE_RULE, Parametric
from simstudy.designs.quadrature import MANY_TIME_NODES, Resolution
from simstudy.designs.times import Logistic, PerArm, Regression, TwoPhase, coefficients, of_arm
from simstudy.errors import StudyError

DIGITS = 7  # of a solved value. The seeds derive from it, so it must be the same on every machine.
MOST_SHIFT = 64  # the largest shift of an intercept that is tried
MOST_LATE_SHIFT = 12  # the same for the log of a late_ratio
LATE_RATIO = "event.late_ratio"
TOLERANCE = 1e-3  # between a target and what a second quadrature rule finds in the solved design
RULES = (APPROXIMATE_RULE, Resolution(160_000, MANY_TIME_NODES))  # to try in turn


@dataclass(frozen=True)
class Targets:
    """`censored_by` is the parameter that is moved to reach the `censored` share."""

    risks: PerArm | None = None
    censored: float | None = None
    censored_by: Literal["censoring", "late_ratio"] = "censoring"


def solve(design: Parametric, targets: Targets) -> tuple[Parametric, dict[str, Any]]:
    """The design that meets the targets, and the solved values by their keys within it."""
    key = repr((design, targets))
    if key not in _SOLVED:
        _SOLVED[key] = _solve(design, targets)
    return _SOLVED[key]


_SOLVED: dict[str, tuple[Parametric, dict[str, Any]]] = {}  # a sweep asks for each several times


def _solve(design: Parametric, targets: Targets) -> tuple[Parametric, dict[str, Any]]:
    if isinstance(targets.risks, tuple) and len(targets.risks) != len(design.arms):
        raise StudyError(
            f"scenario.targets.risks has {len(targets.risks)} values for {len(design.arms)} arms."
        )
    keys = []
    if targets.risks is not None:
        keys.append(_intercept_key(design, "event"))
    if targets.censored is not None:
        keys.append(_intercept_key(design, "censoring") if targets.censored_by == "censoring" else LATE_RATIO)
    for rule in RULES:
        solved = _with_targets(design, targets, rule)
        for key in keys:
            solved = _set(solved, key, _rounded(value_of(solved, key)))
        if _meets(solved, targets, rule.second()):
            return solved, {key: value_of(solved, key) for key in keys}
    raise StudyError(
        f"scenario.targets cannot be met to within {TOLERANCE}, since this design's times are too sharply "
        f"peaked for numerical integration. Remove the targets, and set {listing(keys)} yourself."
    )


@np.vectorize
def _rounded(value: float) -> float:
    return float(f"{value:.{DIGITS}g}")


def _meets(design: Parametric, targets: Targets, rule: Resolution) -> bool:
    errors = []
    if targets.risks is not None:
        errors += [
            design.approximate_risk(arm, rule) - of_arm(targets.risks, arm) for arm in range(len(design.arms))
        ]
    if targets.censored is not None:
        errors.append(design.censored_share(rule) - targets.censored)
    return all(abs(error) < TOLERANCE for error in errors)


def _with_targets(design: Parametric, targets: Targets, rule: Resolution) -> Parametric:
    if targets.censored is None:
        return _with_risks(design, targets.risks, rule)
    if targets.censored_by == "censoring":
        with_risks = _with_risks(design, targets.risks, rule)
        moved = partial(_shifted, with_risks, _intercept_key(design, "censoring"))
        reach = MOST_SHIFT
    else:
        moved = partial(_with_late_ratio, design, targets.risks, rule)
        reach = MOST_LATE_SHIFT

    def share(shift: float) -> float:
        return moved(shift).censored_share(rule)

    return moved(_root(share, targets.censored, "censored", reach))


def _with_risks(design: Parametric, risks: PerArm | None, rule: Resolution) -> Parametric:
    if risks is None:
        return design
    key = _intercept_key(design, "event")

    def risk(arm: int, shift: float) -> float:
        return _shifted(design, key, shift).approximate_risk(arm, rule)

    shifts = []
    for arm, label in enumerate(design.arms):
        shifts.append(_root(partial(risk, arm), of_arm(risks, arm), f"risks, in arm {label},", MOST_SHIFT))
    return _shifted(design, key, np.array(shifts))


def _with_late_ratio(design: Parametric, risks: PerArm | None, rule: Resolution, shift: float) -> Parametric:
    """The late ratio also changes the risks, so they are solved again for each value that is tried."""
    if not isinstance(design.event, TwoPhase):
        raise StudyError("scenario.targets.censored_by=late_ratio needs a two_phase event time.")
    return _with_risks(_shifted(design, LATE_RATIO, shift), risks, rule)


def _intercept_key(design: Parametric, name: str) -> str:
    """The parameter that makes a time earlier or later for everyone."""
    law = getattr(design, name)
    if not isinstance(law, Regression):
        raise StudyError(
            f"scenario.targets cannot move a {law.distribution} {name} time, which has no intercept."
        )
    return f"{name}.rate" if isinstance(law, TwoPhase) else f"{name}.coefficients.intercept"


def _parts(key: str) -> tuple[str, str]:
    """The time and the parameter that a key such as event.coefficients.intercept names."""
    words = key.split(".")
    return words[0], words[-1]


def value_of(design: Parametric, key: str) -> Any:
    time, parameter = _parts(key)
    law = getattr(design, time)
    if parameter == "intercept":
        return coefficients(law).get("intercept", 0.0)
    return getattr(law, parameter)


def _set(design: Parametric, key: str, values: Any) -> Parametric:
    time, parameter = _parts(key)
    law = getattr(design, time)
    value = tuple(values.tolist()) if np.ndim(values) else float(values)
    if parameter == "intercept":
        law = replace(law, coefficients=coefficients(law) | {"intercept": value})
    else:
        law = replace(law, **{parameter: value})
    return replace(design, **{time: law})


def _shifted(design: Parametric, key: str, shift: Any) -> Parametric:
    """A shift of 1 is about one unit on the scale of log hazards, in every arm alike."""
    time, parameter = _parts(key)
    value = np.asarray(value_of(design, key))
    if parameter != "intercept":
        return _set(design, key, value * np.exp(shift))
    law = getattr(design, time)
    unit = max(np.mean(law.scale), design.horizon / 32) if isinstance(law, Logistic) else 1.0
    return _set(design, key, value + unit * shift)


def _root(reached: Callable[[float], float], target: float, name: str, reach: float) -> float:
    """The shift at which the target is reached. Look outwards from 0 for the nearest crossing."""
    from scipy.optimize import brentq

    reached = cache(reached)

    def residual(shift: float) -> float:
        return reached(shift) - target

    widths: list[float] = [width for width in (0, 1, 2, 4, 8, 16, 32) if width < reach]
    widths.append(reach)
    if 0 < target < 1:
        for near, far in pairwise(widths):
            for side in (1, -1):
                if residual(side * near) * residual(side * far) <= 0:
                    return brentq(residual, side * near, side * far, xtol=1e-10)
    seen = [reached(side * width) for width in widths for side in (1, -1)]
    raise StudyError(
        f"scenario.targets.{name} cannot be {target:g}. This design reaches values between "
        f"{min(seen):.3f} and {max(seen):.3f}."
    )
