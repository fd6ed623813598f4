"""Checks of whether the standard errors and intervals can be trusted."""

from collections.abc import Iterator

import numpy as np

from estimators.checks import advice
from estimators.checks.cases import Case
from estimators.checks.weights import describe_weights
from estimators.core.cohort import Cohort
from estimators.core.engine import Result
from estimators.core.estimands import is_interior
from estimators.inputs.record import Cause

SMALL_ARM = 100  # subjects, up to which the older intervals fail
TINY_ARM = 30  # subjects, below which ours are untried
ENOUGH_CLUSTERS = 10


def of_risks(cohort: Cohort, result: Result) -> Iterator[Case]:
    """No event at all; or else the degenerate risks and the small arms."""
    if not cohort.outcome(result.horizon).any():
        first = cohort.time[cohort.event].min()
        yield Case(Cause.NO_EVENTS, f"by time {result.horizon:g}", f"the first is at {first:.6g}")
        return
    yield from _degenerate_risks(cohort, result)
    yield from _small_arms(cohort, result)


def _degenerate_risks(cohort: Cohort, result: Result) -> Iterator[Case]:
    for arm, risk in zip(cohort.arms, result.risks, strict=True):
        if not is_interior(risk):
            yield Case(Cause.DEGENERATE_RISK, f"the risk in arm {arm} is {round(risk, 7):z.4g}")


def _small_arms(cohort: Cohort, result: Result) -> Iterator[Case]:
    method = result.method
    has_hc3 = method.estimator.analytic and method.variance == "hc3"
    suits_small_arms = method.interval == "logit" and (result.resampled or has_hc3)
    for j, arm in enumerate(cohort.arms):
        if not np.isfinite(result.errors.risks[j]):
            continue
        size = round(describe_weights(cohort.weights[cohort.rows(j)])["effective_size"])
        what = f"arm {arm} has {size} subjects"
        if cohort.weighted:
            what += " in effect, given their weights"
        if size <= SMALL_ARM and not suits_small_arms:
            ways = ("These intervals tend to be too narrow.", advice.SMALL_ARM)
            yield Case(Cause.SMALL_ARM, what, ways_out=ways)
        elif size < TINY_ARM:
            yield Case(Cause.SMALL_ARM, what, ways_out=("With so few, any interval is rough.",))


def few_clusters(cohort: Cohort) -> Iterator[Case]:
    if not cohort.clustered:
        return
    if cohort.units < ENOUGH_CLUSTERS:
        yield Case(Cause.FEW_CLUSTERS, f"there are only {cohort.units}")
    for j, arm in enumerate(cohort.arms):
        count = len(np.unique(cohort.cluster[cohort.rows(j)]))
        if count <= 2:
            clusters = "one cluster" if count == 1 else "two clusters"
            yield Case(Cause.FEW_CLUSTERS, f"arm {arm} lies in {clusters}")
