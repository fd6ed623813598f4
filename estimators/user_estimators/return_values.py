"""Read and check the return value of a user-defined estimator."""

import inspect
import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import Floats
from estimators.errors import FitError, listing
from estimators.specifications.estimands import (
    Estimand,
    StandardErrors,
    arm_risks,
    built_in,
    comparisons,
    estimands,
    of_time_lost,
)
from estimators.user_estimators.named_estimands import NamedEstimate, NamedEstimates, estimates_by_name


@dataclass(frozen=True, eq=False)
class Risks:
    """The return value of a user-defined estimator that has standard errors or further estimands.

    An estimator that gives `covariance`, `se` or `limits` is not bootstrapped by default, and any estimand
    that these omit has no interval. Estimands are named as in a study's tables: ``"risk A"``, ``"B vs A"``,
    ``"log ratio B vs A"``, ``"time lost A"``, ``"time lost B vs A"``, or a key of `other`.

    Parameters
    ----------
    values : pandas.Series, dict or sequence, optional
        Each arm's risk, keyed by arm or in the order of ``sample.arms``. May be omitted if `other` is given.
    covariance : array or pandas.DataFrame, optional
        The covariance matrix of the risks, in the order of ``sample.arms`` or labelled by arm. Labels are
        required if `values` has the arms in another order.
    se : dict, optional
        Standard errors by estimand. With `covariance`, only log ratios and keys of `other` are allowed.
    df : float or dict, optional
        Degrees of freedom for t intervals: one number for all estimands, or a dict by estimand.
    limits : dict, optional
        Lower and upper confidence limits at ``sample.level``, by estimand. A limit may be infinite. If a
        limit is NaN, the estimate is kept without an interval.
    other : dict, optional
        Further estimates by name, such as a log hazard ratio. An entry with a built-in name, such as
        ``"B vs A"``, replaces the estimate that would be computed from `values`.

    Examples
    --------
    >>> risks = Risks({"A": 0.20, "B": 0.26}, se={"B vs A": 0.03})
    >>> hazards = Risks(None, other={"log hazard ratio": 0.3}, limits={"log hazard ratio": (0.1, 0.5)})
    """

    values: Any = None
    covariance: Any = None
    se: Mapping[str, float] | None = None
    df: float | Mapping[str, float] | None = None
    limits: Mapping[str, Sequence[float]] | None = None
    other: Mapping[str, float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.covariance is None or self.se is None:
            return
        names = self.se.keys() if isinstance(self.se, pd.Series | Mapping) else [""]
        other = () if self.other is None else self.other
        if not all(name in other or str(name).startswith("log ratio ") for name in names):
            raise ValueError("Give a covariance or se. With both, se may hold only log ratios and other.")


class Returned(NamedTuple):
    """The checked result of one call.

    Attributes
    ----------
    risks : (J,), or None if it gave only other estimands
    errors : the SEs of the risks and their differences; None without a covariance, SEs or limits
    df : for every estimand that has none of its own
    """

    risks: Floats | None
    errors: StandardErrors | None
    df: float | None
    named_estimates: NamedEstimates

    def lacks_errors_of_risks(self, arms: Sequence[Hashable]) -> bool:
        """Whether another estimand has an SE or limits, while no risk or risk difference has."""
        if self.risks is None or self.errors is None:
            return False
        named = [name for name, entry in self.named_estimates.items() if entry.se is not None or entry.limits]
        return bool(named) and not any(
            estimand.name in named or np.isfinite(estimand.se(self.risks, self.errors))
            for estimand in estimands(arms)
        )

    def without_precision(self) -> "Returned":
        estimates = estimates_by_name(self.named_estimates)
        return Returned(
            self.risks, None, None, {name: NamedEstimate(value) for name, value in estimates.items()}
        )


def read(result: Any, arms: Sequence[Hashable]) -> Returned:
    if not isinstance(result, Risks):
        return Returned(_by_arm(result, arms), None, None, {})
    result = _with_risks_as_values(_as_plain_risks(result), arms)
    names = _EstimandNames(arms)
    named_estimates = _other_estimates(result, names)
    _add_differences_in_time_lost(named_estimates, names, arms)
    risks = None if result.values is None else _by_arm(result.values, arms)
    if risks is not None:
        names.allow(estimands(arms, ratios=True))
    if result.covariance is not None and risks is None:
        raise FitError("a covariance needs values. For other estimands, give se by name")

    errors = _from_covariance(result.covariance, result.values, arms)
    for name, estimand, value in names.each(result.se, "se"):
        se = _read_se(name, value)
        entry = named_estimates.get(estimand.name, NamedEstimate())
        if entry.estimate is not None or estimand.kind == "log ratio":
            named_estimates[estimand.name] = entry._replace(se=se)
        elif estimand.kind == "risk":
            errors.risks[estimand.arm] = se
        else:
            errors.pairs[estimand.arm, estimand.base] = se
            errors.pairs[estimand.base, estimand.arm] = se

    for name, estimand, value in names.each(result.limits, "limits"):
        as_named = NamedEstimate(limits=_read_limits(name, value))
        limits = as_named.limits if name == estimand.name else as_named.reversed().limits
        named_estimates[estimand.name] = named_estimates.get(estimand.name, NamedEstimate())._replace(
            limits=limits
        )

    df = None
    if isinstance(result.df, pd.Series | Mapping):
        for _, estimand, value in names.each(result.df, "df"):
            named_estimates[estimand.name] = named_estimates.get(estimand.name, NamedEstimate())._replace(
                df=_read_df(value)
            )
    elif result.df is not None:
        df = _read_df(result.df)

    has_precision = any(given is not None for given in (result.covariance, result.se, result.limits))
    return Returned(risks, errors if has_precision else None, df, named_estimates)


def _as_plain_risks(result: Risks) -> Risks:
    """Ignore an attribute `other` that a user's subclass declares for its own purposes."""
    subclasses = [kind for kind in type(result).__mro__ if kind is not Risks]
    declares_it = any("other" in {**vars(kind), **inspect.get_annotations(kind)} for kind in subclasses)
    other = None if declares_it else result.other
    return Risks(result.values, result.covariance, result.se, result.df, result.limits, other=other)


def _with_risks_as_values(result: Risks, arms: Sequence[Hashable]) -> Risks:
    """Risks that are named in `other` are the `values`, from which the comparisons follow."""
    names = [estimand.name for estimand in arm_risks(arms)]
    other = dict(result.other) if isinstance(result.other, pd.Series | Mapping) else {}
    named = [name for name in names if name in other]
    if not named:
        return result
    if result.values is not None or named != names:
        raise FitError(f"other has {listing(named)}. Give the risk of every arm, and give it once, as values")
    arm_of = dict(zip(names, arms, strict=True))
    values = {arm_of[name]: other.pop(name) for name in list(other) if name in arm_of}
    return replace(result, values=values, other=other)


class _EstimandNames:
    """The estimands that an estimator returned, under each of their accepted names."""

    def __init__(self, arms: Sequence[Hashable]) -> None:
        self.built_in = _by_name(built_in(arms))
        self.allowed: dict[str, Estimand] = {}

    def allow(self, estimated: Sequence[Estimand]) -> None:
        self.allowed |= _by_name(estimated)

    def each(self, given: Any, what: str) -> list[tuple[str, Estimand, Any]]:
        """The name, the estimand and the value of each entry."""
        if given is None:
            return []
        if not isinstance(given, pd.Series | Mapping):
            raise FitError(f"{what} must be a dict by estimand, with keys among: {listing(self.allowed)}")
        for name in list(given.keys()):
            if name not in self.allowed:
                raise FitError(f"{what} has the key {name!r}, which is not among: {listing(self.allowed)}")
        return [(name, self.allowed[name], value) for name, value in given.items()]


def _by_name(wanted: Sequence[Estimand]) -> dict[str, Estimand]:
    names = {estimand.name: estimand for estimand in wanted}
    reverses = {estimand.reverse: estimand for estimand in wanted if estimand.reverse}
    return names | {name: estimand for name, estimand in reverses.items() if name not in names}


def _other_estimates(result: Risks, names: _EstimandNames) -> dict[str, NamedEstimate]:
    other = {} if result.other is None else result.other
    if not isinstance(other, pd.Series | Mapping):
        raise FitError("other must be a dict of numbers by name")
    named_estimates: dict[str, NamedEstimate] = {}
    for name, value in other.items():
        if not isinstance(name, str) or not name.strip():
            raise FitError(f"other has the key {name!r}, which is not a name")
        estimand = names.built_in.get(name, Estimand(name, "other"))
        if estimand.name in named_estimates:
            raise FitError(f"other has both {estimand.name} and {estimand.reverse}; give one of them")
        estimate = _number(value, f"{name} in other")
        if not math.isfinite(estimate):
            warnings.warn(f"the estimator returned no finite value for {name}", stacklevel=1)
            estimate = math.nan
        named_estimates[estimand.name] = NamedEstimate(estimate if name == estimand.name else -estimate)
        names.allow([estimand])
    if result.values is None and not named_estimates:
        raise FitError("the estimator returned neither values nor other estimands")
    return named_estimates


def _add_differences_in_time_lost(
    named_estimates: dict[str, NamedEstimate], names: _EstimandNames, arms: Sequence[Hashable]
) -> None:
    """Compute any missing difference in time lost from the two arms' values."""
    estimates = estimates_by_name(named_estimates)
    of_arms = [of_time_lost(estimand).name for estimand in arm_risks(arms)]
    for difference in map(of_time_lost, comparisons(arms, "difference")):
        of_arm = of_arms[difference.arm]
        of_base = of_arms[difference.base]
        if difference.name not in estimates and of_arm in estimates and of_base in estimates:
            named_estimates[difference.name] = NamedEstimate(estimates[of_arm] - estimates[of_base])
            names.allow([difference])


def _number(value: Any, what: str) -> float:
    if value is None or value is pd.NA:
        return math.nan
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "iufb":
        raise FitError(f"{what} must be one number, not {value!r}")
    return float(array.item())


def _by_arm(result: Any, arms: Sequence[Hashable]) -> Floats:
    if isinstance(result, pd.Series | Mapping):
        if set(result.keys()) != set(arms):
            raise FitError(f"the estimator returned the arms {list(result.keys())}, not {list(arms)}")
        result = [result[arm] for arm in arms]
    risks = np.asarray(result, dtype=float)
    if risks.shape != (len(arms),):
        raise FitError(f"the estimator returned the shape {risks.shape}, not one risk for each of the arms")
    return risks


def _from_covariance(given: Any, values: Any, arms: Sequence[Hashable]) -> StandardErrors:
    unknown = StandardErrors.unknown(len(arms))
    np.fill_diagonal(unknown.pairs, 0.0)
    if given is None:
        return unknown
    is_labelled = isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns) == set(arms)
    if is_labelled:
        given = given.loc[list(arms), list(arms)]
    elif isinstance(given, pd.DataFrame) and any(_reorders(axis, arms) for axis in given.axes):
        raise FitError("the covariance has the arms as labels on only one axis. Label both rows and columns")
    matrix = np.asarray(given, dtype=float)
    if matrix.shape != unknown.pairs.shape:
        raise FitError(f"the covariance has the shape {matrix.shape}, not {unknown.pairs.shape}")
    if not np.isfinite(matrix).all():
        warnings.warn("the covariance is not finite, so there are no SEs", stacklevel=1)
        return unknown
    rounding = 1e-6 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding or np.linalg.eigvalsh(matrix).min() < -rounding:
        raise FitError("the covariance is not symmetric, or gives some contrast a negative variance")
    if not is_labelled and isinstance(values, pd.Series | Mapping):
        order = [list(arms).index(arm) for arm in list(values.keys())]
        if np.abs(matrix[np.ix_(order, order)] - matrix).max() > rounding:
            raise FitError(
                f"the risks are in the order {listing(values.keys())} and the arms in {listing(arms)}, so "
                "the order of the covariance is unclear. Give it as a DataFrame, with the arms as its labels"
            )
    return StandardErrors.from_covariance((matrix + matrix.T) / 2)


