"""The working models, as plain functions over the kernels. Arrays are (B, n) unless stated."""

from typing import NamedTuple

import numpy as np

from estimators.core.arrays import Floats, Ints
from estimators.core.formulas import Terms
from estimators.core.problems import UNBOUNDED, Coefficients, fit_problems
from estimators.core.specification import Censoring, Cox, Logistic, ProcessName
from estimators.core.working_models import WorkingModels, shared
from estimators.fast import cox, kaplan_meier, logit
from estimators.fast.lanes import WIDTH
from estimators.fast.workspace import workspace


class Hazard(NamedTuple):
    """A censoring model: survival is exp(−scores × cumulative), over the (B, g) slots of its process."""

    scores: Floats
    cumulative: Floats
    increments: Floats


class FastModels(WorkingModels):
    def arm_sums(self, values: Floats) -> Floats:
        """(B, J) sums within the arms, none of which is empty in a cohort that reaches the kernels."""
        return np.add.reduceat(values, self.cohort.bounds[:-1], axis=1)

    @shared
    def padded(self, terms: Terms) -> Floats:
        """The design, with room for a vector load past the last subject."""
        if self.full is not None:
            return self.full.padded(terms)
        columns = self.cohort.design(terms).columns
        return np.concatenate([columns, np.zeros((len(columns), WIDTH))], axis=1)

    def _start(self, full: Coefficients | None, groups: int, equations: int, p: int) -> Coefficients:
        """Starting values: the whole sample's fit where that is finite, and otherwise zeros."""
        shape = (len(self.counts), groups)
        values = np.zeros((*shape, equations * p))
        if full is not None:
            finite = full.converged & (full.states != UNBOUNDED).all(axis=2)
            values[:] = np.where(finite[..., None], full.values, 0.0)
        return Coefficients(values, np.zeros((*shape, p), dtype=np.int64), np.ones(shape, dtype=bool))

    def _fit_logit(
        self,
        terms: Terms,
        label: Ints,
        equations: int,
        bounds: Ints,
        weights: Floats,
        full: Coefficients | None,
    ) -> Coefficients:
        columns = self.cohort.design(terms).columns
        fit = self._start(full, len(bounds) - 1, equations, len(columns))
        logit.fit_logit(
            columns, label, bounds, weights, workspace(bounds, len(columns), equations, False), *fit
        )
        return fit

    @shared
    def propensity_model(self, terms: Terms) -> Coefficients:
        cohort, full = self.cohort, self.full.propensity_model(terms) if self.full else None
        fit = self._fit_logit(
            terms, cohort.arm, len(cohort.arms) - 1, np.array([0, cohort.n]), self.counts, full
        )
        self.problems += fit_problems("propensity", fit, cohort.design(terms), None)
        return fit

    @shared
    def propensity_weights(self, terms: Terms) -> Floats:
        """count / π, in the subject's own arm."""
        weights, alpha = np.empty_like(self.counts), self.propensity_model(terms).values
        logit.inverse_propensity(self.padded(terms), self.cohort.bounds, self.counts, alpha, weights)
        return weights

    @shared
    def logistic_model(self, model: Logistic, horizon: float) -> Coefficients:
        cohort, full = self.cohort, self.full.logistic_model(model, horizon) if self.full else None
        weights = self.case_weights(model.propensity, model.censoring, horizon)
        label = (~cohort.outcome(horizon)).astype(np.int64)
        fit = self._fit_logit(model.terms, label, 1, cohort.bounds, weights, full)
        self.problems += fit_problems(model.name, fit, cohort.design(model.terms), cohort.arms)
        return fit

    @shared
    def cox_model(self, model: Cox) -> tuple[Coefficients, Floats]:
        """The coefficients, and the (B, g) jumps of the baseline hazard."""
        cohort, process = self.cohort, self.cohort.process(model.process)
        columns = cohort.design(model.terms).columns
        fit = self._start(
            self.full.cox_model(model)[0] if self.full else None, len(cohort.arms), 1, len(columns)
        )
        increments = np.zeros((len(self.counts), len(process.times)))
        work = workspace(cohort.bounds, len(columns), 1, True)
        cox.fit_cox(
            columns,
            process.order,
            process.last,
            process.jump,
            cohort.bounds,
            self.counts,
            work,
            *fit,
            increments,
        )
        return fit, increments

    @shared
    def checked_cox_model(self, model: Cox, horizon: float) -> tuple[Coefficients, Floats]:
        """The Cox model, with the problems of those arms whose hazard jumps early enough to matter."""
        fit, increments = self.cox_model(model)
        process = self.cohort.process(model.process)
        spans = zip(process.bounds, process.slot_of_horizon(horizon, model.counts_the_horizon), strict=False)
        needed = np.stack([increments[:, first : end + 1].any(axis=1) for first, end in spans], axis=1)
        self.problems += fit_problems(
            model.name, fit, self.cohort.design(model.terms), self.cohort.arms, needed
        )
        return fit, increments

    @shared
    def tally(self, name: ProcessName) -> tuple[Floats, Floats]:
        """The (B, g) weight that jumps, and that is at risk, at each slot."""
        process = self.cohort.process(name)
        jumps, at_risk = np.zeros((2, len(self.counts), len(process.times)))
        kaplan_meier.tally(process.last, process.jump, process.bounds, self.counts, jumps, at_risk)
        return jumps, at_risk

    @shared
    def censoring_hazard(self, censoring: Censoring) -> Hazard:
        name = censoring.process
        scores = np.ones_like(self.counts)
        if censoring.kind.hazard == "km":
            jumps, at_risk = self.tally(name)
            increments = jumps / np.maximum(at_risk, 1e-300)
            # A survival of 0 is reached only where no one is left to be weighted by it.
            steps = -np.log(np.maximum(1 - increments, 1e-300))
        else:
            assert censoring.cox is not None
            fit, increments = self.cox_model(censoring.cox)
            cox.own_risk_scores(self.padded(censoring.terms), self.cohort.bounds, fit.values, scores)
            steps = increments
        cumulative = np.empty_like(steps)
        cox.accumulate(steps, self.cohort.process(name).bounds, cumulative)
        return Hazard(scores, cumulative, increments)

    @shared
    def weighting_slots(self, name: ProcessName, horizon: float) -> Ints:
        """(n,) the last censoring slot before L = min(t, horizon)."""
        if self.full is not None:
            return self.full.weighting_slots(name, horizon)
        cohort = self.cohort
        return cohort.process(name).slot(np.minimum(cohort.time, horizon), cohort.bounds, inclusive=False)

    @shared
    def censoring_weights(self, censoring: Censoring, horizon: float) -> Floats:
        """R / G(L−), and 0 for subjects who were not drawn."""
        if censoring.cox:
            self.checked_cox_model(censoring.cox, horizon)
        scores, cumulative, _ = self.censoring_hazard(censoring)
        slots, weights = self.weighting_slots(censoring.process, horizon), np.empty_like(self.counts)
        cox.inverse_survival(scores, cumulative, slots, self.cohort.known(horizon), self.counts, weights)
        self.check_censoring_weights(np.maximum.reduceat(weights, self.cohort.bounds[:-1], axis=1))
        return weights

    @shared
    def case_weights(self, propensity: Terms | None, censoring: Censoring, horizon: float) -> Floats:
        """count × R/G, times 1/π if there is a propensity model."""
        weights = self.counts if propensity is None else self.propensity_weights(propensity)
        return weights * self.censoring_weights(censoring, horizon)

    @shared
    def logistic_predictions(self, model: Logistic, horizon: float) -> tuple[Floats, Floats]:
        """Each arm's predictions summed over everyone, (B, J), and each subject's own arm's prediction.

        The sum has the weights that the fit leaves to be applied: the counts if it is weighted by the
        propensity (CIPWR), and otherwise count × R/G (CAIPW-Wang).
        """
        (terms, propensity, censoring), beta = model, self.logistic_model(model, horizon).values
        weights = self.case_weights(None, censoring, horizon) if propensity is None else self.counts
        own = np.empty_like(self.counts)
        return logit.predict(self.padded(terms), beta, weights, own, self.cohort.bounds), own
