"""Solve the parametric design for given risks, or for a censored share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal

import numpy as np

from simstudy.designs.parametric import Parametric
from simstudy.designs.times import Logistic, LogNormal, PerArm, TwoPhase, Weibull, coefficients, of_arm
from simstudy.errors import StudyError

DIGITS = 7  # of a solved value. The seeds derive from it, so it must be the same on every machine.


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
    keys = [] if targets.risks is None else [_level(design, "event")]
    if targets.censored is None or targets.censored_by == "censoring":
        design = _with_risks(design, targets.risks)
    if targets.censored is not None:
        late = targets.censored_by == "late_ratio"
        if late and not isinstance(design.event, TwoPhase):
            raise StudyError("scenario.targets.censored_by=late_ratio needs a two_phase event time.")
        keys.append("event.late_ratio" if late else _level(design, "censoring"))
        start = design

        def moved(shift: float) -> Parametric:
            return _with_risks(_shifted(start, keys[-1], shift), targets.risks if late else None)

        design = moved(
            _root(
                lambda shift: moved(shift).censored_share(), targets.censored, "censored", 12 if late else 64
            )
        )
    for key in keys:
        value = np.vectorize(lambda v: float(f"{v:.{DIGITS}g}"))(value_of(design, key))
        design = _set(design, key, value)
    return design, {key: value_of(design, key) for key in keys}


def _with_risks(design: Parametric, risks: PerArm | None) -> Parametric:
    if risks is None:
        return design
    key, shifts = _level(design, "event"), []
    for arm, label in enumerate(design.arms):

        def risk(shift: float, arm: int = arm) -> float:
            return _shifted(design, key, shift).rough_risk(arm)

        shifts.append(_root(risk, of_arm(risks, arm), f"risks, in arm {label},", 64))
    return _shifted(design, key, np.array(shifts))


def _level(design: Parametric, name: str) -> str:
    """The parameter that makes a time earlier or later for everyone."""
    law = getattr(design, name)
    if not isinstance(law, Logistic | Weibull | LogNormal | TwoPhase):
        raise StudyError(
            f"scenario.targets cannot move a {law.distribution} {name} time, which has no intercept."
        )
    return f"{name}.rate" if isinstance(law, TwoPhase) else f"{name}.coefficients.intercept"


def value_of(design: Parametric, key: str) -> Any:
    law, name = getattr(design, key.split(".")[0]), key.split(".")[-1]
    return coefficients(law).get(name, 0.0) if name == "intercept" else getattr(law, name)


def _set(design: Parametric, key: str, values: Any) -> Parametric:
    part, name = key.split(".")[0], key.split(".")[-1]
    law, value = getattr(design, part), tuple(values.tolist()) if np.ndim(values) else float(values)
    change = {"coefficients": coefficients(law) | {name: value}} if name == "intercept" else {name: value}
    return replace(design, **{part: replace(law, **change)})


def _shifted(design: Parametric, key: str, shift: Any) -> Parametric:
    """A shift of 1 is about one unit on the scale of log hazards, in every arm alike."""
    law, value = getattr(design, key.split(".")[0]), np.asarray(value_of(design, key))
    if not key.endswith("intercept"):
        return _set(design, key, value * np.exp(shift))
    unit = max(np.mean(law.scale), design.horizon / 32) if isinstance(law, Logistic) else 1.0
    return _set(design, key, value + unit * shift)


def _root(reached: Callable[[float], float], target: float, name: str, reach: float) -> float:
    """Look outwards from a shift of 0 for the nearest crossing."""
    from scipy.optimize import brentq

    reached, widths = cache(reached), [w for w in (0, 1, 2, 4, 8, 16, 32) if w < reach] + [reach]
    for near, far in zip(widths, widths[1:], strict=False):  # noqa: RUF007
        for side in (1, -1):
            if 0 < target < 1 and (reached(side * near) - target) * (reached(side * far) - target) <= 0:
                return brentq(lambda shift: reached(shift) - target, side * near, side * far, xtol=1e-10)
    seen = [reached(side * width) for width in widths for side in (1, -1)]
    raise StudyError(
        f"scenario.targets.{name} cannot be {target:g}. This design reaches values between "
        f"{min(seen):.3f} and {max(seen):.3f}."
    )
