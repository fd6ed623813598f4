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

_PATHS = ("output_dir", "scenario.design.file")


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
    value = plain(value)
    if isinstance(value, list):
        return f"[{','.join(map(literal, value))}]"
    return quoted(value) if isinstance(value, str) else "null" if value is None else str(value)


def as_meant(line: str, sweep: bool) -> str:
    """Quote what Hydra would refuse or alter: paths, accents, formulas, and labels like 1.10."""
    key, equals, value = line.partition("=")
    name = key.lstrip("+")
    if not equals or key.startswith("~") or value[:1] in ("'", '"'):
        return line
    if name in _PATHS:
        paths = value.split(",") if sweep and name != "output_dir" else [value]
        if not (sweep and name == "output_dir" and "," in value and _parses(line)):
            return f"{key}={','.join(quoted(os.path.expanduser(path)) for path in paths)}"
    if name.endswith(".arms") and re.fullmatch(r"\[[^\[\]'\"()]*\]", value):
        return f"{key}={literal([label.strip() for label in value[1:-1].split(',')])}"
    if re.match(r"\[|\{|(range|glob|choice|interval|sort|shuffle|tag|int|float|str|bool)\(", value) or (
        _parses(line) and not name.endswith(".label")
    ):
        return line
    parts = re.split(r",(?![^()]*\))", value)  # at the commas that are outside brackets
    return f"{key}={','.join(part if part == 'null' else quoted(part.strip()) for part in parts)}"


def _parses(line: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([line])
    except OverrideParseException:
        return False
    return True


def parse(overrides: Sequence[str]) -> list[Override]:
    parser, parsed = OverridesParser.create(), []
    for override in overrides:
        try:
            parsed += parser.parse_overrides([override])
        except OverrideParseException as error:
            raise StudyError(
                f"Cannot read {override!r}. Write key=value, and put text within a list or a mapping in "
                "single quotes, as in \"key={label:'CIPWR(c,c)'}\"."
            ) from error
    return parsed
