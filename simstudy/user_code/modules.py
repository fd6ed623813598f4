"""Which modules are the user's own: the plugins, the main script, and any that pip did not copy in."""

import contextlib
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

PLUGIN_PREFIX = "simstudy_plugin_"
_OURS = ("simstudy", "estimators")


def is_plugin(module_name: str | None) -> bool:
    return str(module_name).startswith(PLUGIN_PREFIX)


def is_own(name: str, module: Any) -> bool:
    if name in ("__main__", "__mp_main__") or is_plugin(name):
        return True
    file = getattr(module, "__dict__", {}).get("__file__")  # a lazy module would load itself if asked
    return isinstance(file, str) and is_own_file(name, file)


@cache
def is_own_file(name: str, file: str) -> bool:
    path = Path(file)
    package = name.partition(".")[0]
    if path.suffix != ".py" or package in _OURS:
        return False
    if "site-packages" in path.parts or "dist-packages" in path.parts:
        return False
    if path.is_relative_to(sysconfig.get_path("stdlib")):
        return False
    root = _root(name, path)
    return root is not None and package not in _installed(root)


def _root(name: str, file: Path) -> Path | None:
    """The folder that a module's top-level package lies in."""
    depth = name.count(".")
    if file.name == "__init__.py":
        depth += 1
    parents = file.resolve().parents
    return parents[depth] if depth < len(parents) else None


@cache
def _installed(folder: Path) -> set[str]:
    """The top-level packages and modules that pip put into a folder."""
    names = set()
    for distribution in metadata.distributions(path=[str(folder)]):
        for line in (distribution.read_text("RECORD") or "").splitlines():
            file = line.partition(",")[0]
            names.add(file.partition("/")[0].removesuffix(".py"))
    return names


def own_modules() -> dict[str, Any]:
    """Without the main script."""
    loaded = list(sys.modules.items())
    return {name: module for name, module in loaded if not name.startswith("__") and is_own(name, module)}


def plugin_folders() -> list[Path]:
    loaded = list(sys.modules.items())
    return [Path(str(module.__file__)).parent for name, module in loaded if is_plugin(name)]


def nearby_modules(script_too: bool = True) -> dict[str, Any]:
    """The plugins, and the modules beside them or the main script, or in a notebook's working folder."""
    folders = plugin_folders()
    if script_too:
        script = getattr(sys.modules.get("__main__"), "__file__", None)
        folders.append(Path(script).resolve().parent if script else Path.cwd())
    modules = own_modules().items()
    return {name: module for name, module in modules if _root(name, Path(module.__file__)) in folders}


@contextlib.contextmanager
def no_bytecode_cache() -> Iterator[None]:
    """Python's cache misses an edit made within the same second that leaves the file's size as it was."""
    previous = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        yield
    finally:
        sys.dont_write_bytecode = previous
