"""The arguments of `estimate`, checked and frozen."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd

from estimators.cross_fitting.scores import Memory
from estimators.data.rounding import SINGLE
from estimators.errors import DataError, unknown
from estimators.models.fit_problems import Problem
from estimators.specifications.formulas import Terms, as_terms, check_length, variables
from estimators.specifications.learners import as_learners
from estimators.specifications.method import OPTIONS, Method
from estimators.specifications.models import MODELS, Regressors, Score, on_observed_times
from estimators.specifications.registry import BACKENDS, CIPWR_FORMS, REGISTRY

MISSING = ("error", "drop", "impute")
ERRORS = ("raise", "skip")
ROLES = ("time", "event", "treatment", "censor_time", "start", "weights", "cluster", "by")
DEFAULT_RESAMPLES = 200
DEFAULT_IMPUTATIONS = 20
DEFAULT_SEED = 1
MAX_HORIZONS = 1000
MAX_CURVE_HORIZONS = 100
MAX_IMPUTATIONS = 1000
MAX_RESAMPLES = 100_000
MAX_CURVE_RESAMPLES = 5000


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
    bootstrap: int
    seed: int
    trim: bool
    backend: str
    reference: Hashable | None
    level: float
    simultaneous: bool
    event_codes: tuple[Any, ...]
    missing: str
    imputations: int | str
    categorical: tuple[str, ...]
    n_jobs: int
    errors: str
    start: str | None
    by: str | None
    competing_codes: tuple[Any, ...]
    curves: bool
    options: dict[str, Any]  # those of a `Method`, as they were given
    own_terms: tuple[str, ...]  # the models that were given terms of their own
    unused_covariates: bool
    every: bool  # whether "all" was asked for, which leaves out the methods that cannot be run
    may_pool: bool  # whether pooled models may replace the arms' own, where those have no solution
    # The methods and horizons that need pooled models in another imputed data set, each with the reason.
    pooled_for: dict[tuple[str, float], Problem] = field(default_factory=dict)
    within: str | None = None  # in a subgroup's analysis, the column `by`, which is constant there
    # What the learners found, so that the weights and the diagnostics need not learn it again.
    memory: Memory = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        self._check_choices()
        self._check_numbers()
        self._check_methods()
        self._check_columns()

    def _check_choices(self) -> None:
        allowed: dict[str, tuple[Any, ...]] = {"backend": BACKENDS, "missing": MISSING, "errors": ERRORS}
        allowed |= dict.fromkeys(("trim", "simultaneous", "curves"), (False, True))
        for option, choices in allowed.items():
            if getattr(self, option) not in choices:
                raise DataError(unknown(option, getattr(self, option), choices))

    def _check_numbers(self) -> None:
        def require(option: str, holds: bool, rule: str) -> None:
            if not holds:
                raise DataError(f"{option} must be {rule}, not {getattr(self, option)!r}.")

        most = MAX_CURVE_RESAMPLES if self.curves else MAX_RESAMPLES
        limit = f"{most} with curves" if self.curves else f"{most}"
        resamples_allowed = _whole(self.bootstrap, 0) and self.bootstrap != 1 and self.bootstrap <= most
        require("bootstrap", resamples_allowed, f"0, or a whole number from 2 to {limit}")
        count_allowed = self.stacked or (
            _whole(self.imputations, 2) and int(self.imputations) <= MAX_IMPUTATIONS
        )
        require("imputations", count_allowed, f"a whole number from 2 to {MAX_IMPUTATIONS}, or a column")
        require("seed", _whole(self.seed, 0), "a whole number from 0 up")
        require("n_jobs", _whole(self.n_jobs, -1) and self.n_jobs != 0, "at least 1, or -1 for all CPUs")
        require("level", isinstance(self.level, Real) and 0 < self.level < 1, "between 0 and 1, such as 0.95")
        if self.curves and len(self.horizons) > MAX_CURVE_HORIZONS:
            raise DataError(
                f"There are {len(self.horizons)} horizons; with curves the limit is {MAX_CURVE_HORIZONS}. "
                "A curve already has the risk at every time, so give only the horizons that you will report."
            )

    def _check_columns(self) -> None:
        if self.stacked and self.imputations in self.named_columns:
            raise DataError(
                f"Column {self.imputations!r} numbers the imputations, so it cannot have another role."
            )
        if self.by in (self.time, self.event, self.treatment):
            raise DataError("by must not be the time, event or treatment column.")
        if len({self.time, self.event, self.treatment}) < 3:
            raise DataError("time, event and treatment must be three different columns.")
        for role, name in self.roles.items():
            if name in self.named_covariates and role not in ("weights", "cluster"):
                raise DataError(f"Column {name!r} is the {role} column, so it cannot also be a covariate.")

    def _check_methods(self) -> None:
        for method in self.methods:
            if method.weighted_by and method.weighted_by.kind.observed and self.censor_time is None:
                raise DataError(f"The method {method.label} needs censor_time=COLUMN.")
            reason = method.refusal(bool(self.competing_codes))
            if reason:
                raise DataError(f"The method {method.label} {reason}.")
        if self.curves and not any(method.estimator.curves for method in self.methods):
            able = " or ".join(name for name, entry in REGISTRY.items() if entry.curves)
            raise DataError(f"None of the methods estimates curves. Add {able}.")

    @property
    def roles(self) -> dict[str, str]:
        """The columns that are not covariates. A censoring time that no method uses is left out."""
        observed = any(method.weighted_by and method.weighted_by.kind.observed for method in self.methods)
        roles = {"time": self.time, "event": self.event, "treatment": self.treatment, "start": self.start}
        roles |= {role: self.options[role] for role in ("weights", "cluster")}
        roles["censor_time"] = self.censor_time if observed else None
        return {role: name for role, name in roles.items() if name is not None}

    @cached_property
    def formulas(self) -> dict[str, Terms]:
        """The terms of the models that are fitted."""
        used = {model for method in self.methods for model in method.formulas}
        if self.trim:
            used.add("propensity")
        return {model: getattr(self, model) for model in MODELS if model in used}

    @cached_property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(name for terms in self.formulas.values() for name in variables(terms)))

    @cached_property
    def named_covariates(self) -> list[str]:
        """The covariates of all three models, fitted or not."""
        return list(dict.fromkeys(name for model in MODELS for name in variables(getattr(self, model))))

    @property
    def columns(self) -> list[str]:
        """The columns in which a missing value matters."""
        return list(dict.fromkeys([*self.roles.values(), *self.covariates]))

    @property
    def stacked(self) -> bool:
        """Whether the data hold several imputed data sets."""
        return isinstance(self.imputations, str)

    def is_categorical(self, name: str) -> bool:
        """Numbers are categories if the user says so, with `categorical` or with C(name) in a formula."""
        as_factor = re.compile(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]")
        formulas = [getattr(self, model) for model in MODELS]
        in_formula = any(isinstance(formula, str) and as_factor.search(formula) for formula in formulas)
        return in_formula or name in self.categorical

    @property
    def named_columns(self) -> list[str]:
        by = [] if self.by is None else [self.by]
        return list(dict.fromkeys([*self.columns, *self.named_covariates, *by]))

    @property
    def propensity_regressors(self) -> Regressors:
        return self.methods[0].regressors("propensity", "arm")

    @property
    def trims_by_learners(self) -> bool:
        return self.trim and isinstance(self.propensity_regressors, Score)

    @property
    def sampling(self) -> tuple[str | None, str | None, float | None]:
        """The arguments of `Cohort.sampled`, which all methods share."""
        return self.methods[0].sampling

    @cached_property
    def methods(self) -> list[Method]:
        return [self._method(name) for name in self.names if name not in self.left_out]

    @cached_property
    def left_out(self) -> dict[str, str]:
        """The estimators that "all" omits, each with the feature of the data that it does not accept."""
        lacking = {}
        for name, estimator in REGISTRY.items() if self.every else ():
            if self.competing_codes and estimator.no_competing:
                lacking[name] = "competing events"
            elif self.options["weights"] is not None and estimator.no_weights:
                lacking[name] = "weights"
        return lacking

    def _method(self, name: str) -> Method:
        estimator = REGISTRY["cipwr" if name in CIPWR_FORMS else name]
        method = Method(
            name,
            estimator,
            self.propensity,
            self.censoring,
            self.outcome,
            key=name,
            level=self.level,
            **self.options,
        )
        if name in CIPWR_FORMS:
            return replace(method, censoring_model=CIPWR_FORMS[name][1])
        if self.censor_time is not None:
            return replace(method, censoring_model=on_observed_times(method.censoring_model))
        return method


def read_request(given: dict[str, Any]) -> tuple[pd.DataFrame, Request]:
    """Split the arguments of `estimate` into the data, with column names as text, and a `Request`."""
    data = _as_pandas(given["data"]).copy(deep=False)
    columns = [str(name) for name in data.columns]
    data.columns = pd.Index(columns, dtype=object)
    names = method_names(given["method"])
    given = given | {role: str(given[role]) for role in ROLES if given[role] is not None}
    values = {entry.name: given[entry.name] for entry in fields(Request) if entry.name in given}
    for model in MODELS:
        values[model] = terms(given["covariates"] if given[model] is None else given[model], columns)
    values["categorical"] = tuple(map(str, several(given["categorical"])))
    with_own_terms = [model for model in MODELS if given[model] is not None]
    given = given | {"learners": as_learners(given["learners"])}  # once, for all methods to share
    may_pool = given["pooled"] is None
    if may_pool:
        given["pooled"] = False
    return data, Request(
        **values,
        options={name: given[name] for name in OPTIONS},
        horizons=horizons(given["horizon"]),
        names=names,
        event_codes=several(given["event_code"]),
        competing_codes=several(given["competing"]),
        own_terms=tuple(model for model in with_own_terms if values[model]),
        unused_covariates=bool(several(given["covariates"])) and len(with_own_terms) == len(MODELS),
        every="all" in several(given["method"]),
        may_pool=may_pool,
    )


def _as_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "__arrow_c_stream__") and hasattr(data, "columns"):
        return _from_arrow(data)
    hint = ""
    if isinstance(data, str | Path):
        hint = " Read the file with pandas, or use python -m estimators."
    elif hasattr(type(data), "collect"):
        hint = " Call its collect() first."
    raise DataError(f"data must be a pandas DataFrame, or a polars one, not {type(data).__name__}.{hint}")


def _from_arrow(data: Any) -> pd.DataFrame:
    """Whole numbers stay whole where some are missing, and only an ordered category keeps its order."""
    import pyarrow as pa

    table = data.to_arrow() if hasattr(data, "to_arrow") else pa.table(data)
    whole = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    frame = table.to_pandas(types_mapper=whole.get, date_as_object=False)
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered:
            frame[name] = column.cat.reorder_categories(column.cat.categories.sort_values())
        elif column.dtype in whole.values() and not column.hasnans:
            frame[name] = column.astype(column.dtype.numpy_dtype)
    return frame


def _whole(value: Any, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def several(value: Any) -> tuple[Any, ...]:
    """None, one value or several, as a tuple without repeats."""
    if value is None:
        return ()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(dict.fromkeys(value))
    return (value,)


def horizons(value: Any) -> tuple[float, ...]:
    values = several(value)
    numbers = [float(v) for v in values if isinstance(v, Real) and not isinstance(v, bool)]
    if not values or len(numbers) < len(values) or not all(0 < v < float("inf") for v in numbers):
        raise DataError(f"horizon must be a positive number, or a list of them, not {value!r}.")
    if len(numbers) > MAX_HORIZONS:
        raise DataError(f"There are {len(numbers)} horizons; the limit is {MAX_HORIZONS}. Use curves=True.")
    distinct = []
    for place, number in enumerate(numbers):
        if all(abs(number - earlier) > 2 * SINGLE * number for earlier in numbers[:place]):
            distinct.append(number)
    return tuple(distinct)


def method_names(value: Any) -> tuple[str, ...]:
    names = []
    for given in several(value):
        names += list(REGISTRY) if given == "all" else [given]
    for name in names or [value]:
        if not isinstance(name, str) or name not in (*REGISTRY, *CIPWR_FORMS):
            raise DataError(unknown("method", name, ["all", *REGISTRY, *CIPWR_FORMS]))
    return several(names)


def terms(value: Any, columns: Sequence[str]) -> Terms:
    """Text that is a column's name, or a sum of such names, is taken as names and never as code."""
    if not isinstance(value, str):
        return check_length(tuple(str(name) for name in several(value)))
    if value in columns:
        return (value,)
    parts = several(part.strip() for part in value.split("+"))
    return check_length(parts if set(parts) <= set(columns) else as_terms(value))
