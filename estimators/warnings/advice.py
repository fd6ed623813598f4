"""The ways out that errors and warnings offer. The tests follow each of them to a right answer."""

from collections.abc import Iterable, Sequence

from estimators.data.cohort import Cohort
from estimators.errors import listing
from estimators.models.fit_problems import Kind, Problem
from estimators.specifications.method import Method
from estimators.warnings.follow_up import Unreachable

FEW_VALUES = 6
SMALL_ARM = "Use interval='logit', with CIPWR's variance='hc3' or with se='bootstrap'."
OVERLAP = (
    "With population='ATO' or trim=True, the risks are those of the subjects who could have had every "
    "treatment. That changes the question."
)
JACKKNIFE = "Intervals may be too narrow, and se='jackknife' covers better."
SKIP = "To keep the methods and horizons that succeed, use errors='skip'."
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


def for_models(models: Iterable[str | None], pooled: bool) -> list[str]:
    """For models that the data cannot support."""
    named = [model for model in models if model is not None]
    ways = []
    if not pooled and any(model != "propensity" for model in named):
        ways.append(_POOL)
    for model in named:
        if _FEWER_TERMS[model] not in ways:
            ways.append(_FEWER_TERMS[model])
    return ways


def for_failure(failure: Problem, method: Method, cohort: Cohort, explained: bool) -> str:
    """The failure and its way out, unless a warning of unreachable subjects has `explained` it."""
    text = str(failure).rstrip(".")
    if failure.kind in (Kind.ALL_CENSORED, Kind.SHORT_FOLLOW_UP):
        time = cohort.time[cohort.rows(cohort.arms.index(failure.arm))]
        text += f", in follow-up from {time[0]:.10g} to {time[-1]:.10g}"
    if explained and failure.model in ("censoring", "logistic outcome"):
        return f"{text}."
    if failure.kind is Kind.ALL_CENSORED:
        return f"{text}. Use method='gformula', which needs no censoring weights, or an earlier horizon."
    ways = for_models([failure.model], method.pooled)
    if failure.kind is Kind.SEPARATION:
        columns = [name for name in failure.detail.split(", ") if name in cohort.data]
        for name in columns:
            count = cohort.data[name].nunique()
            if count <= FEW_VALUES:
                ways.insert(0, f"{name} has only {count} values: if they are categories, write C({name}).")
    return " ".join([f"{text}.", *ways])


def for_unreachable(groups: Sequence[Unreachable], affected: Sequence[str]) -> str:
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
    return (
        f"{group.share:.0%} of {who}, {which}, have next to no chance of being followed to time "
        f"{group.horizon:g}: {group.reached} of these {group.members} were{later}. No weight can stand in "
        f"for them, so these methods may be far off: {listing(affected, 12)}. Use method='gformula' with "
        f"{group.covariate} in outcome=TERMS, which extrapolates from the others. Or {earlier}leave out "
        "these subjects."
    )
