"""A method: an estimator with its formulas and options, and the working models that follow from them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

from estimators.specifications.estimands import INTERVALS
from estimators.specifications.formulas import Terms
from estimators.specifications.learners import DEFAULT, Learner, as_learners, weight_argument
from estimators.specifications.models import (
    CENSORING_KINDS,
    TIES,
    Censoring,
    Cox,
    Logistic,
    Predictand,
    ProcessName,
    Regressors,
    Score,
    Treatment,
)
from estimators.specifications.options import Option, option
from estimators.specifications.populations import POPULATIONS, describe
from estimators.specifications.registry import Estimator

MOST_FOLDS = 100
MOST_LEVERAGE = 0.9  # in variance="hc3"


# Each of these says why an option has no effect on a method, or gives None if it has one.


def _why_no_censoring_model(method: "Method") -> str | None:
    return None if method.estimator.censoring == "chosen" else "takes no censoring model"


def _why_no_cox(method: "Method") -> str | None:
    fitted = any(isinstance(model, Cox) for model in method.regressions(competing=False))
    return None if fitted or method.estimator.function else "has no Cox model"


def _why_no_ties(method: "Method") -> str | None:
    if method.estimator.ties:
        return f"always has ties={method.estimator.ties}"
    return _why_no_cox(method)


def _why_no_pooled(method: "Method") -> str | None:
    if method.regressions(competing=False) or method.estimator.function:
        return None
    return "has no censoring or outcome regression"


def _why_no_se(method: "Method") -> str | None:
    if method.se != "analytic" or method.analytic or method.estimator.function:
        return None
    return "has no analytic SE"


def _why_no_variance(method: "Method") -> str | None:
    if method.analytic and method.estimator.variances:
        return None
    return "does not use CIPWR's analytic SE"


def _why_no_focal(method: "Method") -> str | None:
    return None if method.population == "ATT" else "has a population other than 'ATT'"


def _why_no_truncate(method: "Method") -> str | None:
    return None if method.has_treatment_weights else "has no built-in treatment weights"


def _why_no_learners(method: "Method") -> str | None:
    if method.learners is None:
        return "has no learners"
    if any(method.learners.of(model) for model in method.formulas):
        return None
    return "fits no model that has learners"


# Each of these gives the header's line about an option, if it has one.


def _fit_until_words(method: "Method") -> str | None:
    return "Cox fits: over all follow-up" if method.fit_until == "end" else None


def _interval_words(method: "Method") -> str | None:
    if method.interval != "logit":
        return None
    return "Intervals: on the logit scale for risks, and from those by MOVER for comparisons"


def _population_words(method: "Method") -> str:
    given_weights = method.weights is not None and not method.propensity
    as_weighted = f", as weighted by {method.weights}" if given_weights else ""
    if method.described == "unadjusted":
        return f"Population: each arm's own subjects{as_weighted or ', without adjustment'}"
    if method.described == "weights":
        return f"Population: the one that the weights in {method.weights} define"
    if given_weights:
        return f"Population: those in arm {method.focal}{as_weighted}"
    return f"Population: {describe(method.population, method.focal)}"


def _truncate_words(method: "Method") -> str | None:
    if method.treatment.truncate is None:
        return None
    return f"Treatment weights: truncated at each arm's {method.truncate:g} quantile"


def _weights_words(method: "Method") -> str | None:
    return None if method.weights is None else f"Subjects are weighted by {method.weights}"


def _is_label(value: Any) -> bool:
    return isinstance(value, Hashable)


def _is_number_of_folds(value: Any) -> bool:
    return isinstance(value, Integral) and 2 <= int(value) <= MOST_FOLDS


def _is_upper_quantile(value: Any) -> bool:
    return isinstance(value, Real) and 0.5 <= float(value) <= 1


@dataclass(frozen=True)
class Method:
    """Each `option` is an argument of `estimate`, a flag and a scenario key.

    `key` seeds a user-defined estimator, and `options` are passed to that estimator.
    """

    label: str
    estimator: Estimator
    propensity: Terms = ()
    censoring: Terms = ()
    outcome: Terms = ()
    censoring_model: str = option(
        "cox", "the censoring model", *CENSORING_KINDS, why_no_effect=_why_no_censoring_model
    )
    ties: str = option("efron", "the method for ties in Cox models", *TIES, why_no_effect=_why_no_ties)
    fit_until: str = option(
        "horizon",
        "how much follow-up the Cox models use",
        "horizon",
        "end",
        why_no_effect=_why_no_cox,
        words=_fit_until_words,
    )
    pooled: bool = option(
        False,
        "let the arms share the outcome and censoring coefficients",
        kind=bool,
        why_no_effect=_why_no_pooled,
    )
    se: str | None = option(
        None,
        "the type of standard error (default: depends on the method)",
        "bootstrap",
        "jackknife",
        "analytic",
        why_no_effect=_why_no_se,
    )
    variance: str = option(
        "hc3", "the formula of CIPWR's analytic SE", "hc3", "exact", "paper", why_no_effect=_why_no_variance
    )
    interval: str = option("logit", "the type of confidence interval", *INTERVALS, words=_interval_words)
    population: str = option(
        "ATE",
        "the target population: everyone, the focal arm's subjects, or the overlap population",
        *POPULATIONS,
        words=_population_words,
    )
    focal: Hashable | None = option(
        None,
        "the arm whose subjects are the target population of ATT",
        valid=(_is_label, "one arm's label"),
        why_no_effect=_why_no_focal,
    )
    truncate: float | None = option(
        None,
        "a quantile, such as 0.99, at which to cap each arm's treatment weights",
        kind=float,
        valid=(_is_upper_quantile, "a quantile from 0.5 to 1, such as 0.99"),
        why_no_effect=_why_no_truncate,
        words=_truncate_words,
    )
    weights: str | None = option(None, "a column of sampling or matching weights", words=_weights_words)
    cluster: str | None = option(None, "a column of hospitals, matched sets or repeated subjects")
    learners: Any = option(
        None,
        "fit the working models by cross-fitted machine learning",
        DEFAULT,
        read=as_learners,
        why_no_effect=_why_no_learners,
    )
    folds: int = option(
        5,
        "the number of cross-fitting folds",
        kind=int,
        valid=(_is_number_of_folds, f"a whole number from 2 to {MOST_FOLDS}"),
        why_no_effect=_why_no_learners,
    )
    level: float = 0.95  # for a user's estimator that returns its own limits
    aims_only: bool = False  # a user's estimator need not read its `population`, which only chooses a truth
    key: str = ""
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    horizon: float | None = None  # of its Cox fits, which `at` sets

    def __post_init__(self) -> None:
        for name, declared in OPTIONS.items():
            declared.check(name, getattr(self, name))
        object.__setattr__(self, "learners", as_learners(self.learners))

    def at(self, horizon: float, tied: bool) -> "Method":
        """The method at one horizon. Without ties, Efron's fit equals Breslow's, so all methods share it."""
        ties = self.ties if tied else "breslow"
        return replace(self, ties=ties, horizon=horizon)

    def refusal(self, competing: bool) -> str | None:
        """Why the method cannot run with its options, or None if it can."""
        if competing and self.estimator.no_competing:
            return f"does not support competing events: {self.estimator.no_competing}. Use method='aipw'"
        if self.weights is not None and self.estimator.no_weights:
            return f"does not support weights: {self.estimator.no_weights}. Use method='ipw_km'"
        if self.population == "ATT" and self.focal is None:
            return "needs focal=ARM, since population='ATT' describes the subjects of one arm"
        for learner in self.chosen_learners:
            classifier = learner.classifier  # a configured classifier that cannot be built is refused here
            if self.weights is not None and weight_argument(classifier) is None:
                return f"has weights, but the learner {learner.name} does not accept sample_weight"
        return None

    @property
    def analytic(self) -> bool:
        """Whether the standard error comes from the influence function, unless clusters need a jackknife."""
        with_covariates = [model for model, terms in self.formulas.items() if terms]
        all_learned = bool(self.learned) and self.learned == with_covariates
        by_default = self.estimator.analytic or all_learned
        wanted = by_default if self.se is None else self.se == "analytic"
        return wanted and self.estimator.influence is not None

    @property
    def learned(self) -> list[str]:
        """The models that it may fit on a learned score."""
        if self.learners is None:
            return []
        return [model for model, terms in self.formulas.items() if terms and self.learners.of(model)]

    @property
    def chosen_learners(self) -> list[Learner]:
        """Those of its models' learners that are not built in."""
        return self.learners.classifiers(self.formulas) if self.learners else []

    def regressors(self, model: str, target: Predictand, horizon: float | None = None) -> Regressors:
        """A model's terms, or the score that its learners make of them."""
        terms: Terms = getattr(self, model)
        learners = self.learners.of(model) if self.learners else ()
        return Score(terms, target, learners, self.folds, horizon) if terms and learners else terms

    @property
    def described(self) -> str:
        """The target population: `population`, "unadjusted", or "weights" if the user's weights define it."""
        if not self.models:
            return "unadjusted"
        if self.weights is None or self.propensity:
            return self.population
        standardised_to_focal_arm = self.population == "ATT" and self.formulas.get("outcome")
        return "ATT" if standardised_to_focal_arm else "weights"

    @property
    def sampling(self) -> tuple[str | None, str | None, float | None]:
        """The arguments of `Cohort.sampled`."""
        return self.weights, self.cluster, self.truncate if self.lowers_given_weights else None

    @property
    def lowers_given_weights(self) -> bool:
        """Without covariates in the propensity model, `truncate` applies to the user's weights."""
        return self.truncate is not None and self.weights is not None and not self.propensity

    @property
    def has_treatment_weights(self) -> bool:
        """Whether it is known to weight by the propensity, which a user's estimator is not."""
        return self.estimator.propensity and self.estimator.function is None

    def cox(self, process: ProcessName) -> Cox:
        model = "outcome" if process in ("event", "competing") else "censoring"
        horizon = self.horizon if self.fit_until == "horizon" else None
        terms = self.regressors(model, process, horizon)
        return Cox(terms, process, self.estimator.ties or self.ties, self.pooled, horizon)

    @cached_property
    def treatment(self) -> Treatment:
        """A user's estimator is offered the plain weights, and tilts them itself."""
        terms = self.regressors("propensity", "arm")
        if self.estimator.function is not None:
            return Treatment(terms)
        focal = self.focal if self.population == "ATT" else None
        truncate = self.truncate if self.propensity else None
        return Treatment(terms, self.population, focal, truncate)

    @cached_property
    def averaged_over(self) -> Treatment:
        """The treatment specification, reduced to what determines the averaging weights."""
        terms = self.treatment.terms if self.population == "ATO" else ()
        return self.treatment._replace(terms=terms, truncate=None)

    @cached_property
    def censoring_spec(self) -> Censoring:
        kind = CENSORING_KINDS["km" if self.estimator.censoring == "km" else self.censoring_model]
        return Censoring(kind, self.cox(kind.process) if kind.hazard == "cox" else None)

    @cached_property
    def logistic_spec(self) -> Logistic:
        treatment = None if self.estimator.outcome == "logistic" else self.treatment
        terms = self.regressors("outcome", "risk", self.horizon)
        return Logistic(terms, treatment, self.censoring_spec, self.pooled)

    @property
    def weighted_by(self) -> Censoring | None:
        """The model behind the method's censoring weights, if it has any."""
        return self.censoring_spec if self.estimator.censoring else None

    @property
    def models(self) -> tuple[str, ...]:
        """The overlap population takes a propensity model, even where the estimator has none."""
        models = self.estimator.models
        if models and self.population == "ATO" and "propensity" not in models:
            return ("propensity", *models)
        return models

    @property
    def formulas(self) -> dict[str, Terms]:
        """The terms of each model that the method may fit."""
        unused = () if self.censoring_spec.cox else ("censoring",)
        return {model: getattr(self, model) for model in self.models if model not in unused}

    def regressions(self, competing: bool) -> list[Cox | Logistic]:
        """The censoring and outcome regressions that the estimator declares."""
        models: list[Cox | Logistic] = []
        if self.weighted_by and self.weighted_by.cox:
            models.append(self.weighted_by.cox)
        if self.estimator.outcome == "cox":
            models += [self.cox("event"), self.cox("competing")] if competing else [self.cox("event")]
        elif self.estimator.outcome is not None:
            models.append(self.logistic_spec)
        return models


OPTIONS: dict[str, Option] = {
    declared.name: declared.metadata["option"] for declared in fields(Method) if declared.metadata
}
