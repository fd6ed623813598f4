"""An analysis of m imputed data sets: m analyses, and one pooling."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

from estimators.analysis.fitting import CohortResults, Failure, check_failures
from estimators.analysis.review import fit_and_review
from estimators.analysis.tabulation import wanted_estimands
from estimators.engine.result import MethodFit
from estimators.errors import DataError, FitError, listing
from estimators.inference.influences import Influences
from estimators.inference.pooling import Pool, Pooled
from estimators.inputs.cohorts import Cohorts
from estimators.inputs.request import Request
from estimators.messages import Cause, Record
from estimators.models.fit_problems import Problem
from estimators.models.working_models import WorkingModels
from estimators.specifications.estimands import Estimand
from estimators.user_estimators.named_estimands import estimates_by_name

MOST_MONTE_CARLO_ERROR = 0.1  # as a share of the SE
_TRUE_OF_ALL = (
    Cause.POOLED_MODELS,
    Cause.OPTION_WITHOUT_EFFECT,
    Cause.FORMULA,
    Cause.WEIGHTS_DEFINE_POPULATION,
)
Key = tuple[str, float]


def fit_and_pool(
    cohorts: Cohorts, request: Request, backend: type[WorkingModels], record: Record, progress: bool
) -> CohortResults:
    from tqdm import tqdm

    # The data sets may differ in who is trimmed or in a subgroup, but their curves must share their times.
    timed = cohorts.everyone() if request.curves else None
    pooling = _Pooling(request, cohorts.count)
    records: list[Record] = []
    bar = tqdm(total=cohorts.count, desc="Imputations", unit=" data sets", disable=not progress, delay=0.5)
    try:
        with bar:
            while len(records) < cohorts.count:
                index = len(records)
                records.append(Record())
                fitted = fit_and_review(cohorts, index, request, backend, records[index], timed=timed)
                pooled_for = request.pooled_for | _needing_pooled_models(fitted.results)
                if pooled_for == request.pooled_for:
                    pooling.add(fitted)
                    bar.update()
                    continue
                # Every data set must use the same models, so start again.
                request = replace(request, pooled_for=pooled_for)
                pooling = _Pooling(request, cohorts.count)
                records.clear()
                bar.reset()
    except DataError as error:
        error.args = (f"In imputed data set {len(records)} of {cohorts.count}: {error}",)
        raise
    finally:  # an error also tells what had been found wrong with the data
        _merge_records(records, record)
    fitted = pooling.pooled()
    _warn_of_few_imputations(fitted, request, record)
    _warn_of_returned_limits(pooling, record)
    _warn_of_absent_names(pooling, record)
    return fitted


def _needing_pooled_models(results: Sequence[MethodFit]) -> dict[Key, Problem]:
    return {(r.method.label, r.horizon): r.failure_by_arm for r in results if r.failure_by_arm is not None}


class _Pooling:
    """A method that fails in one data set is left out altogether: the others are no random sample."""

    def __init__(self, request: Request, imputations: int) -> None:
        self.request = request
        self.imputations = imputations
        self.first: CohortResults | None = None
        self.wanted: list[Estimand] = []
        self.results: dict[Key, Pool] = {}
        self.curves: dict[Key, Pool] = {}
        self.failures: dict[Key, list[str]] = defaultdict(list)
        self.influences: Influences = defaultdict(list)

    def add(self, fitted: CohortResults) -> None:
        if self.first is None:
            self.first = fitted._replace(attempted=[], curves=[])
            for estimands in wanted_estimands(fitted.cohort, self.request).values():
                self.wanted += estimands
        self._check_arms(fitted, self.first)
        for key, influences in fitted.influences.items():
            self.influences[key] += influences
        for failure in fitted.failures:
            self.failures[failure.method, failure.horizon].append(failure.reason)
        for pools, results in ((self.results, fitted.results), (self.curves, fitted.curves)):
            for result in results:
                pool = pools.setdefault((result.method.label, result.horizon), Pool(self.wanted))
                if pool.parts and pool.parts[0].risks.shape != result.risks.shape:
                    raise FitError(
                        f"Cannot pool the curves of {result.method.label}, since an earlier horizon fails in "
                        "some data sets and not in others. Leave that horizon out."
                    )
                pool.add(result)

    @staticmethod
    def _check_arms(fitted: CohortResults, first: CohortResults) -> None:
        if fitted.cohort.arms != first.cohort.arms:
            raise DataError(
                f"The imputed data sets differ in their arms: {listing(first.cohort.arms)} in the first, and "
                f"{listing(fitted.cohort.arms)} in another."
            )

    def pooled(self) -> CohortResults:
        assert self.first is not None
        failures = []
        for (method, horizon), reasons in self.failures.items():
            reason = f"in {len(reasons)} of {self.imputations} imputed data sets, {reasons[0]}"
            failures.append(Failure(method, horizon, reason))
        check_failures(failures, self.request)
        influences = {key: parts for key, parts in self.influences.items() if len(parts) == self.imputations}
        return CohortResults(
            self.first.cohort, self._pooled(self.results), self._pooled(self.curves), failures, influences
        )

    def _pooled(self, pools: dict[Key, Pool]) -> list[MethodFit]:
        return [pool.pooled() for key, pool in pools.items() if key not in self.failures]


def _merge_records(records: Sequence[Record], record: Record) -> None:
    """Give each note and warning once, in the words of the first data set that has it."""
    first = records[0]
    record.dropped += first.dropped
    record.weightless += first.weightless
    record.trimmed += first.trimmed

    notes: dict[str, list[str]] = defaultdict(list)
    for one in records:
        for text in dict.fromkeys(one.notes):
            notes[one.topics.get(text, text)].append(text)
    for texts in notes.values():
        is_common = texts == [texts[0]] * len(records)
        record.notes.append(texts[0] if is_common else f"{texts[0]} {_how_often(texts, len(records))}")

    for cause in Cause:
        by_data_set = [[message for message in one.messages if message.cause is cause] for one in records]
        found = [messages for messages in by_data_set if messages]
        # Among many tests, some reject by chance.
        by_chance = cause is Cause.NON_PROPORTIONAL_HAZARDS and len(found) < len(records) / 2
        if not found or by_chance:
            continue
        *others, last = found[0]
        if cause not in _TRUE_OF_ALL:
            last = last._replace(scope=f"{last.scope} {_how_often(found, len(records))}".strip())
        record.add([*others, last])


def _how_often(found: Sequence[object], data_sets: int) -> str:
    are_alike = all(other == found[0] for other in found)
    details = "" if are_alike else "; the details are from the first of them"
    return f"(In {len(found)} of {data_sets} imputed data sets{details}.)"


def _warn_of_few_imputations(fitted: CohortResults, request: Request, record: Record) -> None:
    wanted = wanted_estimands(fitted.cohort, request)
    worst = MOST_MONTE_CARLO_ERROR
    texts = None
    for result in fitted.results:
        assert isinstance(result, Pooled)
        for estimand in (*wanted["differences"], *wanted["risks"]):
            error = float(result.monte_carlo_error(estimand))
            if error > worst:
                worst = error
                needed = 10 * math.ceil(result.imputations * (error / MOST_MONTE_CARLO_ERROR) ** 2 / 10)
                advice = (
                    f"Make about {needed} imputed data sets."
                    if request.stacked
                    else f"Use imputations={needed}."
                )
                texts = (
                    f"With {result.imputations} imputations, another set of them would move the estimate of "
                    f"{estimand.name} by about {error:.0%} of its SE.",
                    "",
                    advice,
                )
    if texts is not None:
        record.warn(Cause.FEW_IMPUTATIONS, *texts)


def _warn_of_returned_limits(pooling: _Pooling, record: Record) -> None:
    labels = []
    for (label, _), pool in pooling.results.items():
        if any(entry.limits for part in pool.parts for entry in part.named_estimates.values()):
            labels.append(label)
    if labels:
        record.warn(
            Cause.ESTIMATOR,
            f"The limits that {listing(dict.fromkeys(labels))} returns cannot be pooled over imputations.",
            "Intervals come from its SEs, if it has any; se='bootstrap' gives some.",
        )


def _warn_of_absent_names(pooling: _Pooling, record: Record) -> None:
    for (label, _), pool in pooling.results.items():
        counts = Counter(name for part in pool.parts for name in estimates_by_name(part.named_estimates))
        for name, count in counts.items():
            if count < len(pool.parts):
                text = f"{label} gives {name} in only {count} of the imputed data sets, so it is not pooled."
                record.warn(Cause.ESTIMATOR, text)
