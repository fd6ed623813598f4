"""Checks of whether the arms are comparable: overlap, extreme weights and balance."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy.special import betainc

from estimators.arrays import Bools, Floats, Ints
from estimators.data.cohort import Cohort
from estimators.diagnostics.balance import balance
from estimators.diagnostics.weights import describe_weights, subject_weights, weight_name
from estimators.engine.estimation import MOST_DELETIONS
from estimators.engine.result import MethodFit
from estimators.errors import listing
from estimators.inference.intervals import quantile
from estimators.inputs.request import Request
from estimators.messages import Cause
from estimators.models.working_models import WorkingModels
from estimators.specifications.models import Treatment
from estimators.warnings import advice
from estimators.warnings.grouping import WarningPart

EXTREME_WEIGHT = 20  # times the arm's mean weight
HEAVY = 0.01  # the share of its arm's total, below which no weight is extreme
RARE = 0.01  # a propensity, as a fraction of the arm's share of the cohort
RARE_IF_LEARNED = 0.05  # a learned one is shrunk and bounded, and so never comes that near to 0
MATERIAL = 0.005  # the share of the population from which subjects with a rare propensity matter
LARGE_GROUP = 0.05  # the share of the population from which a group that lacks an arm matters
LACKING = 0.1  # an arm's share of a group, as a fraction of its share of the cohort
CHANCE = 0.001  # of an imbalance, or a lack of an arm, that is taken to be real


def poor_overlap(models: WorkingModels, treatment: Treatment, request: Request) -> Iterator[WarningPart]:
    """Subjects with almost no chance of an arm, if they are many enough or weigh enough to move its risk.

    It matters to a method without weights too, which then extrapolates.
    """
    cohort = models.cohort
    described = _described(cohort, treatment)
    propensities = models.predict_propensity(0, treatment.terms)
    weights = subject_weights(models, treatment._replace(truncate=None))
    arm_shares = np.bincount(cohort.arm, cohort.weights) / cohort.n
    rare = RARE_IF_LEARNED if cohort.design(treatment.terms).is_learned else RARE
    for j, arm in enumerate(cohort.arms):
        unlikely = propensities[:, j] < rare * arm_shares[j]
        count = unlikely[described].sum()
        if count == 0:
            continue
        of_population = np.average(unlikely[described], weights=cohort.weights[described])
        of_weighted_arm = np.average(unlikely[cohort.rows(j)], weights=weights[cohort.rows(j)])
        if of_population >= MATERIAL or of_weighted_arm >= MATERIAL:
            subjects = "1 subject has" if count == 1 else f"{count} subjects have"
            lowest = propensities[described, j].min()
            what = f"{subjects} almost no chance of arm {arm}"
            yield WarningPart(
                Cause.POOR_OVERLAP, what, f"propensity down to {lowest:.2g}", advice.for_overlap(request)
            )


def groups_without_an_arm(
    models: WorkingModels, treatment: Treatment, request: Request
) -> Iterator[WarningPart]:
    """Poor overlap as the counts show it, which a smooth propensity model can hide.

    For each covariate and arm, this looks for a large group in which the arm's share is tiny, and that not
    by chance.
    """
    cohort = models.cohort
    weights = subject_weights(models, treatment)
    arms = list(range(len(cohort.arms)))
    if treatment.population == "ATT" and not any(method.has_treatment_weights for method in request.methods):
        arms.remove(cohort.arm_named(treatment.focal))  # a group that it lacks is not averaged over
    for name in request.covariates:
        codes, values = pd.factorize(cohort.data[name], sort=True)
        for j in arms:
            in_arm = cohort.arm == j
            # Each member of the arm cancels many others' credit, so a positive total means a tiny share.
            credit = LACKING * in_arm.mean() * weights / weights[~in_arm].mean()
            group, rule = _group_with_largest_total(codes, values, np.where(in_arm, -1, credit))
            is_lacking = in_arm[group].mean() < LACKING * in_arm.mean()
            if not is_lacking or not _matters(group, in_arm, weights, treatment.population):
                continue
            if _chance_of_so_few(cohort, group, in_arm) < CHANCE:
                count = f"{in_arm[group].sum()} of the {group.sum()} subjects"
                what = f"arm {cohort.arms[j]} has {count} with {name} {rule}"
                overall = f"against {in_arm.mean():.0%} of all subjects"
                yield WarningPart(Cause.POOR_OVERLAP, what, overall, (advice.GROUP_WITHOUT_AN_ARM,))


def _matters(group: Bools, in_arm: Bools, weights: Floats, population: str) -> bool:
    """Whether the group is a large part of the population. ATT and ATO may weight it out in every arm."""
    of_others = np.average(group[~in_arm], weights=weights[~in_arm])
    of_arm = np.average(group[in_arm], weights=weights[in_arm])
    is_balanced = population != "ATE" and of_arm >= of_others / 2
    return bool(of_others >= LARGE_GROUP and not is_balanced)


def _group_with_largest_total(codes: Ints, values: pd.Index, scores: Floats) -> tuple[Bools, str]:
    """The subjects in one category, or in one range of numbers, and that rule in words."""
    by_value = np.bincount(codes, scores)
    first = last = int(by_value.argmax())
    if is_numeric_dtype(values):
        total_up_to = by_value.cumsum()
        total_before = total_up_to - by_value
        last = int((total_up_to - np.minimum.accumulate(total_before)).argmax())
        first = int(total_before[: last + 1].argmin())
    low, high = (f"{value:.8g}" if isinstance(value, float) else value for value in values[[first, last]])
    rule = f"= {low}" if first == last else f"from {low} to {high}"
    return (codes >= first) & (codes <= last), rule


def _chance_of_so_few(cohort: Cohort, group: Bools, in_arm: Bools) -> float:
    """The binomial chance, with Bonferroni's correction for a range that starts at each member of the arm."""
    counts = np.array([(group & in_arm).sum(), (group & ~in_arm).sum(), in_arm.sum()])
    of_arm, of_others, tests = counts / _design_effect(cohort, group, ~in_arm)
    return float(betainc(of_others, of_arm + 1, 1 - in_arm.mean()) * max(tests, 1))


