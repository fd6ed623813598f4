"""A scenario's methods, checked."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from estimators.errors import DataError, listing
from estimators.specifications.formulas import as_terms, check_length
from estimators.specifications.method import OPTIONS, Method
from estimators.specifications.models import MODELS
from estimators.specifications.registry import lookup
from simstudy.config.fields import choose, errors_in
from simstudy.config.schema import Config, MethodConfig, ModelsConfig
from simstudy.errors import StudyError
from simstudy.user_code.r_plugins import warn_of_keys_not_passed

_IN_STUDIES: dict[str, Any] = {"interval": "wald"}  # as in methods papers


def build_methods(config: Config, arms: Sequence[str]) -> dict[str, Method]:
    scenario = config.scenario
    if not scenario.methods or config.methods == []:
        raise StudyError("There are no methods to run: scenario.methods or methods is empty.")
    for key in config.methods or ():
        choose("method", key, list(scenario.methods))
    if scenario.reference is not None:
        choose("scenario.reference", scenario.reference, list(scenario.methods))
    methods = {}
    for key, entry in scenario.methods.items():
        if config.methods is None or key in config.methods:
            methods[key] = _method(key, entry, config)
            warn_of_keys_not_passed(methods[key].estimator.function, vars(entry), f"scenario.methods.{key}")
    for key, method in methods.items():
        if method.focal:
            choose(f"focal arm of {key}", method.focal, arms)
    labels = [method.label for method in methods.values()]
    repeated = {label for label in labels if labels.count(label) > 1}
    if repeated:
        raise StudyError(f"Two methods have the label {listing(sorted(repeated))}.")
    return methods


def unused_methods(config: Any) -> tuple[Method, ...]:
    """The methods that `methods=` leaves out. A mistake in one of them does not stop the study."""
    found = []
    for key, entry in config.scenario.methods.items():
        if config.methods is not None and key not in config.methods:
            with contextlib.suppress(StudyError, DataError):
                found.append(_method(key, entry, config))
    return tuple(found)


def _method(key: str, entry: MethodConfig, config: Config) -> Method:
    where = f"scenario.methods.{key}"
    given = {name: getattr(entry, name) for name in OPTIONS if getattr(entry, name) is not None}
    for name, value in given.items():
        OPTIONS[name].check(f"{where}.{name}", value)
    with errors_in(where):
        estimator = lookup(entry.estimator)
    method = Method(
        entry.label or str(key),
        estimator,
        key=str(key),
        options=entry.options or {},
        level=config.level,
        aims_only=True,
        **(_IN_STUDIES | given),
    )
    method = _with_shared_options(method, given, config)
    _refuse_options_without_effect(method, given, where)
    with errors_in(where):
        reason = method.refusal(competing=False)
    if reason:
        raise StudyError(f"{where}: {estimator.name} {reason}.")
    return replace(method, **_formulas(method, entry, config.scenario.models or ModelsConfig(), where))


def _with_shared_options(method: Method, given: dict[str, Any], config: Config) -> Method:
    """An option at the top of the scenario applies to each method on which it has an effect."""
    for name, option in OPTIONS.items():
        value: Any = config.variance if name == "variance" else getattr(config.scenario, name)
        if name in given or value is None:
            continue
        option.check(f"scenario.{name}", value)
        changed = replace(method, **{name: value})
        if not option.why_no_effect(changed):
            method = changed
    return method


def _refuse_options_without_effect(method: Method, given: dict[str, Any], where: str) -> None:
    """An option that is given under the method itself must have an effect on it."""
    estimator = method.estimator
    for name, value in given.items():
        usual = getattr(estimator, name, None) or OPTIONS[name].default
        if value == usual:
            continue
        reason = OPTIONS[name].why_no_effect(method)
        if reason:
            raise StudyError(f"{where}.{name} has no effect: {estimator.name} {reason}.")
    if method.options and estimator.function is None:
        raise StudyError(f"{where}: {estimator.name} takes no options: only user-defined estimators do.")


def _formulas(method: Method, entry: MethodConfig, defaults: ModelsConfig, where: str) -> dict[str, Any]:
    """The terms of each model that needs a formula: the method's own, or else the scenario's."""
    terms = {}
    for model in MODELS:
        formula = getattr(entry, model)
        if model not in method.formulas:
            if formula is not None and model not in method.models:
                raise StudyError(f"{where}: the estimator {method.estimator.name} takes no {model} model.")
            continue
        if formula is None:
            formula = getattr(defaults, model)
        if formula is not None:
            terms[model] = check_length(as_terms(formula))
        elif method.estimator.function is None:
            raise StudyError(f"{where} needs a formula for its {model} model, there or in scenario.models.")
    return terms
