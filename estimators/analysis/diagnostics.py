"""Tables for judging an analysis. The working models are refitted here with statsmodels."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from estimators.analysis.coefficients import coefficient_rows, hazard_test_rows
from estimators.analysis.request import Request
from estimators.analysis.weights import describe_weights, subject_weights, weight_name
from estimators.backends import backend_class
from estimators.core import engine
from estimators.core.cohort import Cohort
from estimators.core.specification import Censoring, Cox, Logistic
from estimators.reference.backend import ReferenceBackend

TABLES = ("counts", "overlap", "balance", "weights", "coefficients", "proportional_hazards")


class Diagnostics:
    """Each attribute is a DataFrame on the subjects analysed, which is after any trimming."""

    def __init__(self, cohort: Cohort, request: Request) -> None:
        self._cohort, self._request = cohort, request
        self._models = models = engine.whole_sample(cohort, backend_class(request.backend))
        self._reference = (
            models if isinstance(models, ReferenceBackend) else ReferenceBackend(cohort, models.counts)
        )
        self._censoring = list(dict.fromkeys(filter(None, (m.weighted_by for m in request.methods))))

    def __repr__(self) -> str:
        return f"Diagnostics with the tables {', '.join(TABLES)}"

    @cached_property
    def counts(self) -> pd.DataFrame:
        """By horizon and arm: events, subjects censored before it, and complete cases (outcome known)."""
        cohort, rows = self._cohort, []
        for horizon in self._request.horizons:
            for j, arm in enumerate(cohort.arms):
                events, known = cohort.outcome(horizon)[cohort.rows(j)], cohort.known(horizon)[cohort.rows(j)]
                rows.append((horizon, arm, len(known), events.sum(), (~known).sum(), known.sum()))
        return pd.DataFrame(rows, columns=["horizon", "arm", "subjects", "events", "censored", "complete"])

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """The spread of the propensity for each treatment, among the subjects of each arm."""
        cohort, scores = self._cohort, self._models.predict_propensity(0, self._request.propensity)
        rows = [
            (treatment, arm, *np.quantile(scores[cohort.rows(j), k], [0, 0.25, 0.5, 0.75, 1]))
            for k, treatment in enumerate(cohort.arms)
            for j, arm in enumerate(cohort.arms)
        ]
        return pd.DataFrame(
            rows, columns=["propensity_for", "arm", "minimum", "q1", "median", "q3", "maximum"]
        )

    @cached_property
    def balance(self) -> pd.DataFrame:
        """The largest standardised difference between two arms, before and after propensity weighting.

        Both are divided by the root of the arms' mean unweighted variance.
        """
        from statsmodels.stats.weightstats import DescrStatsW

        cohort, request = self._cohort, self._request
        terms: dict[str, Any] = {}
        for design in map(cohort.design, (request.propensity, request.censoring, request.outcome)):
            terms |= dict(zip(design.names[1:], design.columns[1:], strict=True))
        weights = subject_weights(self._models, request.propensity, None, 0.0)
        arms, rows = [cohort.rows(j) for j in range(len(cohort.arms))], []
        for term, values in terms.items():
            sd = np.sqrt(np.mean([values[own].var(ddof=len(values[own]) > 1) for own in arms])) or np.nan
            means = [
                [DescrStatsW(values[own], w[own]).mean for own in arms] for w in (np.ones(cohort.n), weights)
            ]
            rows.append((term, *(np.ptp(means, axis=1) / sd)))
        return pd.DataFrame(rows, columns=["term", "before", "after"])

    @cached_property
    def weights(self) -> pd.DataFrame:
        """Each kind of weight in use: Kish's effective sample size, and the largest weight and its share."""
        kinds: list[tuple[Censoring | None, float]] = [(None, np.nan)]
        kinds += [(censoring, horizon) for censoring in self._censoring for horizon in self._request.horizons]
        rows = []
        for censoring, horizon in kinds:
            weights = subject_weights(self._models, self._request.propensity, censoring, horizon)
            for j, arm in enumerate(self._cohort.arms):
                keys = {"weights": weight_name(censoring), "horizon": horizon, "arm": arm}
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
        """A test of each Cox censoring model. `adjusted_p_value` is Bonferroni's, over a model's rows."""
        cox = [censoring.cox for censoring in self._censoring if censoring.cox and censoring.terms]
        rows = [{"model": _cox_name(c)} | row for c in cox for row in hazard_test_rows(self._reference, c)]
        table = pd.DataFrame(rows, columns=["model", "arm", "term", "statistic", "p_value", "note"])
        tests = table.groupby("model")["p_value"].transform("count")
        table.insert(5, "adjusted_p_value", (table["p_value"].astype(float) * tests).clip(upper=1))
        return table

    def _coefficient_rows(self) -> Iterator[dict[str, Any]]:
        cohort, request, models = self._cohort, self._request, self._reference
        design, fit = cohort.design(request.propensity), models.propensity_model(request.propensity)
        for k, arm in enumerate(cohort.arms[1:]):
            yield from (
                {"model": "propensity", "arm": arm} | row
                for row in coefficient_rows(fit, design, "multinomial", k)
            )
        by_arm: dict[tuple[str, float | None], tuple[Any, str, list[Any]]] = {}
        for cox in (censoring.cox for censoring in self._censoring if censoring.cox and censoring.terms):
            by_arm[_cox_name(cox), None] = cox.terms, "cox", [hazard.fit for hazard in models.cox_model(cox)]
        for method in request.methods:
            for own in method.regressions:
                if isinstance(own, Logistic):
                    for horizon in request.horizons:
                        fits = models.logistic_model(own, horizon)
                        by_arm[f"{own.name} ({method.label})", horizon] = own.terms, "logistic", fits
                elif own.counts_the_horizon:
                    by_arm[own.name, None] = own.terms, "cox", [h.fit for h in models.cox_model(own)]
        for (model, when), (terms, kind, each) in by_arm.items():
            for arm, one in zip(cohort.arms, each, strict=True):
                keys = {"model": model, "horizon": when, "arm": arm}
                yield from (keys | row for row in coefficient_rows(one, cohort.design(terms), kind))


def _cox_name(model: Cox) -> str:
    return "censoring" if model.process == "censoring" else "censoring (observed times)"
