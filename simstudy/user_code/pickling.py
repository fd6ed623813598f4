"""A user's code travels to workers by value, so that they run what was loaded even if its file changes."""

import io
import marshal
import sys
import types
from collections.abc import Iterable
from importlib import import_module
from typing import Any

import cloudpickle
import numpy as np

from simstudy.user_code.modules import is_own, nearby_modules, own_modules


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, types.CodeType):  # cloudpickle drops its file's name, which a traceback needs
            return marshal.loads, (marshal.dumps(item),)
        if isinstance(item, np.ufunc):  # it names no module, and pickle would take the user's script for it
            for home, module in sorted(sys.modules.items()):
                name = item.__name__
                if getattr(module, "__dict__", {}).get(name) is item and not is_own(home, module):
                    return _attribute, (home, name)
        return super().reducer_override(item)


def _attribute(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


def by_value(item: Any) -> bytes:
    """If a package further off cannot be sent, as one that holds a lock, the workers import it."""
    try:
        return _dump(item, own_modules().items())
    except Exception:
        return _dump(item, nearby_modules().items())


def _dump(item: Any, modules: Iterable[tuple[str, Any]]) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [module for name, module in modules if name not in registered and module.__name__ == name]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(content := io.BytesIO()).dump(item)
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)
    return content.getvalue()
