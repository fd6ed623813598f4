"""What a check finds, and how all the findings of one cause become one message."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from estimators.engine.result import MethodFit
from estimators.errors import listing
from estimators.inputs.request import Request
from estimators.messages import Cause, Message


class WarningPart(NamedTuple):
    """One instance of a cause: `what` was found in a `place`. Parts that share `what` share a clause."""

    cause: Cause
    what: str
    place: str = ""
    advice: tuple[str, ...] = ()


_SUMMARIES = {
    Cause.NO_EVENTS: "No event has happened {}.",
    Cause.LAST_SUBJECTS: "No one is followed to the horizon in {}, whose last subjects all have an event.",
    Cause.FEW_CLUSTERS: "Few clusters: {}.",
    Cause.OUTLYING_RESAMPLES: "A few outlying bootstrap estimates inflate the SE: {}.",
    Cause.NARROW_INTERVAL: "The interval is not to be trusted: {}.",
    Cause.LEARNERS: "Problems with the learners: {}.",
    Cause.POOR_OVERLAP: "Poor overlap: {}.",
    Cause.EXTREME_WEIGHTS: "Extreme weights: {}.",
    Cause.IMBALANCE: "After weighting, the arms still differ by more than chance in {}.",
    Cause.POOLED_MODELS: "Pooled models were used, since a model has no solution within an arm: {}.",
    Cause.SMALL_ARM: "Small arms: {}.",
    Cause.SEPARATION: "A coefficient is infinite, because of {}.",
    Cause.SPARSE_MODEL: "Too few data for a stable fit: {}.",
    Cause.TIED_TIMES: "Tied times: {}.",
    Cause.DROPPED_TERM: "Constant or collinear terms: {}.",
    Cause.RESAMPLE_PROBLEMS: "Some bootstrap resamples or jackknife deletions had {}.",
}
_DETAILS = {
    Cause.NO_EVENTS: "Is the horizon in the unit of the times?",
    Cause.DEGENERATE_RISK: (
        "A risk of 0 or less has no ratios. At 0 or 1, or beyond, the SE says little and a Wald interval "
        "means nothing, so interval='logit', the default, uses Wilson's limit there."
    ),
    Cause.LAST_SUBJECTS: (
        "Those who were censored are taken to have had an event too, so the risk rests on the last subjects. "
        "If follow-up simply ended, choose an earlier horizon."
    ),
    Cause.FEW_CLUSTERS: "The SEs then say little about the variation between clusters.",
    Cause.POOR_OVERLAP: "The data say little about the risk of these subjects under that arm.",
    Cause.POOLED_MODELS: (
        "The arms now share the slopes of the outcome and censoring models, and each keeps its own intercept "
        "or baseline hazard."
    ),
    Cause.ABSENT_LEVEL: "The risk of such subjects under that arm is extrapolated.",
    Cause.TIED_TIMES: "CIPWR and method='aipw' do not have this error.",
    Cause.FAILED_RESAMPLES: (
        "The SE comes from the other resamples, and may be too small. If over half fail, there is no SE."
    ),
    Cause.RESAMPLE_PROBLEMS: "They still count towards the SE.",
}


def messages_for(concerned: Mapping[WarningPart, list[MethodFit]], request: Request) -> Iterator[Message]:
    """One for each cause, from each part and the results that it concerns.

    A piece of advice is given once, with the gravest cause that it helps.
    """
    advised: set[str] = set()
    for cause in Cause:
        parts = [part for part in concerned if part.cause is cause]
        if not parts:
            continue
        most = 8 if cause in (Cause.DROPPED_TERM, Cause.LEARNERS) else 3
        summary = _SUMMARIES.get(cause, "{}.").format(_together(parts, most))
        offered = dict.fromkeys(sentence for part in parts for sentence in part.advice)
        advice = [sentence for sentence in offered if sentence not in advised]
        advised.update(advice)
        results = [result for part in parts for result in concerned[part]]
        yield Message(
            cause,
            summary[0].upper() + summary[1:],
            _DETAILS.get(cause, ""),
            " ".join(advice),
            _scope(results, request),
        )


def _together(parts: Sequence[WarningPart], most: int) -> str:
    """Each thing that was found, followed by its places in brackets."""
    places_of: dict[str, list[str]] = defaultdict(list)
    for part in parts:
        places = places_of[part.what]
        if part.place and part.place not in places:
            places.append(part.place)
    clauses = [f"{what} ({listing(places, 3)})" if places else what for what, places in places_of.items()]
    return first_clauses(clauses, most)


def first_clauses(clauses: Sequence[str], most: int) -> str:
    """As "a; b; and 3 more"."""
    text = "; ".join(clauses[:most])
    if len(clauses) > most:
        text += f"; and {len(clauses) - most} more"
    return text


def _scope(results: Sequence[MethodFit], request: Request) -> str:
    """The methods and the horizons of these results, in brackets, unless that is all of them."""
    labels = {result.method.label for result in results}
    methods = [name for name in request.names if name in labels]
    horizons = sorted({result.horizon for result in results})
    parts = []
    if len(methods) < len(request.methods):
        parts.append(listing(methods, 12))
    if len(horizons) < len(request.horizons):
        parts.append("horizon " + listing(f"{horizon:g}" for horizon in horizons))
    return f"[{'; '.join(parts)}]" if parts else ""
