"""Cox fits that look beyond the horizon, or whose hazards are not proportional."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.diagnostics.cox_models import cox_models, hazard_tests
from estimators.engine.result import MethodFit
from estimators.errors import listing
from estimators.messages import Cause, Message, Record
from estimators.models.working_models import WorkingModels
from estimators.specifications.models import Cox
from estimators.warnings.grouping import first_clauses

REJECTED = 0.05


def fitted_follow_up(models: WorkingModels, results: Sequence[MethodFit]) -> list[str]:
    """Notes on the fits that look beyond their horizon, for lack of data."""
    extended = []
    for result in results:
        for model in cox_models([result.method], models.cohort.has_competing):
            if model.horizon is None:
                continue
            ends = _later_ends(models, model, model.horizon)
            if ends:
                extended.append(
                    f"for horizon {model.horizon:g}, the {model.name} model to {listing(ends, 6)}"
                )
    if not extended:
        return []
    fits = first_clauses(list(dict.fromkeys(extended)), 6)
    return [f"Some Cox models have too few data by the horizon, and use later follow-up too: {fits}."]


def _later_ends(models: WorkingModels, model: Cox, horizon: float) -> list[str]:
    """Where the fits end that go beyond the horizon, in the arms that have a jump by then."""
    cohort = models.cohort
    process = cohort.process(model.process)
    has_jumps = process.slot_of_horizon(horizon, model.of_outcome) > process.bounds[:-1]
    ends = []
    for j, end in enumerate(models.settled(model).until):
        # An outcome fit ordinarily includes the horizon, and a censoring fit stops just before it.
        is_later = end > horizon if model.of_outcome else end >= horizon
        if has_jumps[j] and is_later:
            text = "the end" if np.isinf(end) else f"time {end:.4g}"
            ends.append(text if model.pooled else f"{text} in arm {cohort.arms[j]}")
    return list(dict.fromkeys(ends))


class _Rejection(NamedTuple):
    p_value: float
    term: str
    methods: list[str]


def check_hazards(models: WorkingModels, results: Sequence[MethodFit], record: Record) -> None:
    """Warn of each kind of Cox model that fails the test."""
    methods = [result.method for result in results]
    rejected: dict[str, list[_Rejection]] = defaultdict(list)
    for model, users in cox_models(methods, models.cohort.has_competing).items():
        for row in hazard_tests(models, model):
            if row["adjusted_p_value"] < REJECTED:
                term = row["term"] if model.pooled else f"{row['term']} in arm {row['arm']}"
                rejected[model.name].append(_Rejection(row["p_value"], term, users))
    for name, rejections in rejected.items():
        record.add([_hazards_warning(name, rejections)])


def _hazards_warning(model: str, rejections: list[_Rejection]) -> Message:
    terms = dict.fromkeys(rejection.term for rejection in sorted(rejections))
    methods = dict.fromkeys(label for rejection in rejections for label in rejection.methods)
    relying = [label for label in methods if label != "aipw"]
    safeguard = "Cox outcome model is" if model == "censoring" else "weights are"
    which = "The estimate of aipw" if "aipw" in methods else "Compare with method='aipw', whose estimate"
    return Message(
        Cause.NON_PROPORTIONAL_HAZARDS,
        f"The {model} model fails its proportional-hazards check, for {listing(terms, 4)}.",
        f"The estimates of {listing(relying)} may be biased." if relying else "",
        f"{which} remains valid if its {safeguard} right.",
    )
