"""The learned scores on which the working models are fitted: J − 1 for the propensity, and otherwise one."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from estimators.arrays import Bools, Floats
from estimators.cross_fitting.folds import Workers, cross_fit
from estimators.cross_fitting.stacking import stack
from estimators.cross_fitting.subjects import Subjects, arrange, categories
from estimators.cross_fitting.tasks import Task, arm_task, follow_up, hazard_task
from estimators.data.cohort import Cohort
from estimators.data.design_matrices import DesignMatrix, LearningSummary
from estimators.specifications.learners import Learner
from estimators.specifications.models import TARGET_NAMES, Score
from estimators.user_estimators.seeding import name_seed

VERSION = 2  # raised by any change to the learners' numbers, so that studies do not reuse earlier ones
FEWEST_EVENTS = 20  # or censorings, from which a hazard is learned
EVENTS_PER_TERM = 5  # that each arm needs for the formula, where events are too few for the learners
SMALLEST_GROUP = 5  # subjects, for whom the bounds of a score are widened
GROUP_TAIL = 0.1  # the share of an arm, or of a mostly constant column's other values, that a bound may move
MOST_VALUES = 20  # of a count or a scale, each of whose values is treated as a category by the bounds
MOST_UNSEEN = 0.05  # the share of subjects whose category no other fold has
SCORE = "learned score"
_EVENT_NAMES = {"event": "events", "competing": "competing events"}

Memory = dict[tuple[Score, bytes], tuple[Floats | None, LearningSummary]]
"""What was learned, by the score and a digest of the data and the seed."""


class _CannotLearn(Exception):
    """The argument says why."""


def with_learning(
    cohort: Cohort,
    seed: np.random.SeedSequence,
    n_jobs: int = 1,
    progress: bool = False,
    memory: Memory | None = None,
) -> Cohort:
    """The cohort, able to give the design of a `Score`. Each is learned when it is first needed.

    With the same `memory`, a cohort that is built again from the same data is not learned again.
    """
    return cohort.scored_by(_Scorer(seed, Workers(n_jobs, progress), {} if memory is None else memory))


class _Scorer:
    def __init__(self, seed: np.random.SeedSequence, workers: Workers, memory: Memory) -> None:
        self.seed = seed
        self.workers = workers
        self.memory = memory

    def __call__(self, cohort: Cohort, score: Score) -> DesignMatrix:
        formula = cohort.design(score.features)
        target = "event" if score.target == "risk" else score.target
        if target != "arm" and not follow_up(cohort, target, score.horizon)[1].any():
            return cohort.design(())  # the hazard is 0, whatever the covariates
        if not formula.columns[1:].any():
            return formula
        values, summary = self._learn(cohort, replace(score, target=target))
        if values is None:
            return _without_learners(cohort, score, summary)
        if score.target == "arm":
            return _of_propensity(values, cohort, formula, summary)
        if score.target != "risk":
            return _by_arm(np.log(values), cohort, formula, (summary,))
        return self._of_risk(cohort, score, values, summary)

    def _of_risk(
        self, cohort: Cohort, score: Score, hazard: Floats, summary: LearningSummary
    ) -> DesignMatrix:
        """The logit of the risk, from the (J, n) cumulative hazards of the event and any competing event."""
        summaries = [summary]
        total = hazard
        if follow_up(cohort, "competing", score.horizon)[1].any():
            competing, second = self._learn(cohort, replace(score, target="competing"))
            if competing is None:
                second = second._replace(instead="so its score leaves the competing event out")
            else:
                total = hazard + competing
            summaries.append(second)
        risk = -np.expm1(-total) * hazard / total
        no_risk = (total - hazard + hazard * np.exp(-total)) / total
        logits = np.log(risk / no_risk)
        logits[_arms_of_one_outcome(cohort, score)] = logits.mean()  # their risk is 0 or 1 for everyone
        return _by_arm(logits, cohort, cohort.design(score.features), tuple(summaries))

    def _learn(self, cohort: Cohort, score: Score) -> tuple[Floats | None, LearningSummary]:
        """Each arm's (J, n) log probabilities, or its cumulative hazards; or None, with the reason."""
        key = score, self._digest(cohort, score)
        if key not in self.memory:
            try:
                self.memory[key] = self._stacked(cohort, score)
            except _CannotLearn as reason:
                self.memory[key] = None, LearningSummary(score.target, {}, {}, obstacle=str(reason))
        return self.memory[key]

    def _digest(self, cohort: Cohort, score: Score) -> bytes:
        digest = hashlib.sha256(repr((self.seed.entropy, self.seed.spawn_key, cohort.arms)).encode())
        outcomes = [cohort.arm, cohort.time, cohort.event, cohort.competing, cohort.censor_time]
        for values in (*outcomes, cohort.weights, cohort.cluster, cohort.design(score.features).columns):
            if values is not None:
                digest.update(values.tobytes())
        return digest.digest()

    def _stacked(self, cohort: Cohort, score: Score) -> tuple[Floats, LearningSummary]:
        if cohort.units < score.folds:
            units = "clusters" if cohort.clustered else "subjects"
            raise _CannotLearn(f"there are fewer {units} than the {score.folds} folds")
        rng = np.random.default_rng(self._stream("folds"))
        subjects = arrange(cohort, cohort.design(score.features), score.folds, rng)
        task = _task(cohort, subjects, score)
        classifiers = _classifiers(score.learners, subjects.features.shape[1])
        title = f"Learning {TARGET_NAMES[score.target]}"
        found = cross_fit(
            task, classifiers, self._stream(score.target), cohort.clustered, self.workers, title
        )
        remarks = []
        for name, (_, failure, warned) in found.items():
            if failure:
                remarks.append(f"the learner {name} was left out of the stack, since it raised {failure}")
            remarks += [f"the learner {name} gave a {text}" for text in warned]
        usable = {name: logs for name, (logs, _, _) in found.items() if logs is not None}
        if not usable:
            raise _CannotLearn(f"every learner raised, the first with {next(iter(found.values())).failure}")

        stacked = stack(task, usable)
        if score.target == "arm":
            values = stacked.logs[:, 0]
        else:
            log_survival = stacked.logs[:, :, 0].reshape(cohort.n, len(cohort.arms), -1)
            values = -log_survival.sum(axis=2)
        in_order = subjects.in_cohort_order(values)[subjects.arms.argsort()]
        return in_order, LearningSummary(
            score.target, stacked.weights, stacked.losses, stacked.loss, tuple(remarks)
        )

    def _stream(self, name: str) -> np.random.SeedSequence:
        key = (*self.seed.spawn_key, name_seed("learners"), name_seed(name))
        return np.random.SeedSequence(self.seed.entropy, spawn_key=key)


