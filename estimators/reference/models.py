"""The working models on one resample, whose draws have become repeated rows."""

import warnings
from functools import cached_property

import numpy as np
from scipy.special import expit, softmax

from estimators.arrays import Bools, Floats, Ints
from estimators.models.maximum_likelihood import Coefficients
from estimators.models.risk_sets import ArmHazard
from estimators.models.working_models import WorkingModels, shared
from estimators.reference import fitting
from estimators.specifications.models import Censoring, Cox, Logistic, ProcessName, Regressors, Treatment
from estimators.specifications.populations import tilt


def _together(fits: list[fitting.Fit]) -> Coefficients:
    values, states, converged = zip(*fits, strict=True)
    return Coefficients(np.reshape(values, (1, len(fits), -1)), np.array([states]), np.array([converged]))


class ReferenceModels(WorkingModels):
    @cached_property
    def rows(self) -> Ints:
        if (self.draws != self.draws.round()).any():
            raise ValueError("The reference back end repeats rows, so its draws are whole numbers.")
        return self.repeated(0)

    @cached_property
    def first_copy(self) -> Bools:
        """One row for each subject, however often they were drawn."""
        return np.diff(self.rows, prepend=-1) > 0

    @cached_property
    def k(self) -> Floats:
        """The sampling weights."""
        return self.cohort.weights[self.rows]

    @cached_property
    def time(self) -> Floats:
        return self.cohort.time[self.rows]

    @cached_property
    def event(self) -> Bools:
        return self.cohort.event[self.rows]

    @cached_property
    def failure(self) -> Bools:
        return self.cohort.failure[self.rows]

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
        return self.failure | (self.time >= horizon)

    def design(self, terms: Regressors) -> Floats:
        return self.cohort.design(terms).columns.T[self.rows]

    def follow_up(self, name: ProcessName) -> tuple[Floats, Bools]:
        """When each subject leaves a process's risk set, and whether it is by a jump."""
        if name == "event":
            return self.time, self.event
        if name == "competing":
            return self.time, self.failure & ~self.event
        if name == "censoring":  # an event leaves just before a censoring at the same time
            return np.where(self.failure, np.nextafter(self.time, -np.inf), self.time), ~self.failure
        assert self.cohort.censor_time is not None
        return self.cohort.censor_time[self.rows], np.isfinite(self.cohort.censor_time[self.rows])

    def fitted_follow_up(self, model: Cox) -> tuple[Floats, Bools]:
        """The same, without the jumps that lie beyond the model's fit."""
        time, jump = self.follow_up(model.process)
        until = self.settled(model).until
        if until:
            jump = jump & (time <= np.array(until)[self.arm])
        return time, jump

    def ranked_follow_up(self, name: ProcessName) -> tuple[Floats, Bools]:
        """The same in ranks, which is all that the Cox model and Kaplan–Meier use, and never negative."""
        time, jump = self.follow_up(name)
        return np.unique(time, return_inverse=True)[1].astype(float) + 1, jump

    def groups(self, pooled: bool) -> list[Bools]:
        """The subjects who share a fit."""
        return [np.ones(len(self.rows), dtype=bool)] if pooled else list(self.in_arm.T)

    @shared
    def propensity_model(self, terms: Regressors) -> Coefficients:
        fit = _together([fitting.multinomial(self.design(terms), self.arm, self.k)])
        self.check_propensity(terms, fit)
        return fit

    def propensity(self, terms: Regressors) -> Floats:
        """π, (n, J)."""
        alpha = self.propensity_model(terms).values.reshape(len(self.cohort.arms) - 1, -1)
        eta = self.design(terms) @ alpha.T
        return softmax(np.column_stack([np.zeros(len(eta)), eta]), axis=1)

    @shared
    def propensity_weights(self, treatment: Treatment) -> Floats:
        """k w, with w = I(Z = j) h/π, (n, J)."""
        pi = self.propensity(treatment.terms)
        h = tilt(pi, treatment.population, self.cohort.arm_named(treatment.focal))
        w = np.minimum(h[:, None] / pi, self.caps(treatment)[self.rows, None])
        return np.where(self.in_arm, self.k[:, None] * w, 0.0)

    def averaging(self, over: Treatment) -> Floats:
        """k a."""
        if over.population == "ATO":
            return self.k * tilt(self.propensity(over.terms), "ATO", -1)
        if over.population == "ATT":
            return self.k * (self.arm == self.cohort.arm_named(over.focal))
        return self.k

    @shared
    def cox_model(self, model: Cox) -> tuple[Coefficients, list[ArmHazard]]:
        if model.horizon is not None:
            return self.cox_model(self.settled(model))
        _, jump = self.fitted_follow_up(model)
        ranks, _ = self.ranked_follow_up(model.process)
        x = self.design(model.terms)
        counts = self.counts[0, self.rows]
        fits = []
        for members in self.groups(model.pooled):
            rows = members & self.first_copy
            fits.append(
                fitting.cox(x[rows], ranks[rows], jump[rows], self.arm[rows], counts[rows], model.ties)
            )
        fit = _together(fits)
        hazards = []
        for arm, gamma in enumerate(fit.by_arm(len(self.cohort.arms), x.shape[1])[0]):
            under_arm = self.cohort.design(model.terms).under(arm).T[self.rows]
            scores = np.exp(np.clip(under_arm @ gamma, -700, 700))
            hazards.append(self._baseline(model, self.in_arm[:, arm], scores))
        return fit, hazards

    def _baseline(self, model: Cox, members: Bools, scores: Floats) -> ArmHazard:
        """The hazard of one arm's `members`, given everyone's risk scores."""
        time, jump = self.fitted_follow_up(model)
        jumping = members & jump
        times, slot = np.unique(time[jumping], return_inverse=True)
        jumps = np.bincount(slot, self.k[jumping])
        weighted_scores = self.k * scores
        order = np.argsort(time[members])
        from_here_on = weighted_scores[members][order][::-1].cumsum()[::-1]
        at_risk = from_here_on[time[members][order].searchsorted(times)]
        increments = jumps / at_risk
        if model.ties == "efron":
            subjects = np.bincount(slot, self.first_copy[jumping])
            tied = np.bincount(slot, weighted_scores[jumping])
            for k in np.flatnonzero(subjects > 1):
                gone = tied[k] * np.arange(subjects[k]) / subjects[k]
                increments[k] = jumps[k] * np.mean(1 / (at_risk[k] - gone))
        return ArmHazard(times, increments, increments, scores)

    @shared
    def kaplan_meier(self, name: ProcessName) -> list[ArmHazard]:
        from lifelines import KaplanMeierFitter  # which is slow to load

        time, jump = self.follow_up(name)
        ranks, _ = self.ranked_follow_up(name)
        hazards = []
        for members in self.in_arm.T:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about its variance under weights, which is not used
                fitted = KaplanMeierFitter().fit(ranks[members], jump[members], weights=self.k[members])
            table = fitted.event_table
            increments = (table["observed"] / table["at_risk"])[table["observed"] > 0].to_numpy()
            steps = -np.log1p(-np.minimum(increments, 1))
            hazards.append(ArmHazard(np.unique(time[members & jump]), increments, steps, np.ones(len(time))))
        return hazards

    @shared
    def hazards(self, model: Cox, horizon: float) -> list[ArmHazard]:
        """Each arm's model, with the problems of those whose hazard jumps early enough to matter."""
        fit, hazards = self.cox_model(model)
        early = np.less_equal if model.of_outcome else np.less
        needed = np.array([[early(hazard.times, horizon).any() for hazard in hazards]])
        self.check_cox(model, fit, needed)
        return hazards

    def censoring_hazard(self, censoring: Censoring, horizon: float) -> list[ArmHazard]:
        if censoring.kind.hazard == "km":
            return self.kaplan_meier(censoring.process)
        assert censoring.cox is not None
        return self.hazards(censoring.cox, horizon)

    @shared
    def uncensored(self, censoring: Censoring, horizon: float) -> Floats:
        """G(L−), in the subject's own arm."""
        survival = np.empty(len(self.time))
        until = np.minimum(self.time, horizon)
        for members, hazard in zip(self.in_arm.T, self.censoring_hazard(censoring, horizon), strict=True):
            survival[members] = np.exp(-hazard.scores[members] * hazard.before(until[members]))
        smallest = [survival[members & self.known(horizon)].min(initial=1) for members in self.in_arm.T]
        self.check_censoring_weights(1 / np.array([smallest]))
        return survival

    def censoring_weights(self, censoring: Censoring, horizon: float) -> Floats:
        """R/G."""
        return np.where(self.known(horizon), 1 / np.maximum(self.uncensored(censoring, horizon), 1e-300), 0.0)

    @shared
    def logistic_model(self, model: Logistic, horizon: float) -> Coefficients:
        w = self.k[:, None] if model.treatment is None else self.propensity_weights(model.treatment)
        weights = w.sum(axis=1) * self.censoring_weights(model.censoring, horizon)
        design = self.cohort.logistic_design(model)
        x = design.columns.T[self.rows]
        y = self.outcome(horizon)
        fit = _together([fitting.logistic(x, y, weights * members) for members in self.groups(model.pooled)])
        self.check_logistic(model, horizon, fit)
        return fit

    def logistic_risks(self, model: Logistic, horizon: float) -> Floats:
        """(n, J) predictions under each arm."""
        design = self.cohort.design(model.terms)
        beta = self.logistic_model(model, horizon).by_arm(len(self.cohort.arms), len(design.names))[0]
        return expit(design.of_all_arms.T[self.rows] @ design.spread(beta).T)
