"""A design shaped like the user's cohort: its covariates resampled, and all else drawn from models of it."""

import contextlib
import hashlib
from dataclasses import field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from estimators.analysis.estimate import DEFAULTS
from estimators.backends import backend_class
from estimators.checks.follow_up import find_unreachable
from estimators.core.arrays import Floats, Ints
from estimators.core.cohort import Cohort
from estimators.core.engine import whole_sample
from estimators.core.registry import BUILT_IN
from estimators.core.risk_sets import ArmHazard
from estimators.core.rounding import tied_horizon
from estimators.core.specification import Cox
from estimators.core.working_models import WorkingModels
from estimators.errors import DataError, listing
from estimators.inputs import columns
from estimators.inputs.preparation import prepare
from estimators.inputs.record import Cause, Record
from estimators.inputs.request import read_request
from estimators.inputs.sources import read_cohort
from estimators.reading import values
from estimators.reading.formats import FileOptions
from simstudy.designs.base import OBSERVED, BuiltIn, Target, register_design
from simstudy.errors import StudyError

ROW = "_cohort_row"  # the column that says which of the cohort's subjects was drawn
Codes = str | tuple[str, ...] | None
_WEIGHTING = next(entry for entry in BUILT_IN if entry.name == "cipw")  # which has the kernels that it needs
_FILE_OPTIONS = ("sheet", "encoding", "delimiter", "decimal")


class Fitted(NamedTuple):
    """The cohort's covariates and its models, with a hazard for each arm, and each arm's last time."""

    data: pd.DataFrame
    arms: tuple[str, ...]
    propensities: Floats
    hazards: dict[str, list[ArmHazard]]
    ends: Floats
    last_time: float  # beyond which some arm's follow-up has ended with a censoring
    notes: list[str]