def _design_effect(cohort: Cohort, group: Bools, rows: Bools) -> float:
    """Of membership of the group among these rows, if the clusters are treated as a whole; otherwise 1."""
    if not cohort.clustered or sum(cohort.arm_clusters) > cohort.units or group[rows].all():
        return 1.0
    residuals = group[rows] - group[rows].mean()
    by_cluster = np.bincount(cohort.cluster[rows], residuals)
    return max(float(by_cluster @ by_cluster / (residuals @ residuals)), 1.0)


def absent_levels(cohort: Cohort, request: Request, treatment: Treatment) -> Iterator[WarningPart]:
    """Categories that the population has, and an arm lacks."""
    for name in request.covariates:
        column = cohort.data[name]
        if not isinstance(column.dtype, pd.CategoricalDtype):
            continue
        levels = column.cat.categories
        codes = column.cat.codes.to_numpy()
        needed = np.unique(codes[_described(cohort, treatment)])
        for j, arm in enumerate(cohort.arms):
            absent = np.setdiff1d(needed, codes[cohort.rows(j)])
            if len(absent):
                what = f"no one in arm {arm} has {name} = {listing(levels[absent], 5)}"
                yield WarningPart(
                    Cause.ABSENT_LEVEL, what, advice=("Merge categories.", *advice.for_overlap(request))
                )


def _described(cohort: Cohort, treatment: Treatment) -> slice:
    """The subjects whose risk is needed under every arm. The overlap population can do without any."""
    if treatment.population == "ATT":
        return cohort.rows(cohort.arm_named(treatment.focal))
    if treatment.population == "ATO":
        return slice(0, 0)
    return slice(0, cohort.n)


def extreme_weights(models: WorkingModels, result: MethodFit, request: Request) -> Iterator[WarningPart]:
    cohort = models.cohort
    censoring = result.method.weighted_by
    weights = subject_weights(models, result.method.treatment, censoring, result.horizon)
    for j, arm in enumerate(cohort.arms):
        summary = describe_weights(weights[cohort.rows(j)])
        if _is_extreme(summary):
            what = (
                f"in arm {arm} the largest is {summary['largest']:.4g}, or {summary['largest_share']:.1%} of "
                f"the total, and the effective sample size is {summary['effective_size']:.0f} of "
                f"{summary['subjects']}"
            )
            remedies = _advice_on_extreme_weights(cohort, result, request)
            yield WarningPart(Cause.EXTREME_WEIGHTS, what, weight_name(censoring), remedies)


def _is_extreme(summary: dict[str, float]) -> bool:
    stands_out = summary["largest"] > EXTREME_WEIGHT * summary["mean"] and summary["largest_share"] > HEAVY
    dominates = summary["largest_share"] > 0.25 and summary["subjects"] >= 20
    return stands_out or dominates


def _advice_on_extreme_weights(cohort: Cohort, result: MethodFit, request: Request) -> tuple[str, ...]:
    sentences = []
    if result.method.truncate is None:
        sentences.append("No weight was truncated.")
    if result.source != "jackknife":
        sentences.append(
            advice.JACKKNIFE if cohort.units <= MOST_DELETIONS else "Intervals may be too narrow."
        )
    if result.method.propensity:
        sentences += advice.for_overlap(request)
    return tuple(sentences)


def imbalance(models: WorkingModels, treatment: Treatment, request: Request) -> Iterator[WarningPart]:
    """Terms that differ after weighting by more than chance, with Bonferroni's rule over terms and pairs."""
    cohort = models.cohort
    found = balance(cohort, request, subject_weights(models, treatment))
    arms = len(cohort.arms)
    tails = max(len(found.terms), 1) * arms * (arms - 1)
    df = cohort.units - 1 if cohort.clustered else np.inf
    critical = quantile(1 - CHANCE / tails, df)
    for k in np.argsort(-found.after):
        if found.z[k] > critical:
            difference = f"a standardised difference of {found.after[k]:.2f}"
            yield WarningPart(Cause.IMBALANCE, found.terms[k], difference, (advice.MORE_TERMS,))
