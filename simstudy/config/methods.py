"""A scenario's methods, checked."""

from typing import Any

from estimators.core.estimands import INTERVALS
from estimators.core.formulas import as_terms, check_length
from estimators.core.method import STANDARD_ERRORS, Method
from estimators.core.registry import lookup
from estimators.core.specification import CENSORING_KINDS, MODELS, TIES, Cox
from estimators.errors import DataError, listing
from simstudy.config.fields import choose
from simstudy.config.schema import Config, MethodConfig, ModelsConfig
from simstudy.errors import StudyError


def build_methods(config: Config) -> dict[str, Method]:
    scenario = config.scenario
    if not scenario.methods or config.methods == []:
        raise StudyError("There are no methods to run: scenario.methods or methods is empty.")
    for key in config.methods or ():
        choose("method", key, list(scenario.methods))
    if scenario.reference is not None:
        choose("scenario.reference", scenario.reference, list(scenario.methods))
    chosen = {key: entry for key, entry in scenario.methods.items() if key in (config.methods or [key])}
    methods = {key: _method(key, entry, scenario.models) for key, entry in chosen.items()}
    labels = [method.label for method in methods.values()]
    if repeated := {label for label in labels if labels.count(label) > 1}:
        raise StudyError(f"Two methods have the label {listing(sorted(repeated))}.")
    return methods


def _method(key: str, entry: MethodConfig, defaults: ModelsConfig) -> Method:
    where = f"scenario.methods.{key}"
    try:
        estimator = lookup(entry.estimator)
    except DataError as error:
        raise StudyError(f"{where}: {error}") from error
    choose(f"{where}.censoring_model", entry.censoring_model, list(CENSORING_KINDS))
    kind = CENSORING_KINDS[entry.censoring_model]
    terms: dict[str, Any] = dict.fromkeys(MODELS, ())
    for model in MODELS:
        own = getattr(entry, model)
        formula = getattr(defaults, model) if own is None else own
        if model not in estimator.models:
            if own is not None or (model == "censoring" and entry.censoring_model != "cox"):
                raise StudyError(f"{where}: the estimator {estimator.name} takes no {model} model.")
        elif model == "censoring" and kind.hazard != "cox":
            continue
        elif formula is not None:
            terms[model] = check_length(as_terms(formula))
        elif estimator.function is None:
            raise StudyError(f"{where} needs a formula for its {model} model, there or in scenario.models.")
    given = {"ties": TIES, "se": STANDARD_ERRORS, "interval": INTERVALS, "pooled": (False, True)}
    options = {name: getattr(entry, name) for name in given if getattr(entry, name) is not None}
    for name, value in options.items():
        choose(f"{where}.{name}", value, given[name])
    own = {"key": str(key), "options": entry.options or {}, "censoring_kind": kind}
    method = Method(entry.label or str(key), estimator, **terms, **options, **own)
    if reason := _without_effect(method, entry):
        raise StudyError(f"{where}: {estimator.name} {reason}.")
    return method


def _without_effect(method: Method, entry: MethodConfig) -> str | None:
    estimator, models = method.estimator, method.regressions(competing=False)
    if estimator.function is not None:
        return None
    rules = (
        (entry.options, "takes no options, which are for your own estimators"),
        (entry.se == "analytic" and not estimator.influence, "has no analytic SE"),
        (entry.pooled and not models, "has no censoring or outcome regression to pool"),
        (entry.ties and not any(isinstance(model, Cox) for model in models), "has no Cox model for ties"),
        (entry.ties and estimator.ties not in (None, entry.ties), f"always has ties={estimator.ties}"),
    )
    return next((reason for broken, reason in rules if broken), None)