@register_design("like_cohort")
class LikeCohort(BuiltIn):
    """The fields that name the file and its columns mean what they do in `python -m estimators`.

    `effect` is "fitted", "none", or hazard ratios against the first arm: one for all others, or one each.
    """

    file: str
    time: str
    event: str
    treatment: str
    terms: str = field(default="1", metadata={"key": "covariates"})
    propensity: str | None = None
    censoring: str | None = None
    outcome: str | None = None
    effect: Literal["fitted", "none"] | float | tuple[float, ...] = "fitted"
    pooled: bool = False
    fit_until: Literal["horizon", "end"] = "horizon"
    event_code: Codes = None
    competing: Codes = None
    categorical: Codes = None
    start: str | None = None
    missing: Literal["error", "drop"] = "error"
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    na_values: tuple[str, ...] = values.NA_VALUES
    arms: tuple[str, ...] = ()

    version = 1

    def __post_init__(self) -> None:
        if self.arms not in ((), self._fitted.arms):
            raise StudyError(f"the arms come from the file, and are {listing(self._fitted.arms)}")
        object.__setattr__(self, "arms", self._fitted.arms)
        if not isinstance(self.effect, str) and not (
            np.shape(self.effect) in ((), (len(self.arms) - 1,))
            and 0 < np.min(self.effect) <= np.max(self.effect) < np.inf
        ):
            raise StudyError(
                f"effect needs a positive hazard ratio, or one for each of {listing(self.arms[1:])}"
            )

    @cached_property
    def _content(self) -> str:
        path = Path(self.file).expanduser()
        if not path.is_file():
            raise StudyError(f"the file {self.file} does not exist")
        return hashlib.sha256(path.read_bytes()).hexdigest()

    @cached_property
    def _fitted(self) -> Fitted:
        given = {key: value for key, value in super().parameters().items() if key not in ("effect", "arms")}
        return _fit(self._content, self.effect != "fitted", **given)

    @cached_property
    def _hazards(self) -> dict[str, list[ArmHazard]]:
        """With a set effect, every arm has the first one's hazards, times its ratio for the event."""
        hazards = dict(self._fitted.hazards)
        if self.effect != "fitted":
            ratios = np.append(
                1.0, np.ones(len(self.arms) - 1) * (1.0 if self.effect == "none" else self.effect)
            )
            first = hazards["event"][0]
            hazards["event"] = [first._replace(steps=first.steps * ratio) for ratio in ratios]
            hazards["competing"] = hazards["competing"][:1] * len(self.arms)
        return hazards

    def parameters(self) -> dict[str, Any]:
        """With all follow-up it keeps the seeds that it had before there was a choice."""
        values = super().parameters() | {"file": f"sha256:{self._content}"}
        return {key: value for key, value in values.items() if (key, value) != ("fit_until", "end")}

    def size(self) -> int:
        return len(self._fitted.data)

    def note(self) -> str:
        return " ".join(
            [
                f"Covariates are resampled from a cohort of {self.size()} subjects. Treatment comes from a "
                "multinomial logit, and all times from Cox models, fitted to it. These generating models "
                "favour the estimators that share them, the G-formula above all.",
                *self._fitted.notes,
            ]
        )

    def covariates(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        return self._fitted.data.take(rng.integers(self.size(), size=n))

    def propensities(self, x: pd.DataFrame) -> Floats:
        return self._fitted.propensities[x[ROW].to_numpy()]

    def event_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
        return self._draw("event", x, arm, rng)

    def censoring_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
        return np.minimum(self._draw("censoring", x, arm, rng), self._fitted.ends[arm])

    def competing_times(self, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats | None:
        return None if self.competing is None else self._draw("competing", x, arm, rng)

    def _draw(self, name: str, x: pd.DataFrame, arm: Ints, rng: np.random.Generator) -> Floats:
        """The first of the cohort's own times by which the hazard exceeds an exponential variate."""
        times, needed, rows = np.empty(len(arm)), rng.exponential(size=len(arm)), x[ROW].to_numpy()
        for j, hazard in enumerate(self._hazards[name]):
            reached = hazard.steps.cumsum().searchsorted(
                needed[arm == j] / hazard.scores[rows[arm == j]], "right"
            )
            times[arm == j] = np.append(hazard.times, np.inf)[reached]
        return times

    def last_time(self) -> float:
        return self._fitted.last_time

    def exact(self, target: Target) -> list[float]:
        """The mean over the cohort of P(T ≤ horizon, T ≤ the competing time), or its area."""
        tilt, found = target.tilt(self, self._fitted.data), []
        for event, rival in zip(self._hazards["event"], self._hazards["competing"], strict=True):
            horizon = tied_horizon(event.times, target.horizon)
            ends = np.append(rival.times[rival.times < horizon], horizon)
            ends = event.times[event.times <= horizon] if target.lost else ends
            free, value = np.ones(self.size()), 0.0
            for end, reached, rivalry in zip(ends, event.at(ends), rival.before(ends), strict=True):
                remaining = np.exp(-event.scores * reached)
                rise = np.average((free - remaining) * np.exp(-rival.scores * rivalry), weights=tilt)
                value, free = value + rise * (horizon - end if target.lost else 1), remaining
            found.append(float(value))
        return found


@lru_cache(maxsize=4)
def _fit(content: str, set_effect: bool, file: str, terms: str, **given: Any) -> Fitted:
    """`content` keeps an edited file from being taken for its earlier self."""
    options = FileOptions(*(given.pop(name) for name in (*_FILE_OPTIONS, "na_values")))
    record, arguments = Record(), {k: v for k, v in given.items() if v is not None} | {"covariates": terms}
    path = Path(file).expanduser()
    data, arguments = read_cohort(path, arguments, options, record, every_column=True)
    data, request = read_request(DEFAULTS | arguments | {"data": data, "method": "aipw", "bootstrap": 0})
    cohort = prepare(data, request, record)
    if taken := [name for name in request.covariates if name in (*OBSERVED, ROW)]:
        raise StudyError(f"a study needs the name {taken[0]!r} for itself, so rename that covariate")
    models = whole_sample(cohort, backend_class("fast", [replace(request.methods[0], estimator=_WEIGHTING)]))
    propensities, hazards = models.predict_propensity(0, request.propensity), {}
    for name in ("event", "competing", "censoring"):
        model = replace(request.methods[0], horizon=request.horizons[0]).cox(name)
        hazards[name] = _hazards(
            models, model._replace(pooled=True) if set_effect and model.of_outcome else model
        )
    for problem, _ in models.problems:
        if problem.fatal:
            pool = (
                ""
                if given["pooled"] or problem.model == "propensity"
                else "Set scenario.design.pooled=true. "
            )
            raise StudyError(
                f"cannot fit the {problem}. {pool}Merge categories, or give that model fewer terms"
            )
    notes = [
        text
        for cause, text in zip(record.causes, record.warnings, strict=True)
        if cause is not Cause.DROPPED_ROWS
    ]
    notes += [f"{record.dropped} rows with missing values were dropped."] if record.dropped else []
    if caveats := dict.fromkeys(str(problem) for problem, _ in models.problems):
        notes.append(f"In the generating models: {listing(caveats, 3)}.")
    for group in find_unreachable(models, request.covariates, list(request.horizons)):
        notes.append(
            f"In the cohort, {group.members} subjects cannot be followed to the horizon, because of "
            f"{group.covariate}. A Cox model draws that only roughly, so this study flatters "
            "censoring weights."
        )
    others = data.drop(columns=[*request.roles.values(), *request.covariates, *OBSERVED], errors="ignore")
    table = _covariates(cohort, request.covariates, others, request.categorical)
    ends = cohort.time[cohort.bounds[1:] - 1]
    last = ends[~cohort.failure[cohort.bounds[1:] - 1]].min(initial=np.inf)
    return Fitted(table, tuple(map(str, cohort.arms)), propensities, hazards, ends, last, notes)


def _hazards(models: WorkingModels, model: Cox) -> list[ArmHazard]:
    models.check_cox(model, models.cox_coefficients(model), np.ones((1, len(models.cohort.arms)), dtype=bool))
    return models.baselines(model)


def _covariates(
    cohort: Cohort, named: list[str], others: pd.DataFrame, categorical: tuple[str, ...]
) -> pd.DataFrame:
    """The models' covariates, and each other column that could be one, for the methods' own formulas."""
    table = {name: cohort.data[name].array for name in named}
    others = others.loc[cohort.data.index, ~others.columns.duplicated(keep=False)]
    for name in others.columns[others.notna().all()]:
        with contextlib.suppress(DataError, TypeError):
            table[name] = columns.covariate(others[name], name in categorical, Record())
    return pd.DataFrame(table | {ROW: np.arange(cohort.n)})
