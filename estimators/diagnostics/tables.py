"""Tables for judging an analysis."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estimators.diagnostics import coefficients
from estimators.diagnostics.balance import balance
from estimators.diagnostics.cox_models import cox_models, hazard_tests
from estimators.diagnostics.learners import learner_table
from estimators.diagnostics.weights import (
    censoring_weights_in_use,
    describe_weights,
    quartiles,
    subject_weights,
    treatment_of,
    weight_name,
)
from estimators.findings import Findings
from estimators.models.working_models import WorkingModels
from estimators.specifications.models import Censoring, Cox, Logistic

TABLES = ("counts", "overlap", "balance", "weights", "coefficients", "proportional_hazards", "learners")


class Diagnostics:
    """Each attribute is a DataFrame on the subjects analysed, which is after any trimming."""

    missing_values = None  # which only an analysis with imputations has

    def __init__(self, findings: Findings, models: WorkingModels) -> None:
        self._findings = findings
        self._cohort = findings.cohort
        self._request = findings.request
        self._models = models
        self._treatment = treatment_of(findings.cohort, findings.request)

    def __repr__(self) -> str:
        return f"Diagnostics with the tables {', '.join(TABLES)}"

    @cached_property
    def counts(self) -> pd.DataFrame:
        """By horizon and arm: events, any competing ones, those censored before it, and complete cases."""
        rows = []
        for horizon in self._request.horizons:
            for j in range(len(self._cohort.arms)):
                rows.append(self._counts_in_arm(j, horizon))
        return pd.DataFrame(rows)

    def _counts_in_arm(self, arm: int, horizon: float) -> dict[str, Any]:
        cohort = self._cohort
        rows = cohort.rows(arm)
        events = cohort.outcome(horizon)[rows]
        known = cohort.known(horizon)[rows]
        counts = {"horizon": horizon, "arm": cohort.arms[arm], "subjects": len(known), "events": events.sum()}
        if self._request.competing_codes:
            counts["competing"] = (cohort.competing[rows] & (cohort.time[rows] <= horizon)).sum()
        counts["censored"] = (~known).sum()
        counts["complete"] = known.sum()
        if cohort.weighted:
            counts["weighted_subjects"] = cohort.weights[rows].sum()
            counts["weighted_events"] = cohort.weights[rows] @ events
        if cohort.clustered:
            counts["clusters"] = len(np.unique(cohort.cluster[rows]))
        return counts

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """The spread of the propensity for each treatment, among the subjects of each arm."""
        cohort = self._cohort
        propensities = self._models.predict_propensity(0, self._treatment.terms)
        rows = []
        for k, treatment in enumerate(cohort.arms):
            for j, arm in enumerate(cohort.arms):
                values = propensities[cohort.rows(j), k]
                middle = quartiles(values, cohort.weights[cohort.rows(j)])
                rows.append((treatment, arm, values.min(), *middle, values.max()))
        columns = ["propensity_for", "arm", "minimum", "q1", "median", "q3", "maximum"]
        return pd.DataFrame(rows, columns=columns)

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Each term's largest standardised difference between two arms.

        `before` is without any weights, and `after` with them all. If there are sampling weights,
        `sampling_weighted` is with those alone.
        """
        found = balance(self._cohort, self._request, subject_weights(self._models, self._treatment))
        table = pd.DataFrame({"term": found.terms, "before": found.before, "after": found.after})
        if self._cohort.weighted:
            table["sampling_weighted"] = found.sampling_weighted
        return table

    @cached_property
    def weights(self) -> pd.DataFrame:
        """Each kind of weight in use: Kish's effective sample size, and the largest weight and its share."""
        kinds: list[tuple[Censoring | None, float]] = [(None, np.nan)]
        kinds += censoring_weights_in_use(self._findings)
        rows = []
        for censoring, horizon in kinds:
            weights = subject_weights(self._models, self._treatment, censoring, horizon)
            name = weight_name(censoring)
            if censoring and censoring.cox:
                name += self._variant(censoring.cox)
            for j, arm in enumerate(self._cohort.arms):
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
        rows = []
        for model in self._cox_models:
            for row in hazard_tests(self._models, model):
                rows.append(self._keys(model) | row)
        columns = ["model", "arm", "term", "statistic", "p_value", "adjusted_p_value", "note", "horizon"]
        return pd.DataFrame(rows, columns=columns)

    @cached_property
    def learners(self) -> pd.DataFrame:
        """Each learner's weight in its stack and its held-out log loss. It is empty without learners."""
        return learner_table(self._cohort, self._findings.scores)

    @cached_property
    def _cox_models(self) -> list[Cox]:
        methods = [method for method, _ in self._findings.estimated]
        return list(cox_models(methods, self._cohort.has_competing))

    def _variant(self, model: Cox) -> str:
        """What tells a model from another of its kind: Breslow's ties, or that it had to be pooled."""
        has_twin = model.ties == "breslow" and model._replace(ties="efron") in self._cox_models
        words = ", Breslow's ties" if has_twin else ""
        return f"{words}, pooled" if model.pooled and self._request.may_pool else words

    def _keys(self, model: Cox) -> dict[str, Any]:
        name = model.name
        if model.process == "observed_censoring":
            name += " (observed times)"
        horizon = np.nan if model.horizon is None else model.horizon
        return {"model": name + self._variant(model), "horizon": horizon}

    def _coefficient_rows(self) -> Iterator[dict[str, Any]]:
        if "propensity" in self._request.formulas:
            for row in coefficients.propensity_rows(self._models, self._treatment.terms):
                yield {"model": "propensity"} | row
        for cox in self._cox_models:
            for row in coefficients.cox_rows(self._models, cox):
                yield self._keys(cox) | row
        for method, horizon in self._findings.estimated:
            for model in method.regressions(competing=False):
                if isinstance(model, Logistic):
                    keys = {"model": f"{model.name} ({method.label})", "horizon": horizon}
                    for row in coefficients.logistic_rows(self._models, model, horizon):
                        yield keys | row
