"""Find the random generators that a user's code can reach, so that each call can seed them."""

import functools
import logging
import random
import sys
import types
from collections import deque
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from estimators.user_estimators.bytecode import enclosed, imported, used_globals
from estimators.user_estimators.user_files import is_own_file

GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
# What `np.random.normal` and `random.random` draw from. scipy's distributions hold the first.
NUMPYS_GLOBAL = np.random.normal.__self__  # type: ignore[attr-defined]
PYTHONS_GLOBAL = random.random.__self__  # type: ignore[attr-defined]
MOST_ITEMS = 1000  # that are looked at in one list or dict
_DATA = (str, bytes, int, float, type(None), np.generic, np.ndarray, pd.DataFrame, pd.Series, logging.Logger)


def generators_of(code: Any) -> dict[str, Any]:
    """The generators that a function, or any other callable, can reach, each under a name that seeds it.

    A variable of the function's own module gives its name. Any other generator is named by its access path,
    such as "noise.RNG". That path is the same in a worker, which is sent only what the code refers to.
    """
    home = getattr(code, "__globals__", {})
    names: dict[int, str] = {}  # by the generator's id
    visited: dict[int, Any] = {}
    waiting = deque([("", code)])
    while waiting:
        path, item = waiting.popleft()
        if isinstance(item, _DATA) or id(item) in visited:
            continue
        visited[id(item)] = item
        if isinstance(item, GENERATORS):
            names.setdefault(id(item), path)
            continue
        waiting += [(f"{path}.{name}", part) for name, part in _parts(item, home).items()]
        if isinstance(item, types.FunctionType) and item.__globals__ is home:
            names |= _variables(used_globals(item))
    visited |= {id(value): value for value in home.values()}
    names = _variables(home) | names  # also those that only eval or globals() would reach
    names.pop(id(NUMPYS_GLOBAL), None)
    names.pop(id(PYTHONS_GLOBAL), None)
    return {name: visited[key] for key, name in names.items()}


def _variables(namespace: dict[str, Any]) -> dict[int, str]:
    """The names of the generators in it, by their ids."""
    return {id(value): name for name, value in namespace.items() if isinstance(value, GENERATORS)}


def _parts(item: Any, home: dict[str, Any]) -> dict[Any, Any]:
    """What an object holds, by name or by place."""
    if isinstance(item, dict):
        entries = enumerate(islice(item.items(), MOST_ITEMS))
        return {key if isinstance(key, str) else place: value for place, (key, value) in entries}
    if isinstance(item, list | tuple | deque):
        return dict(enumerate(islice(item, MOST_ITEMS)))
    if isinstance(item, types.FunctionType):
        return _parts_of_function(item, home)
    if isinstance(item, types.ModuleType):
        return _members(item) if _is_users(vars(item)) else {}
    if isinstance(item, type):
        return _members(item) | {"(bases)": item.__bases__} if _is_users_class(item) else {}
    if isinstance(item, types.MethodType | types.BuiltinMethodType | staticmethod | classmethod):
        return {"(function)": getattr(item, "__func__", None), "(self)": getattr(item, "__self__", None)}
    if isinstance(item, functools.partial):
        return {"(function)": item.func, "(arguments)": item.args, "(keywords)": item.keywords}
    if isinstance(item, property):
        return {"(function)": item.fget}
    return _members(item) | {"(class)": type(item)}


def _parts_of_function(function: types.FunctionType, home: dict[str, Any]) -> dict[str, Any]:
    parts = _members(function) | {"(enclosed)": enclosed(function)}  # a library's may wrap the user's
    if function.__globals__ is home or _is_users(function.__globals__):
        parts |= used_globals(function)
        parts["(defaults)"] = function.__defaults__, function.__kwdefaults__
        parts["(imports)"] = imported(function)
    return parts


def _members(item: Any) -> dict[str, Any]:
    """An object's attributes in the order of their names, without Python's own bookkeeping."""
    attributes = dict(getattr(item, "__dict__", {}))
    for name, slot in vars(type(item)).items():
        if isinstance(slot, types.MemberDescriptorType) and not name.startswith("__"):
            attributes[name] = getattr(item, name, None)
    members = {}
    for name in sorted(attributes, key=str):
        if not str(name).startswith("__") or isinstance(attributes[name], types.FunctionType):
            members[name] = attributes[name]
    return members


def _is_users(namespace: dict[str, Any]) -> bool:
    """For a module's variables. A notebook has no file, and nor has a folder without __init__.py."""
    file = namespace.get("__file__")
    if isinstance(file, str):
        return is_own_file(namespace.get("__name__", "__main__"), file)
    return getattr(namespace.get("__spec__"), "origin", None) not in ("built-in", "frozen")


def _is_users_class(kind: type) -> bool:
    """In a worker, the module of a user's class may not be loaded."""
    module = sys.modules.get(kind.__module__)
    return module is None or kind.__module__ == "__main__" or _is_users(vars(module))
