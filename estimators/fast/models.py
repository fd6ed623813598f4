"""The working models, as plain functions over the kernels. Arrays are (B, n) unless stated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.data.design_matrices import DesignMatrix
from estimators.fast import cox, kaplan_meier, logit
from estimators.fast.cox import CensoringHazard, CoxFit
from estimators.fast.lanes import aligned, padded_size
from estimators.fast.workspace import workspace
from estimators.models.maximum_likelihood import UNBOUNDED, Coefficients
from estimators.models.working_models import WorkingModels, shared
from estimators.specifications.models import Censoring, Cox, Logistic, ProcessName, Regressors, Treatment


def _sound(full: Coefficients | None) -> bool:
    return full is not None and bool(full.converged.all()) and not full.states.any()


class FastModels(WorkingModels):
    def arm_sums(self, values: Floats) -> Floats:
        """(B, J) sums within the arms, none of which is empty in a cohort that reaches the kernels."""
        return np.add.reduceat(values, self.cohort.bounds[:-1], axis=1)

    @shared
    def padded(self, terms: Regressors, single: bool = False, all_arms: bool = False) -> Floats:
        """The design, or its columns `of_all_arms`, with room for a vector load past the last subject."""
        if self.full is not None:
            return self.full.padded(terms, single, all_arms)
        design = self.cohort.design(terms)
        columns = design.of_all_arms if all_arms else design.columns
        padded = aligned(len(columns), padded_size(self.cohort.n), "f4" if single else "f8")
        padded[:, : self.cohort.n] = columns
        return padded

    def _groups(self, pooled: bool) -> Ints:
        """The bounds of the subjects who share a fit."""
        return self.cohort.bounds[[0, -1]] if pooled else self.cohort.bounds

    def _start(self, full: Coefficients | None, groups: int, equations: int, p: int) -> Coefficients:
        """Starting values: the whole sample's fit where that is finite, and otherwise zeros."""
        shape = (len(self.counts), groups)
        values = np.zeros((*shape, equations * p))
        if full is not None:
            finite = full.converged & (full.states != UNBOUNDED).all(axis=2)
            values[:] = np.where(finite[..., None], full.values, 0.0)
        return Coefficients(values, np.zeros((*shape, p), dtype=np.int64), np.ones(shape, dtype=bool))

    def _fit(
        self, kernel: Callable[..., None], weights: Floats, start: Callable[[], tuple[Any, ...]], warm: bool
    ) -> tuple[Any, ...]:
        """Call `kernel(weights, single, *outputs)`. Resamples that a rough fit leaves are fitted again."""
        single = self.rough and warm
        outputs = start()
        kernel(weights, single, *outputs)
        converged = outputs[2]
        if single and not converged.all():
            unfinished = ~converged.all(axis=1)
            refits = [output[unfinished] for output in start()]
            kernel(weights[unfinished], False, *refits)
            for output, refit in zip(outputs, refits, strict=True):
                output[unfinished] = refit
        return outputs

    def _fit_logit(
        self,
        design: DesignMatrix,
        label: Ints,
        equations: int,
        bounds: Ints,
        weights: Floats,
        full: Coefficients | None,
    ) -> Coefficients:
        def kernel(weights: Floats, single: bool, *fit: Any) -> None:
            work = workspace(bounds, design, equations, 0, single)
            logit.fit_logit(design.columns, label, bounds, weights, work, Coefficients(*fit))

        start = partial(self._start, full, len(bounds) - 1, equations, len(design.names))
        return Coefficients(*self._fit(kernel, weights, start, _sound(full)))

    @shared
    def propensity_model(self, terms: Regressors) -> Coefficients:
        cohort = self.cohort
        full = self.full.propensity_model(terms) if self.full else None
        fit = self._fit_logit(
            cohort.design(terms), cohort.arm, len(cohort.arms) - 1, self._groups(True), self.counts, full
        )
        self.check_propensity(terms, fit)
        return fit

    @shared
    def propensity_weights(self, treatment: Treatment) -> Floats:
        """count × h/π, in the subject's own arm."""
        terms = treatment.terms
        if treatment.truncate is not None:
            whole = self.propensity_weights(treatment._replace(truncate=None))
            return np.minimum(whole, self.counts * self.caps(treatment))
        if treatment.population != "ATE":
            return self.propensity_weights(Treatment(terms)) * self.tilt(treatment)
        weights = np.empty_like(self.counts)
        alpha = self.propensity_model(terms).values
        logit.inverse_propensity(self.padded(terms), self.cohort.bounds, self.counts, alpha, weights)
        return weights

    @shared
    def tilt(self, treatment: Treatment) -> Floats:
        h = np.empty_like(self.counts)
        alpha = self.propensity_model(treatment.terms).values
        logit.tilts(self.padded(treatment.terms), alpha, self.cohort.arm_named(treatment.focal), h)
        return h

    @shared
    def averaging(self, over: Treatment, censoring: Censoring | None = None, horizon: float = 0.0) -> Floats:
        """count × a, for an average over the population; times R/G if there is a censoring model."""
        weights = self.counts if censoring is None else self.case_weights(None, censoring, horizon)
        if over.population == "ATT":
            return weights * (self.cohort.arm == self.cohort.arm_named(over.focal))
        return weights * self.tilt(over) if over.population == "ATO" else weights

    @shared
    def logistic_model(self, model: Logistic, horizon: float) -> Coefficients:
        cohort = self.cohort
        full = self.full.logistic_model(model, horizon) if self.full else None
        weights = self.case_weights(model.treatment, model.censoring, horizon)
        label = (~cohort.outcome(horizon)).astype(np.int64)
        design = cohort.logistic_design(model)
        fit = self._fit_logit(design, label, 1, self._groups(model.pooled), weights, full)
        self.check_logistic(model, horizon, fit)
        return fit

    def logistic_values(self, model: Logistic, horizon: float) -> Floats:
        """(B, J, p) each arm's coefficients of the columns `of_all_arms`."""
        design = self.cohort.design(model.terms)
        fit = self.logistic_model(model, horizon)
        return design.spread(fit.by_arm(len(self.cohort.arms), len(design.names)))

    @shared
    def cox_model(self, model: Cox) -> CoxFit:
        if model.horizon is not None:
            return self.cox_model(self.settled(model))
        cohort = self.cohort
        process = self.cohort.process_of(model)
        groups = self._groups(model.pooled)
        design = cohort.design(model.terms)
        arms = len(cohort.arms)
        full = self.full.cox_model(model).fit if self.full else None

        def kernel(counts: Floats, single: bool, *outputs: Any) -> None:
            work = workspace(groups, design, 1, arms if model.pooled else 1, single)
            fit = Coefficients(*outputs[:3])
            efron = model.ties == "efron"
            cox.fit_cox(design.columns, process, cohort.bounds, counts, efron, work, fit, outputs[3])

        def start() -> tuple[Any, ...]:
            increments = np.zeros((len(self.counts), len(process.times)))
            return *self._start(full, len(groups) - 1, 1, len(design.names)), increments

        *fitted, increments = self._fit(kernel, self.counts, start, _sound(full))
        fit = Coefficients(*fitted)
        return CoxFit(fit, fit.by_arm(arms, len(design.names)), increments)

    @shared
    def checked_cox_model(self, model: Cox, horizon: float) -> CoxFit:
        """The Cox model, with the problems of those arms whose hazard jumps early enough to matter."""
        fitted = self.cox_model(model)
        process = self.cohort.process(model.process)
        needed = np.empty((len(self.counts), len(self.cohort.arms)), dtype=bool)
        for arm, end in enumerate(process.slot_of_horizon(horizon, inclusive=model.of_outcome)):
            needed[:, arm] = fitted.increments[:, process.bounds[arm] : end + 1].any(axis=1)
        self.check_cox(model, fitted.fit, needed)
        return fitted

    @shared
    def tally(
        self, name: ProcessName, jumping: ProcessName, treatment: Treatment | None = None
    ) -> tuple[Floats, Floats]:
        """At each slot of one process, the (B, g) weight that jumps in another, and the weight at risk."""
        process = self.cohort.process(name)
        jump = self.cohort.process(jumping).jump
        jumps, at_risk = np.zeros((2, len(self.counts), len(process.times)))
        weights = self.counts if treatment is None else self.propensity_weights(treatment)
        kaplan_meier.tally(process.last, jump, process.bounds, weights, jumps, at_risk)
        return jumps, at_risk

    @shared
    def censoring_hazard(self, censoring: Censoring) -> CensoringHazard:
        name = censoring.process
        scores = np.empty_like(self.counts)
        if censoring.kind.hazard == "km":
            scores[:] = 1.0
            jumps, at_risk = self.tally(name, name)
            increments = jumps / np.maximum(at_risk, 1e-300)
            # A survival of 0 is reached only where no one is left to be weighted by it.
            steps = -np.log(np.maximum(1 - increments, 1e-300))
        else:
            assert censoring.cox is not None
            _, values, increments = self.cox_model(censoring.cox)
            cox.own_risk_scores(self.padded(censoring.terms), self.cohort.bounds, values, scores)
            steps = increments
        cumulative = np.empty_like(steps)
        cox.accumulate(steps, self.cohort.process(name).bounds, cumulative)
        return CensoringHazard(scores, cumulative, increments)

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
        slots = self.weighting_slots(censoring.process, horizon)
        weights = np.empty_like(self.counts)
        cox.inverse_survival(scores, cumulative, slots, self.cohort.known(horizon), self.counts, weights)
        self.check_censoring_weights(np.maximum.reduceat(weights, self.cohort.bounds[:-1], axis=1))
        return weights

    @shared
    def case_weights(self, treatment: Treatment | None, censoring: Censoring, horizon: float) -> Floats:
        """count × R/G, times any treatment weights."""
        weights = self.counts if treatment is None else self.propensity_weights(treatment)
        return weights * self.censoring_weights(censoring, horizon)

    @shared
    def total(self, *averaging: Any) -> Floats:
        """The (B, 1) sum of the `averaging` weights."""
        return self.averaging(*averaging) @ np.ones((self.cohort.n, 1))

    @shared
    def logistic_predictions(self, model: Logistic, horizon: float, *averaging: Any) -> tuple[Floats, Floats]:
        """Each arm's predictions summed with the `averaging` weights, and each subject's in their own arm."""
        beta = self.logistic_values(model, horizon)
        in_own_arm = np.empty_like(self.counts)
        padded = self.padded(model.terms, self.rough, all_arms=True)
        weights = self.averaging(*averaging)
        sums = logit.predict(padded, beta, weights, in_own_arm, self.cohort.bounds)
        return sums, in_own_arm
