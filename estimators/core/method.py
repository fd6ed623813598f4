"""A method: an estimator with its formulas and options, and the working models that follow from them."""

from dataclasses import dataclass
from functools import cached_property

from estimators.core.formulas import Terms
from estimators.core.registry import Estimator
from estimators.core.specification import CENSORING_KINDS, Censoring, CensoringKind, Cox, Logistic


@dataclass(frozen=True)
class Method:
    label: str
    estimator: Estimator
    propensity: Terms = ()
    censoring: Terms = ()
    outcome: Terms = ()
    censoring_kind: CensoringKind = CENSORING_KINDS["cox"]

    @cached_property
    def censoring_model(self) -> Censoring:
        fixed = CENSORING_KINDS.get(self.estimator.censoring or "")
        return Censoring.of(fixed or self.censoring_kind, self.censoring)

    @cached_property
    def logistic_model(self) -> Logistic:
        propensity = None if self.estimator.outcome == "logistic" else self.propensity
        return Logistic(self.outcome, propensity, self.censoring_model)

    @cached_property
    def event_model(self) -> Cox:
        return Cox(self.outcome, "event")

    @property
    def weighted_by(self) -> Censoring | None:
        """The model behind the method's censoring weights, if it has any."""
        return self.censoring_model if self.estimator.censoring else None

    @property
    def regressions(self) -> list[Cox | Logistic]:
        """The censoring and outcome regressions that the estimator declares."""
        cox = self.weighted_by and self.weighted_by.cox
        models: list[Cox | Logistic] = [cox] if cox else []
        if self.estimator.outcome is not None:
            models.append(self.event_model if self.estimator.outcome == "cox" else self.logistic_model)
        return models
