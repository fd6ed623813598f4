"""The steps of an analysis, from a checked request to its findings: fit and review, pool, and tabulate."""

from estimators.analysis.multiple_imputation import fit_and_pool
from estimators.analysis.review import fit_and_review, note_left_out, warn_of_skipped
from estimators.analysis.tabulation import build_tables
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
        fitted = fit_and_review(cohorts, 0, request, backend, record, progress)
    else:
        fitted = fit_and_pool(cohorts, request, backend, record, progress)
    warn_of_skipped(fitted.failures, record)
    return Findings(
        request,
        fitted.cohort,
        record,
        build_tables(fitted, request),
        fitted.results,
        backend,
        fitted.influences,
        cohorts,
        list(fitted.cohort.learned),
    )
