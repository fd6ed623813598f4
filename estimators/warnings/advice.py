"""The advice that errors and warnings give. The tests follow each piece of it to a right answer."""

from collections.abc import Sequence

from estimators.data.cohort import Cohort
from estimators.errors import listing
from estimators.inputs.request import Request
from estimators.messages import Cause, Message
from estimators.models.fit_problems import Kind, Problem
from estimators.warnings.follow_up import Unreachable

FEW_VALUES = 6
JACKKNIFE = "Intervals may be too narrow, and se='jackknife' covers better."
MORE_TERMS = "Add these terms to propensity=TERMS, or if they are there, powers or interactions of them."
GROUP_WITHOUT_AN_ARM = (
    "Leave that group out of the data, since trimming may keep it. If a warning remains, use "
    "population='ATO' too. Both may change the target population."
)
SKIP = "To keep the methods and horizons that succeed, use errors='skip'."
_WEIGHTED_BY_CENSORING = ("censoring", "logistic outcome")
_POOL = "Share the coefficients between the arms with pooled=True."
_OUTCOME = "Merge categories, or leave terms that do not predict the event out of outcome=TERMS."
_FEWER_TERMS = {
    "propensity": "Merge categories, or leave terms that do not predict the event out of propensity=TERMS.",
    "censoring": (
        "Leave terms that do not predict censoring out of censoring=TERMS, or if none does, use "
        "censoring_model='km'."
    ),
    "Cox outcome": _OUTCOME,
    "competing-event": _OUTCOME,
    "logistic outcome": _OUTCOME,
}


def for_model(model: str | None, may_pool: bool) -> tuple[str, ...]:
    """For a working model that the data cannot support."""
    if model is None:
        return ()
    if may_pool and model != "propensity":
        return _POOL, _FEWER_TERMS[model]
    return (_FEWER_TERMS[model],)


def for_overlap(request: Request) -> tuple[str, ...]:
    """Name only the options that the user does not have yet."""
    if request.options["population"] == "ATO":
        return ()
    options = "population='ATO'" if request.trim else "population='ATO' or trim=True"
    return (
        f"With {options}, the risks are those of the subjects who could have had every treatment. That "
        "changes the question.",
    )


def pooling_may_help(failure: Problem | None, unreachable: bool) -> bool:
    """Whether a model that is fitted in each arm failed, for another reason than administrative censoring."""
    if failure is None or failure.model in (None, "propensity"):
        return False
    return not (unreachable and failure.model in _WEIGHTED_BY_CENSORING)


def for_failure(failure: Problem, request: Request, cohort: Cohort, explained: bool) -> str:
    """The failure and what to do, unless a warning of unreachable subjects has `explained` it."""
    text = str(failure).rstrip(".")
    if failure.kind in (Kind.ALL_CENSORED, Kind.SHORT_FOLLOW_UP):
        time = cohort.time[cohort.rows(cohort.arms.index(failure.arm))]
        text += f", in follow-up from {time[0]:.10g} to {time[-1]:.10g}"
    if explained and failure.model in _WEIGHTED_BY_CENSORING:
        return f"{text}."
    if failure.kind is Kind.ALL_CENSORED:
        return f"{text}. Use method='gformula', which needs no censoring weights, or an earlier horizon."
    tried_pooled = request.may_pool or request.options["pooled"]
    advice = list(for_model(failure.model, not tried_pooled))
    if failure.kind is Kind.SEPARATION:
        columns = [name for name in failure.terms if name in cohort.data]
        for name in columns:
            count = cohort.data[name].nunique()
            if count <= FEW_VALUES:
                advice.insert(0, f"{name} has only {count} values: if they are categories, write C({name}).")
    if request.may_pool and pooling_may_help(failure, explained):
        text += ". Pooled models have no solution either"
    return " ".join([f"{text}.", *advice])


def for_unreachable(groups: Sequence[Unreachable], affected: Sequence[str]) -> Message:
    """`groups` has one for each horizon. The earliest is described, and the later ones are counted."""
    group = groups[0]
    who = "the subjects" if group.arm is None else f"arm {group.arm}"
    if group.rule:
        which = f"those with {group.rule}"
    else:
        which = f"picked out by several covariates, above all {group.covariate}"
    later = ""
    if len(groups) > 1:
        shares = [f"{other.share:.0%} at {other.horizon:g}" for other in groups[1:]]
        later = f" (and {listing(shares, 4)})"
    earlier = f"use an earlier horizon, such as {group.earlier:g}, or " if group.earlier else ""
    return Message(
        Cause.UNREACHABLE_HORIZON,
        f"{group.share:.0%} of {who}, {which}, have next to no chance of being followed to time "
        f"{group.horizon:g}: {group.reached} of these {group.members} were{later}.",
        f"Censoring weights cannot correct this, so these methods may be far off: {listing(affected, 12)}.",
        f"Use method='gformula' with {group.covariate} in outcome=TERMS, which extrapolates from the others. "
        f"Or {earlier}leave out these subjects.",
    )
