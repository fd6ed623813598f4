"""Build a design's dataclasses from plain config values.

OmegaConf's own typing stops short of this: it has no unions of dataclasses, nor of a scalar and a list.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from estimators.errors import DataError, listing, unknown
from simstudy.errors import StudyError

_WORDS = {float: "a number", int: "a whole number", bool: "true or false", str: "text"}
_ACCEPTED = {float: (int, float), int: (int,), bool: (bool,), str: (str, int, float)}


@contextmanager
def errors_in(where: str) -> Iterator[None]:
    """Report a `DataError` as a mistake in this part of the config."""
    try:
        yield
    except DataError as error:
        raise StudyError(f"{where}: {error}") from error


def choose(what: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise StudyError(unknown(what, value, choices))


def convert(kind: Any, value: Any, key: str) -> Any:
    """Check `value` against the annotation `kind`, and return it as that type. Errors name the `key`."""
    origin = get_origin(kind) or kind
    arguments = get_args(kind)
    if dataclasses.is_dataclass(kind):
        return _instance(kind, _mapping(value, key), key)
    if origin in (Union, UnionType):
        return _one_of(arguments, value, key)
    if origin is Literal:
        choose(key, value, arguments)
        return value
    if origin is dict:
        inner = arguments[1] if arguments else Any
        given = {name: item for name, item in _mapping(value, key).items() if _is_given(inner, item)}
        return {name: convert(inner, item, f"{key}.{name}") for name, item in given.items()}
    if origin in (tuple, list):
        return _sequence(origin, arguments, value, key)
    if kind in _WORDS:
        return _scalar(kind, value, key)
    return value


def _scalar(kind: type, value: Any, key: str) -> Any:
    if type(value) not in _ACCEPTED[kind] or (kind is float and math.isnan(value)):
        raise StudyError(f"{key} must be {_WORDS[kind]}, not {value!r}.")
    return kind(value)


def _sequence(origin: type, arguments: tuple[Any, ...], value: Any, key: str) -> Any:
    if not isinstance(value, list):
        raise StudyError(f"{key} must be a list, not {value!r}.")
    has_fixed_length = origin is tuple and arguments and arguments[-1] is not Ellipsis
    if not has_fixed_length:
        inner = arguments[0] if arguments else Any
        return origin(convert(inner, item, key) for item in value)
    if len(arguments) != len(value):
        raise StudyError(f"{key} must have {len(arguments)} values, not {len(value)}.")
    return tuple(convert(inner, item, key) for inner, item in zip(arguments, value, strict=True))


def _mapping(value: Any, key: str) -> dict[Any, Any]:
    if not isinstance(value, dict):
        raise StudyError(f"{key} must be a mapping of keys to values, not {value!r}.")
    return value


def _is_given(kind: Any, value: Any) -> bool:
    """A null is a value if its type allows None. Otherwise it removes the key, which may be inherited."""
    is_optional = get_origin(kind) in (Union, UnionType) and NoneType in get_args(kind)
    return value is not None or kind is Any or is_optional


def _instance(kind: Any, values: dict[str, Any], key: str) -> Any:
    fields = {field.metadata.get("key", field.name): field for field in dataclasses.fields(kind)}
    annotations = get_type_hints(kind)
    hints = {name: annotations[field.name] for name, field in fields.items()}
    values = {name: value for name, value in values.items() if _is_given(hints.get(name), value)}
    for name in values:
        choose(f"key in {key}", name, list(fields))
    missing = [name for name, field in fields.items() if _is_required(field) and name not in values]
    if missing:
        raise StudyError(f"{key} needs a value for: {listing(missing)}.")
    converted = {}
    for name, value in values.items():
        converted[fields[name].name] = convert(hints[name], value, f"{key}.{name}")
    try:
        return kind(**converted)
    except ValueError as error:
        raise StudyError(f"{key}: {str(error).rstrip('.')}.") from error


def _is_required(field: dataclasses.Field[Any]) -> bool:
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


def _one_of(kinds: tuple[Any, ...], value: Any, key: str) -> Any:
    """The first kind that fits. If none does, the error is that of the likeliest."""
    if all(hasattr(kind, "distribution") for kind in kinds):
        return _distribution(kinds, value, key)
    if value is not None:
        kinds = tuple(kind for kind in kinds if kind is not NoneType)
    sequences = [kind for kind in kinds if get_origin(kind) in (tuple, list)]
    others = [kind for kind in kinds if kind not in sequences]
    likeliest_first = sequences + others if isinstance(value, list) else others + sequences
    errors = []
    for kind in likeliest_first:
        try:
            return convert(kind, value, key)
        except StudyError as error:
            errors.append(error)
    raise errors[0]


def _distribution(kinds: tuple[Any, ...], value: Any, key: str) -> Any:
    """The kind that the value's `distribution` names."""
    by_name = {kind.distribution: kind for kind in kinds}
    name = _mapping(value, key).get("distribution")
    if not isinstance(name, str) or name not in by_name:
        raise StudyError(unknown(f"{key}.distribution", name, by_name))
    return convert(by_name[name], value, key)
