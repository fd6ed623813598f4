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

from simstudy.user_code.modules import is_own, is_own_file, no_bytecode_cache

MOST_OBJECTS = 300_000
# Code with these names may depend on what no fingerprint shows.
_UNSEEN = {"eval", "exec", "globals", "vars", "modules", "import_module", "__import__", "environ", "getenv"}
_READING = ("read", "load", "safe_load", "genfromtxt", "fromfile")
_USES_OF_GLOBALS = ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL")
_USES_OF_NAMES = ("_GLOBAL", "_NAME", "_ATTR", "_METHOD")  # the endings of such operations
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


Instruction = tuple[str, Any]
"""The name of one of Python's operations, and its argument."""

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
    now = fingerprint(item).code
    if now != code:
        _after_running[now] = code


def _hash(parts: list[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="surrogatepass")).hexdigest()[:32]


def _file_hash(file: str) -> str:
    """Without comments or layout. A notebook's cell has no file."""
    with contextlib.suppress(OSError, SyntaxError, ValueError):
        return _hash([ast.dump(ast.parse(Path(file).read_bytes()))])
    return ""


class _Walk:
    """Visits everything that an object can reach, and writes each thing down as text."""

    def __init__(self) -> None:
        self.parts: list[str] = []  # the code and the values
        self.logic: list[str] = []  # the code alone
        self.files: set[str] = set()
        self.opaque = False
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
            place, _ = self.seen[id(item)]
            self.parts.append(f"object {place}")
        elif len(self.seen) > MOST_OBJECTS:
            self.opaque = True
        else:
            self.seen[id(item)] = len(self.seen), item
            self.parts.append(type(item).__qualname__)
            self.add(self._content(item, wanted))

    def _content(self, item: Any, wanted: bool) -> Any:
        """The values that an object is made of."""
        if isinstance(item, types.ModuleType):
            return self._module(item)
        if isinstance(item, types.FunctionType):
            return self._function(item, wanted)
        if isinstance(item, type):
            return self._class(item, wanted)
        if type(item) is dict:
            return tuple(item.items())
        if type(item) is list:
            return tuple(item)
        if isinstance(item, set | frozenset):
            return tuple(sorted(item, key=repr))
        if isinstance(item, np.ndarray | pd.DataFrame | pd.Series):
            import joblib

            with contextlib.suppress(Exception):  # an array of objects that cannot be pickled
                return joblib.hash(item)
        if isinstance(item, _STATELESS):
            return None
        return self._object(item, wanted)

    def _module(self, module: types.ModuleType) -> Any:
        if not is_own(module.__name__, module):
            return module.__name__
        self.files.add(vars(module).get("__file__") or "")
        return tuple((name, value) for name, value in vars(module).items() if not name.startswith("__"))

    def _class(self, kind: type, wanted: bool) -> Any:
        module = sys.modules.get(kind.__module__)
        of_a_library = module is not None and not is_own(kind.__module__, module)
        if of_a_library and not wanted:
            return kind.__module__, kind.__qualname__
        self.files.add(getattr(module, "__file__", None) or "")
        members = []
        for name, value in vars(kind).items():
            if isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc")):
                members.append((name, value))
        return *members, kind.__bases__

    def _object(self, item: Any, wanted: bool) -> Any:
        """What pickle would save of it. A wrapper counts as what it wraps."""
        if wanted:
            called_in_python = isinstance(type(item).__call__, types.FunctionType)
            self.add(type(item), wanted=called_in_python)
        wrapped = _wrapped_by(item)
        if wrapped is not None:
            self.add(wrapped, wanted)
            bound = [getattr(item, name, None) for name in ("args", "keywords", "__self__")]
            attributes = getattr(item, "__dict__", None) if _is_own_type(item) else None
            return *bound, type(item), attributes
        try:
            saved = item.__reduce_ex__(2)
            if isinstance(saved, str):
                return saved
            return tuple(tuple(part) if isinstance(part, Iterator) else part for part in saved)
        except Exception:
            if not isinstance(item, np.ufunc | types.GetSetDescriptorType):
                self.opaque = True
            return type(item), getattr(item, "__name__", None), getattr(item, "__dict__", None)

    def _function(self, function: types.FunctionType, wanted: bool) -> Any:
        namespace = function.__globals__
        home = namespace.get("__name__", "__main__")
        file = namespace.get("__file__")
        users = "__file__" not in namespace or is_own(home, types.SimpleNamespace(__file__=file))
        if not (users or wanted):  # it may be a library's wrapper of the user's function
            return home, function.__code__.co_qualname, _enclosed(function), vars(function).get("__wrapped__")
        steps = list(_instructions(function.__code__))
        if not users or _reads_outside(steps):
            self.opaque = True
        self.files.add(file or "")
        self.logic.append(repr(steps))
        constants = tuple(value for _, value in steps if isinstance(value, str | tuple))
        global_names = dict.fromkeys(value for operation, value in steps if operation in _USES_OF_GLOBALS)
        global_values = tuple((name, namespace[name]) for name in global_names if name in namespace)
        return (
            repr(steps),
            constants,
            global_values,
            function.__defaults__,
            function.__kwdefaults__,
            vars(function),
            _enclosed(function),
            tuple(_imported(steps, namespace)),
        )


def _wrapped_by(item: Any) -> Any:
    """The function inside a method, a property, a partial or a decorator's wrapper; or None."""
    for name in ("__func__", "fget", "func", "__wrapped__"):
        if name in dir(item) and callable(getattr(item, name)):
            return getattr(item, name)
    return None


def _enclosed(function: types.FunctionType) -> tuple[Any, ...]:
    """The values that a function takes from the function around it."""
    values = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet filled
            values.append(cell.cell_contents)
    return tuple(values)


def _reads_outside(steps: list[Instruction]) -> bool:
    names = [name for operation, name in steps if operation.endswith(_USES_OF_NAMES)]
    return any(name in _UNSEEN or name.startswith(_READING) for name in names)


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


def _instructions(code: types.CodeType) -> Iterator[Instruction]:
    """Without line numbers or a docstring."""
    for step in dis.get_instructions(code):
        if isinstance(step.argval, types.CodeType):
            yield from _instructions(step.argval)
        elif isinstance(step.argval, frozenset):
            yield step.opname, tuple(sorted(step.argval, key=repr))
        else:
            yield step.opname, step.argval
    yield "handlers", code.co_exceptiontable


def _imported(steps: list[Instruction], namespace: dict[str, Any]) -> list[Any]:
    """The user's modules that a function imports when it runs."""
    modules = []
    for place, (operation, name) in enumerate(steps):
        if operation != "IMPORT_NAME":
            continue
        _, dots = steps[place - 2]  # of a relative import
        _, members = steps[place - 1]
        # The function will meet any error too, and have it counted.
        with no_bytecode_cache(), contextlib.suppress(Exception):
            if dots or _is_own_package(name.partition(".")[0]):
                modules.append(__import__(name, namespace, None, members, dots))
    return modules


def _is_own_package(name: str) -> bool:
    spec = find_spec(name)
    if spec is None:
        return False
    return spec.origin is None or is_own_file(name, spec.origin)
