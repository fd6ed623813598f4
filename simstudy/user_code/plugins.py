"""Load a user's files, in Python or R, which register their designs and estimators."""

import hashlib
import importlib
import sys
import traceback
import types
from collections.abc import Sequence
from pathlib import Path

from estimators.imports import no_bytecode_cache
from estimators.specifications.registry import BUILT_IN, REGISTRY
from simstudy.errors import StudyError
from simstudy.user_code.modules import (
    PLUGIN_PREFIX,
    is_plugin,
    nearby_modules,
    plugin_folders,
)
from simstudy.user_code.r_plugins import load_r_plugin

_before: set[str] = set()  # the modules that the caller had imported before the plugins were last loaded
_added: list[str] = []  # the plugins' folders on sys.path, which must not serve a later plugin elsewhere


def find_file(name: str, what: str, folders: Sequence[Path]) -> Path:
    candidates = [(folder / Path(name).expanduser()).resolve() for folder in folders]
    for path in candidates:
        if path.is_file():
            return path
    looked = ", ".join(dict.fromkeys(map(str, candidates)))
    raise StudyError(f"The {what} {name} was not found. Looked for: {looked}.")


def load_plugins(paths: Sequence[Path]) -> None:
    """Run the files as they are now, and those that they import from their own folders."""
    for entry in BUILT_IN:  # another scenario's plugin must not stand in for a built-in estimator here
        if is_plugin(getattr(REGISTRY[entry.name].function, "__module__", None)):
            REGISTRY[entry.name] = entry
    if not paths:
        return
    for name in nearby_modules(script_too=False).keys() - _before:
        del sys.modules[name]
    _before.clear()
    _before.update(sys.modules)
    importlib.invalidate_caches()
    for path in paths:
        if path.suffix.lower() == ".r":
            load_r_plugin(path)
        else:
            _load(path)


def _load(path: Path) -> None:
    module = types.ModuleType(PLUGIN_PREFIX + hashlib.sha256(bytes(path)).hexdigest()[:8])
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    _put_folders_on_path()
    try:
        with no_bytecode_cache():
            code = compile(path.read_bytes(), path, "exec", optimize=0)  # the same under python -O
            exec(code, vars(module))
    except Exception as error:
        users_frames = error.__traceback__.tb_next if error.__traceback__ else None
        details = "".join(traceback.format_exception(type(error), error, users_frames))
        raise StudyError(f"The plugin {path} failed to load:\n{details.rstrip()}") from error


def _put_folders_on_path() -> None:
    """Those of the plugins that are loaded now, in place of earlier plugins'."""
    sys.path[:] = [entry for entry in sys.path if entry not in _added]
    folders = dict.fromkeys(str(folder) for folder in plugin_folders())
    _added[:] = [folder for folder in folders if folder not in sys.path]
    sys.path += _added
