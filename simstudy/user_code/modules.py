"""Which modules are the user's own: the plugins, the main script, and any that pip did not copy in."""

import sys
import sysconfig
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

PLUGIN_PREFIX = "simstudy_plugin_"
_OURS = ("simstudy", "estimators")


def is_own(name: str, module: Any) -> bool:
    file = getattr(module, "__dict__", {}).get("__file__")
    if name in ("__main__", "__mp_main__") or name.startswith(PLUGIN_PREFIX):
        return True
    return isinstance(file, str) and is_own_file(name, file)


@cache
def is_own_file(name: str, file: str) -> bool:
    path, top = Path(file), name.split(".")[0]
    installed = {"site-packages", "dist-packages"} & set(path.parts) or path.is_relative_to(
        sysconfig.get_path("stdlib")
    )
    if path.suffix != ".py" or top in _OURS or installed:
        return False
    root = _root(name, path)
    return root is not None and top not in _installed(root)


def _root(name: str, file: Path) -> Path | None:
    """The folder that a module's top-level package lies in."""
    parents, depth = file.resolve().parents, name.count(".") + (file.name == "__init__.py")
    return parents[depth] if depth < len(parents) else None


@cache
def _installed(folder: Path) -> set[str]:
    records = (found.read_text("RECORD") or "" for found in metadata.distributions(path=[str(folder)]))
    return {
        line.split(",")[0].split("/")[0].removesuffix(".py") for text in records for line in text.splitlines()
    }


def own_modules() -> dict[str, Any]:
    return {name: m for name, m in list(sys.modules.items()) if not name.startswith("__") and is_own(name, m)}


def nearby_modules(script_too: bool = True) -> dict[str, Any]:
    """The plugins, and the modules beside them or the main script, or in a notebook's working folder."""
    own = own_modules()
    folders = [Path(m.__file__).parent for name, m in own.items() if name.startswith(PLUGIN_PREFIX)]
    if script_too:
        script = getattr(sys.modules.get("__main__"), "__file__", None)
        folders.append(Path(script).resolve().parent if script else Path.cwd())
    return {name: m for name, m in own.items() if _root(name, Path(m.__file__)) in folders}
