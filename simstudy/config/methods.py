"""A scenario's methods, checked."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from estimators.core.formulas import as_terms, check_length
from estimators.core.method import OPTIONS, Method
from estimators.core.registry import lookup
from estimators.core.specification import MODELS
from estimators.errors import DataError, listing
from simstudy.config.fields import choose
from simstudy.config.schema import Config, MethodConfig, ModelsConfig
from simstudy.errors import StudyError

_IN_STUDIES: dict[str, Any] = {"interval": "wald"}  # as in methods papers


def build_methods(config: Config, arms: Sequence[str]) -> dict[str, Method]:
    scenario = config.scenario
    if not scenario.methods or config.methods == []:
        raise StudyError("There are no methods to run: scenario.methods or methods is empty.")
    for key in config.methods or ():
        choose("method", key, list(scenario.methods))
    if scenario.reference is not None:
        choose("scenario.reference", scenario.reference, list(scenario.methods))
    chosen = {key: entry for key, entry in scenario.methods.items() if key in (config.methods or [key])}
    methods = {key: _method(key, entry, config) for key, entry in chosen.items()}
    for key, method in methods.items():
        choose(f"focal arm of {key}", method.focal or arms[0], arms)
    labels = [method.label for method in methods.values()]
    if repeated := {label for label in labels if labels.count(label) > 1}:
        raise StudyError(f"Two methods have the label {listing(sorted(repeated))}.")
    return methods


def _method(key: str, entry: MethodConfig, config: Config) -> Method:
    """A key of the method's own must have an effect. The scenario's apply wherever they have one."""
    where = f"scenario.methods.{key}"
    own = {name: getattr(entry, name) for name in OPTIONS if getattr(entry, name) is not None}
    for name, value in own.items():
        OPTIONS[name].check(f"{where}.{name}", value)
    try:
        estimator = lookup(entry.estimator)
    except DataError as error:
        raise StudyError(f"{where}: {error}") from error
    method = Method(
        entry.label or str(key),
        estimator,
        key=str(key),
        options=entry.options or {},
        level=config.level,
        aims_only=True,
        **_IN_STUDIES | own,
    )
    for name in OPTIONS:
        value = getattr(config if name == "variance" else config.scenario, name)
        if name not in own and value is not None:
            OPTIONS[name].check(f"scenario.{name}", value)
            shared = replace(method, **{name: value})
            method = method if OPTIONS[name].idle(shared) else shared
    for name, value in own.items():
        anyway = getattr(estimator, name, None) or OPTIONS[name].default
        if value != anyway and (reason := OPTIONS[name].idle(method)):
            raise StudyError(f"{where}.{name} has no effect: {estimator.name} {reason}.")
    if entry.options and estimator.function is None:
        raise StudyError(f"{where}: {estimator.name} takes no options, which are for your own estimators.")
    if reason := method.refusal(competing=False):
        raise StudyError(f"{where}: {estimator.name} {reason}.")
    return replace(method, **_formulas(method, entry, config.scenario.models, where))


def _formulas(method: Method, entry: MethodConfig, defaults: ModelsConfig, where: str) -> dict[str, Any]:
    terms, estimator = {}, method.estimator
    for model in MODELS:
        own = getattr(entry, model)
        formula = getattr(defaults, model) if own is None else own
        if model not in method.formulas:
            if own is not None and model not in method.models:
                raise StudyError(f"{where}: the estimator {estimator.name} takes no {model} model.")
        elif formula is not None:
            terms[model] = check_length(as_terms(formula))
        elif estimator.function is None:
            raise StudyError(f"{where} needs a formula for its {model} model, there or in scenario.models.")
    return terms
