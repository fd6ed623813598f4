"""The Cox models of an analysis: how far each looked, and whether its hazards are proportional."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from estimators.checks.coefficients import hazard_test_rows
from estimators.core.engine import Result
from estimators.core.method import Method
from estimators.core.specification import Cox
from estimators.core.working_models import WorkingModels
from estimators.errors import listing
from estimators.inputs.record import Cause, Record

REJECTED = 0.05


def cox_models(methods: Iterable[Method], competing: bool) -> dict[Cox, list[str]]:
    """Those that have covariates, each with the methods that use it."""
    found: dict[Cox, list[str]] = {}
    for method in methods:
        for model in method.regressions(competing):
            if isinstance(model, Cox) and model.terms:
                found[model] = list(dict.fromkeys([*found.get(model, ()), method.label]))
    return found


def fitted_follow_up(models: WorkingModels, results: Sequence[Result]) -> list[str]:
    """Notes on the fits that look beyond their horizon."""
    cohort, longer, last = models.cohort, dict[str, None](), dict[str, None]()
    for result in results:
        for model in cox_models([result.method], cohort.has_competing):
            if model.horizon is None:
                continue
            if model.horizon > result.horizon:
                last[
                    f"{result.method.label} uses the Cox fits up to time {model.horizon:g} at every horizon"
                ] = None
            process = cohort.process(model.process)
            matters = process.slot_of_horizon(model.horizon, model.of_outcome) > process.bounds[:-1]
            ends = dict.fromkeys(
                ("the end" if np.isinf(end) else f"time {end:.4g}") + f" in arm {arm}" * (not model.pooled)
                for arm, end, needed in zip(cohort.arms, models.settled(model).until, matters, strict=True)
                if needed and end >= model.horizon and (end > model.horizon or not model.of_outcome)
            )
            if ends:
                longer[f"for horizon {model.horizon:g}, the {model.name} model to {listing(ends, 6)}"] = None
    more = f"; and {len(longer) - 6} more" * (len(longer) > 6)
    notes = [f"For lack of data by the horizon, Cox fits look further: {'; '.join(list(longer)[:6])}{more}."]
    return notes * bool(longer) + [f"With curves, {text}." for text in last]


def hazard_tests(models: WorkingModels, model: Cox) -> list[dict[str, Any]]:
    """Each term's test in each arm, with Bonferroni's p-value over the model's tests."""
    with np.errstate(all="ignore"):
        rows = list(hazard_test_rows(models, model))
    tests = sum(not np.isnan(row["p_value"]) for row in rows)
    return [row | {"adjusted_p_value": np.minimum(row["p_value"] * tests, 1)} for row in rows]


def check_hazards(models: WorkingModels, results: Sequence[Result], record: Record) -> None:
    failed: dict[str, list[tuple[float, str, list[str]]]] = {}
    for model, users in cox_models((r.method for r in results), models.cohort.has_competing).items():
        for row in hazard_tests(models, model):
            if row["adjusted_p_value"] < REJECTED:
                where = row["term"] + f" in arm {row['arm']}" * (not model.pooled)
                failed.setdefault(model.name, []).append((row["p_value"], where, users))
    for name, own in failed.items():
        terms = listing(dict.fromkeys(where for _, where, _ in sorted(own)), 4)
        methods = listing(dict.fromkeys(label for *_, users in own for label in users))
        part, other = (
            ("weights", "Cox outcome model is") if name == "censoring" else ("predictions", "weights are")
        )
        record.warn(
            Cause.HAZARDS,
            f"The {name} model fails its proportional-hazards check, for {terms}. The {part} of {methods} "
            f"may be wrong. The estimate of method='aipw' survives that, if its {other} right.",
        )
