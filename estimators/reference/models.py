"""The working models on one resample, whose counts have become repeated rows."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from lifelines import KaplanMeierFitter
from scipy.special import expit, softmax

from estimators.core.arrays import Bools, Floats, Ints
from estimators.core.formulas import Terms
from estimators.core.problems import Coefficients, fit_problems
from estimators.core.specification import Censoring, Cox, Logistic, ProcessName
from estimators.core.working_models import WorkingModels, shared
from estimators.reference import fitting


class Hazard(NamedTuple):
    """One arm's hazard model: a subject's survival is exp(−score × the sum of `steps` so far).

    Attributes
    ----------
    times, increments : the jump times, and the baseline hazard at each
    steps : the increments for Cox; −log(1 − increment) for Kaplan–Meier
    scores : (n,) risk scores of all subjects, whatever their arm
    """

    times: Floats
    increments: Floats
    steps: Floats
    scores: Floats
    fit: fitting.Fit | None

    def before(self, times: Floats) -> Floats:
        return np.append(0.0, self.steps.cumsum())[self.times.searchsorted(times, "left")]

    def at(self, times: Floats) -> Floats:
        return np.append(0.0, self.steps.cumsum())[self.times.searchsorted(times, "right")]


class ReferenceModels(WorkingModels):
    @cached_property
    def rows(self) -> Ints:
        if (self.counts != self.counts.round()).any():
            raise ValueError("The reference back end repeats rows, so its case weights are whole numbers.")
        return self.repeated(0)

    @cached_property
    def time(self) -> Floats:
        return self.cohort.time[self.rows]

    @cached_property
    def event(self) -> Bools:
        return self.cohort.event[self.rows]

    @cached_property
    def arm(self) -> Ints:
        return self.cohort.arm[self.rows]

    @cached_property
    def in_arm(self) -> Bools:
        """(n, J) indicators of the arms."""
        return self.arm[:, None] == np.arange(len(self.cohort.arms))

    def outcome(self, horizon: float) -> Bools:
        return self.event & (self.time <= horizon)

    def known(self, horizon: float) -> Bools:
        return self.outcome(horizon) | (self.time >= horizon)

    def design(self, terms: Terms) -> Floats:
        return self.cohort.design(terms).columns.T[self.rows]

    def follow_up(self, name: ProcessName) -> tuple[Floats, Bools]:
        """When each subject leaves a process's risk set, and whether it is by a jump."""
        if name == "event":
            return self.time, self.event
        if name == "censoring":  # an event leaves just before a censoring at the same time
            return np.where(self.event, np.nextafter(self.time, -np.inf), self.time), ~self.event
        assert self.cohort.censor_time is not None
        return self.cohort.censor_time[self.rows], np.ones(len(self.rows), dtype=bool)

    def ranked_follow_up(self, name: ProcessName) -> tuple[Floats, Bools]:
        """The same in ranks, which is all that the Cox model and Kaplan–Meier use, and never negative."""
        time, jump = self.follow_up(name)
        return np.unique(time, return_inverse=True)[1].astype(float) + 1, jump

    def _check(self, model: str, terms: Terms, fits: list[fitting.Fit], needed: Bools | None = None) -> None:
        summary = Coefficients(
            np.array([[fit.values.ravel() for fit in fits]]),
            np.array([[fit.states for fit in fits]]),
            np.array([[fit.converged for fit in fits]]),
        )
        arms = self.cohort.arms if len(fits) > 1 else None
        self.problems += fit_problems(model, summary, self.cohort.design(terms), arms, needed)

    @shared
    def propensity_model(self, terms: Terms) -> fitting.Fit:
        fit = fitting.multinomial(self.design(terms), self.arm)
        self._check("propensity", terms, [fit])
        return fit

    def propensity(self, terms: Terms) -> Floats:
        """π, (n, J)."""
        eta = self.design(terms) @ self.propensity_model(terms).values.T
        return softmax(np.column_stack([np.zeros(len(eta)), eta]), axis=1)

    @shared
    def propensity_weights(self, terms: Terms) -> Floats:
        """w = I(Z = j)/π, (n, J)."""
        return np.where(self.in_arm, 1 / self.propensity(terms), 0.0)

    @shared
    def cox_model(self, model: Cox) -> list[Hazard]:
        terms, name = model.terms, model.process
        (time, jump), (ranks, _), x = self.follow_up(name), self.ranked_follow_up(name), self.design(terms)
        hazards = []
        for own in self.in_arm.T:
            fit = fitting.cox(x[own], ranks[own], jump[own])
            scores = np.exp(np.clip(x @ fit.values[0], -700, 700))
            times, jumps = np.unique(time[own & jump], return_counts=True)
            order = np.argsort(time[own])
            at_risk = scores[own][order][::-1].cumsum()[::-1][time[own][order].searchsorted(times)]
            hazards.append(Hazard(times, jumps / at_risk, jumps / at_risk, scores, fit))
        return hazards

    @shared
    def kaplan_meier(self, name: ProcessName) -> list[Hazard]:
        (time, jump), (ranks, _) = self.follow_up(name), self.ranked_follow_up(name)
        hazards = []
        for own in self.in_arm.T:
            table = KaplanMeierFitter().fit(ranks[own], jump[own]).event_table
            increments = (table["observed"] / table["at_risk"])[table["observed"] > 0].to_numpy()
            steps = -np.log1p(-increments)
            hazards.append(Hazard(np.unique(time[own & jump]), increments, steps, np.ones(len(time)), None))
        return hazards

    @shared
    def hazards(self, model: Cox, horizon: float) -> list[Hazard]:
        """Each arm's model, with the problems of those whose hazard jumps early enough to matter."""
        hazards = self.cox_model(model)
        early = np.less_equal if model.counts_the_horizon else np.less
        needed = np.array([[early(hazard.times, horizon).any() for hazard in hazards]])
        self._check(model.name, model.terms, [hazard.fit for hazard in hazards if hazard.fit], needed)
        return hazards

    def censoring_hazard(self, censoring: Censoring, horizon: float) -> list[Hazard]:
        if censoring.kind.hazard == "km":
            return self.kaplan_meier(censoring.process)
        assert censoring.cox is not None
        return self.hazards(censoring.cox, horizon)

    @shared
    def uncensored(self, censoring: Censoring, horizon: float) -> Floats:
        """G(L−), in the subject's own arm."""
        survival, until = np.empty(len(self.time)), np.minimum(self.time, horizon)
        for own, hazard in zip(self.in_arm.T, self.censoring_hazard(censoring, horizon), strict=True):
            survival[own] = np.exp(-hazard.scores[own] * hazard.before(until[own]))
        smallest = [survival[own & self.known(horizon)].min() for own in self.in_arm.T]
        self.check_censoring_weights(1 / np.array([smallest]))
        return survival

    def censoring_weights(self, censoring: Censoring, horizon: float) -> Floats:
        """R/G."""
        return np.where(self.known(horizon), 1 / np.maximum(self.uncensored(censoring, horizon), 1e-300), 0.0)

    @shared
    def logistic_model(self, model: Logistic, horizon: float) -> list[fitting.Fit]:
        w = self.in_arm if model.propensity is None else self.propensity_weights(model.propensity)
        weights = w * self.censoring_weights(model.censoring, horizon)[:, None]
        fits = [fitting.logistic(self.design(model.terms), self.outcome(horizon), own) for own in weights.T]
        self._check(model.name, model.terms, fits)
        return fits

    def logistic_risks(self, model: Logistic, horizon: float) -> Floats:
        """(n, J) predictions under each arm."""
        fits = self.logistic_model(model, horizon)
        return expit(self.design(model.terms) @ np.concatenate([fit.values for fit in fits]).T)
