"""A design shaped like the user's cohort: its covariates resampled, and all else drawn from models of it."""

import hashlib
from dataclasses import field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from estimators.arrays import Floats, Ints
from estimators.data.rounding import tied_horizon
from estimators.errors import listing
from estimators.file_formats import values
from estimators.models.risk_sets import ArmHazard
from simstudy.designs.base import BuiltIn, Target, register_design
from simstudy.designs.cohort_models import ROW, CohortModels, fit_cohort
from simstudy.errors import StudyError

Codes = str | tuple[str, ...] | None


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
        if isinstance(self.effect, str):
            return
        ratios = np.asarray(self.effect)
        right_number = ratios.ndim == 0 or len(ratios) == len(self.arms) - 1
        if not right_number or not (np.isfinite(ratios) & (ratios > 0)).all():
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
    def _fitted(self) -> CohortModels:
        given = {key: value for key, value in super().parameters().items() if key not in ("effect", "arms")}
        set_effect = self.effect != "fitted"
        return fit_cohort(self._content, set_effect, **given)

    @cached_property
    def _hazards(self) -> dict[str, list[ArmHazard]]:
        """With a set effect, every arm has the first one's hazards, times its ratio for the event."""
        hazards = dict(self._fitted.hazards)
        if self.effect == "fitted":
            return hazards
        ratios = np.ones(len(self.arms))
        if self.effect != "none":
            ratios[1:] = self.effect
        first = hazards["event"][0]
        hazards["event"] = [first._replace(steps=first.steps * ratio) for ratio in ratios]
        hazards["competing"] = [hazards["competing"][0] for _ in self.arms]
        return hazards

    def parameters(self) -> dict[str, Any]:
        """The file counts by its content. fit_until=end is left out, to keep stored studies' seeds."""
        parameters = super().parameters()
        parameters["file"] = f"sha256:{self._content}"
        if self.fit_until == "end":
            del parameters["fit_until"]
        return parameters

    def size(self) -> int:
        return len(self._fitted.data)

    def note(self) -> str:
        note = (
            f"Covariates are resampled from a cohort of {self.size()} subjects. Treatment comes from a "
            "multinomial logit, and all times from Cox models, fitted to it. These generating models "
            "favour the estimators that share them, the G-formula above all."
        )
        return " ".join([note, *self._fitted.notes])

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
        times = np.empty(len(arm))
        variates = rng.exponential(size=len(arm))
        rows = x[ROW].to_numpy()
        for j, hazard in enumerate(self._hazards[name]):
            in_arm = arm == j
            baseline_needed = variates[in_arm] / hazard.scores[rows[in_arm]]
            step = hazard.steps.cumsum().searchsorted(baseline_needed, "right")
            times[in_arm] = np.append(hazard.times, np.inf)[step]
        return times

    def last_time(self) -> float:
        return self._fitted.last_time

    def exact(self, target: Target) -> list[float]:
        """The mean over the cohort of P(T ≤ horizon, T ≤ the competing time), or its area."""
        weights = target.tilt(self, self._fitted.data)
        arms = zip(self._hazards["event"], self._hazards["competing"], strict=True)
        return [_true_value(event, competing, target, weights) for event, competing in arms]


def _true_value(event: ArmHazard, competing: ArmHazard, target: Target, weights: Floats) -> float:
    """One arm's truth, summed over time intervals in which only the event's hazard changes."""
    horizon = tied_horizon(event.times, target.horizon)
    if target.lost:
        ends = event.times[event.times <= horizon]
    else:
        ends = np.append(competing.times[competing.times < horizon], horizon)
    value = 0.0
    survival_before = np.ones(len(weights))
    for end, event_hazard, competing_hazard in zip(ends, event.at(ends), competing.before(ends), strict=True):
        survival = np.exp(-event.scores * event_hazard)
        no_competing_event = np.exp(-competing.scores * competing_hazard)
        rise = np.average((survival_before - survival) * no_competing_event, weights=weights)
        value += rise * (horizon - end) if target.lost else rise
        survival_before = survival
    return float(value)
