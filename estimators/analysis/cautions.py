"""What the analyst should hear about estimates that stand, and the way out of those that do not."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from estimators.analysis.intervals import NEGLIGIBLE
from estimators.analysis.request import Request
from estimators.analysis.weights import describe_weights, subject_weights, weight_name
from estimators.core.cohort import Cohort
from estimators.core.engine import Result
from estimators.core.formulas import Terms, describe
from estimators.core.problems import Kind
from estimators.core.specification import Logistic
from estimators.core.working_models import WorkingModels
from estimators.errors import listing

EVENTS_PER_COEFFICIENT = 5
EXTREME_WEIGHT = 20  # times the arm's mean weight
RARE = 0.01  # a propensity, as a fraction of the arm's share of the cohort
COARSE = 0.0025  # the understatement of a risk

_OUTCOME = "Give that model fewer terms with outcome=TERMS, or merge categories."
_WAYS_OUT: dict[str | None, str] = {
    "censoring": "Give that model fewer terms with censoring=TERMS, or use censoring_model='km'.",
    "propensity": "Merge categories, or remove the term with propensity=TERMS.",
    "Cox outcome": _OUTCOME,
    "logistic outcome": _OUTCOME,
}


def with_way_out(text: str, model: str | None) -> str:
    return f"{text.rstrip('.')}. {_WAYS_OUT.get(model, '')}".rstrip()


def cautions(results: Sequence[Result], models: WorkingModels, request: Request) -> list[str]:
    """Each caution once, with the methods and horizons that it concerns unless that is all of them."""
    concerned: dict[str, list[Result]] = defaultdict(list)
    weights: dict[object, list[str]] = {}
    for result in results:
        method, texts = result.method, [*_of_fits(result), *_of_resamples(result, request.bootstrap)]
        if method.estimator.function is None and "propensity" in method.estimator.models:
            key = method.weighted_by, result.horizon
            if key not in weights:
                weights[key] = list(_of_weights(models, result))
            texts += [*weights[key], *_of_few_events(models.cohort, result)]
        for name in method.estimator.cautions:
            texts += CHECKS[name](models.cohort, result.horizon)
        for text in dict.fromkeys([*texts, *_of_risks(models.cohort, result)]):
            concerned[text].append(result)
    found = list(_of_absent_levels(models.cohort, request))
    for text, own in concerned.items():
        methods = list(dict.fromkeys(result.method.label for result in own))
        horizons = list(dict.fromkeys(f"{result.horizon:g}" for result in own))
        scope = [listing(methods, 12)] if len(methods) < len(request.names) else []
        scope += [f"horizon {listing(horizons)}"] if len(horizons) < len(request.horizons) else []
        found.append(text[0].upper() + text[1:] + (f" [{'; '.join(scope)}]" if scope else ""))
    return found


def _of_fits(result: Result) -> Iterator[str]:
    for problem in result.caveats:
        yield with_way_out(str(problem), problem.model if problem.kind is Kind.AT_LIMIT else None)


def _of_resamples(result: Result, resamples: int) -> Iterator[str]:
    if failed := result.resample_failures.total():
        reasons = "; ".join(f"{text} ({count})" for text, count in result.resample_failures.most_common(3))
        effect = (
            "there is no SE"
            if result.deviations is None
            else "the SE rests on the others, and may be too small"
        )
        yield f"{failed} of {resamples} bootstrap resamples failed, so {effect}. Most often: {reasons}."
    for text, count in result.resample_caveats.items():
        if text not in result.caveats:
            yield f"In {count} of {resamples} bootstrap resamples, {text}."


def _of_weights(models: WorkingModels, result: Result) -> Iterator[str]:
    cohort, method, censoring = models.cohort, result.method, result.method.weighted_by
    weights = subject_weights(models, method.propensity, censoring, result.horizon)
    scores = models.predict_propensity(0, method.propensity)
    for j, arm in enumerate(cohort.arms):
        own = describe_weights(weights[cohort.rows(j)])
        if own["largest"] > EXTREME_WEIGHT * own["mean"] or (
            own["largest_share"] > 0.25 and own["subjects"] >= 20
        ):
            yield (
                f"Extreme {weight_name(censoring)} weights in arm {arm}: the largest is "
                f"{own['largest']:.4g}, which is {own['largest_share']:.1%} of the arm's total, and the "
                f"effective sample size is {own['effective_size']:.0f} of {own['subjects']}. No weight was "
                "clipped. Consider trim=True."
            )
        if rare := int((scores[:, j] < RARE * np.diff(cohort.bounds)[j] / cohort.n).sum()):
            yield (
                f"Poor overlap: {rare} subjects have almost no chance of arm {arm} (propensity down to "
                f"{scores[:, j].min():.2g}), so the data say little about their risk under it. Consider "
                "trim=True."
            )


def _of_few_events(cohort: Cohort, result: Result) -> Iterator[str]:
    method, horizon, outcome = result.method, result.horizon, cohort.outcome(result.horizon)
    for j, arm in enumerate(cohort.arms):
        rows = cohort.rows(j)
        supports: list[tuple[str, Terms, int, str]] = [
            ("propensity", method.propensity, len(outcome[rows]), "subjects")
        ]
        for regression in method.regressions:
            if isinstance(regression, Logistic):
                survivors = (cohort.time[rows] >= horizon) @ (1 - outcome[rows])
                count, what = min((outcome[rows].sum(), "events"), (survivors, "non-events"))
            elif regression.counts_the_horizon:
                count, what = cohort.event[rows].sum(), "events"
            else:
                process = cohort.process(regression.process)
                early = (process.times[process.slots(j)][1:] < horizon).any()
                count, what = process.jump[rows].sum() * early, "censored subjects"
            supports.append((regression.name, regression.terms, count, what))
        for model, terms, count, what in supports:
            size = len(cohort.design(terms).names) - 1
            if 0 < count < EVENTS_PER_COEFFICIENT * size:
                text = (
                    f"only {count} {what} for {size} coefficients ({describe(terms)}), so it may be unstable"
                )
                yield with_way_out(f"{model} model in arm {arm}: {text}", model)


def _of_coarse_time(cohort: Cohort, horizon: float) -> Iterator[str]:
    """The gap between the unadjusted product-limit risk and 1 − exp(−Nelson–Aalen) measures the error."""
    gaps = []
    for j, arm in enumerate(cohort.arms):
        time = cohort.time[cohort.rows(j)]
        distinct, events = np.unique(time[cohort.outcome(horizon)[cohort.rows(j)]], return_counts=True)
        hazard = events / (len(time) - time.searchsorted(distinct))
        if (events > 1).any():
            gaps.append((np.exp(-hazard.sum()) - np.prod(1 - hazard), len(distinct), str(arm)))
    if gaps and max(gaps)[0] > COARSE:
        gap, steps, name = max(gaps)
        yield (
            f"Time is coarse: the events of arm {name} fall on {steps} distinct times, so the Zhang–Schaubel "
            f"estimators understate its risk by about {100 * gap:.1f} percentage points. CIPWR does not."
        )


def _of_risks(cohort: Cohort, result: Result) -> Iterator[str]:
    for arm, risk in zip(cohort.arms, result.risks, strict=True):
        if not -NEGLIGIBLE <= risk <= 1 + NEGLIGIBLE:
            yield f"The risk in arm {arm} is {risk:.4g}, outside 0 to 1." + " It has no ratios." * int(
                risk < 0
            )
        elif risk <= NEGLIGIBLE:
            yield f"The risk in arm {arm} is 0: it has no ratios, and its interval understates the doubt."
        elif risk >= 1 - NEGLIGIBLE:
            yield f"The risk in arm {arm} is 1, so its interval understates the doubt."


def _of_absent_levels(cohort: Cohort, request: Request) -> Iterator[str]:
    if all(not method.estimator.models for method in request.methods):
        return
    for name in request.covariates:
        column = cohort.data[name]
        for j, arm in enumerate(cohort.arms if isinstance(column.dtype, pd.CategoricalDtype) else ()):
            present = np.bincount(column.cat.codes.iloc[cohort.rows(j)], minlength=len(column.cat.categories))
            if not present.all():
                yield (
                    f"No one in arm {arm} has {name} = {listing(column.cat.categories[present == 0], 5)}, so "
                    "the risk of such subjects under that arm is extrapolated. Merge categories, or use "
                    "trim=True."
                )


CHECKS = {"coarse time": _of_coarse_time}
"""What an estimator may name among its `cautions`."""
