"""The working models' coefficient tables, and the proportional-hazards test, in time linear in n."""

import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import Floats, Ints
from estimators.data.cohort import Cohort
from estimators.data.design_matrices import DesignMatrix
from estimators.data.nonparametric import hazard_increments
from estimators.diagnostics.weights import subject_weights
from estimators.inference.intervals import upper_tail
from estimators.models.maximum_likelihood import DROPPED, ESTIMATED, UNBOUNDED
from estimators.models.risk_sets import RiskSets
from estimators.models.working_models import WorkingModels
from estimators.specifications.models import Cox, Logistic, Regressors
from estimators.specifications.populations import multinomial_information

ALL_ARMS = "all"
_NOTES = {ESTIMATED: "", DROPPED: "dropped: constant or collinear", UNBOUNDED: "separation: no finite value"}


def _p_value(z: float, cohort: Cohort) -> float:
    """Two-sided: from t with clusters, and otherwise from the normal distribution."""
    df = cohort.units - 1 if cohort.clustered else np.inf
    return 2 * float(upper_tail(z, df))


def _inverse(information: Floats) -> Floats:
    return np.linalg.pinv(np.nan_to_num(information), hermitian=True)


def _rows(
    cohort: Cohort, design: DesignMatrix, kept: Ints, values: Floats, covariance: Floats, notes: list[str]
) -> Iterator[dict[str, Any]]:
    """One equation in the covariates' own units. `values` and `covariance` are the `kept` columns'."""
    to_units = np.diag(1 / design.scale)
    to_units[0, 1:] = -design.centre[1:] / design.scale[1:]
    to_units = to_units[:, kept]
    estimates = to_units @ values
    errors = np.sqrt(np.abs(np.diag(to_units @ covariance @ to_units.T)))
    for term, estimate, se, note in zip(design.names, estimates, errors, notes, strict=True):
        if note:
            estimate = se = math.nan
        p_value = _p_value(abs(estimate) / se, cohort) if se > 0 else math.nan
        yield {"term": term, "estimate": estimate, "se": se, "p_value": p_value, "note": note}


def _sandwich(cohort: Cohort, inverse: Floats, scores: Floats) -> Floats:
    """From everyone's (p, n) weighted scores."""
    influence = cohort.by_unit(scores.T) @ inverse
    return influence.T @ influence


def _notes(states: Ints, converged: bool) -> list[str]:
    return [_NOTES[state] if converged else "no convergence" for state in states]


def propensity_rows(models: WorkingModels, terms: Regressors) -> Iterator[dict[str, Any]]:
    """An equation for each arm but the first."""
    cohort = models.cohort
    design = cohort.design(terms)
    fit = models.propensity_coefficients(terms)
    kept = np.flatnonzero(fit.states[0, 0] != DROPPED)
    notes = _notes(fit.states[0, 0], fit.converged[0, 0])
    x = design.columns[kept]
    propensities = models.predict_propensity(0, terms).T[1:]

    covariance = _inverse(multinomial_information(x, propensities, cohort.weights))
    if cohort.weighted or cohort.clustered:
        in_arm = cohort.arm == np.arange(1, len(cohort.arms))[:, None]
        residuals = cohort.weights * (in_arm - propensities)
        scores = np.concatenate([x * residual for residual in residuals])
        covariance = _sandwich(cohort, covariance, scores)

    equations = fit.values[0, 0].reshape(len(propensities), -1)
    for k, values in enumerate(equations):
        block = slice(k * len(kept), (k + 1) * len(kept))
        for row in _rows(cohort, design, kept, values[kept], covariance[block, block], notes):
            yield {"arm": cohort.arms[k + 1]} | row


def logistic_rows(models: WorkingModels, model: Logistic, horizon: float) -> Iterator[dict[str, Any]]:
    """With a sandwich SE that takes the weights as known."""
    cohort = models.cohort
    design = cohort.logistic_design(model)
    weights = subject_weights(models, model.treatment, model.censoring, horizon)
    fitted = models.predict_logistic(0, model, horizon)[np.arange(cohort.n), cohort.arm]
    residuals = weights * (cohort.outcome(horizon) - fitted)
    variances = weights * fitted * (1 - fitted)
    fit = models.logistic_coefficients(model, horizon)
    for group, values in enumerate(fit.values[0]):
        arm = ALL_ARMS if model.pooled else cohort.arms[group]
        rows = slice(None) if model.pooled else cohort.rows(group)
        kept = np.flatnonzero(fit.states[0, group] != DROPPED)
        notes = _notes(fit.states[0, group], fit.converged[0, group])
        x = design.columns[kept, rows]
        scores = np.zeros((len(kept), cohort.n))
        scores[:, rows] = x * residuals[rows]
        information = (x * variances[rows]) @ x.T
        covariance = _sandwich(cohort, _inverse(information), scores)
        for row in _rows(cohort, design, kept, values[kept], covariance, notes):
            yield {"arm": arm} | row


