"""The steps of an analysis, from a checked request to its findings: fit and review, pool, and tabulate."""

from estimators.analysis.fitting import fit_cohort
from estimators.analysis.outcome import Outcome
from estimators.analysis.review import note_left_out, review, warn_of_skipped
from estimators.analysis.several_tables import fit_and_pool
from estimators.analysis.tabulation import build_tables, standard_errors
from estimators.checks.findings import Findings
from estimators.core.working_models import WorkingModels
from estimators.imputation.cohorts import Cohorts
from estimators.inputs.record import Record
from estimators.inputs.request import Request


def analyse_cohorts(
    cohorts: Cohorts, request: Request, backend: type[WorkingModels], record: Record, progress: bool
) -> Findings:
    note_left_out(request, record)
    if cohorts.count == 1:
        fitted = fit_cohort(cohorts.cohort(0, record), request, backend, record, progress)
        review(fitted, request, record, imputed=False)
        outcome = Outcome.of(fitted)
    else:
        outcome = fit_and_pool(cohorts, request, backend, record, progress)
    warn_of_skipped(outcome.failures, record)
    return Findings(
        request,
        outcome.cohort,
        record,
        build_tables(outcome.results, outcome.curves, outcome.failures, outcome.cohort, request),
        outcome.results,
        standard_errors(outcome.results, outcome.cohort, request),
        backend,
        outcome.influences,
        cohorts,
        list(outcome.cohort.learned),
    )
