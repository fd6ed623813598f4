"""Build a design's dataclasses from plain config values.

OmegaConf's own typing stops short of this: it has no unions of dataclasses, nor of a number and a list.
"""

import dataclasses
import math
from collections.abc import Sequence
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from estimators.errors import listing, unknown
from simstudy.errors import StudyError

_WORDS = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}


def choose(what: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise StudyError(unknown(what, value, choices))


def convert(kind: Any, value: Any, key: str) -> Any:
    """Check `value` against the annotation `kind`, and return it as that type. Errors name the `key`."""
    origin, arguments = get_origin(kind) or kind, get_args(kind)
    if dataclasses.is_dataclass(kind):
        return _instance(kind, _mapping(value, key), key)
    if origin in (Union, UnionType):
        return _one_of(arguments, value, key)
    if origin is Literal:
        if value not in arguments:
            raise StudyError(unknown(key, value, arguments))
    elif origin is dict:
        inner = arguments[1] if arguments else Any
        return {name: convert(inner, item, f"{key}.{name}") for name, item in _mapping(value, key).items()}
    elif origin in (tuple, list):
        if not isinstance(value, list):
            raise StudyError(f"{key} must be a list, not {value!r}.")
        fixed = origin is tuple and arguments and arguments[-1] is not Ellipsis
        kinds = arguments if fixed else (arguments or (Any,))[:1] * len(value)
        if len(kinds) != len(value):
            raise StudyError(f"{key} must have {len(kinds)} values, not {len(value)}.")
        return origin(convert(inner, item, key) for inner, item in zip(kinds, value, strict=True))
    elif kind in _WORDS:
        accepted = {float: (int, float), str: (str, int, float)}.get(kind, (kind,))
        if type(value) not in accepted or (kind is float and math.isnan(value)):
            raise StudyError(f"{key} must be {_WORDS[kind]}, not {value!r}.")
        return kind(value)
    return value


def _mapping(value: Any, key: str) -> dict[Any, Any]:
    """A null counts as absent, which is how a scenario removes a key that it inherits."""
    if not isinstance(value, dict):
        raise StudyError(f"{key} must be a mapping of keys to values, not {value!r}.")
    return {name: item for name, item in value.items() if item is not None}


def _instance(kind: Any, values: dict[str, Any], key: str) -> Any:
    fields, hints = {f.metadata.get("key", f.name): f for f in dataclasses.fields(kind)}, get_type_hints(kind)
    for name in values:
        if name not in fields:
            raise StudyError(unknown(f"key in {key}", name, fields))
    absent = dataclasses.MISSING
    required = [name for name, f in fields.items() if f.default is absent and f.default_factory is absent]
    if missing := [name for name in required if name not in values]:
        raise StudyError(f"{key} needs a value for: {listing(missing)}.")
    converted = {
        fields[name].name: convert(hints[fields[name].name], value, f"{key}.{name}")
        for name, value in values.items()
    }
    try:
        return kind(**converted)
    except ValueError as error:
        raise StudyError(f"{key}: {str(error).rstrip('.')}.") from error


def _one_of(kinds: tuple[Any, ...], value: Any, key: str) -> Any:
    if all(hasattr(kind, "distribution") for kind in kinds):
        by_name, name = {kind.distribution: kind for kind in kinds}, _mapping(value, key).get("distribution")
        if not isinstance(name, str) or name not in by_name:
            raise StudyError(unknown(f"{key}.distribution", name, by_name))
        return convert(by_name[name], value, key)
    errors = []
    for kind in sorted(
        kinds, key=lambda kind: (get_origin(kind) in (tuple, list)) != isinstance(value, list)
    ):
        try:
            if kind is not type(None) or value is None:
                return convert(kind, value, key)
        except StudyError as error:
            errors.append(error)
    raise errors[0]
