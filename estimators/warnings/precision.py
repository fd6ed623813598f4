"""Checks of whether the standard errors and intervals can be trusted."""

from collections.abc import Iterator

import numpy as np

from estimators.data.cohort import Cohort
from estimators.diagnostics.weights import describe_weights
from estimators.engine.effective_sizes import weight_ratio_if_case
from estimators.engine.estimation import MOST_DELETIONS
from estimators.engine.result import MethodFit
from estimators.inference.limits import confidence_limits
from estimators.messages import Cause
from estimators.specifications.estimands import NEGLIGIBLE, arm_risks, comparisons, is_interior
from estimators.warnings.grouping import WarningPart

Z_95 = 1.96
UNSEEN_EVENTS = 3  # the upper 95% limit of an expected count, when none is observed
SMALL_ARM = 100  # subjects, up to which the older intervals fail
TINY_ARM = 30  # subjects, below which ours are untried
ENOUGH_CLUSTERS = 10
FEWEST_RESAMPLES = 20  # from which an interquartile range is taken


def of_risks(cohort: Cohort, result: MethodFit) -> Iterator[WarningPart]:
    """No event at all; or else the risks that are degenerate or rest on few subjects."""
    if not cohort.outcome(result.horizon).any():
        times = cohort.time[cohort.event]
        first = f"the first is at {times.min():.6g}" if len(times) else "there is none later either"
        yield WarningPart(Cause.NO_EVENTS, f"by time {result.horizon:g}", first)
        return
    if result.has_risks:
        yield from _degenerate_risks(cohort, result)
        yield from _few_heavily_weighted_events(cohort, result)
    yield from _small_arms(cohort, result)


def _degenerate_risks(cohort: Cohort, result: MethodFit) -> Iterator[WarningPart]:
    for arm, risk in zip(cohort.arms, result.risks, strict=True):
        if not is_interior(risk):
            yield WarningPart(Cause.DEGENERATE_RISK, f"the risk in arm {arm} is {round(risk, 7):z.4g}")


def _few_heavily_weighted_events(cohort: Cohort, result: MethodFit) -> Iterator[WarningPart]:
    """A 95% interval that leaves no room for the events that a sample of heavy subjects may have missed."""
    if not cohort.weighted:
        return
    as_case = cohort.weights * weight_ratio_if_case(cohort, result.horizon)
    for j, estimand in enumerate(arm_risks(cohort.arms)):
        weights = cohort.weights[cohort.rows(j)]
        typical_weight = np.average(as_case[cohort.rows(j)], weights=weights**2)
        limits = confidence_limits(estimand, result.risks, result.errors, Z_95, "logit", result.sizes)
        margin = np.abs(np.array(limits) - result.risks[j]).max()
        if margin < UNSEEN_EVENTS * typical_weight / weights.sum():
            what = (
                f"a change in the outcomes of {UNSEEN_EVENTS} subjects with large weights in "
                f"{cohort.weights_column} would move the risk outside it"
            )
            advice = "Unless this is a case-cohort sample, report how many events such subjects have."
            yield WarningPart(Cause.NARROW_INTERVAL, what, f"arm {cohort.arms[j]}", (advice,))


def _small_arms(cohort: Cohort, result: MethodFit) -> Iterator[WarningPart]:
    method = result.method
    has_hc3 = method.estimator.variances and method.variance == "hc3"
    better = [] if method.interval == "logit" else ["interval='logit'"]
    if not (result.resampled or has_hc3):
        better.append("variance='hc3'" if method.estimator.variances else "se='bootstrap'")
    for j, arm in enumerate(cohort.arms):
        if not np.isfinite(result.errors.risks[j]):
            continue
        size = round(describe_weights(cohort.weights[cohort.rows(j)])["effective_size"])
        what = f"arm {arm} has {size} subjects"
        if cohort.weighted:
            what += " in effect, given their weights"
        if size <= SMALL_ARM and better:
            advice = ("These intervals tend to be too narrow.", f"Use {' and '.join(better)}.")
            yield WarningPart(Cause.SMALL_ARM, what, advice=advice)
        elif size < TINY_ARM:
            yield WarningPart(Cause.SMALL_ARM, what, advice=("With so few, any interval is rough.",))


def outlying_resamples(cohort: Cohort, result: MethodFit) -> Iterator[WarningPart]:
    """The risk or difference whose SD is furthest above its interquartile spread, if that is far."""
    resamples = result.resamples - result.resample_failures.total()
    if result.spread is None or resamples < FEWEST_RESAMPLES:
        return
    worst_ratio = 2.0 if resamples >= 100 else 4.0  # the quartiles of fewer resamples are noisy
    worst = None
    # With one or two events the resamples move in steps of a subject, and a smaller spread means nothing.
    weights_by_arm = np.split(cohort.weights, cohort.bounds[1:-1])
    steps = [weights.min() / weights.sum() for weights in weights_by_arm]
    for estimand in (*arm_risks(cohort.arms), *comparisons(cohort.arms, "difference")):
        se = float(estimand.se(result.risks, result.errors))
        spread = float(estimand.se(result.risks, result.spread))
        ratio = se / max(spread, steps[estimand.arm], steps[estimand.base])
        if spread > NEGLIGIBLE and ratio > worst_ratio:
            worst_ratio = ratio
            worst = f"it is {se:.2g} for {estimand.name}, where the middle half of them implies {spread:.2g}"
    if worst is None:
        return
    if cohort.units <= MOST_DELETIONS:
        advice = "Use se='jackknife', which is steadier."
    else:
        advice = "There are too many subjects for se='jackknife', so use se='analytic' with cipwr or aipw."
    yield WarningPart(Cause.OUTLYING_RESAMPLES, worst, advice=(advice,))


def few_clusters(cohort: Cohort, result: MethodFit) -> Iterator[WarningPart]:
    """Too few in all, or in an arm. A few large clusters among many small ones count as few."""
    if result.effective_clusters is None:
        return
    few_in_all = cohort.units < ENOUGH_CLUSTERS
    if few_in_all:
        yield WarningPart(Cause.FEW_CLUSTERS, f"there are only {cohort.units}")
    for j, arm in enumerate(cohort.arms):
        count = cohort.arm_clusters[j]
        effective = round(result.effective_clusters[j])
        if count <= 2:
            clusters = "one cluster, so it has no SE" if count == 1 else "two clusters"
            yield WarningPart(Cause.FEW_CLUSTERS, f"arm {arm} lies in {clusters}")
        elif effective < ENOUGH_CLUSTERS and not few_in_all:
            uneven = f"so uneven that they count as {effective}" if effective < count else ""
            yield WarningPart(Cause.FEW_CLUSTERS, f"arm {arm} lies in {count} clusters", uneven)


def untrusted_interval(result: MethodFit) -> Iterator[WarningPart]:
    """Every SE takes the scores as given, which only CIPWR and AIPW can bear, with both their models."""
    method = result.method
    has_both_kinds = method.estimator.influence is not None and method.propensity and method.outcome
    if method.learned and not has_both_kinds:
        what = "with only one kind of model, it leaves out the learners' own bias and variation"
        advice = "Report CIPWR or method='aipw', with covariates for both the propensity and the outcome."
        yield WarningPart(Cause.NARROW_INTERVAL, what, advice=(advice,))
    elif method.learned and method.population == "ATO" and method.estimator.name == "cipwr":
        what = "with learners and population='ATO', CIPWR's interval for a risk can be too narrow"
        yield WarningPart(
            Cause.NARROW_INTERVAL, what, advice=("Report method='aipw', whose intervals hold there.",)
        )
