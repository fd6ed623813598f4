"""A fingerprint of a user's estimator or design: the code as it is loaded, and every value that it can reach.

It never decides that results hold. It only tells `run.verification` how much to compute again.
"""

import ast
import contextlib
import hashlib
import io
import logging
import os
import random
import sys
import tempfile
import types
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.user_estimators.bytecode import enclosed, imported, instructions, used_globals
from simstudy.user_code import external_inputs
from simstudy.user_code.modules import is_defined_by_user, is_user_module
from simstudy.user_code.r_plugins import REstimator

MOST_OBJECTS = 300_000
_BUILT_IN = "version "  # a built-in part's code is this and a number
_USES_OF_NAMES = ("_GLOBAL", "_NAME", "_ATTR", "_METHOD", "_FROM")  # the endings of such operations
# Stored fingerprints know the public names by these modules.
_STORED_MODULES = {
    "estimators.specifications.registry": "estimators.core.registry",
    "estimators.user_estimators.return_values": "estimators.core.risks",
    "estimators.user_estimators.sample": "estimators.core.sample",
}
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

    `has_external_inputs` says that it reads something else, such as a data file, or starts another program.
    `paths` is a digest of the absolute paths that it names, taken from its own folder; or empty without any.
    """

    code: str
    files: str
    has_external_inputs: bool
    paths: str = ""


_after_running: dict[str, str] = {}  # a function that fills a cache or a log is still the same version


def built_in_code(version: int) -> Fingerprint:
    return Fingerprint(f"{_BUILT_IN}{version}", "", False)


def is_built_in_code(code: str) -> bool:
    """Whether the stored code of a design or an estimator is that of a built-in one."""
    return code.startswith(_BUILT_IN)


def reaches_users_code(item: Any) -> bool:
    """False for a library's class or function."""
    walk = _Walk()
    with contextlib.suppress(RecursionError):
        walk.add(item)
    return bool(walk.files)


