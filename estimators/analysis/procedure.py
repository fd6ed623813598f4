"""The steps of an analysis, from a checked request to its findings: fit, review and tabulate."""

from estimators.analysis.fitting import fit_cohort
from estimators.analysis.review import note_left_out, review, warn_of_skipped
from estimators.analysis.tabulation import build_tables, standard_errors, wanted_estimands
from estimators.checks.findings import Findings
from estimators.core.cohort import Cohort
from estimators.core.working_models import WorkingModels
from estimators.inference.influences import cluster_influences
from estimators.inputs.record import Record
from estimators.inputs.request import Request


def analyse_cohort(
    cohort: Cohort, request: Request, backend: type[WorkingModels], record: Record, progress: bool
) -> Findings:
    wanted_estimands(cohort, request)  # an unknown reference is refused before any work
    note_left_out(request, record)
    fitted = fit_cohort(cohort, request, backend, record, progress)
    review(fitted, request, record)
    warn_of_skipped(fitted.failures, record)
    analysed = fitted.models.cohort
    return Findings(
        request,
        analysed,
        record,
        build_tables(fitted.results, fitted.curves, fitted.failures, analysed, request),
        fitted.results,
        standard_errors(fitted.results, analysed, request),
        backend,
        cluster_influences(fitted.results, analysed),
    )
