"""A fingerprint of a user's estimator or design: the code as it is loaded, and every value that it can reach.

It never decides that results hold. It only tells `run.verification` how much to compute again.
"""

import ast
import contextlib
import dis
import hashlib
import io
import logging
import os
import random
import sys
import types
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.user_code.modules import is_own, is_own_file

MOST_OBJECTS = 300_000
# Code with these names may depend on what no fingerprint shows.
_UNSEEN = {"eval", "exec", "globals", "vars", "modules", "import_module", "__import__", "environ", "getenv"}
_READING = ("read", "load", "safe_load", "genfromtxt", "fromfile")
# Generators are seeded for each call, and the others hold no setting.
_STATELESS = (
    np.random.Generator,
    np.random.RandomState,
    random.Random,
    logging.Logger,
    io.IOBase,
    type(os.environ),
)


class Fingerprint(NamedTuple):
    """`code` is the version. `files` covers its files whole, and the loaded code without its values.

    `opaque` says that it reads something else, such as a data file.
    """

    code: str
    files: str
    opaque: bool


_after_running: dict[str, str] = {}  # a function that fills a cache or a log is still the same version


def fingerprint(item: Any) -> Fingerprint:
    walk = _Walk()
    try:
        walk.add(item, wanted=True)
    except RecursionError:
        walk.opaque = True
    code = _hash(walk.parts)
    files = _hash([*walk.logic, *sorted(map(_file_hash, walk.files))])
    return Fingerprint(_after_running.get(code, code), files, walk.opaque)


def note_running(item: Any, code: str) -> None:
    """After a study has run `item`, which had this `code` before."""
    if (now := fingerprint(item).code) != code:
        _after_running[now] = code


def _hash(parts: list[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="surrogatepass")).hexdigest()[:32]


def _file_hash(file: str) -> str:
    """Without comments or layout. A notebook's cell has no file."""
    with contextlib.suppress(OSError, SyntaxError, ValueError):
        return _hash([ast.dump(ast.parse(Path(file).read_bytes()))])
    return ""