def _reorders(labels: pd.Index, arms: Sequence[Hashable]) -> bool:
    return set(labels) == set(arms) and list(labels) != list(arms)


def _read_se(name: str, value: Any) -> float:
    se = _number(value, f"the se of {name}")
    if se < 0:
        raise FitError(f"the se of {name} is negative")
    if not math.isfinite(se):
        warnings.warn(f"the estimator returned no finite se for {name}", stacklevel=1)
        return math.nan
    return se


def _read_limits(name: str, value: Any) -> tuple[float, float]:
    ends = np.asarray(value, dtype=float)
    if ends.shape != (2,) or ends[0] > ends[1] or ends[0] == np.inf or ends[1] == -np.inf:
        raise FitError(f"the limits of {name} must be two numbers, the lower one first")
    if np.isnan(ends).any():
        warnings.warn(f"a limit of {name} is NaN, so it has no interval", stacklevel=1)
        return math.nan, math.nan
    return float(ends[0]), float(ends[1])


def _read_df(value: Any) -> float:
    if not isinstance(value, Real) or float(value) <= 0:
        raise FitError(f"df must be one positive number, or one for each estimand, not {value!r}")
    if math.isnan(value):
        warnings.warn("df is NaN, so the SE gives no interval", stacklevel=1)
    return float(value)
