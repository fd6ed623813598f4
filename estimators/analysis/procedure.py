"""The steps of an analysis, from a checked request to its findings."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from estimators.checks import advice
from estimators.checks.cautions import add_cautions
from estimators.checks.cox_models import check_hazards, fitted_follow_up
from estimators.checks.findings import Findings
from estimators.checks.follow_up import find_unreachable
from estimators.checks.idle import idle_options
from estimators.core import engine
from estimators.core.cohort import Cohort
from estimators.core.engine import Result
from estimators.core.estimands import arm_risks, comparisons
from estimators.core.formulas import variables
from estimators.core.grid import time_grid
from estimators.core.resampling import Batch, Mapper, add_resampled_errors
from estimators.core.working_models import WorkingModels
from estimators.errors import FitError, listing
from estimators.inference.curves import curve_tables
from estimators.inference.intervals import Fits, table
from estimators.inputs.preparation import common_support
from estimators.inputs.record import Cause, Record
from estimators.inputs.request import Request


def analyse_cohort(
    cohort: Cohort, request: Request, backend: type[WorkingModels], record: Record, progress: bool
) -> Findings:
    for what in dict.fromkeys(request.left_out.values()):
        names = listing(name for name, own in request.left_out.items() if own == what)
        record.notes.append(f"Left out, for lack of a form for {what}: {names}.")
    reference = None if request.reference is None else cohort.arm_named(request.reference, "reference arm")
    seed = np.random.SeedSequence(request.seed)
    full = engine.whole_sample(cohort, backend, seed)
    if request.trim:
        _require_propensity(full, request)
        full = engine.whole_sample(common_support(full, request, record), backend, seed)
    targets = [(method, horizon) for method in request.methods for horizon in request.horizons]
    attempted = engine.point_estimates(full, targets)
    attempted = _with_the_curves_fits(full, attempted) if request.curves else attempted
    unreachable = _check_follow_up(full, request, attempted, record)
    failures = _failures(attempted, full, request, unreachable, record)
    results = [result for result in attempted if result.failure is None]
    curves = _curves(full, results, request, record)
    rng = np.random.default_rng(request.seed)
    add_resampled_errors([*results, *curves], full, request.bootstrap, rng, _mapper(request, progress))
    record.notes += _truncation(full, results)
    record.notes += fitted_follow_up(full, results)
    check_hazards(full, results, record)
    add_cautions(results, full, request, record)
    if idle := idle_options(request, attempted):
        record.warn(Cause.IDLE_OPTION, f"Without effect: {'; '.join(idle)}.")
    wanted = {
        "risks": arm_risks(cohort.arms),
        "differences": comparisons(cohort.arms, "difference", reference),
        "ratios": comparisons(cohort.arms, "log ratio", reference),
    }
    keys, fits = [(result.method.label, result.horizon) for result in results], Fits.of(results)
    frames = {
        name: table(keys, fits, own, cohort.arms, request.level, request.simultaneous)
        for name, own in wanted.items()
    }
    frames |= (
        curve_tables(curves, full.cohort, reference, request.level, request.simultaneous) if curves else {}
    )
    resampled = [result for result in results if result.resampled]
    if request.options["population"] != "ATE":
        frames = {
            name: own.assign(population=own["method"].map(_populations(results)))
            for name, own in frames.items()
        }
    frames["resamples"] = pd.DataFrame(
        [(r.method.label, r.horizon, r.resamples, r.resample_failures.total()) for r in resampled],
        columns=["method", "horizon", "requested", "failed"],
    )
    frames["failures"] = pd.DataFrame(failures, columns=["method", "horizon", "reason"])
    deviations = {(r.method.label, r.horizon): r.deviations for r in results if r.deviations is not None}
    estimated = [(result.method, result.horizon) for result in results]
    return Findings(
        request,
        full.cohort,
        record,
        frames,
        estimated,
        _standard_errors(results, full.cohort, request),
        backend,
        deviations,
    )


def _check_follow_up(
    full: WorkingModels, request: Request, results: Sequence[Result], record: Record
) -> set[float]:
    """Warn of subjects who cannot be followed to a horizon, and return those horizons."""
    groups = find_unreachable(full, request.named_covariates, list(request.horizons))
    if not groups:
        return set()
    name, horizons = groups[0].covariate, {group.horizon for group in groups}
    failed = {r.method.label for r in results if r.failure is not None and r.horizon in horizons}
    affected, extrapolating = [], []
    for method in request.methods:
        stance = method.estimator.unreachable
        if stance == "extrapolates" and name in variables(method.outcome) and method.label not in failed:
            extrapolating.append(method.label)
        else:
            affected.append(method.label + f" (if {name} affects the risk)" * (stance == "exchanges"))
    if extrapolating:
        record.notes.append(
            f"{groups[0].share:.0%} of the subjects cannot be followed to time {groups[0].horizon:g}, "
            f"because of {name}. For them, {listing(extrapolating)} can only extrapolate from the Cox "
            "outcome model."
        )
    if affected:
        record.warn(Cause.UNREACHABLE, advice.for_unreachable(groups, affected))
    return horizons


def _failures(
    results: Sequence[Result], full: WorkingModels, request: Request, unreachable: set[float], record: Record
) -> list[tuple[str, float, str]]:
    """Each failed method and horizon with its reason, if the analysis may go on without them."""
    found = [
        (
            r.method.label,
            r.horizon,
            advice.for_failure(r.failure, r.method, full.cohort, r.horizon in unreachable),
        )
        for r in results
        if r.failure is not None
    ]
    if found and (request.errors == "raise" or len(found) == len(results)):
        label, horizon, reason = found[0]
        skip = f" {advice.SKIP}" if len(found) < len(results) else ""
        raise FitError(f"Cannot estimate {label} at horizon {horizon:g}: {reason}{skip}")
    for reason in dict.fromkeys(reason for *_, reason in found):
        skipped = [f"{label} at horizon {horizon:g}" for label, horizon, own in found if own == reason]
        record.warn(Cause.SKIPPED, f"Skipped {listing(skipped, 12)}: {reason}")
    return found


def _with_the_curves_fits(full: WorkingModels, results: list[Result]) -> list[Result]:
    """A method with a curve has the Cox fits of its last horizon at the earlier ones too."""
    sound = sorted(
        (r for r in results if not r.failure and r.method.estimator.curves), key=lambda r: r.horizon
    )
    last = {result.method.label: result.method for result in sound}
    return [
        r
        if last.get(r.method.label, r.method) is r.method
        else engine.point_estimates(full, [(last[r.method.label], r.horizon)])[0]
        for r in results
    ]


def _curves(full: WorkingModels, results: Sequence[Result], request: Request, record: Record) -> list[Result]:
    """Each method's curve, up to the last horizon at which it succeeded."""
    targets = []
    for method in dict.fromkeys(result.method for result in results if result.method.estimator.curves):
        horizons = tuple(result.horizon for result in results if result.method == method)
        targets.append((method, time_grid(full.cohort, horizons)))
    if steps := [len(grid.times) for method, grid in targets if grid.coarse and method.estimator.outcome]:
        record.notes.append(f"With so many event times, the Cox-based risks were summed in {steps[0]} steps.")
    curves = engine.point_estimates(full, targets if request.curves else [])
    for result in (result for result in curves if result.failure is not None):
        raise FitError(f"Cannot estimate the curve of {result.method.label}: {result.failure}.")
    return curves


