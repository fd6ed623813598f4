"""The steps of an analysis, from a checked request to its findings: fit and review, pool, and tabulate."""

from estimators.analysis.fitting import analysed_models, fit_methods
from estimators.analysis.multiple_imputation import fit_and_pool
from estimators.analysis.review import note_left_out, note_trimming, review, warn_of_skipped
from estimators.analysis.tabulation import build_tables, standard_errors
from estimators.findings import Findings
from estimators.inputs.cohorts import Cohorts
from estimators.inputs.request import Request
from estimators.messages import Record
from estimators.models.working_models import WorkingModels


def analyse_cohorts(
    cohorts: Cohorts, request: Request, backend: type[WorkingModels], record: Record, progress: bool
) -> Findings:
    note_left_out(request, record)
    if cohorts.count == 1:
        cohort = cohorts.prepare(0, record)
        models = analysed_models(cohort, request, backend, progress)
        if request.trim:
            note_trimming(cohort, models.cohort, record)
        fitted = fit_methods(models, request, record, progress)
        review(models, fitted, request, record, imputed=False)
    else:
        fitted = fit_and_pool(cohorts, request, backend, record, progress)
    warn_of_skipped(fitted.failures, record)
    return Findings(
        request,
        fitted.cohort,
        record,
        build_tables(fitted, request),
        fitted.results,
        standard_errors(fitted.results, fitted.cohort, request),
        backend,
        fitted.influences,
        cohorts,
        list(fitted.cohort.learned),
    )
