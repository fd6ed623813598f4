"""A method: an estimator with its formulas and options, and the working models that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from estimators.core.cohort import Cohort
from estimators.core.formulas import Terms
from estimators.core.registry import Estimator
from estimators.core.specification import (
    CENSORING_KINDS,
    Censoring,
    CensoringKind,
    Cox,
    Logistic,
    ProcessName,
)

STANDARD_ERRORS = ("bootstrap", "analytic")


@dataclass(frozen=True)
class Method:
    """`se` is None for the estimator's default. `key` seeds a user's estimator, and `options` tune it."""

    label: str
    estimator: Estimator
    propensity: Terms = ()
    censoring: Terms = ()
    outcome: Terms = ()
    censoring_kind: CensoringKind = CENSORING_KINDS["cox"]
    ties: str = "efron"
    pooled: bool = False
    se: str | None = None
    interval: str = "wald"
    key: str = ""
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def on(self, cohort: Cohort) -> "Method":
        """Without ties Efron's fit is Breslow's. Saying so lets all methods share it."""
        return self if cohort.tied else replace(self, ties="breslow")

    @property
    def analytic(self) -> bool:
        """Whether the standard error comes from the estimator's influence function."""
        wanted = self.estimator.analytic if self.se is None else self.se == "analytic"
        return wanted and self.estimator.influence is not None

    def cox(self, process: ProcessName) -> Cox:
        terms = self.outcome if process in ("event", "competing") else self.censoring
        return Cox(terms, process, self.estimator.ties or self.ties, self.pooled)

    @cached_property
    def censoring_model(self) -> Censoring:
        kind = CENSORING_KINDS.get(self.estimator.censoring or "", self.censoring_kind)
        return Censoring(kind, self.cox(kind.process) if kind.hazard == "cox" else None)

    @cached_property
    def logistic_model(self) -> Logistic:
        propensity = None if self.estimator.outcome == "logistic" else self.propensity
        return Logistic(self.outcome, propensity, self.censoring_model, self.pooled)

    @property
    def weighted_by(self) -> Censoring | None:
        """The model behind the method's censoring weights, if it has any."""
        return self.censoring_model if self.estimator.censoring else None

    @property
    def formulas(self) -> dict[str, Terms]:
        """The terms of each model that the method may fit."""
        unused = () if self.censoring_model.cox else ("censoring",)
        return {model: getattr(self, model) for model in self.estimator.models if model not in unused}

    def regressions(self, competing: bool) -> list[Cox | Logistic]:
        """The censoring and outcome regressions that the estimator declares."""
        cox = self.weighted_by and self.weighted_by.cox
        models: list[Cox | Logistic] = [cox] if cox else []
        if self.estimator.outcome == "cox":
            models += [self.cox("event"), self.cox("competing")] if competing else [self.cox("event")]
        elif self.estimator.outcome is not None:
            models.append(self.logistic_model)
        return models