def _arms_of_one_outcome(cohort: Cohort, score: Score) -> Bools:
    """(J,) whether none of an arm's known outcomes is an event, or all are."""
    assert score.horizon is not None
    arms = len(cohort.arms)
    events = np.bincount(cohort.arm[cohort.outcome(score.horizon)], minlength=arms)
    known = np.bincount(cohort.arm[cohort.known(score.horizon)], minlength=arms)
    return (events == 0) | (events == known)


def _without_learners(cohort: Cohort, score: Score, summary: LearningSummary) -> DesignMatrix:
    """The design when nothing can be learned: the formula, or no covariates if events are too few for it."""
    formula = cohort.design(score.features)
    if score.target != "arm":
        process = "event" if score.target == "risk" else score.target
        _, early = follow_up(cohort, process, score.horizon)
        fitted = early if score.target == "risk" else cohort.process(process).jump  # a Cox fit looks further
        by_arm = np.bincount(cohort.arm[fitted], minlength=len(cohort.arms))
        fewest = by_arm[cohort.arm[early]].min()
        if early.sum() < FEWEST_EVENTS and fewest < EVENTS_PER_TERM * (len(formula.names) - 1):
            instead = "and too few for its formula, so it was fitted without covariates"
            return replace(cohort.design(()), learning=(summary._replace(instead=instead),))
    instead = "so it was fitted on its formula, without learners"
    return replace(formula, learning=(summary._replace(instead=instead),))


def _task(cohort: Cohort, subjects: Subjects, score: Score) -> Task:
    """Whichever fold is held out, the others must have every arm and every class."""
    for place, arm in enumerate(subjects.arms):
        if np.ptp(subjects.fold[subjects.arm == place]) == 0:
            raise _CannotLearn(f"all of arm {cohort.arms[arm]} is in one fold")
    if cohort.clustered and _unseen_share(cohort.design(score.features), subjects) > MOST_UNSEEN:
        raise _CannotLearn(
            "some level of a covariate lies in too few clusters to be learned from the others, as when it "
            "names the clusters"
        )
    if score.target == "arm":
        return arm_task(subjects)
    assert score.target != "risk"
    time, event = follow_up(cohort, score.target, score.horizon)
    events = _EVENT_NAMES.get(score.target, "censorings")
    if event.sum() < FEWEST_EVENTS:
        when = "" if score.horizon is None else " by the horizon"
        raise _CannotLearn(f"there are fewer than {FEWEST_EVENTS} {events}{when} to learn from")
    task = hazard_task(subjects, time, event)
    folds = subjects.fold[task.subject]
    if (task.label == 0).sum() < FEWEST_EVENTS:
        raise _CannotLearn(f"too few subjects are still at risk after the {events} to learn from")
    if any(np.ptp(folds[task.label == label]) == 0 for label in (0, 1)):
        raise _CannotLearn(f"all the {events}, or all the subjects still at risk after them, are in one fold")
    return task


