"""Coefficient tables from statsmodels, and the proportional-hazards test from lifelines."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from lifelines import CoxPHFitter
from lifelines.exceptions import ConvergenceError
from lifelines.statistics import proportional_hazard_test
from scipy.stats import norm

from estimators.core.formulas import DesignMatrix
from estimators.core.problems import DROPPED, ESTIMATED, UNBOUNDED
from estimators.core.specification import Cox
from estimators.reference.fitting import Fit
from estimators.reference.models import ReferenceModels

_NOTES = {ESTIMATED: "", DROPPED: "dropped: constant or collinear", UNBOUNDED: "separation: no finite value"}


def coefficient_rows(
    fit: Fit, design: DesignMatrix, kind: str, equation: int = 0
) -> Iterator[dict[str, Any]]:
    """One equation of a "multinomial", "logistic" or "cox" fit, in the covariates' own units.

    The weighted logistic model gets a sandwich SE that takes its weights as known.
    """
    first = 1 if kind == "cox" else 0  # a Cox model has no intercept
    kept = np.flatnonzero(fit.states != DROPPED)[first:]
    size = len(design.names)
    estimate, se = np.full(size, np.nan), np.full(size, np.nan)
    if fit.model is not None and fit.converged:
        values, block = fit.values[:, kept].ravel(), slice(equation * len(kept), (equation + 1) * len(kept))
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # about separation, which the table notes
            covariance = np.linalg.pinv(-fit.model.hessian(values), hermitian=True)
            if kind == "logistic":
                influence = fit.model.score_obs(values) @ covariance
                covariance = influence.T @ influence
        to_units = np.diag(1 / design.scale)
        to_units[0, 1:] = -design.centre[1:] / design.scale[1:]
        to_units = to_units[:, kept]
        estimate = to_units @ values[block]
        se = np.sqrt(np.abs(np.diag(to_units @ covariance[block, block] @ to_units.T)))
    for j in range(first, size):
        note = _NOTES[fit.states[j]] if fit.converged else "no convergence"
        note = note or ("nothing to fit: no such event in this arm" if fit.model is None else "")
        value, error = (np.nan, np.nan) if note else (estimate[j], se[j])
        p_value = 2 * norm.sf(abs(value) / error) if error > 0 else np.nan
        yield {"term": design.names[j], "estimate": value, "se": error, "p_value": p_value, "note": note}


def hazard_test_rows(models: ReferenceModels, censoring: Cox) -> Iterator[dict[str, Any]]:
    """Schoenfeld residuals against Kaplan–Meier time, for each arm and term. lifelines uses Efron's ties."""
    cohort, design = models.cohort, models.cohort.design(censoring.terms)
    ranks, jump = models.ranked_follow_up(censoring.process)
    for j, hazard in enumerate(models.cox_model(censoring)):
        assert hazard.fit is not None
        rows, tested = cohort.rows(j), np.flatnonzero(hazard.fit.states == ESTIMATED)[1:]
        table = pd.DataFrame(
            {f"x{k}": design.columns[k, rows] for k in tested} | {"t": ranks[rows], "jump": jump[rows]}
        )
        found, note = {}, "not tested: too few censoring times"
        if len(hazard.times) > 2 and len(tested):
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # its advice on convergence; a failure is noted below
                    fitted = CoxPHFitter().fit(table, "t", "jump")
                    # Not "rank", which gives tied times different ranks, in the order of the rows.
                    test = proportional_hazard_test(fitted, table, time_transform="km").summary
                found = {k: test.loc[f"x{k}", ["test_statistic", "p"]].tolist() for k in tested}
            except (ConvergenceError, np.linalg.LinAlgError):
                note = "not tested: no convergence"
        for k in range(1, len(design.names)):
            statistic, p_value = found.get(k, (np.nan, np.nan))
            reason = "" if k in found else _NOTES[hazard.fit.states[k]] or note
            yield {
                "arm": cohort.arms[j],
                "term": design.names[k],
                "statistic": statistic,
                "p_value": p_value,
                "note": reason,
            }
