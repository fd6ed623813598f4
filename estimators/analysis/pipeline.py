"""The steps of an analysis, from a checked request to its findings: fit and review, pool, and tabulate."""

from estimators.analysis.estimated import Estimated
from estimators.analysis.fitting import fit_cohort
from estimators.analysis.multiple_imputation import fit_and_pool
from estimators.analysis.review import note_left_out, review, warn_of_skipped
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
        fitted = fit_cohort(cohorts.cohort(0, record), request, backend, record, progress)
        review(fitted, request, record, imputed=False)
        estimated = Estimated.of(fitted)
    else:
        estimated = fit_and_pool(cohorts, request, backend, record, progress)
    warn_of_skipped(estimated.failures, record)
    return Findings(
        request,
        estimated.cohort,
        record,
        build_tables(estimated.results, estimated.curves, estimated.failures, estimated.cohort, request),
        estimated.results,
        standard_errors(estimated.results, estimated.cohort, request),
        backend,
        estimated.influences,
        cohorts,
        list(estimated.cohort.learned),
    )