def _unseen_share(formula: DesignMatrix, subjects: Subjects) -> float:
    """The share of subjects whose category lies wholly in one fold, and so is absent from training."""
    unseen = np.zeros(len(subjects.fold), dtype=bool)
    for members in categories(formula):
        for side in (members[subjects.rows], ~members[subjects.rows]):
            if side.any() and np.ptp(subjects.fold[side]) == 0:
                unseen |= side
    return float(unseen.mean())


def _classifiers(learners: Sequence[Learner], width: int) -> dict[str, Any]:
    """By name. The plain regression is always the first, and learners of one class are numbered."""
    from estimators.cross_fitting import library

    classifiers: dict[str, Any] = {library.PLAIN: library.PlainRegression(width)}
    names = [learner.name for learner in learners]
    for place, learner in enumerate(learners):
        if learner.is_default:
            classifiers |= library.default_learners(width)
        elif names.count(learner.name) == 1:
            classifiers[learner.name] = learner.classifier
        else:
            classifiers[f"{learner.name} {names[: place + 1].count(learner.name)}"] = learner.classifier
    return classifiers


def _bounded(scores: Floats, cohort: Cohort, formula: DesignMatrix) -> Floats:
    """Clip each row at its 1/√n and 1 − 1/√n quantiles, so that no outlier becomes an extreme weight.

    The bounds are widened for small groups of subjects, or they would erase a rare confounder or a rare arm.
    """
    tails: list[tuple[slice | Bools, float]] = [(slice(None), min(cohort.n**-0.5, 0.25))]
    tails += [(cohort.rows(arm), GROUP_TAIL) for arm in range(len(cohort.arms))]
    tails += [(members, tail) for members, tail in _groups(formula) if members.sum() >= SMALLEST_GROUP]
    limits = np.hstack([np.quantile(scores[:, rows], [tail, 1 - tail], axis=1).T for rows, tail in tails])
    return scores.clip(limits.min(axis=1, keepdims=True), limits.max(axis=1, keepdims=True))


def _groups(formula: DesignMatrix) -> Iterator[tuple[Bools, float]]:
    """Groups that the covariates define, each with the share of its scores that a bound may move."""
    for members in categories(formula):
        yield members, 0.5
        yield ~members, 0.5
    for column in formula.columns[~formula.indicator]:
        yield column != np.median(column), GROUP_TAIL  # a small group if the column is mostly 0
        values = np.unique(column)
        if len(values) <= MOST_VALUES:
            yield from ((column == value, 0.5) for value in values)


def _of_propensity(
    logs: Floats, cohort: Cohort, formula: DesignMatrix, summary: LearningSummary
) -> DesignMatrix:
    """The log odds against the largest arm, which unlike the first does not depend on the labels."""
    base = np.lexsort((logs.mean(axis=1), np.diff(cohort.bounds)))[-1]
    others = [arm for arm in range(len(logs)) if arm != base]
    scores = _bounded(logs[others] - logs[base], cohort, formula)
    names = [f"learned log odds of {cohort.arms[arm]} against {cohort.arms[base]}" for arm in others]
    return _standardised(scores, names, (summary,))


def _by_arm(
    scores: Floats, cohort: Cohort, formula: DesignMatrix, summaries: tuple[LearningSummary, ...]
) -> DesignMatrix:
    """From everyone's (J, n) scores under each arm. The fit uses each subject's score in their own arm."""
    scores = _bounded(scores, cohort, formula)
    design = _standardised(scores[cohort.arm, np.arange(cohort.n)][None], [SCORE], summaries)
    return replace(design, by_arm=(scores - design.centre[1]) / design.scale[1])


def _standardised(scores: Floats, names: list[str], summaries: tuple[LearningSummary, ...]) -> DesignMatrix:
    centre = np.append(0.0, scores.mean(axis=1))
    spread = scores.std(axis=1)
    scale = np.append(1.0, np.where(spread > 1e-9, spread, 1.0))
    columns = (np.vstack([np.ones(scores.shape[1]), scores]) - centre[:, None]) / scale[:, None]
    indicator = np.arange(len(columns)) == 0
    return DesignMatrix(columns, ("Intercept", *names), indicator, centre, scale, learning=summaries)
