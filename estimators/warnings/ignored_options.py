"""Options that were given and have no effect on the chosen methods."""

from collections.abc import Iterator, Sequence

from estimators.engine.result import MethodFit
from estimators.errors import listing
from estimators.inputs.request import DEFAULT_IMPUTATIONS, DEFAULT_RESAMPLES, DEFAULT_SEED, Request
from estimators.specifications.method import OPTIONS, Method
from estimators.specifications.models import MODELS, Cox
from estimators.specifications.registry import CIPWR_FORMS
from estimators.warnings.sampling_weights import overruled_by_weights, population_matters


def options_without_effect(request: Request, results: Sequence[MethodFit], imputed: bool) -> list[str]:
    """Each with its reason."""
    reasons = [
        *_ignored_arguments(request, results, imputed),
        *_ignored_population(request),
        *_ignored_method_options(request, results),
    ]
    return [f"{option} ({reason})" for option, reason in reasons]


def _ignored_arguments(
    request: Request, results: Sequence[MethodFit], imputed: bool
) -> Iterator[tuple[str, str]]:
    """The arguments that concern the analysis as a whole."""
    bootstrapped = request.bootstrap > 0 and any(result.source == "bootstrap" for result in results)
    has_users_estimator = any(result.method.estimator.function for result in results)
    in_a_model = (*request.named_covariates, request.treatment)
    unused = [name for name in request.categorical if name not in in_a_model]

    if request.censor_time and "censor_time" not in request.roles:
        yield "censor_time", "no method uses it"
    if request.bootstrap not in (0, DEFAULT_RESAMPLES) and not bootstrapped:
        yield "bootstrap", "no method is bootstrapped"
    if request.imputations != DEFAULT_IMPUTATIONS and not imputed and request.missing != "impute":
        yield "imputations", "it needs missing='impute'"
    imputed_here = imputed and not request.stacked
    has_folds = request.trims_by_learners or any(method.learned for method in request.methods)
    if request.seed != DEFAULT_SEED and not (
        bootstrapped or has_users_estimator or imputed_here or has_folds
    ):
        yield "seed", "no method is bootstrapped"
    if request.unused_covariates:
        yield "covariates", "propensity, censoring and outcome are all given"
    if request.options["se"] == "bootstrap" and request.bootstrap == 0:
        yield "se='bootstrap'", "bootstrap is 0, so there are no SEs"
    if unused:
        yield "categorical", f"no model has {', '.join(unused)}"
    for model in MODELS:
        if model in request.own_terms and model not in request.formulas:
            yield model, "no method fits those terms"


def _ignored_population(request: Request) -> Iterator[tuple[str, str]]:
    """Those that choose subjects by their covariates. With given weights, they have another warning."""
    if overruled_by_weights(request):
        return
    if request.options["population"] != "ATE" and not population_matters(request):
        yield "population", "the propensity and outcome models lack the covariates that it needs"
    if request.trim and not request.propensity:
        yield "trim", "the propensity model has no covariates"


def _ignored_method_options(request: Request, results: Sequence[MethodFit]) -> Iterator[tuple[str, str]]:
    """The options of a `Method` that were changed, although every method has a reason to ignore them."""
    for name, value in request.options.items():
        if value == OPTIONS[name].default:
            continue
        if name in ("learners", "folds") and request.trims_by_learners:
            continue
        reasons = {method.label: _reason(method, name) for method in request.methods}
        if name == "variance" and all(result.resampled for result in results):
            reasons = {result.method.label: "is resampled" for result in results}
        if all(reasons.values()):
            yield name, listing([f"{label} {reason}" for label, reason in reasons.items()], 3)


def _reason(method: Method, name: str) -> str | None:
    if name == "censoring_model" and method.label in CIPWR_FORMS:
        return "names its own"
    if name == "truncate" and method.lowers_given_weights:
        return None
    return OPTIONS[name].why_no_effect(method) or _lack_of_covariates(method, name)


def _lack_of_covariates(method: Method, name: str) -> str | None:
    """Some options act only on a model's slopes, or on weights that vary."""
    if name in ("learners", "folds") and not method.learned:
        return "has no covariates to learn from"
    if method.estimator.function is not None:
        return None
    with_slopes = [model for model in method.regressions(competing=False) if model.terms]
    if name == "truncate" and not method.propensity:
        return "has no covariates in its propensity model"
    if name == "pooled" and not with_slopes:
        return "has no covariates in its censoring and outcome models"
    if name == "fit_until" and not any(isinstance(model, Cox) for model in with_slopes):
        return "has no covariates in its Cox models"
    return None
