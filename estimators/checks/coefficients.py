"""The working models' coefficient tables, and the proportional-hazards test, in time linear in n."""

import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from scipy.special import stdtr

from estimators.checks.weights import subject_weights
from estimators.core.arrays import Floats, Ints
from estimators.core.cohort import Cohort
from estimators.core.design import DesignMatrix
from estimators.core.formulas import Terms
from estimators.core.populations import multinomial_information
from estimators.core.problems import DROPPED, ESTIMATED, UNBOUNDED
from estimators.core.risk_sets import RiskSets
from estimators.core.specification import Cox, Logistic
from estimators.core.working_models import WorkingModels

ALL_ARMS = "all"
_NOTES = {ESTIMATED: "", DROPPED: "dropped: constant or collinear", UNBOUNDED: "separation: no finite value"}


def _p_value(z: float, cohort: Cohort) -> float:
    return 2 * float(stdtr(cohort.units - 1, -z)) if cohort.clustered else math.erfc(z / math.sqrt(2))


def _inverse(information: Floats) -> Floats:
    return np.linalg.pinv(np.nan_to_num(information), hermitian=True)


def _rows(
    cohort: Cohort, design: DesignMatrix, kept: Ints, values: Floats, covariance: Floats, notes: list[str]
) -> Iterator[dict[str, Any]]:
    """One equation in the covariates' own units. `values` and `covariance` are the `kept` columns'."""
    to_units = np.diag(1 / design.scale)
    to_units[0, 1:] = -design.centre[1:] / design.scale[1:]
    to_units = to_units[:, kept]
    errors = np.sqrt(np.abs(np.diag(to_units @ covariance @ to_units.T)))
    for term, estimate, se, note in zip(design.names, to_units @ values, errors, notes, strict=True):
        estimate, se = (math.nan, math.nan) if note else (estimate, se)
        p_value = _p_value(abs(estimate) / se, cohort) if se > 0 else math.nan
        yield {"term": term, "estimate": estimate, "se": se, "p_value": p_value, "note": note}


def _sandwich(cohort: Cohort, inverse: Floats, scores: Floats) -> Floats:
    """From everyone's (p, n) weighted scores."""
    influence = cohort.by_unit(scores.T) @ inverse
    return influence.T @ influence


def _notes(states: Ints, converged: bool) -> list[str]:
    return [_NOTES[state] if converged else "no convergence" for state in states]


def propensity_rows(models: WorkingModels, terms: Terms) -> Iterator[dict[str, Any]]:
    cohort, design = models.cohort, models.cohort.design(terms)
    values, states, converged = (own[0, 0] for own in models.propensity_coefficients(terms))
    kept, pi = np.flatnonzero(states != DROPPED), models.predict_propensity(0, terms).T[1:]
    x = design.columns[kept]
    covariance = _inverse(multinomial_information(x, pi, cohort.weights))
    if cohort.weighted or cohort.clustered:
        residuals = cohort.weights * ((cohort.arm == np.arange(1, len(cohort.arms))[:, None]) - pi)
        covariance = _sandwich(cohort, covariance, np.concatenate([x * own for own in residuals]))
    for k, own in enumerate(values.reshape(len(pi), -1)):
        block = slice(k * len(kept), (k + 1) * len(kept))
        for row in _rows(
            cohort, design, kept, own[kept], covariance[block, block], _notes(states, converged)
        ):
            yield {"arm": cohort.arms[k + 1]} | row


def logistic_rows(models: WorkingModels, model: Logistic, horizon: float) -> Iterator[dict[str, Any]]:
    """With a sandwich SE that takes the weights as known."""
    cohort, design = models.cohort, models.cohort.logistic_design(model)
    weights = subject_weights(models, model.treatment, model.censoring, horizon)
    m = models.predict_logistic(0, model, horizon)[np.arange(cohort.n), cohort.arm]
    scores, slopes = weights * (cohort.outcome(horizon) - m), weights * m * (1 - m)
    fit = (own[0] for own in models.logistic_coefficients(model, horizon))
    for group, (values, states, converged) in enumerate(zip(*fit, strict=True)):
        rows, kept = slice(None) if model.pooled else cohort.rows(group), np.flatnonzero(states != DROPPED)
        x, own = design.columns[kept, rows], np.zeros((len(kept), cohort.n))
        own[:, rows] = x * scores[rows]
        covariance = _sandwich(cohort, _inverse((x * slopes[rows]) @ x.T), own)
        for row in _rows(cohort, design, kept, values[kept], covariance, _notes(states, converged)):
            yield {"arm": ALL_ARMS if model.pooled else cohort.arms[group]} | row


