"""Identify the user's modules: the plugins, the main script, and any module that pip did not install."""

import sys
from pathlib import Path
from typing import Any

from estimators.user_estimators.user_files import is_own_file, root_folder

PLUGIN_PREFIX = "simstudy_plugin_"


def is_plugin(module_name: str | None) -> bool:
    return str(module_name).startswith(PLUGIN_PREFIX)


def is_user_module(name: str, module: Any) -> bool:
    if name in ("__main__", "__mp_main__") or is_plugin(name):
        return True
    file = getattr(module, "__dict__", {}).get("__file__")  # a lazy module would load itself if asked
    return isinstance(file, str) and is_own_file(name, file)


def is_defined_by_user(item: Any) -> bool:
    """Whether a function or a class comes from one of the user's modules."""
    home = str(getattr(item, "__module__", ""))
    return is_user_module(home, sys.modules.get(home))


def user_modules() -> dict[str, Any]:
    """The user's loaded modules, except the main script."""
    loaded = list(sys.modules.items())
    return {
        name: module for name, module in loaded if not name.startswith("__") and is_user_module(name, module)
    }


def plugin_folders() -> list[Path]:
    loaded = list(sys.modules.items())
    return [Path(str(module.__file__)).parent for name, module in loaded if is_plugin(name)]


def nearby_modules(script_too: bool = True) -> dict[str, Any]:
    """The plugins, and the modules beside them or the main script, or in a notebook's working folder."""
    folders = plugin_folders()
    if script_too:
        script = getattr(sys.modules.get("__main__"), "__file__", None)
        folders.append(Path(script).resolve().parent if script else Path.cwd())
    modules = user_modules().items()
    return {name: module for name, module in modules if root_folder(name, Path(module.__file__)) in folders}
