"""What an estimator in R receives, from a `Sample`; and what it returns, as `Risks`."""

import copy
import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estimators.errors import FitError, listing
from estimators.user_estimators.return_values import Risks
from estimators.user_estimators.sample import Sample
from simstudy.user_code.r_values import RValue

TRACKED_FIELDS = ("weights", "cluster", "population")
_FIELDS = [field.name for field in dataclasses.fields(Risks)]


def sample_for_r(sample: Sample) -> dict[str, Any]:
    """Sending the TRACKED_FIELDS does not count as reading them. R reports which of them it reads."""
    untracked = copy.copy(sample)
    untracked._read = set()
    data = sample.data
    data["arm"] = pd.Categorical(sample.arm, categories=sample.arms)
    data["time"] = sample.time
    data["event"] = sample.event.astype(int) + 2 * sample.competing.astype(int)
    subject = sample.subject + 1  # R counts from 1, and silently skips an index of 0
    cluster = untracked.cluster
    return {
        "data": data,
        "horizon": sample.horizon,
        "arms": [str(arm) for arm in sample.arms],
        "options": sample.options,
        "level": sample.level,
        "subject": subject,
        "weights": untracked.weights,
        "cluster": subject if cluster.equals(sample.subject) else cluster,
        "population": untracked.population,
        "focal": None if sample.focal is None else str(sample.focal),
    }


def risks_from_r(returned: RValue | None, arms: Sequence[Hashable]) -> Risks:
    if returned is None:
        raise FitError("it returned NULL, not the risks")
    labels = [str(arm) for arm in arms]
    has_fields = returned.kind == "list" and returned.names and set(returned.names) != set(labels)
    if not has_fields:
        return Risks(_values(returned, labels))
    fields = {name: value for name, value in _named(returned, "the list").items() if value is not None}
    unknown = [repr(name) for name in fields if name not in _FIELDS]
    if unknown:
        raise FitError(f"the list that it returned has {listing(unknown)}. It may have: {listing(_FIELDS)}")
    given: dict[str, Any] = {}
    for name, value in fields.items():
        if name == "values":
            given[name] = _values(value, labels)
        elif name == "covariance":
            given[name] = _covariance(value, fields.get("values"), labels)
        elif name == "limits":
            given[name] = _limits(value)
        elif name == "df" and value.names is None:
            given[name] = _number(value, "df")
        else:
            given[name] = _named(_numbers(value, name), name)
    return Risks(given.pop("values", None), **given)


def _numbers(value: RValue | None, what: str) -> RValue:
    """As a vector, also from a list of single numbers or from a matrix of one row or column."""
    if value is None or value.kind not in ("numbers", "list"):
        raise FitError(f"{what} must be numeric")
    if value.kind == "list":
        return RValue("numbers", [_number(item, f"each of {what}") for item in value.items], value.names)
    if value.dim is None or len(value.dim) == 1:
        return value
    if len(value.dim) > 2 or 1 not in value.dim:
        raise FitError(f"{what} must be a vector, not a matrix")
    long_side = 0 if value.dim[1] == 1 else 1
    return RValue("numbers", value.items, value.dimnames[long_side] if value.dimnames else None)


def _number(value: RValue | None, what: str) -> float:
    if value is None or value.kind != "numbers" or len(value.items) != 1:
        raise FitError(f"{what} must be one number")
    return value.items[0]


def _named(value: RValue, what: str) -> dict[str, Any]:
    names = value.names or []
    if len(set(names) - {""}) < len(value.items):
        raise FitError(f"each entry of {what} needs a name that no other entry has")
    return value.fields()


def _values(value: RValue, labels: list[str]) -> list[float]:
    """The risks, in the order of the arms."""
    risks = _numbers(value, "the risks")
    if risks.names is None:
        return risks.items
    if sorted(risks.names) != sorted(labels):
        raise FitError(
            f"the risks are named {risks.names}, and the arms {labels}. "
            "If they are in the order of the arms, return them with unname()"
        )
    return [risks.fields()[label] for label in labels]


def _matrix(value: RValue, what: str) -> np.ndarray:
    if value.kind != "numbers" or value.dim is None or len(value.dim) != 2:
        raise FitError(f"{what} must be a numeric matrix")
    return np.reshape(value.items, value.dim, order="F")


def _covariance(value: RValue, risks: RValue | None, labels: list[str]) -> np.ndarray:
    """In the order of the arms. Its dimnames count if they are the arms."""
    matrix = _matrix(value, "the covariance")
    if matrix.shape != (len(labels), len(labels)):
        return matrix  # which `Risks` refuses
    orders = [names for names in value.dimnames or () if names and sorted(names) == sorted(labels)]
    if orders:
        rows = [orders[0].index(label) for label in labels]
        columns = [orders[-1].index(label) for label in labels]
        return matrix[np.ix_(rows, columns)]
    if risks is not None and _numbers(risks, "the risks").names not in (None, labels):
        raise FitError(
            "the risks are not in the order of the arms, so the covariance needs the arms as dimnames"
        )
    return matrix


def _limits(value: RValue) -> dict[str, list[float]]:
    """From a list of pairs, or from a matrix with a row for each estimand, as `confint` gives."""
    if value.kind == "list":
        pairs = _named(value, "limits")
        return {name: _numbers(pair, f"the limits of {name}").items for name, pair in pairs.items()}
    if value.dim is None:
        raise FitError("limits must be a list of pairs by estimand, or a matrix with a row for each")
    rows = _matrix(value, "limits").tolist()
    return _named(RValue("list", rows, value.dimnames[0] if value.dimnames else None), "limits")
