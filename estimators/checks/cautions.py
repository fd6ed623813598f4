"""What the analyst should hear about estimates that stand: one warning for each cause."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.checks import advice, coarse_time
from estimators.checks.balance import balance
from estimators.checks.weights import describe_weights, subject_weights, treatment_of, weight_name
from estimators.core.cohort import Cohort
from estimators.core.engine import Result
from estimators.core.estimands import is_interior
from estimators.core.formulas import Terms, describe
from estimators.core.method import MOST_DELETIONS
from estimators.core.problems import Kind
from estimators.core.specification import Logistic, Treatment
from estimators.core.working_models import WorkingModels
from estimators.errors import listing
from estimators.inference.intervals import quantile
from estimators.inputs.record import Cause, Record
from estimators.inputs.request import Request

EVENTS_PER_COEFFICIENT = 5
EXTREME_WEIGHT = 20  # times the arm's mean weight
RARE = 0.01  # a propensity, as a fraction of the arm's share of the cohort
SMALL_ARM, TINY_ARM = (
    100,
    30,
)  # subjects, up to which the older intervals fail, and below which ours are untried
FEW_CLUSTERS = 10
CHANCE = 0.001  # of an imbalance that is taken to be real


class Case(NamedTuple):
    """One instance of a cause: `what` was found in a `place`. Cases that share `what` are told together."""

    cause: Cause
    what: str
    place: str = ""
    model: str | None = None
    ways_out: tuple[str, ...] = ()


_WORDS = {
    Cause.NO_EVENTS: "No event has happened {}. Is the horizon in the unit of the times?",
    Cause.DEGENERATE_RISK: (
        "{}. A risk of 0 or less has no ratios, and one of 0 or 1, or beyond, has only a Wald interval, "
        "which understates the doubt."
    ),
    Cause.LAST_SUBJECTS: (
        "No one is followed to the horizon in {}, where the last subjects all have an event. Those who were "
        "censored are taken to have had one too, so the risk rests on the last subjects. If follow-up simply "
        "ended, choose an earlier horizon."
    ),
    Cause.FEW_CLUSTERS: "Few clusters: {}. The SEs then say little about the variation between clusters.",
    Cause.OVERLAP: "Poor overlap: {}. The data say little about their risk under it. " + advice.OVERLAP,
    Cause.EXTREME_WEIGHTS: "Extreme weights: {}.",
    Cause.IMBALANCE: (
        "After weighting, the arms still differ by more than chance in {}. Add these terms to "
        "propensity=TERMS, or if they are there, powers or interactions of them."
    ),
    Cause.SMALL_ARM: "Small arms: {}.",
    Cause.ABSENT_LEVEL: "{}, so the risk of such subjects under that arm is extrapolated. Merge categories. "
    + advice.OVERLAP,
    Cause.SEPARATION: "Fitted at the limit, with {}.",
    Cause.THIN_MODEL: "Too few data for a stable fit: {}.",
    Cause.COARSE_TIME: "Time is coarse: {}. CIPWR and method='aipw' do not have this error.",
    Cause.ESTIMATOR: "{}.",
    Cause.FAILED_RESAMPLES: "{}. An SE rests on the others and may be too small, and needs half of them.",
    Cause.DROPPED_TERM: "Constant or collinear terms: {}.",
    Cause.RESAMPLES: "Some bootstrap resamples or jackknife deletions, which count all the same, had {}.",
}
_OF_FITS = {
    Kind.DROPPED_TERM: (Cause.DROPPED_TERM, "dropped {}"),
    Kind.AT_LIMIT: (Cause.SEPARATION, "separation on {}"),
}


def add_cautions(results: Sequence[Result], models: WorkingModels, request: Request, record: Record) -> None:
    """Each warning names the methods and horizons that it concerns, unless that is all of them."""
    cohort = models.cohort
    found: dict[Cause, dict[Case, list[Result]]] = defaultdict(lambda: defaultdict(list))
    treatment = treatment_of(cohort, request)
    overlap = list(_of_overlap(models, treatment)) if request.formulas else []
    weighting = any(r.method.estimator.propensity and not r.method.estimator.function for r in results)
    imbalance = list(_of_imbalance(models, treatment, request)) if weighting else []
    weights: dict[object, list[Case]] = {}
    for result in sorted(results, key=lambda result: -result.resample_failures.total()):
        method = result.method
        cases = [*_of_fits(result), *_of_resamples(result), *_of_risks(cohort, result)]
        if method.estimator.function is None:
            cases += _of_thin_models(models, result)
            if method.estimator.propensity:
                key = method.weighted_by, result.horizon, result.source == "jackknife"
                if key not in weights:
                    weights[key] = list(_of_weights(models, result))
                cases += weights[key] + imbalance
            cases += overlap if method.formulas else []
        for name in method.estimator.cautions if cohort.tied else ():
            cases += [Case(Cause.COARSE_TIME, text) for text in coarse_time.CHECKS[name](models, result)]
        for case in cases:
            found[case.cause][case].append(result)
    for case in (*_of_absent_levels(cohort, request, treatment), *_of_clusters(cohort)):
        found[case.cause][case] = list(results)
    advised: list[str] = []
    for cause, own in sorted(found.items()):
        advised += [advice.OVERLAP] * (advice.OVERLAP in _WORDS[cause])
        text = _WORDS[cause].format(_together(list(own), 8 if cause is Cause.DROPPED_TERM else 3))
        ways = [
            way
            for way in advice.for_models([case.model for case in own], request.options["pooled"])
            if way not in advised
        ]
        ways += [way for way in dict.fromkeys(w for case in own for w in case.ways_out) if way not in advised]
        advised += ways  # each is given once, with the gravest cause that it helps
        scope = _scope([result for concerned in own.values() for result in concerned], request)
        record.warn(cause, " ".join(filter(None, [text[0].upper() + text[1:], *ways, scope])))


def _together(cases: Sequence[Case], most: int) -> str:
    places: dict[str, list[str]] = defaultdict(list)
    for case in cases:
        places[case.what] += filter(None, [case.place])
    told = [what + (f" ({listing(dict.fromkeys(own), 3)})" if own else "") for what, own in places.items()]
    return "; ".join(told[:most]) + (f"; and {len(told) - most} more" if len(told) > most else "")


def _scope(results: Sequence[Result], request: Request) -> str:
    methods = [name for name in request.names if any(result.method.label == name for result in results)]
    horizons = sorted({result.horizon for result in results})
    scope = [listing(methods, 12)] if len(methods) < len(request.methods) else []
    if len(horizons) < len(request.horizons):
        scope.append(f"horizon {listing(f'{horizon:g}' for horizon in horizons)}")
    return f"[{'; '.join(scope)}]" if scope else ""


def _of_fits(result: Result) -> Iterator[Case]:
    for problem in result.caveats:
        if problem.kind in _OF_FITS:
            cause, words = _OF_FITS[problem.kind]
            model = problem.model if problem.kind is Kind.AT_LIMIT else None
            yield Case(cause, words.format(problem.detail), problem.where, model)
        elif problem.kind is Kind.LAST_SUBJECTS:
            yield Case(Cause.LAST_SUBJECTS, f"arm {problem.arm}")
        elif problem.kind is not Kind.OUT_OF_RANGE:  # which is told with its value
            yield Case(Cause.ESTIMATOR, str(problem).rstrip("."))


def _of_resamples(result: Result) -> Iterator[Case]:
    if failed := result.resample_failures.total():
        ((reason, _),) = result.resample_failures.most_common(1)
        kind = "bootstrap resamples" if result.source == "bootstrap" else "jackknife deletions"
        what = f"{failed} of {result.resamples} {kind} failed"
        model = reason.model if reason.kind is not Kind.ALL_CENSORED else None
        yield Case(Cause.FAILED_RESAMPLES, what, f"most often: {reason}", model)
    for problem, _ in result.resample_caveats.most_common():
        if problem not in result.caveats and problem.kind in _OF_FITS:
            what = "terms that were dropped" if problem.kind is Kind.DROPPED_TERM else "separation at a limit"
            yield Case(Cause.RESAMPLES, what, problem.detail.partition(", ")[0])
        elif problem not in result.caveats:
            yield Case(Cause.RESAMPLES, "warnings", str(problem))


def _of_weights(models: WorkingModels, result: Result) -> Iterator[Case]:
    cohort, method, censoring = models.cohort, result.method, result.method.weighted_by
    weights = subject_weights(models, method.treatment, censoring, result.horizon)
    ways = (
        *["No weight was truncated."] * (method.truncate is None),
        *[advice.JACKKNIFE if cohort.units <= MOST_DELETIONS else "Intervals may be too narrow."]
        * (result.source != "jackknife"),
        *[advice.OVERLAP] * (method.population != "ATO"),
    )
    for j, arm in enumerate(cohort.arms):
        own = describe_weights(weights[cohort.rows(j)])
        dominant = own["largest_share"] > 0.25 and own["subjects"] >= 20
        if own["largest"] > EXTREME_WEIGHT * own["mean"] or dominant:
            yield Case(
                Cause.EXTREME_WEIGHTS,
                f"in arm {arm} the largest is {own['largest']:.4g}, or {own['largest_share']:.1%} of the "
                f"total, and the effective sample size is {own['effective_size']:.0f} of {own['subjects']}",
                weight_name(censoring),
                ways_out=ways,
            )


def _of_overlap(models: WorkingModels, treatment: Treatment) -> Iterator[Case]:
    """It matters to a method without weights too, which then extrapolates."""
    cohort, scores = models.cohort, models.predict_propensity(0, treatment.terms)
    shares, scores = np.bincount(cohort.arm, cohort.weights) / cohort.n, scores[_described(cohort, treatment)]
    for arm, own, share in zip(cohort.arms, scores.T, shares, strict=True):
        if rare := int((own < RARE * share).sum()):
            what = f"{rare} subjects have almost no chance of arm {arm}"
            yield Case(Cause.OVERLAP, what, f"propensity down to {own.min():.2g}")


def _described(cohort: Cohort, treatment: Treatment) -> slice:
    """The subjects whose risk is needed under every arm. The overlap population can do without any."""
    if treatment.population == "ATT":
        return cohort.rows(cohort.arm_named(treatment.focal))
    return slice(None if treatment.population == "ATE" else 0)


def _of_imbalance(models: WorkingModels, treatment: Treatment, request: Request) -> Iterator[Case]:
    cohort = models.cohort
    found = balance(cohort, request, subject_weights(models, treatment))
    tests = max(len(found.terms), 1) * len(cohort.arms) * (len(cohort.arms) - 1)
    critical = quantile(1 - CHANCE / tests, cohort.units - 1 if cohort.clustered else np.inf)
    for k in (k for k in np.argsort(-found.after) if found.z[k] > critical):
        yield Case(Cause.IMBALANCE, found.terms[k], f"a standardised difference of {found.after[k]:.2f}")


def _of_clusters(cohort: Cohort) -> Iterator[Case]:
    if cohort.clustered and cohort.units < FEW_CLUSTERS:
        yield Case(Cause.FEW_CLUSTERS, f"there are only {cohort.units}")
    for j, arm in enumerate(cohort.arms if cohort.clustered else ()):
        if (count := len(np.unique(cohort.cluster[cohort.rows(j)]))) <= 2:
            yield Case(
                Cause.FEW_CLUSTERS, f"arm {arm} lies in {'one cluster' if count == 1 else 'two clusters'}"
            )


def _of_thin_models(models: WorkingModels, result: Result) -> Iterator[Case]:
    cohort = models.cohort
    method, horizon, arms = result.method, result.horizon, range(len(cohort.arms))
    supports: list[tuple[str, Terms, int | None, int, str]] = []
    for j in arms if method.estimator.propensity else ():
        supports.append(
            ("propensity", method.propensity, j, cohort.bounds[j + 1] - cohort.bounds[j], "subjects")
        )
    for model in method.regressions(cohort.has_competing):
        for arm in [None] if model.pooled else arms:
            rows = slice(None) if arm is None else cohort.rows(arm)
            if isinstance(model, Logistic):
                events = cohort.outcome(horizon)[rows].sum()
                count, what = min(
                    (events, "events"), (cohort.known(horizon)[rows].sum() - events, "non-events")
                )
            else:
                process = cohort.process_of(models.settled(model))
                matters = (process.times[process.last[rows][process.jump[rows]]] < horizon).any()
                count = process.jump[rows].sum() * (matters or model.of_outcome)
                what = "events" if model.of_outcome else "censored subjects"
            supports.append((model.name, model.terms, arm, count, what))
    for name, terms, arm, count, what in supports:
        size = len(cohort.design(terms).names) - 1
        if 0 < count < EVENTS_PER_COEFFICIENT * size:
            where = "" if arm is None else f" in arm {cohort.arms[arm]}"
            place = f"{name} model{where}: only {count} {what}"
            yield Case(Cause.THIN_MODEL, f"{size} coefficients for {describe(terms)}", place, name)


def _of_risks(cohort: Cohort, result: Result) -> Iterator[Case]:
    if not cohort.outcome(result.horizon).any():
        first = cohort.time[cohort.event].min()
        yield Case(Cause.NO_EVENTS, f"by time {result.horizon:g}", f"the first is at {first:.6g}")
        return
    method = result.method
    careful = method.interval == "logit" and (
        result.resampled or (method.variance == "hc3" and method.estimator.analytic)
    )
    for j, (arm, risk, se) in enumerate(zip(cohort.arms, result.risks, result.errors.risks, strict=True)):
        if not is_interior(risk):
            yield Case(Cause.DEGENERATE_RISK, f"the risk in arm {arm} is {round(risk, 7):z.4g}")
        size = round(describe_weights(cohort.weights[cohort.rows(j)])["effective_size"])
        what = f"arm {arm} has {size} subjects" + " in effect, given their weights" * cohort.weighted
        if np.isfinite(se) and not careful and size <= SMALL_ARM:
            yield Case(
                Cause.SMALL_ARM, what, ways_out=("These intervals tend to be too narrow.", advice.SMALL_ARM)
            )
        elif np.isfinite(se) and size < TINY_ARM:
            yield Case(Cause.SMALL_ARM, what, ways_out=("With so few, any interval is rough.",))


def _of_absent_levels(cohort: Cohort, request: Request, treatment: Treatment) -> Iterator[Case]:
    for name in request.covariates:
        column = cohort.data[name]
        for j, arm in enumerate(cohort.arms if isinstance(column.dtype, pd.CategoricalDtype) else ()):
            codes, levels = column.cat.codes.to_numpy(), column.cat.categories
            needed, present = (
                np.bincount(codes[rows], minlength=len(levels)) > 0
                for rows in (_described(cohort, treatment), cohort.rows(j))
            )
            if (absent := needed & ~present).any():
                yield Case(
                    Cause.ABSENT_LEVEL, f"no one in arm {arm} has {name} = {listing(levels[absent], 5)}"
                )
