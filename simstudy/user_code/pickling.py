"""Pickle a user's code by value, so that workers run what was loaded even if its file changes."""

import io
import marshal
import sys
import types
from importlib import import_module
from typing import Any

import cloudpickle
import numpy as np

from estimators.user_estimators.random_generators import NUMPYS_GLOBAL, PYTHONS_GLOBAL
from simstudy.user_code.modules import is_user_module, nearby_modules, user_modules


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, types.CodeType):  # cloudpickle drops its file's name, which a traceback needs
            return marshal.loads, (marshal.dumps(item),)
        # These two must be the generators that the worker seeds, and not copies.
        if item is NUMPYS_GLOBAL:
            return _attribute, ("estimators.user_estimators.random_generators", "NUMPYS_GLOBAL")
        if item is PYTHONS_GLOBAL:
            return _attribute, ("estimators.user_estimators.random_generators", "PYTHONS_GLOBAL")
        if isinstance(item, np.ufunc):  # it names no module, and pickle would take the user's script for it
            for home, module in sorted(sys.modules.items()):
                holds_it = getattr(module, "__dict__", {}).get(item.__name__) is item
                if holds_it and not is_user_module(home, module):
                    return _attribute, (home, item.__name__)
        return super().reducer_override(item)


def _attribute(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


def by_value(item: Any) -> bytes:
    """If pickling fails, as on a lock, send only the nearby modules. The workers import the others."""
    try:
        return _dump(item, user_modules())
    except Exception:
        return _dump(item, nearby_modules())


def _dump(item: Any, modules: dict[str, Any]) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [module for name, module in modules.items() if name not in registered and module.__name__ == name]
    content = io.BytesIO()
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(content).dump(item)
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
    return content.getvalue()
