"""Load a user's files, in Python or R, which register their designs and estimators."""

import hashlib
import importlib
import sys
import traceback
import types
from collections.abc import Mapping, Sequence
from pathlib import Path

from estimators.imports import no_bytecode_cache
from estimators.specifications.registry import BUILT_IN, REGISTRY
from simstudy.errors import StudyError
from simstudy.user_code.modules import PLUGIN_PREFIX, is_plugin, nearby_modules, plugin_folders
from simstudy.user_code.r_plugins import load_r_plugin, notify_once

_callers_modules: set[str] = set()  # those that had been imported before the plugins were last loaded
_added_folders: list[str] = []  # to sys.path. A later plugin in another folder must not import from them


def find_file(name: str, what: str, folders: Sequence[Path]) -> Path:
    candidates = [(folder / Path(name).expanduser()).resolve() for folder in folders]
    for path in candidates:
        if path.is_file():
            return path
    looked = ", ".join(dict.fromkeys(map(str, candidates)))
    raise StudyError(f"The {what} {name} was not found. Looked for: {looked}.")


def load_plugins(paths: Sequence[Path], designs: Mapping[str, type] = {}) -> None:
    """Run the files as they are now, and the modules that they import from their own folders.

    Warn if two files register the same estimator, or the same entry of `designs`.
    """
    for built_in in BUILT_IN:  # another scenario's plugin must not replace a built-in estimator here
        if is_plugin(getattr(REGISTRY[built_in.name].function, "__module__", None)):
            REGISTRY[built_in.name] = built_in
    if not paths:
        return
    for name in nearby_modules(script_too=False).keys() - _callers_modules:
        del sys.modules[name]
    _callers_modules.clear()
    _callers_modules.update(sys.modules)
    importlib.invalidate_caches()

    registered_by: dict[str, Path] = {}
    for path in paths:
        before = _registered(designs)
        if path.suffix.lower() == ".r":
            load_r_plugin(path)
        else:
            _load_python_plugin(path)
        for name, entry in _registered(designs).items():
            if entry is before.get(name):
                continue
            if registered_by.get(name, path) != path:
                notify_once(
                    f"Warning: both {registered_by[name]} and {path} register {name}. The second is used."
                )
            registered_by[name] = path


def _registered(designs: Mapping[str, type]) -> dict[str, object]:
    estimators = {f"the estimator {name!r}": entry for name, entry in REGISTRY.items()}
    return estimators | {f"the design {name!r}": design for name, design in designs.items()}


def _load_python_plugin(path: Path) -> None:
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
    """Put the loaded plugins' folders on sys.path, in place of those of earlier plugins."""
    sys.path[:] = [entry for entry in sys.path if entry not in _added_folders]
    folders = dict.fromkeys(str(folder) for folder in plugin_folders())
    _added_folders[:] = [folder for folder in folders if folder not in sys.path]
    sys.path += _added_folders
