"""Linear predictors, with coefficients keyed by covariate, by a power or product, or by "intercept"."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.errors import unknown
from simstudy.designs.times import PerArm, of_arm
from simstudy.errors import StudyError

Slopes = dict[str, PerArm]


def factors(key: str, names: Collection[str]) -> tuple[str, ...]:
    """The covariates that a key multiplies: X1**2*X2, X1^2:X2 and I(X1**2):X2 all give X1, X1 and X2."""
    if key == "intercept":
        return ()
    if key in names:
        return (key,)
    bare = re.sub(r"\bI\(|[()\s]", "", key)  # without I(), brackets and spaces
    found: list[str] = []
    for part in re.split(r"[*:]", bare.replace("**", "^")):
        name, _, power = part.partition("^")
        if name not in names:
            raise StudyError(unknown("covariate", name, ("intercept", *names)))
        if not re.fullmatch(r"[1-9]?", power):
            raise StudyError(f"the power in {key} must be a whole number from 1 to 9")
        found += [name] * int(power or 1)
    return tuple(sorted(found))


def predictor(slopes: Slopes, x: Mapping[str, Any], arm: Ints | int, size: int) -> Floats:
    """In sorted order, so that the order of a config's keys changes nothing."""
    eta = np.zeros(size)
    for key in sorted(slopes):
        term: Any = 1.0
        for name in factors(key, x):
            term = term * np.asarray(x[name])
        eta += of_arm(slopes[key], arm) * term
    return eta
