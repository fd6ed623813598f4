"""What a check finds, and how all the findings of one cause become one warning."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from estimators.engine.estimation import Result
from estimators.errors import listing
from estimators.inputs.request import Request
from estimators.messages import Cause, Record
from estimators.warnings import advice


class Case(NamedTuple):
    """One instance of a cause: `what` was found in a `place`. Cases that share `what` are told together.

    `model` names a working model that the data cannot support, for which `advice` has its own ways out.
    """

    cause: Cause
    what: str
    place: str = ""
    model: str | None = None
    ways_out: tuple[str, ...] = ()


_WORDS = {
    Cause.NO_EVENTS: "No event has happened {}. Is the horizon in the unit of the times?",
    Cause.DEGENERATE_RISK: (
        "{}. A risk of 0 or less has no ratios. At 0 or 1, or beyond, the SE says little and a Wald interval "
        "means nothing, so interval='logit', the default, uses Wilson's limit there."
    ),
    Cause.LAST_SUBJECTS: (
        "No one is followed to the horizon in {}, where the last subjects all have an event. Those who were "
        "censored are taken to have had one too, so the risk rests on the last subjects. If follow-up simply "
        "ended, choose an earlier horizon."
    ),
    Cause.FEW_CLUSTERS: "Few clusters: {}. The SEs then say little about the variation between clusters.",
    Cause.WILD_RESAMPLES: "A few wild resamples inflate the bootstrap's SE: {}.",
    Cause.LEARNED_INTERVAL: (
        "With learners, the interval of a method that rests on one kind of model is not to be trusted: it "
        "leaves out {}. Report CIPWR or method='aipw', with covariates for both the propensity and the "
        "outcome."
    ),
    Cause.NOT_LEARNED: "Trouble in learning: {}.",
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


def warn_of(concerned: dict[Case, list[Result]], request: Request, record: Record) -> None:
    """Give one warning for each cause, from each case and the results that it concerns.

    A way out is given once, with the gravest cause that it helps.
    """
    advised: set[str] = set()
    for cause in sorted({case.cause for case in concerned}):
        cases = [case for case in concerned if case.cause is cause]
        most = 8 if cause in (Cause.DROPPED_TERM, Cause.NOT_LEARNED) else 3
        finding = _WORDS[cause].format(_together(cases, most))
        sentences = [finding[0].upper() + finding[1:]]

        if advice.OVERLAP in _WORDS[cause]:
            advised.add(advice.OVERLAP)
        for way in _ways_out(cases, request):
            if way not in advised:
                sentences.append(way)
                advised.add(way)

        results = [result for case in cases for result in concerned[case]]
        scope = _scope(results, request)
        if scope:
            sentences.append(f"[{scope}]")
        record.warn(cause, " ".join(sentences))


def _ways_out(cases: Sequence[Case], request: Request) -> list[str]:
    ways = advice.for_models([case.model for case in cases], request.options["pooled"])
    for case in cases:
        ways.extend(case.ways_out)
    return ways


def _together(cases: Sequence[Case], most: int) -> str:
    """Each thing that was found, followed by its places in brackets."""
    places_of: dict[str, list[str]] = defaultdict(list)
    for case in cases:
        places = places_of[case.what]
        if case.place and case.place not in places:
            places.append(case.place)
    clauses = [f"{what} ({listing(places, 3)})" if places else what for what, places in places_of.items()]
    return first_clauses(clauses, most)


def first_clauses(clauses: Sequence[str], most: int) -> str:
    """As "a; b; and 3 more"."""
    text = "; ".join(clauses[:most])
    if len(clauses) > most:
        text += f"; and {len(clauses) - most} more"
    return text


def _scope(results: Sequence[Result], request: Request) -> str:
    """The methods and the horizons of these results, unless that is all of them."""
    labels = {result.method.label for result in results}
    methods = [name for name in request.names if name in labels]
    horizons = sorted({result.horizon for result in results})
    parts = []
    if len(methods) < len(request.methods):
        parts.append(listing(methods, 12))
    if len(horizons) < len(request.horizons):
        parts.append("horizon " + listing(f"{horizon:g}" for horizon in horizons))
    return "; ".join(parts)
