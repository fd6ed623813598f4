"""What a user's function refers to, read from its compiled code."""

import contextlib
import dis
import sys
import types
from functools import lru_cache
from typing import Any

from estimators.imports import no_bytecode_cache
from estimators.user_estimators.user_files import is_own_package

Instruction = tuple[str, Any]
"""The name of one of Python's operations, and its argument."""

_USES_OF_GLOBALS = ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL")


@lru_cache(maxsize=4096)
def instructions(code: types.CodeType) -> tuple[Instruction, ...]:
    """Also those of the functions inside it. They have no line numbers, and no docstring."""
    steps: list[Instruction] = []
    for step in dis.get_instructions(code):
        if isinstance(step.argval, types.CodeType):
            steps += instructions(step.argval)
        elif isinstance(step.argval, frozenset):
            steps.append((step.opname, tuple(sorted(step.argval, key=repr))))
        else:
            steps.append((step.opname, step.argval))
    return *steps, ("handlers", code.co_exceptiontable)


def used_globals(function: types.FunctionType) -> dict[str, Any]:
    """The variables of its module that a function names."""
    namespace = function.__globals__
    names = [name for operation, name in instructions(function.__code__) if operation in _USES_OF_GLOBALS]
    used = {name: namespace[name] for name in names if name in namespace}
    return used | _from_users_estimators_module(function, used)


def _from_users_estimators_module(function: types.FunctionType, used: dict[str, Any]) -> dict[str, Any]:
    """The names used from a user's estimators.py, which this package exposes as its own attributes."""
    package = sys.modules["estimators"]
    steps = instructions(function.__code__)
    if ("IMPORT_NAME", "estimators") not in steps and not any(value is package for value in used.values()):
        return {}
    found = {}
    for operation, name in steps:
        is_attribute = operation in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM")
        if is_attribute and name not in dir(package) and hasattr(package, name):
            found[f"estimators.{name}"] = getattr(package, name)
    return found


def enclosed(function: types.FunctionType) -> tuple[Any, ...]:
    """The values that a function takes from the function around it."""
    values = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet filled
            values.append(cell.cell_contents)
    return tuple(values)


def imported(function: types.FunctionType) -> tuple[Any, ...]:
    """The user's modules that a function imports when it runs. This imports them."""
    steps = instructions(function.__code__)
    modules = []
    for place, (operation, name) in enumerate(steps):
        if operation != "IMPORT_NAME":
            continue
        _, dots = steps[place - 2]  # of a relative import
        _, members = steps[place - 1]
        # The function will meet any error too, and have it counted.
        with no_bytecode_cache(), contextlib.suppress(Exception):
            if dots or is_own_package(name.partition(".")[0]):
                modules.append(__import__(name, function.__globals__, None, members, dots))
    return tuple(modules)
