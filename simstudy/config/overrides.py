"""Overrides in Hydra's grammar, from what people type and from Python's values."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import OverrideParseException

from simstudy.errors import StudyError

_PLAIN_LIST = re.compile(r"\[[^\[\]'\"()]*\]")  # with no quotes or brackets within it
_HYDRAS_SYNTAX = re.compile(r"\[|\{|(range|glob|choice|interval|sort|shuffle|tag|int|float|str|bool)\(")
_OUTER_COMMA = re.compile(r",(?![^()]*\))")  # one that is outside brackets


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def plain(value: Any) -> Any:
    """Without numpy's numbers and arrays, tuples and paths, none of which a config can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def literal(value: Any) -> str:
    """A Python value in Hydra's grammar."""
    value = plain(value)
    if value is None:
        return "null"
    if isinstance(value, list):
        return f"[{','.join(map(literal, value))}]"
    return quoted(value) if isinstance(value, str) else str(value)


def quote_override(line: str, sweep: bool) -> str:
    """Quote what Hydra would refuse or alter: paths, accents, formulas, and labels like 1.10."""
    key, equals, value = line.partition("=")
    name = key.lstrip("+")
    if not equals or key.startswith("~") or value[:1] in ("'", '"'):
        return line
    if name == "scenario.design.file":
        return _as_paths(key, value.split(",") if sweep else [value])
    if name == "output_dir":
        is_swept = sweep and "," in value and _parses(line)
        return line if is_swept else _as_paths(key, [value])
    if name.endswith(".arms") and _PLAIN_LIST.fullmatch(value):
        labels = [label.strip() for label in value[1:-1].split(",")]
        return f"{key}={literal(labels)}"
    if _HYDRAS_SYNTAX.match(value):
        return line
    if _parses(line) and not name.endswith(".label"):
        return line
    texts = [part if part == "null" else quoted(part.strip()) for part in _OUTER_COMMA.split(value)]
    return f"{key}={','.join(texts)}"


def _as_paths(key: str, paths: list[str]) -> str:
    texts = [quoted(os.path.expanduser(path)) for path in paths]
    return f"{key}={','.join(texts)}"


def _parses(line: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([line])
    except OverrideParseException:
        return False
    return True


def parse(overrides: Sequence[str]) -> list[Override]:
    parser = OverridesParser.create()
    parsed = []
    for override in overrides:
        try:
            parsed += parser.parse_overrides([override])
        except OverrideParseException as error:
            raise StudyError(
                f"Cannot read {override!r}. Write key=value, and put text within a list or a mapping in "
                "single quotes, as in \"key={label:'CIPWR(c,c)'}\"."
            ) from error
    return parsed