class _Stratum(NamedTuple):
    """One arm in a Cox fit: its rows, its risk sets, its columns, and their mean at each step."""

    rows: slice
    sets: RiskSets
    x: Floats
    means: Floats

    def kaplan_meier_time(self) -> Floats:
        """At each step, the Kaplan–Meier risk."""
        sets = self.sets
        hazard = hazard_increments(sets.last, sets.jump, sets.weights)
        return 1 - np.cumprod(1 - hazard)[sets.slot]


class _CoxGroup:
    """One fit of a Cox model: an arm's, or that of all arms as strata."""

    def __init__(self, models: WorkingModels, model: Cox, group: int) -> None:
        cohort = models.cohort
        fit = models.cox_coefficients(model)
        self.cohort = cohort
        self.design = cohort.design(model.terms)
        self.label: Hashable = ALL_ARMS if model.pooled else cohort.arms[group]
        self.kept = np.flatnonzero(fit.states[0, group] != DROPPED)[1:]  # without the intercept
        self.slopes = fit.values[0, group][self.kept]
        self.notes = _notes(fit.states[0, group], fit.converged[0, group])
        self.robust = cohort.weighted or cohort.clustered

        self.strata: list[_Stratum] = []
        process = cohort.process_of(models.settled(model))
        information = np.zeros((len(self.kept), len(self.kept)))
        for arm in range(len(cohort.arms)) if model.pooled else [group]:
            x = self.design.columns[self.kept, cohort.rows(arm)]
            hazard_ratios = np.exp(np.clip(self.slopes @ x, -700, 700))
            sets = RiskSets(cohort, process, arm, hazard_ratios, model.ties)
            means, arms_information = sets.moments(x)
            information += arms_information
            self.strata.append(_Stratum(cohort.rows(arm), sets, x, means))
        self.inverse = _inverse(information)
        self.jump_times = sum(np.count_nonzero(stratum.sets.tied) for stratum in self.strata)

    def covariance(self) -> Floats:
        if not self.robust:
            return self.inverse
        return self._sandwich([np.ones(len(stratum.sets.slot)) for stratum in self.strata])

    def _sandwich(self, factors: list[Floats]) -> Floats:
        """That of the score, with each stratum's steps multiplied by its `factors`."""
        scores = np.zeros((len(self.kept), self.cohort.n))
        for (rows, sets, x, means), factor in zip(self.strata, factors, strict=True):
            for k in range(len(self.kept)):
                scores[k, rows] = x[k] * sets.integral(factor) - sets.integral(factor * means[k])
        return _sandwich(self.cohort, self.inverse, scores)

    def hazard_statistics(self) -> Floats:
        """Each kept term's squared z for a trend of its Schoenfeld residuals in Kaplan–Meier time."""
        clocks = [stratum.kaplan_meier_time() for stratum in self.strata]
        sizes = np.concatenate([stratum.sets.size for stratum in self.strata])
        centre = np.concatenate(clocks) @ sizes / sizes.sum()
        clocks = [clock - centre for clock in clocks]

        trend = np.zeros(len(self.kept))
        for (_, sets, x, means), clock in zip(self.strata, clocks, strict=True):
            observed = x @ (sets.weights * sets.at_jump(clock))
            expected = means @ (sets.size * clock)
            trend += observed - expected
        if self.robust:
            covariance = self._sandwich(clocks)
        else:
            covariance = self.inverse * np.mean(np.concatenate(clocks) ** 2)
        return (self.inverse @ trend) ** 2 / np.diag(covariance)


def _cox_groups(models: WorkingModels, model: Cox) -> Iterator[_CoxGroup]:
    groups = 1 if model.pooled else len(models.cohort.arms)
    for group in range(groups):
        yield _CoxGroup(models, model, group)


def cox_rows(models: WorkingModels, model: Cox) -> Iterator[dict[str, Any]]:
    for fit in _cox_groups(models, model):
        notes = fit.notes
        if fit.jump_times == 0:
            notes = ["nothing to fit: no such event in this arm" for _ in notes]
        rows = list(_rows(models.cohort, fit.design, fit.kept, fit.slopes, fit.covariance(), notes))
        for row in rows[1:]:  # a Cox model has no intercept
            yield {"arm": fit.label} | row


def hazard_test_rows(models: WorkingModels, model: Cox) -> Iterator[dict[str, Any]]:
    """Grambsch and Therneau's test of each term: scaled Schoenfeld residuals against Kaplan–Meier time."""
    for fit in _cox_groups(models, model):
        statistics = np.full(len(fit.notes), np.nan)
        if fit.jump_times > 2:
            statistics[fit.kept] = fit.hazard_statistics()
        for k, term in enumerate(fit.design.names[1:], start=1):
            note = fit.notes[k]
            if not note and np.isnan(statistics[k]):
                note = "not tested: too few times"
            statistic = math.nan if note else abs(statistics[k])
            p_value = _p_value(math.sqrt(statistic), models.cohort)
            yield {"arm": fit.label, "term": term, "statistic": statistic, "p_value": p_value, "note": note}
