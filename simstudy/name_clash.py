"""Live beside a user's own estimators.py, which has the name of our other package.

Python looks in the working folder first, so `import estimators` would find that file. Importing simstudy
therefore claims the name for our package. What the user's file defines can still be imported from it.
"""

import importlib.util
import inspect
import symtable
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

NAME = "estimators"
ALIAS = "users_estimators"  # the name under which the user's file is a module
_OURS = Path(__file__).parent.parent / NAME / "__init__.py"


def claim_name() -> None:
    if not _OURS.is_file():  # an unusual layout, in which Python's own search must serve
        return
    imported = sys.modules.get(NAME)
    if imported is not None and not _is_ours(imported):
        _set_aside()
    package = sys.modules.get(NAME) or _load(NAME, _OURS)
    our_attribute = package.__getattr__

    def attribute(name: str) -> Any:
        is_submodule = (_OURS.parent / name).is_dir() or (_OURS.parent / f"{name}.py").is_file()
        if name not in package.__all__ and not is_submodule and not name.startswith("__"):
            module = _users_module(name)
            if hasattr(module, name):
                return getattr(module, name)
        return our_attribute(name)

    vars(package)["__getattr__"] = attribute


def _is_ours(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    return file is not None and Path(file).resolve() == _OURS.resolve()


def _set_aside() -> None:
    """Rename a module of the user's that was imported first, so that its code does not pass for ours."""
    for name in list(sys.modules):
        if name.partition(".")[0] == NAME:
            moved = sys.modules.pop(name)
            moved.__name__ = ALIAS + name.removeprefix(NAME)
            sys.modules[moved.__name__] = moved
            for item in vars(moved).values():
                if (inspect.isfunction(item) or inspect.isclass(item)) and item.__module__ == name:
                    item.__module__ = moved.__name__


def _users_module(name: str) -> ModuleType | None:
    """The user's file is run only for a name that it defines, since libraries probe modules for any name."""
    if ALIAS in sys.modules:
        return sys.modules[ALIAS]
    for folder in sys.path:
        path = Path(folder, f"{NAME}.py")
        if path.is_file():
            return _load(ALIAS, path.resolve()) if _defines(path, name) else None
    return None


def _defines(path: Path, name: str) -> bool:
    source = importlib.util.decode_source(path.read_bytes())
    if name not in source:
        return False
    symbols = symtable.symtable(source, str(path), "exec").get_symbols()
    return any(symbol.get_name() == name and symbol.is_assigned() for symbol in symbols)


def _load(name: str, path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[name] = module
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module


claim_name()