def _populations(results: Sequence[Result]) -> dict[str, str]:
    return {r.method.label: r.method.population if r.method.models else "unadjusted" for r in results}


def _truncation(full: WorkingModels, results: Sequence[Result]) -> list[str]:
    treatments = {
        r.method.treatment for r in results if r.method.estimator.propensity and r.method.treatment.truncate
    }
    notes, cohort = [], full.cohort
    for treatment in treatments:
        lowered, caps = (
            np.add.reduceat(1 * full.lowered(treatment), cohort.bounds[:-1]),
            full.caps(treatment)[cohort.bounds[:-1]],
        )
        counts = (
            f"{k} in arm {arm} (to {cap:.4g})" for k, arm, cap in zip(lowered, cohort.arms, caps, strict=True)
        )
        notes.append(f"Truncation lowered these numbers of weights: {', '.join(counts)}.")
    return notes


def _standard_errors(results: Sequence[Result], cohort: Cohort, request: Request) -> dict[str, str]:
    found, clusters = {}, f"{cohort.units} clusters of {cohort.cluster_column}" * cohort.clustered
    for result in results:
        method, drawn = (
            result.method,
            f"{request.bootstrap} bootstrap resamples" + (clusters and f" of the {clusters}"),
        )
        formula = method.estimator.influence_words
        if method.estimator.variances:
            formula = f"{method.variance} {formula}"
        text = {
            "bootstrap": f"{drawn} (seed {request.seed})" if request.bootstrap else "none",
            "jackknife": f"jackknife of the {clusters or f'{cohort.n} subjects'}",
            "analytic": formula + (clusters and f", summed in the {clusters}"),
            "own": "the estimator's own",
        }[result.source]
        text += f", with t on {result.df:g} degrees of freedom" * bool(
            np.isfinite(result.df) and text != "none"
        )
        if result.limits is not None:
            text += ", and its own limits"
        elif result.source == "own" and method.interval == "logit" and np.isnan(result.errors.risks).any():
            text += ", with Wald intervals where they are too few for logit ones"
        found[method.label] = text
    return found


def _require_propensity(full: WorkingModels, request: Request) -> None:
    full.predict_propensity(0, request.propensity)
    for problem, _ in full.problems:
        if problem.fatal:
            raise FitError(
                f"Cannot trim to common support: {problem}. {advice.for_models([problem.model], True)[0]}"
            )


def _mapper(request: Request, progress: bool) -> Mapper:
    """Threads for the kernels, which release the GIL, and processes for Python code, which does not."""
    compiled = request.backend == "fast" and not any(m.estimator.function for m in request.methods)

    def apply(
        refit: Callable[[Batch], Any], batches: Iterator[Batch], name: str, count: int
    ) -> Iterator[Any]:
        from joblib import Parallel, delayed
        from tqdm import tqdm

        parallel = Parallel(
            request.n_jobs, prefer="threads" if compiled else "processes", return_as="generator"
        )
        with tqdm(
            total=count, desc=name.capitalize(), unit=" resamples", disable=not progress, delay=0.5
        ) as bar:
            for outcomes in parallel(delayed(refit)(batch) for batch in batches):
                bar.update(len(outcomes[0][0]))
                yield outcomes

    return apply