def fingerprint(item: Any) -> Fingerprint:
    if isinstance(item, REstimator):
        plugin = item.plugin
        code = _hash([item.name, plugin.code])
        return Fingerprint(code, _hash([code, repr(plugin.packages)]), plugin.has_external_inputs)
    walk = _Walk()
    try:
        walk.add(item, wanted=True)
    except RecursionError:
        walk.has_external_inputs = True
    walk.add_the_environment()
    code = _hash(walk.parts)
    files = _hash([*walk.logic, *sorted(map(_file_hash, walk.files))])
    return Fingerprint(
        _after_running.get(code, code), files, walk.has_external_inputs, walk.digest_of_paths()
    )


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
        self.paths: list[Path] = []
        self.has_external_inputs = False
        self.reads_environment = False
        self.possible_variables: dict[int, str] = {}  # texts that may name one, by their place in `parts`
        self.seen: dict[int, tuple[int, Any]] = {}  # which keeps each object alive, and its id unique

    def add(self, item: Any, wanted: bool = False) -> None:
        """A library's function or class counts by its name, unless it is `wanted` itself."""
        if isinstance(item, str | PurePath):
            if str(item).isidentifier():
                self.possible_variables[len(self.parts)] = str(item)
            self.parts.append(self._text(str(item)))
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
            self.has_external_inputs = True
        else:
            self.seen[id(item)] = len(self.seen), item
            self.parts.append(type(item).__qualname__)
            self.add(self._content(item, wanted))

    def add_the_environment(self) -> None:
        """If the code reads the environment, each variable that it may name counts with its value."""
        if not self.reads_environment:
            return
        for place, name in self.possible_variables.items():
            value = external_inputs.setting_in_environment(name)
            if value is not None:
                self.parts[place] = f"{name} = {value}"

    def digest_of_paths(self) -> str:
        """They count from the code's own folder, since a project may be moved."""
        home = Path(min(filter(None, self.files), default="")).resolve().parent
        parts = []
        for path in self.paths:
            parts.append(os.path.relpath(path, home) if path.drive == home.drive else str(path))
        return _hash(parts) if parts else ""

    def _text(self, text: str) -> str:
        """Where a file lies is no part of `code`. Nor is the name by which Python was started."""
        if text == sys.executable:
            return "this Python"
        if len(text) >= 4096 or "\0" in text or not os.path.isabs(text) or not os.path.exists(text):
            return repr(text)
        if tempfile.gettempdir() not in (text, os.path.dirname(text)):  # such names differ in each process
            self.paths.append(Path(text).resolve())
        return "a folder" if os.path.isdir(text) else f"the file {os.path.basename(text)}"

    def _uses(self, name: Any) -> None:
        """Note the name of a function, a module or an attribute that the code uses."""
        if isinstance(name, str):
            self.has_external_inputs |= external_inputs.is_external_input(name)
            self.reads_environment |= name in external_inputs.ENVIRONMENT

    def _from_a_library(self, module: str | None, name: str) -> None:
        """The code may know it by another name, as after `from subprocess import run as start`."""
        self._uses(str(module).partition(".")[0])
        self._uses(name)

    def _content(self, item: Any, wanted: bool) -> Any:
        """The values that an object is made of."""
        if item is os.environ:
            self._uses("environ")
        if item is sys.argv or item is sys.path:  # which tell how Python was started
            self.has_external_inputs = True
            return None
        if isinstance(item, types.BuiltinFunctionType):
            self._from_a_library(item.__module__, item.__name__)
        if isinstance(item, types.ModuleType):
            return self._module(item)
        if isinstance(item, types.FunctionType):
            return self._function(item, wanted)
        if isinstance(item, type):
            return self._class(item, wanted)
        if type(item) is dict:
            return self._dict(item)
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

    def _dict(self, entries: dict[Any, Any]) -> Any:
        changed = external_inputs.without_the_environment(entries)
        if changed is None:
            return tuple(entries.items())
        self._uses("environ")
        return tuple(changed.items())

    def _module(self, module: types.ModuleType) -> Any:
        if not is_user_module(module.__name__, module):
            self._from_a_library(module.__name__, "")
            return module.__name__
        self.files.add(vars(module).get("__file__") or "")
        return tuple((name, value) for name, value in vars(module).items() if not name.startswith("__"))

    def _class(self, kind: type, wanted: bool) -> Any:
        module = sys.modules.get(kind.__module__)
        of_a_library = module is not None and not is_user_module(kind.__module__, module)
        if of_a_library and not wanted:
            self._from_a_library(kind.__module__, kind.__name__)
            return _STORED_MODULES.get(kind.__module__, kind.__module__), kind.__qualname__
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
            attributes = getattr(item, "__dict__", None) if is_defined_by_user(type(item)) else None
            return *bound, type(item), attributes
        try:
            saved = item.__reduce_ex__(2)
            if isinstance(saved, str):
                return saved
            return tuple(tuple(part) if isinstance(part, Iterator) else part for part in saved)
        except Exception:
            if not isinstance(item, np.ufunc | types.GetSetDescriptorType):
                self.has_external_inputs = True
            return type(item), getattr(item, "__name__", None), getattr(item, "__dict__", None)

    def _function(self, function: types.FunctionType, wanted: bool) -> Any:
        namespace = function.__globals__
        home = namespace.get("__name__", "__main__")
        file = namespace.get("__file__")
        users = "__file__" not in namespace or is_user_module(home, types.SimpleNamespace(__file__=file))
        if not (users or wanted):  # it may be a library's wrapper of the user's function
            self._from_a_library(home, function.__name__)
            home = _STORED_MODULES.get(home, home)
            return home, function.__code__.co_qualname, enclosed(function), vars(function).get("__wrapped__")
        if not users:
            self.has_external_inputs = True
        steps = list(instructions(function.__code__))
        names = [name for operation, name in steps if operation.endswith(_USES_OF_NAMES)]
        for name in names:
            self._uses(name.partition(".")[0])
        self.files.add(file or "")
        self.logic.append(repr(steps))
        constants = tuple(value for _, value in steps if isinstance(value, str | tuple))
        return (
            repr(steps),
            constants,
            tuple(used_globals(function).items()),
            function.__defaults__,
            function.__kwdefaults__,
            vars(function),
            enclosed(function),
            imported(function),
        )


def _wrapped_by(item: Any) -> Any:
    """The function inside a method, a property, a partial or a decorator's wrapper; or None."""
    for name in ("__func__", "fget", "func", "__wrapped__"):
        if name in dir(item) and callable(getattr(item, name)):
            return getattr(item, name)
    return None
