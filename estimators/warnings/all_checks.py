"""Run each check on the results that it concerns."""

from collections import defaultdict
from collections.abc import Sequence

from estimators.diagnostics.weights import treatment_of
from estimators.engine.result import MethodFit
from estimators.inputs.request import Request
from estimators.messages import Cause, Record
from estimators.models.working_models import WorkingModels
from estimators.warnings import model_fits, positivity, precision, tied_times
from estimators.warnings.grouping import WarningPart, messages_for
from estimators.warnings.sampling_weights import check_given_weights


def check_results(
    results: Sequence[MethodFit], models: WorkingModels, request: Request, record: Record
) -> None:
    """Each warning names the methods and horizons that it concerns, unless that is all of them."""
    # A warning quotes its first few parts, so those with the most failed resamples come first.
    results = sorted(results, key=lambda result: -result.resample_failures.total())
    concerned: dict[WarningPart, list[MethodFit]] = defaultdict(list)
    for result in results:
        for part in _of_one_result(models, result, request):
            concerned[part].append(result)
    for parts, sharing in _shared_parts(models, results, request):
        for part in parts:
            concerned[part].extend(sharing)
    record.add(messages_for(concerned, request))
    check_given_weights(models.cohort, request, record)


def _of_one_result(models: WorkingModels, result: MethodFit, request: Request) -> list[WarningPart]:
    estimator = result.method.estimator
    parts = [
        *model_fits.caveats(models.cohort, result, request),
        *model_fits.resample_problems(result),
        *precision.of_risks(models.cohort, result),
        *precision.outlying_resamples(models.cohort, result),
        *precision.few_clusters(models.cohort, result),
        *precision.untrusted_interval(result),
    ]
    if estimator.function is None:
        parts.extend(model_fits.sparse_models(models, result))
    if models.cohort.tied:
        for name in estimator.cautions:
            for text in tied_times.CHECKS[name](models, result):
                parts.append(WarningPart(Cause.TIED_TIMES, text))
    return parts


def _shared_parts(
    models: WorkingModels, results: list[MethodFit], request: Request
) -> list[tuple[list[WarningPart], list[MethodFit]]]:
    """The checks that are run once for several results: what each found, and those results."""
    cohort = models.cohort
    treatment = treatment_of(cohort, request)
    built_in = [result for result in results if result.method.estimator.function is None]
    adjusted = [result for result in built_in if result.method.formulas]
    weighted = [result for result in results if result.method.has_treatment_weights]

    found = [(list(positivity.absent_levels(cohort, request, treatment)), results)]
    if adjusted:
        found.append((list(positivity.groups_without_an_arm(models, treatment, request)), adjusted))
        found.append((list(positivity.poor_overlap(models, treatment, request)), adjusted))
    if weighted:
        found.append((list(positivity.imbalance(models, treatment, request)), weighted))

    with_same_weights: dict[object, list[MethodFit]] = defaultdict(list)
    for result in weighted:
        jackknifed = result.source == "jackknife"  # which changes the advice
        with_same_weights[result.method.weighted_by, result.horizon, jackknifed].append(result)
    for group in with_same_weights.values():
        found.append((list(positivity.extreme_weights(models, group[0], request)), group))
    return found