class _CoxGroup:
    """One fit of a Cox model: an arm's, or that of all arms as strata."""

    def __init__(self, models: WorkingModels, model: Cox, group: int) -> None:
        cohort, self.design = models.cohort, models.cohort.design(model.terms)
        self.values, states, converged = (own[0, group] for own in models.cox_coefficients(model))
        self.label: Hashable = ALL_ARMS if model.pooled else cohort.arms[group]
        self.kept, self.notes = np.flatnonzero(states != DROPPED)[1:], _notes(states, converged)
        self.cohort, self.strata, information = cohort, [], np.zeros((len(self.kept),) * 2)
        for arm in range(len(cohort.arms)) if model.pooled else [group]:
            x = self.design.columns[self.kept, cohort.rows(arm)]
            scores = np.exp(np.clip(self.values[self.kept] @ x, -700, 700))
            sets = RiskSets(cohort, cohort.process_of(models.settled(model)), arm, scores, model.ties)
            means, own = sets.moments(x)
            information += own
            self.strata.append((cohort.rows(arm), sets, x, means))
        self.times = sum(np.count_nonzero(sets.tied) for _, sets, _, _ in self.strata)
        self.inverse, self.robust = _inverse(information), cohort.weighted or cohort.clustered

    def covariance(self, factors: list[Floats]) -> Floats:
        """The sandwich of the score, with each stratum's steps multiplied by its `factors`."""
        scores = np.zeros((len(self.kept), self.cohort.n))
        for (rows, sets, x, means), factor in zip(self.strata, factors, strict=True):
            for own, column, mean in zip(scores, x, means, strict=True):
                own[rows] = column * sets.integral(factor) - sets.integral(factor * mean)
        return _sandwich(self.cohort, self.inverse, scores)

    def hazard_statistics(self) -> Floats:
        """Each kept term's squared z for a trend of its Schoenfeld residuals in Kaplan–Meier time."""
        clocks, sizes = [], np.concatenate([sets.size for _, sets, _, _ in self.strata])
        for _, sets, _, _ in self.strata:
            at_risk = np.bincount(sets.last, sets.weights, len(sets.tied))[::-1].cumsum()[::-1]
            clocks.append(
                1 - np.cumprod(1 - sets.by_slot(sets.size) / np.maximum(at_risk, 1e-300))[sets.slot]
            )
        centre = np.concatenate(clocks) @ sizes / sizes.sum()
        clocks, trend = [clock - centre for clock in clocks], np.zeros(len(self.kept))
        for (_, sets, x, means), clock in zip(self.strata, clocks, strict=True):
            trend += x @ (sets.weights * sets.at_jump(clock)) - means @ (sets.size * clock)
        covariance = (
            self.covariance(clocks) if self.robust else self.inverse * np.mean(np.concatenate(clocks) ** 2)
        )
        return (self.inverse @ trend) ** 2 / np.diag(covariance)


def _cox_groups(models: WorkingModels, model: Cox) -> Iterator[_CoxGroup]:
    return (
        _CoxGroup(models, model, group) for group in range(1 if model.pooled else len(models.cohort.arms))
    )


def cox_rows(models: WorkingModels, model: Cox) -> Iterator[dict[str, Any]]:
    for fit in _cox_groups(models, model):
        notes = fit.notes if fit.times else ["nothing to fit: no such event in this arm"] * len(fit.notes)
        ones = [np.ones(len(sets.slot)) for _, sets, _, _ in fit.strata]
        covariance = fit.covariance(ones) if fit.robust else fit.inverse
        _, *slopes = _rows(models.cohort, fit.design, fit.kept, fit.values[fit.kept], covariance, notes)
        yield from ({"arm": fit.label} | row for row in slopes)


def hazard_test_rows(models: WorkingModels, model: Cox) -> Iterator[dict[str, Any]]:
    """Grambsch and Therneau's test of each term: scaled Schoenfeld residuals against Kaplan–Meier time."""
    for fit in _cox_groups(models, model):
        statistics = np.full(len(fit.notes), np.nan)
        if fit.times > 2:
            statistics[fit.kept] = fit.hazard_statistics()
        for term, statistic, note in list(zip(fit.design.names, statistics, fit.notes, strict=True))[1:]:
            note = note or ("not tested: too few times" if np.isnan(statistic) else "")
            statistic = math.nan if note else abs(statistic)
            p_value = _p_value(math.sqrt(statistic), models.cohort)
            yield {"arm": fit.label, "term": term, "statistic": statistic, "p_value": p_value, "note": note}
