"""The arguments of `estimate`, checked and frozen."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from estimators.core.formulas import Terms, as_terms, variables
from estimators.core.method import Method
from estimators.core.registry import BACKENDS, CIPWR_FORMS, REGISTRY, VARIANCES
from estimators.core.specification import CENSORING_KINDS, CensoringKind, on_observed_times
from estimators.errors import DataError, unknown

MISSING = ("error", "drop")


@dataclass(frozen=True)
class Request:
    time: str
    event: str
    treatment: str
    censor_time: str | None
    horizons: tuple[float, ...]
    names: tuple[str, ...]
    propensity: Terms
    censoring: Terms
    outcome: Terms
    censoring_model: str
    variance: str
    bootstrap: int
    seed: int
    trim: bool
    backend: str
    reference: Hashable | None
    level: float
    simultaneous: bool
    event_codes: tuple[Any, ...]
    missing: str
    categorical: tuple[str, ...]
    n_jobs: int

    def __post_init__(self) -> None:
        options = {
            "censoring_model": tuple(CENSORING_KINDS),
            "variance": VARIANCES,
            "backend": BACKENDS,
            "missing": MISSING,
            "trim": (False, True),
            "simultaneous": (False, True),
        }
        for option, choices in options.items():
            if getattr(self, option) not in choices:
                raise DataError(unknown(option, getattr(self, option), choices))
        rules = {
            "bootstrap": (
                _whole(self.bootstrap, 0) and self.bootstrap != 1,
                "0, or a whole number from 2 up",
            ),
            "seed": (_whole(self.seed, 0), "a whole number from 0 up"),
            "n_jobs": (_whole(self.n_jobs, -1) and self.n_jobs != 0, "at least 1, or -1 for all CPUs"),
            "level": (isinstance(self.level, Real) and 0 < self.level < 1, "between 0 and 1, such as 0.95"),
        }
        for option, (holds, rule) in rules.items():
            if not holds:
                raise DataError(f"{option} must be {rule}, not {getattr(self, option)!r}.")
        for method in self.methods if self.censor_time is None else ():
            if method.censoring_kind.observed:
                raise DataError(f"The method {method.label} needs censor_time=COLUMN.")
        if len({self.time, self.event, self.treatment}) < 3:
            raise DataError("time, event and treatment must be three different columns.")
        for role, name in self.roles.items():
            if name in self.covariates:
                raise DataError(f"Column {name!r} is the {role} column, so it cannot also be a covariate.")

    @property
    def roles(self) -> dict[str, str]:
        roles = {"time": self.time, "event": self.event, "treatment": self.treatment}
        return roles | ({} if self.censor_time is None else {"censor_time": self.censor_time})

    @property
    def covariates(self) -> list[str]:
        models = self.propensity, self.censoring, self.outcome
        return list(dict.fromkeys(name for terms in models for name in variables(terms)))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.roles.values(), *self.covariates]))

    @property
    def censoring_kind(self) -> CensoringKind:
        kind = CENSORING_KINDS[self.censoring_model]
        return kind if self.censor_time is None else on_observed_times(kind)

    @property
    def methods(self) -> list[Method]:
        return [
            Method(
                name,
                REGISTRY["cipwr" if name in CIPWR_FORMS else name],
                self.propensity,
                self.censoring,
                self.outcome,
                CENSORING_KINDS[CIPWR_FORMS[name][1]] if name in CIPWR_FORMS else self.censoring_kind,
            )
            for name in self.names
        ]


def _whole(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def several(value: Any) -> tuple[Any, ...]:
    """None, one value or several, as a tuple without repeats."""
    if value is None:
        return ()
    return (
        tuple(dict.fromkeys(value))
        if isinstance(value, Iterable) and not isinstance(value, str)
        else (value,)
    )


def horizons(value: Any) -> tuple[float, ...]:
    values = several(value)
    numbers = [float(v) for v in values if isinstance(v, Real) and not isinstance(v, bool)]
    if not values or len(numbers) < len(values) or not all(0 < v < float("inf") for v in numbers):
        raise DataError(f"horizon must be a positive number, or a list of them, not {value!r}.")
    return tuple(numbers)


def method_names(value: Any) -> tuple[str, ...]:
    names = [name for given in several(value) for name in (REGISTRY if given == "all" else [given])]
    for name in names or [value]:
        if not isinstance(name, str) or name not in (*REGISTRY, *CIPWR_FORMS):
            raise DataError(unknown("method", name, ["all", *REGISTRY, *CIPWR_FORMS]))
    return several(names)


def terms(value: Any, columns: Sequence[str]) -> Terms:
    """Text that is a column's name, or a sum of such names, is taken as names and never as code."""
    if not isinstance(value, str):
        return tuple(str(name) for name in several(value))
    if value in columns:
        return (value,)
    parts = several(part.strip() for part in value.split("+"))
    return parts if all(part in columns for part in parts) else as_terms(value)
