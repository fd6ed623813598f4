"""The working models' coefficient tables, and the proportional-hazards test, in time linear in n."""

import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from estimators.checks.weights import subject_weights
from estimators.core.arrays import Floats, Ints
from estimators.core.design import DesignMatrix
from estimators.core.formulas import Terms
from estimators.core.problems import DROPPED, ESTIMATED, UNBOUNDED
from estimators.core.risk_sets import RiskSets
from estimators.core.specification import Cox, Logistic
from estimators.core.working_models import WorkingModels

ALL_ARMS = "all"
_NOTES = {ESTIMATED: "", DROPPED: "dropped: constant or collinear", UNBOUNDED: "separation: no finite value"}


def _inverse(information: Floats) -> Floats:
    return np.linalg.pinv(np.nan_to_num(information), hermitian=True)


def _rows(
    design: DesignMatrix, kept: Ints, values: Floats, covariance: Floats, notes: list[str]
) -> Iterator[dict[str, Any]]:
    """One equation in the covariates' own units. `values` and `covariance` are the `kept` columns'."""
    to_units = np.diag(1 / design.scale)
    to_units[0, 1:] = -design.centre[1:] / design.scale[1:]
    to_units = to_units[:, kept]
    errors = np.sqrt(np.abs(np.diag(to_units @ covariance @ to_units.T)))
    for term, estimate, se, note in zip(design.names, to_units @ values, errors, notes, strict=True):
        estimate, se = (math.nan, math.nan) if note else (estimate, se)
        p_value = math.erfc(abs(estimate) / se / math.sqrt(2)) if se > 0 else math.nan
        yield {"term": term, "estimate": estimate, "se": se, "p_value": p_value, "note": note}


def _notes(states: Ints, converged: bool) -> list[str]:
    return [_NOTES[state] if converged else "no convergence" for state in states]


def propensity_rows(models: WorkingModels, terms: Terms) -> Iterator[dict[str, Any]]:
    cohort, design = models.cohort, models.cohort.design(terms)
    values, states, converged = (own[0, 0] for own in models.propensity_coefficients(terms))
    kept, pi = np.flatnonzero(states != DROPPED), models.predict_propensity(0, terms).T[1:]
    x, others = design.columns[kept], range(len(pi))
    covariance = _inverse(
        np.block([[(x * (pi[j] * ((j == k) - pi[k]))) @ x.T for k in others] for j in others])
    )
    for k, own in enumerate(values.reshape(len(pi), -1)):
        block = slice(k * len(kept), (k + 1) * len(kept))
        for row in _rows(design, kept, own[kept], covariance[block, block], _notes(states, converged)):
            yield {"arm": cohort.arms[k + 1]} | row


def logistic_rows(models: WorkingModels, model: Logistic, horizon: float) -> Iterator[dict[str, Any]]:
    """With a sandwich SE that takes the weights as known."""
    cohort, design = models.cohort, models.cohort.logistic_design(model)
    weights = subject_weights(models, model.propensity, model.censoring, horizon)
    m = models.predict_logistic(0, model, horizon)[np.arange(cohort.n), cohort.arm]
    scores, slopes = weights * (cohort.outcome(horizon) - m), weights * m * (1 - m)
    fit = (own[0] for own in models.logistic_coefficients(model, horizon))
    for group, (values, states, converged) in enumerate(zip(*fit, strict=True)):
        rows, kept = slice(None) if model.pooled else cohort.rows(group), np.flatnonzero(states != DROPPED)
        x = design.columns[kept, rows]
        influence = _inverse((x * slopes[rows]) @ x.T) @ (x * scores[rows])
        for row in _rows(design, kept, values[kept], influence @ influence.T, _notes(states, converged)):
            yield {"arm": ALL_ARMS if model.pooled else cohort.arms[group]} | row


class _CoxGroup:
    """One fit of a Cox model: an arm's, or that of all arms as strata."""

    def __init__(self, models: WorkingModels, model: Cox, group: int) -> None:
        cohort, self.design = models.cohort, models.cohort.design(model.terms)
        self.values, states, converged = (own[0, group] for own in models.cox_coefficients(model))
        self.label: Hashable = ALL_ARMS if model.pooled else cohort.arms[group]
        self.kept, self.notes = np.flatnonzero(states != DROPPED)[1:], _notes(states, converged)
        information, residuals, clocks, self.times = np.zeros((len(self.kept),) * 2), [], [], 0
        for arm in range(len(cohort.arms)) if model.pooled else [group]:
            x = self.design.columns[self.kept, cohort.rows(arm)]
            scores = np.exp(np.clip(self.values[self.kept] @ x, -700, 700))
            sets = RiskSets(cohort, cohort.process_of(models.settled(model)), arm, scores, model.ties)
            means, own = sets.moments(x)
            information += own
            residuals.append(
                [(column - sets.at_jump(mean))[sets.jump] for column, mean in zip(x, means, strict=True)]
            )
            at_risk = np.bincount(sets.last, minlength=len(sets.tied))[::-1].cumsum()[::-1]
            clocks.append(1 - np.cumprod(1 - sets.tied / np.maximum(at_risk, 1))[sets.last[sets.jump]])
            self.times += int(np.count_nonzero(sets.tied))
        self.covariance, self.clock = _inverse(information), np.concatenate(clocks)
        self.residuals = np.concatenate(residuals, axis=-1).reshape(len(self.kept), len(self.clock))


def _cox_groups(models: WorkingModels, model: Cox) -> Iterator[_CoxGroup]:
    return (
        _CoxGroup(models, model, group) for group in range(1 if model.pooled else len(models.cohort.arms))
    )


def cox_rows(models: WorkingModels, model: Cox) -> Iterator[dict[str, Any]]:
    for fit in _cox_groups(models, model):
        notes = fit.notes if fit.times else ["nothing to fit: no such event in this arm"] * len(fit.notes)
        _, *slopes = _rows(fit.design, fit.kept, fit.values[fit.kept], fit.covariance, notes)
        yield from ({"arm": fit.label} | row for row in slopes)


def hazard_test_rows(models: WorkingModels, model: Cox) -> Iterator[dict[str, Any]]:
    """Grambsch and Therneau's test of each term: scaled Schoenfeld residuals against Kaplan–Meier time."""
    for fit in _cox_groups(models, model):
        statistics = np.full(len(fit.notes), np.nan)
        if fit.times > 2:
            clock = fit.clock - fit.clock.mean()
            slopes = fit.covariance @ (fit.residuals @ clock)
            statistics[fit.kept] = len(clock) * slopes**2 / (np.diag(fit.covariance) * (clock @ clock))
        for term, statistic, note in list(zip(fit.design.names, statistics, fit.notes, strict=True))[1:]:
            note = note or ("not tested: too few times" if np.isnan(statistic) else "")
            statistic = math.nan if note else abs(statistic)
            p_value = math.erfc(math.sqrt(statistic / 2))
            yield {"arm": fit.label, "term": term, "statistic": statistic, "p_value": p_value, "note": note}
