"""Fit the models of a user's cohort, from which the design `like_cohort` draws."""

import contextlib
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from estimators.analysis.estimate import DEFAULTS
from estimators.arrays import Floats
from estimators.backends import backend_class
from estimators.data.cohort import Cohort
from estimators.engine.estimation import whole_sample
from estimators.errors import DataError, listing
from estimators.file_formats.formats import FileOptions
from estimators.inputs import columns
from estimators.inputs.cohort_file import read_cohort
from estimators.inputs.preparation import prepare
from estimators.inputs.request import Request, read_request
from estimators.messages import Cause, Record
from estimators.models.risk_sets import ArmHazard
from estimators.models.working_models import WorkingModels
from estimators.specifications.registry import BUILT_IN
from estimators.warnings.follow_up import find_unreachable
from simstudy.designs.base import OBSERVED
from simstudy.errors import StudyError

ROW = "_cohort_row"  # the column that says which of the cohort's subjects was drawn
_WEIGHTING = next(entry for entry in BUILT_IN if entry.name == "cipw")  # which has the kernels that it needs
Time = Literal["event", "competing", "censoring"]
_TIMES: tuple[Time, ...] = ("event", "competing", "censoring")
_FILE_OPTIONS = ("sheet", "encoding", "delimiter", "decimal", "na_values")


class CohortModels(NamedTuple):
    """The cohort's covariates and its models."""

    data: pd.DataFrame
    arms: tuple[str, ...]
    propensities: Floats
    hazards: dict[str, list[ArmHazard]]  # of "event", "competing" and "censoring", in each arm
    ends: Floats  # each arm's last time
    last_time: float  # beyond which some arm's follow-up has ended with a censoring
    notes: list[str]


@lru_cache(maxsize=4)
def fit_cohort(content: str, set_effect: bool, file: str, terms: str, **given: Any) -> CohortModels:
    """`content` is the file's digest, which keeps an edited file from being taken for its earlier self.

    With `set_effect` the arms share their models of the outcome, since the design sets how they differ.
    """
    record = Record()
    data, request = _read(Path(file).expanduser(), terms, given, record)
    cohort = prepare(data, request, record)
    for name in request.covariates:
        if name in (*OBSERVED, ROW):
            raise StudyError(f"a study needs the name {name!r} for itself, so rename that covariate")

    weighting = replace(request.methods[0], estimator=_WEIGHTING)
    models = whole_sample(cohort, backend_class("fast", [weighting]))
    propensities = models.predict_propensity(0, request.propensity)
    hazards: dict[str, list[ArmHazard]] = {
        name: _hazards(models, request, name, set_effect) for name in _TIMES
    }
    _refuse_failed_fits(models, given["pooled"])

    last_rows = cohort.bounds[1:] - 1  # of each arm
    ends = cohort.time[last_rows]
    ends_censored = ~cohort.failure[last_rows]
    return CohortModels(
        data=_covariates(cohort, data, request),
        arms=tuple(map(str, cohort.arms)),
        propensities=propensities,
        hazards=hazards,
        ends=ends,
        last_time=ends[ends_censored].min(initial=np.inf),
        notes=_notes(models, request, record),
    )


def _read(path: Path, terms: str, given: dict[str, Any], record: Record) -> tuple[pd.DataFrame, Request]:
    """The file, read as for an analysis by AIPW, which has every model that is needed."""
    options = FileOptions(*(given[name] for name in _FILE_OPTIONS))
    arguments = {key: value for key, value in given.items() if key not in _FILE_OPTIONS and value is not None}
    arguments["covariates"] = terms
    data, arguments = read_cohort(path, arguments, options, record, every_column=True)
    return read_request(DEFAULTS | arguments | {"data": data, "method": "aipw", "bootstrap": 0})


def _hazards(models: WorkingModels, request: Request, name: Time, set_effect: bool) -> list[ArmHazard]:
    model = replace(request.methods[0], horizon=request.horizons[0]).cox(name)
    if set_effect and model.of_outcome:
        model = model._replace(pooled=True)
    every_arm = np.ones((1, len(models.cohort.arms)), dtype=bool)
    models.check_cox(model, models.cox_coefficients(model), every_arm)
    return models.baselines(model)


def _refuse_failed_fits(models: WorkingModels, pooled: bool) -> None:
    for problem, _ in models.problems:
        if not problem.fatal:
            continue
        advice = "Merge categories, or give that model fewer terms"
        if not pooled and problem.model != "propensity":
            advice = f"Set scenario.design.pooled=true. {advice}"
        raise StudyError(f"cannot fit the {problem}. {advice}")


def _notes(models: WorkingModels, request: Request, record: Record) -> list[str]:
    """What a reader of the study should know about the cohort and its models."""
    notes = [str(text) for text in record.warnings if text.cause != Cause.DROPPED_ROWS]
    if record.dropped:
        notes.append(f"{record.dropped} rows with missing values were dropped.")
    caveats = dict.fromkeys(str(problem) for problem, _ in models.problems)
    if caveats:
        notes.append(f"In the generating models: {listing(caveats, 3)}.")
    for group in find_unreachable(models, request.covariates, list(request.horizons)):
        notes.append(
            f"In the cohort, {group.members} subjects cannot be followed to the horizon, because of "
            f"{group.covariate}. A Cox model only approximates such censoring, so this study overstates how "
            "well censoring weights perform."
        )
    return notes


def _covariates(cohort: Cohort, data: pd.DataFrame, request: Request) -> pd.DataFrame:
    """The models' covariates, and each other column that could be one, for the methods' own formulas."""
    table = {name: cohort.data[name].array for name in request.covariates}
    others = data.drop(columns=[*request.roles.values(), *request.covariates, *OBSERVED], errors="ignore")
    others = others.loc[cohort.data.index, ~others.columns.duplicated(keep=False)]
    for name in others.columns[others.notna().all()]:
        with contextlib.suppress(DataError, TypeError):
            table[name] = columns.covariate(others[name], name in request.categorical)
    return pd.DataFrame(table | {ROW: np.arange(cohort.n)})
