"""Tables for judging an analysis."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estimators.checks import coefficients
from estimators.checks.balance import balance
from estimators.checks.cox_models import cox_models, hazard_tests
from estimators.checks.findings import Findings
from estimators.checks.weights import (
    censoring_weights_in_use,
    describe_weights,
    subject_weights,
    treatment_of,
    weight_name,
)
from estimators.core.arrays import Floats
from estimators.core.specification import Censoring, Cox, Logistic
from estimators.core.working_models import WorkingModels

TABLES = ("counts", "overlap", "balance", "weights", "coefficients", "proportional_hazards")


def _quartiles(values: Floats, weights: Floats) -> Floats:
    """With the range. Equal weights give numpy's default rule."""
    order = values.argsort()
    middles = weights[order].cumsum() - (weights[order] + weights[order[0]]) / 2
    return np.interp(np.linspace(0, middles[-1], 5), middles, values[order])


class Diagnostics:
    """Each attribute is a DataFrame on the subjects analysed, which is after any trimming."""

    def __init__(self, findings: Findings, models: WorkingModels) -> None:
        self._findings, self._cohort, self._request, self._models = (
            findings,
            findings.cohort,
            findings.request,
            models,
        )
        self._treatment = treatment_of(findings.cohort, findings.request)
        self._propensity = self._treatment.terms

    def __repr__(self) -> str:
        return f"Diagnostics with the tables {', '.join(TABLES)}"

    @cached_property
    def counts(self) -> pd.DataFrame:
        """By horizon and arm: events, any competing ones, those censored before it, and complete cases."""
        cohort, rows = self._cohort, []
        for horizon in self._request.horizons:
            known, competing = cohort.known(horizon), cohort.competing & (cohort.time <= horizon)
            flags = {
                "events": cohort.outcome(horizon),
                "competing": competing,
                "censored": ~known,
                "complete": known,
            }
            for j, arm in enumerate(cohort.arms):
                keys = {"horizon": horizon, "arm": arm, "subjects": len(known[cohort.rows(j)])}
                rows.append(keys | {name: own[cohort.rows(j)].sum() for name, own in flags.items()})
                if cohort.weighted:
                    weights = cohort.weights[cohort.rows(j)]
                    rows[-1]["weighted_subjects"] = weights.sum()
                    rows[-1]["weighted_events"] = weights @ flags["events"][cohort.rows(j)]
                if cohort.clustered:
                    rows[-1]["clusters"] = len(np.unique(cohort.cluster[cohort.rows(j)]))
        return pd.DataFrame(rows).drop(columns=[] if self._request.competing_codes else "competing")

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """The spread of the propensity for each treatment, among the subjects of each arm."""
        cohort, scores = self._cohort, self._models.predict_propensity(0, self._propensity)
        rows = [
            (treatment, arm, *_quartiles(scores[cohort.rows(j), k], cohort.weights[cohort.rows(j)]))
            for k, treatment in enumerate(cohort.arms)
            for j, arm in enumerate(cohort.arms)
        ]
        return pd.DataFrame(
            rows, columns=["propensity_for", "arm", "minimum", "q1", "median", "q3", "maximum"]
        )

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Each term's largest standardised difference between two arms, without any weights and with them."""
        found = balance(self._cohort, self._request, subject_weights(self._models, self._treatment))
        return pd.DataFrame({"term": found.terms, "before": found.before, "after": found.after})

    @cached_property
    def weights(self) -> pd.DataFrame:
        """Each kind of weight in use: Kish's effective sample size, and the largest weight and its share."""
        kinds: list[tuple[Censoring | None, float]] = [(None, np.nan)]
        kinds += censoring_weights_in_use(self._findings)
        rows = []
        for censoring, horizon in kinds:
            weights = subject_weights(self._models, self._treatment, censoring, horizon)
            for j, arm in enumerate(self._cohort.arms):
                name = weight_name(censoring) + self._ties(censoring and censoring.cox)
                keys = {"weights": name, "horizon": horizon, "arm": arm}
                rows.append(keys | describe_weights(weights[self._cohort.rows(j)]))
        return pd.DataFrame(rows)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The working models that the methods use. Propensity coefficients are against the first arm."""
        columns = ["model", "horizon", "arm", "term", "estimate", "se", "p_value", "note"]
        with np.errstate(all="ignore"):
            return pd.DataFrame(self._coefficient_rows(), columns=columns)

    @cached_property
    def proportional_hazards(self) -> pd.DataFrame:
        """A test of each Cox model, over the follow-up that was fitted."""
        rows = [
            self._keys(model) | row for model in self._cox_models for row in hazard_tests(self._models, model)
        ]
        columns = ["model", "arm", "term", "statistic", "p_value", "adjusted_p_value", "note", "horizon"]
        return pd.DataFrame(rows, columns=columns)

    @cached_property
    def _cox_models(self) -> list[Cox]:
        return list(
            cox_models((method for method, _ in self._findings.estimated), self._cohort.has_competing)
        )

    def _ties(self, model: Cox | None) -> str:
        """What tells a model from its twin, when the Zhang–Schaubel methods keep Breslow's ties."""
        twinned = model and model.ties == "breslow" and model._replace(ties="efron") in self._cox_models
        return ", Breslow's ties" if twinned else ""

    def _keys(self, model: Cox) -> dict[str, Any]:
        name = model.name + " (observed times)" * (model.process == "observed_censoring") + self._ties(model)
        return {"model": name, "horizon": model.horizon or np.nan}

    def _coefficient_rows(self) -> Iterator[dict[str, Any]]:
        if "propensity" in self._request.formulas:
            for row in coefficients.propensity_rows(self._models, self._propensity):
                yield {"model": "propensity"} | row
        for cox in self._cox_models:
            yield from (self._keys(cox) | row for row in coefficients.cox_rows(self._models, cox))
        for method, horizon in self._findings.estimated:
            for model in method.regressions(competing=False):
                if isinstance(model, Logistic):
                    keys = {"model": f"{model.name} ({method.label})", "horizon": horizon}
                    yield from (
                        keys | row for row in coefficients.logistic_rows(self._models, model, horizon)
                    )
