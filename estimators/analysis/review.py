"""The analysis of one data set, with the notes and warnings about what was fitted."""

from collections.abc import Sequence

import numpy as np

from estimators.analysis.fitting import CohortResults, Failure, analysed_models, data_set_request, fit_methods
from estimators.data.cohort import Cohort, checked_weights
from estimators.data.time_grids import time_grid
from estimators.diagnostics.learners import learner_notes
from estimators.engine.result import MethodFit
from estimators.errors import listing
from estimators.inputs.cohorts import Cohorts
from estimators.inputs.request import Request
from estimators.messages import Cause, Record
from estimators.models.working_models import WorkingModels
from estimators.warnings.all_checks import check_results
from estimators.warnings.cox_models import check_hazards, fitted_follow_up
from estimators.warnings.ignored_options import options_without_effect


def fit_and_review(
    cohorts: Cohorts,
    index: int,
    request: Request,
    backend: type[WorkingModels],
    record: Record,
    progress: bool = False,
    timed: Cohort | None = None,
) -> CohortResults:
    """Analyse one of the data sets. Curves are at its own event times, or else at those of `timed`."""
    of_data_set = data_set_request(request, index, cohorts.count)
    cohort = cohorts.prepare(index, record)
    models = analysed_models(cohort, of_data_set, backend, progress)
    if request.trim:
        _note_trimming(cohort, models.cohort, record)
    fitted = fit_methods(models, of_data_set, record, progress, timed or models.cohort)
    record.note("time grid", *_merged_steps(models.cohort, fitted, request))
    record.note("given weights", *_truncated_given_weights(models.cohort))
    record.note("treatment weights", *_truncated_treatment_weights(models, fitted.results))
    record.note("Cox fits", *fitted_follow_up(models, fitted.results))
    record.note("curves", *_jackknifed_curves(fitted))
    record.note("learners", *learner_notes(models.cohort))
    check_hazards(models, fitted.results, record)
    check_results(fitted.results, models, request, record)
    ignored = options_without_effect(request, fitted.attempted, imputed=cohorts.count > 1)
    if ignored:
        record.warn(Cause.OPTION_WITHOUT_EFFECT, f"Without effect: {'; '.join(ignored)}.")
    return fitted


def _note_trimming(everyone: Cohort, kept: Cohort, record: Record) -> None:
    record.trimmed = everyone.n - kept.n
    removed = np.diff(everyone.bounds) - np.diff(kept.bounds)
    by_arm = ", ".join(f"{count} in arm {arm}" for count, arm in zip(removed, everyone.arms, strict=True))
    record.note(
        "trimming",
        f"Trimming to common support removed {record.trimmed} of {everyone.n} subjects ({by_arm}). "
        "The risks are those of the subjects who remain.",
    )


def note_left_out(request: Request, record: Record) -> None:
    for lack in dict.fromkeys(request.left_out.values()):
        names = [name for name, what in request.left_out.items() if what == lack]
        record.notes.append(f"Methods left out because they do not support {lack}: {listing(names)}.")


def warn_of_skipped(failures: Sequence[Failure], record: Record) -> None:
    for reason in dict.fromkeys(failure.reason for failure in failures):
        skipped = [f"{f.method} at horizon {f.horizon:g}" for f in failures if f.reason == reason]
        record.warn(Cause.SKIPPED, f"Skipped {listing(skipped, 12)}: {reason}")


def _merged_steps(cohort: Cohort, fitted: CohortResults, request: Request) -> list[str]:
    """The reference back end sums over every event time, except for its curves."""
    is_fast = request.backend == "fast"
    on_grid = fitted.results if is_fast else fitted.curves
    horizons = [r.horizon for r in on_grid if r.method.estimator.curves and r.method.estimator.outcome]
    if not horizons:
        return []
    grid = time_grid(cohort, (max(horizons),))
    if not grid.coarse:
        return []
    what = "risks" if is_fast else "curves"
    return [f"With so many event times, the Cox-based {what} were summed in {len(grid.times)} steps."]


def _jackknifed_curves(fitted: CohortResults) -> list[str]:
    analytic = {result.method.label for result in fitted.results if result.source == "analytic"}
    labels = [curve.method.label for curve in fitted.curves if curve.resampled]
    differing = [label for label in dict.fromkeys(labels) if label in analytic]
    if not differing:
        return []
    return [
        f"For {listing(differing)}, the SEs of the curves and of the restricted mean time lost come from a "
        "jackknife of the clusters."
    ]


def _truncated_given_weights(cohort: Cohort) -> list[str]:
    if cohort.weights_quantile is None:
        return []
    given = checked_weights(cohort.data[cohort.weights_column])
    caps = cohort.arm_quantiles(given, cohort.weights_quantile)
    lowered = given > caps[cohort.arm] * (1 + 1e-12)
    return [
        f"The weights in {cohort.weights_column} are truncated at each arm's {cohort.weights_quantile:g} "
        f"quantile. {_truncation_counts(cohort, lowered, caps)}"
    ]


def _truncated_treatment_weights(models: WorkingModels, results: Sequence[MethodFit]) -> list[str]:
    cohort = models.cohort
    treatments = {result.method.treatment for result in results if result.method.has_treatment_weights}
    notes = []
    for treatment in treatments:
        if treatment.truncate is not None:
            caps = models.caps(treatment)[cohort.bounds[:-1]]
            notes.append(_truncation_counts(cohort, models.lowered(treatment), caps))
    return notes


def _truncation_counts(cohort: Cohort, lowered: np.ndarray, caps: np.ndarray) -> str:
    counts = [
        f"{lowered[cohort.rows(j)].sum()} in arm {arm} (to {caps[j]:.4g})"
        for j, arm in enumerate(cohort.arms)
    ]
    return f"Number of weights truncated: {', '.join(counts)}."