class _Walk:
    def __init__(self) -> None:
        self.parts, self.logic, self.files, self.opaque = list[str](), list[str](), set[str](), False
        self.seen: dict[int, tuple[int, Any]] = {}  # which keeps each object alive, and its id unique

    def add(self, item: Any, wanted: bool = False) -> None:
        """A library's function or class counts by its name, unless it is `wanted` itself."""
        if isinstance(item, str | PurePath):
            self.parts.append(_text(str(item)))
        elif item is None or isinstance(item, int | float | complex | bytes | np.generic):
            self.parts.append(repr(item))
        elif isinstance(item, tuple):  # equal tuples may or may not be one object
            self.parts.append(f"{len(item)} values")
            for value in item:
                self.add(value)
        elif id(item) in self.seen:
            self.parts.append(f"object {self.seen[id(item)][0]}")
        elif len(self.seen) > MOST_OBJECTS:
            self.opaque = True
        else:
            self.seen[id(item)] = len(self.seen), item
            self.parts.append(type(item).__qualname__)
            self.add(self._content(item, wanted))

    def _content(self, item: Any, wanted: bool) -> Any:
        if isinstance(item, types.ModuleType):
            if not is_own(item.__name__, item):
                return item.__name__
            self.files.add(vars(item).get("__file__") or "")
            return tuple((name, value) for name, value in vars(item).items() if not name.startswith("__"))
        if isinstance(item, types.FunctionType):
            return self._function(item, wanted)
        if isinstance(item, type):
            module = sys.modules.get(item.__module__)
            if not (wanted or module is None or is_own(item.__module__, module)):
                return item.__module__, item.__qualname__
            self.files.add(getattr(module, "__file__", None) or "")
            own = (
                (k, v)
                for k, v in vars(item).items()
                if not k.startswith(("__", "_abc")) or isinstance(v, types.FunctionType)
            )
            return *own, item.__bases__
        if type(item) in (dict, list):
            return tuple(item.items() if isinstance(item, dict) else item)
        if isinstance(item, set | frozenset):
            return tuple(sorted(item, key=repr))
        if isinstance(item, np.ndarray | pd.DataFrame | pd.Series):
            import joblib

            with contextlib.suppress(Exception):  # an array of objects that cannot be pickled
                return joblib.hash(item)
        return None if isinstance(item, _STATELESS) else self._object(item, wanted)

    def _object(self, item: Any, wanted: bool) -> Any:
        """What pickle would save of it. A wrapper counts as what it wraps."""
        if wanted:
            self.add(type(item), wanted=isinstance(type(item).__call__, types.FunctionType))
        for name in ("__func__", "fget", "func", "__wrapped__"):
            if name in dir(item) and callable(inner := getattr(item, name)):
                self.add(inner, wanted)
                settings = (getattr(item, own, None) for own in ("args", "keywords", "__self__"))
                return *settings, type(item), getattr(item, "__dict__", None) if _is_own_type(item) else None
        try:
            saved = item.__reduce_ex__(2)
            return (
                saved
                if isinstance(saved, str)
                else tuple(tuple(p) if isinstance(p, Iterator) else p for p in saved)
            )
        except Exception:
            self.opaque |= not isinstance(item, np.ufunc | types.GetSetDescriptorType)
            return type(item), getattr(item, "__name__", None), getattr(item, "__dict__", None)

    def _function(self, function: types.FunctionType, wanted: bool) -> Any:
        code, namespace = function.__code__, function.__globals__
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet filled
                cells.append(cell.cell_contents)
        home = namespace.get("__name__", "__main__")
        own = (
            is_own(home, types.SimpleNamespace(__file__=namespace.get("__file__")))
            or "__file__" not in namespace
        )
        if not (own or wanted):  # it may be a library's wrapper of the user's function
            return home, code.co_qualname, tuple(cells), vars(function).get("__wrapped__")
        self.opaque |= not own
        self.files.add(namespace.get("__file__") or "")
        steps = list(_instructions(code))
        names = list(
            dict.fromkeys(
                value for name, value in steps if name.endswith(("_GLOBAL", "_NAME", "_ATTR", "_METHOD"))
            )
        )
        self.opaque |= any(name in _UNSEEN or name.startswith(_READING) for name in names)
        self.logic.append(repr(steps))
        constants = tuple(value for _, value in steps if isinstance(value, str | tuple))
        used = dict.fromkeys(
            value for name, value in steps if name in ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL")
        )
        values = tuple((name, namespace[name]) for name in used if name in namespace)
        settings = function.__defaults__, function.__kwdefaults__, vars(function)
        return repr(steps), constants, values, *settings, tuple(cells), tuple(_imported(steps, namespace))


def _is_own_type(item: Any) -> bool:
    return is_own(type(item).__module__, sys.modules.get(type(item).__module__))


def _text(text: str) -> str:
    """With the value of an environment variable of that name.

    A project may be moved, so folders do not count.
    """
    if len(text) < 4096 and "\0" not in text:
        if os.path.isabs(text) and os.path.exists(text):
            return "a folder" if os.path.isdir(text) else f"the file {os.path.basename(text)}"
        if text.isidentifier() and text in os.environ:
            return f"{text} = {os.environ[text]}"
    return repr(text)


def _instructions(code: types.CodeType) -> Iterator[tuple[str, Any]]:
    """Without line numbers or a docstring."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, types.CodeType):
            yield from _instructions(step.argval)
        else:
            value = step.argval
            yield step.opname, tuple(sorted(value, key=repr)) if isinstance(value, frozenset) else value
    yield "handlers", code.co_exceptiontable


def _imported(steps: list[tuple[str, Any]], namespace: dict[str, Any]) -> Iterator[Any]:
    """The user's modules that a function imports when it runs."""
    for (_, level), (_, names), (step, name) in zip(steps, steps[1:], steps[2:], strict=False):
        if step != "IMPORT_NAME":
            continue
        previous, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        with contextlib.suppress(Exception):  # which the function will meet too, and have counted
            top = name.partition(".")[0]
            if level or ((spec := find_spec(top)) and (spec.origin is None or is_own_file(top, spec.origin))):
                yield __import__(name, namespace, None, names, level)
        sys.dont_write_bytecode = previous
