"""The classifiers that a user names in `learners`. scikit-learn is imported only when one is built."""

import inspect
import json
import pkgutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from estimators.errors import DataError, unknown
from estimators.imports import no_bytecode_cache

MODELS = ("propensity", "censoring", "outcome")
DEFAULT = "default"
TARGET = "_target_"
WEIGHT = "sample_weight"
_ACCEPTED_VALUES = (
    "'default'; a classifier with fit and predict_proba, or a list of them; "
    "or a dict of those for propensity, censoring and outcome"
)


@dataclass(frozen=True)
class Learner:
    """`given` is "default", a classifier, or a config for one: a dict with its `_target_` and parameters.

    Learners with equal keys share their fits.
    """

    key: str
    given: Any = field(compare=False)

    @property
    def is_default(self) -> bool:
        return isinstance(self.given, str)

    @property
    def name(self) -> str:
        if self.is_default:
            return DEFAULT
        if isinstance(self.given, Mapping):
            return str(self.given[TARGET]).rpartition(".")[2]
        if _is_pipeline(self.given):
            return f"Pipeline({type(self.given.steps[-1][1]).__name__})"
        return type(self.given).__name__

    @cached_property
    def classifier(self) -> Any:
        """An unfitted copy. It is cached, so that a user-defined class is sent to the workers with it."""
        from sklearn.base import clone

        try:
            with no_bytecode_cache():  # a config may import the user's file
                built = _built(self.given)
            classifier = clone(built, safe=False)
        except Exception as error:
            raise DataError(
                f"Cannot make the learner {self.name}: {type(error).__name__}: {error}"
            ) from error
        return _checked_classifier(classifier, f"The learner {self.name}")


@dataclass(frozen=True)
class Learners:
    """The learners of each working model that has any."""

    by_model: tuple[tuple[str, tuple[Learner, ...]], ...]

    def of(self, model: str) -> tuple[Learner, ...]:
        return dict(self.by_model).get(model, ())

    def classifiers(self, models: Iterable[str]) -> list[Learner]:
        """Those that the user chose for these models, each once."""
        found = []
        for model in models:
            found += [learner for learner in self.of(model) if not learner.is_default]
        return list(dict.fromkeys(found))

    def as_given(self) -> Any:
        """The shortest value of `learners` that means the same."""
        given = {}
        for model, learners in self.by_model:
            values = [learner.given for learner in learners]
            given[model] = values[0] if len(values) == 1 else values
        all_alike = len({self.of(model) for model in MODELS}) == 1
        return given[MODELS[0]] if all_alike else given


def as_learners(value: Any, name: str = "learners") -> Learners | None:
    if value is None or isinstance(value, Learners):
        return value
    if not isinstance(value, Mapping) or TARGET in value:
        value = dict.fromkeys(MODELS, value)
    for model in value:
        if model not in MODELS:
            raise DataError(f"{name} must be {_ACCEPTED_VALUES}. {unknown('model', model, MODELS)}")
    by_model = [(model, _several(value[model], name)) for model in MODELS if value.get(model) is not None]
    if not by_model:
        raise DataError(f"{name} must be {_ACCEPTED_VALUES}, not {value!r}.")
    return Learners(tuple(by_model))


def _several(value: Any, name: str) -> tuple[Learner, ...]:
    values = value if isinstance(value, list | tuple) and value else [value]
    return tuple(dict.fromkeys(_learner(item, name) for item in values))


def _learner(value: Any, name: str) -> Learner:
    is_config = isinstance(value, Mapping) and TARGET in value
    if is_config or (isinstance(value, str) and value == DEFAULT):
        return Learner(json.dumps(value, sort_keys=True, default=id), value)
    return Learner(str(id(value)), _checked_classifier(value, name))


def _checked_classifier(value: Any, name: str) -> Any:
    if isinstance(value, type):
        raise DataError(f"{name} needs a classifier and not its class: write {value.__name__}().")
    if not hasattr(value, "fit"):
        raise DataError(f"{name} must be {_ACCEPTED_VALUES}, not {value!r}.")
    if not hasattr(value, "predict_proba") and not _has_default_stacking(value):
        raise DataError(
            f"The learner {type(value).__name__} has no predict_proba. Use a classifier that gives "
            "probabilities, or wrap this one in scikit-learn's CalibratedClassifierCV."
        )
    return value


def _has_default_stacking(classifier: Any) -> bool:
    """A StackingClassifier without a `final_estimator` gains `predict_proba` only when it is fitted."""
    parameters = classifier.get_params() if hasattr(classifier, "get_params") else {}
    return any(name.endswith("final_estimator") and value is None for name, value in parameters.items())


def _built(value: Any) -> Any:
    """Call each config's `_target_` with its `_args_` and its other keys, the innermost first."""
    if isinstance(value, list):
        return [_built(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    parameters = {name: _built(item) for name, item in value.items()}
    if TARGET not in parameters:
        return parameters
    target = pkgutil.resolve_name(parameters.pop(TARGET))
    arguments = parameters.pop("_args_", ())
    for hydra_key in ("_convert_", "_recursive_"):  # inner configs are always built, as plain lists and dicts
        parameters.pop(hydra_key, None)
    if parameters.pop("_partial_", False):
        return partial(target, *arguments, **parameters)
    return target(*arguments, **parameters)


def weight_argument(classifier: Any) -> str | None:
    """The argument of `fit` that takes sampling weights to the classifier, if there is one."""
    from sklearn import get_config
    from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object

    argument = _unrouted_weight_argument(classifier)
    if argument and get_config()["enable_metadata_routing"]:
        routing = get_routing_for_object(classifier)
        if isinstance(routing, MetadataRouter):
            return WEIGHT if routing.consumes("fit", [WEIGHT]) else None
    return argument


def _unrouted_weight_argument(classifier: Any) -> str | None:
    if _is_pipeline(classifier):
        step, last = classifier.steps[-1]
        inner = weight_argument(last)
        return None if inner is None else f"{step}__{inner}"
    if hasattr(classifier, "named_estimators"):  # voting and stacking pass the weights to every member
        members = [member for _, member in classifier.estimators if member != "drop"]
        return WEIGHT if all(weight_argument(member) == WEIGHT for member in members) else None
    parameters = inspect.signature(classifier.fit).parameters
    if WEIGHT in parameters:
        return WEIGHT
    passes_on = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if passes_on and hasattr(classifier, "estimator"):  # as a search over parameters does
        return weight_argument(classifier.estimator)
    return None


def _is_pipeline(classifier: Any) -> bool:
    return isinstance(getattr(classifier, "steps", None), list | tuple)
