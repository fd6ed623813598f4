"""A method: an estimator with its formulas and options, and the working models that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from estimators.core.cohort import Cohort
from estimators.core.estimands import INTERVALS
from estimators.core.formulas import Terms
from estimators.core.options import Option, option
from estimators.core.registry import Estimator
from estimators.core.specification import (
    CENSORING_KINDS,
    TIES,
    Censoring,
    Cox,
    Logistic,
    ProcessName,
)


def _cox_idle(method: "Method") -> str | None:
    fitted = any(isinstance(model, Cox) for model in method.regressions(competing=False))
    return None if fitted or method.estimator.function else "has no Cox model"


@dataclass(frozen=True)
class Method:
    """Each `option` is an argument of `estimate`, a flag and a scenario key.

    `key` seeds a user's estimator, and `options` tune it.
    """

    label: str
    estimator: Estimator
    propensity: Terms = ()
    censoring: Terms = ()
    outcome: Terms = ()
    censoring_model: str = option(
        "cox",
        "the model of censoring",
        *CENSORING_KINDS,
        idle=lambda m: None if m.estimator.censoring == "chosen" else "takes no censoring model",
    )
    ties: str = option(
        "efron",
        "in Cox models",
        *TIES,
        idle=lambda m: f"always has ties={m.estimator.ties}" if m.estimator.ties else _cox_idle(m),
    )
    fit_until: str = option(
        "horizon",
        "how much follow-up the Cox models use",
        "horizon",
        "end",
        idle=_cox_idle,
        words=lambda m: "Cox fits: over all follow-up" if m.fit_until == "end" else None,
    )
    pooled: bool = option(
        False,
        "let the arms share the outcome and censoring coefficients",
        kind=bool,
        idle=lambda m: (
            None if m.regressions(False) or m.estimator.function else "has no censoring or outcome regression"
        ),
    )
    se: str | None = option(
        None,
        "the standard error, in place of each method's own",
        "bootstrap",
        "analytic",
        idle=lambda m: (
            "has no analytic SE" if m.se == "analytic" and not (m.analytic or m.estimator.function) else None
        ),
    )
    variance: str = option(
        "exact",
        "the formula of CIPWR's analytic SE",
        "exact",
        "paper",
        idle=lambda m: None if m.analytic and m.estimator.analytic else "does not use CIPWR's analytic SE",
    )
    interval: str = option(
        "wald",
        "the kind of confidence interval",
        *INTERVALS,
        words=lambda m: (
            "Intervals: on the logit scale for risks, and from those by MOVER for comparisons"
            if m.interval == "logit"
            else None
        ),
    )
    key: str = ""
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    horizon: float | None = None  # of its Cox fits, once it is `on` a cohort

    def __post_init__(self) -> None:
        for name, declared in OPTIONS.items():
            declared.check(name, getattr(self, name))

    def on(self, cohort: Cohort, horizon: float) -> "Method":
        """Without ties Efron's fit is Breslow's. Saying so lets all methods share it."""
        return replace(self, ties=self.ties if cohort.tied else "breslow", horizon=self.horizon or horizon)

    @property
    def analytic(self) -> bool:
        """Whether the standard error comes from the estimator's influence function."""
        wanted = self.estimator.analytic if self.se is None else self.se == "analytic"
        return wanted and self.estimator.influence is not None

    def cox(self, process: ProcessName) -> Cox:
        terms = self.outcome if process in ("event", "competing") else self.censoring
        horizon = self.horizon if self.fit_until == "horizon" else None
        return Cox(terms, process, self.estimator.ties or self.ties, self.pooled, horizon)

    @cached_property
    def censoring_spec(self) -> Censoring:
        kind = CENSORING_KINDS["km" if self.estimator.censoring == "km" else self.censoring_model]
        return Censoring(kind, self.cox(kind.process) if kind.hazard == "cox" else None)

    @cached_property
    def logistic_spec(self) -> Logistic:
        propensity = None if self.estimator.outcome == "logistic" else self.propensity
        return Logistic(self.outcome, propensity, self.censoring_spec, self.pooled)

    @property
    def weighted_by(self) -> Censoring | None:
        """The model behind the method's censoring weights, if it has any."""
        return self.censoring_spec if self.estimator.censoring else None

    @property
    def formulas(self) -> dict[str, Terms]:
        """The terms of each model that the method may fit."""
        unused = () if self.censoring_spec.cox else ("censoring",)
        return {model: getattr(self, model) for model in self.estimator.models if model not in unused}

    def regressions(self, competing: bool) -> list[Cox | Logistic]:
        """The censoring and outcome regressions that the estimator declares."""
        cox = self.weighted_by and self.weighted_by.cox
        models: list[Cox | Logistic] = [cox] if cox else []
        if self.estimator.outcome == "cox":
            models += [self.cox("event"), self.cox("competing")] if competing else [self.cox("event")]
        elif self.estimator.outcome is not None:
            models.append(self.logistic_spec)
        return models


OPTIONS: dict[str, Option] = {own.name: own.metadata["option"] for own in fields(Method) if own.metadata}
