"""Which modules are the user's own: the plugins, the main script, and those that lie beside either."""

import sys
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

PLUGIN_PREFIX = "simstudy_plugin_"


def own_folders() -> tuple[Path, ...]:
    """A notebook's folder is the working one. `python -m` with a library, such as this one, has none."""
    plugins = (module for name, module in list(sys.modules.items()) if name.startswith(PLUGIN_PREFIX))
    folders = [Path(str(module.__file__)).parent for module in plugins]
    main = sys.modules.get("__main__")
    spec, file = getattr(main, "__spec__", None), getattr(main, "__file__", None)
    if spec is None:
        folders.append(Path(file).resolve().parent if file else Path.cwd())
    elif (
        file and (root := _root(spec.name, Path(file))) == Path.cwd() and spec.name.split(".")[0] not in _OURS
    ):
        folders.append(root)
    return tuple(dict.fromkeys(folders))


_OURS = ("simstudy", "estimators")


def _root(name: str, file: Path) -> Path | None:
    """The folder that a module's top-level package lies in."""
    parents, depth = file.resolve().parents, name.count(".") + (file.name == "__init__.py")
    return parents[depth] if depth < len(parents) else None


def is_own(name: str, module: Any, folders: tuple[Path, ...]) -> bool:
    """Libraries that were installed into such a folder, or somewhere below it, are not the user's."""
    file, top = vars(module).get("__file__") if hasattr(module, "__dict__") else None, name.split(".")[0]
    if name == "__main__" or name.startswith(PLUGIN_PREFIX):
        return True
    if (
        not isinstance(file, str)
        or not file.endswith(".py")
        or top in _OURS
        or top in sys.stdlib_module_names
    ):
        return False
    nearby = [folder for folder in folders if (folder / top).is_dir() or (folder / f"{top}.py").is_file()]
    return any(_root(name, Path(file)) == folder and not is_installed(top, folder) for folder in nearby)


def is_installed(top: str, folder: Path) -> bool:
    return top in _OURS or top in _installed(folder)


@cache
def _installed(folder: Path) -> set[str]:
    records = (found.read_text("RECORD") or "" for found in metadata.distributions(path=[str(folder)]))
    return {
        line.split(",")[0].split("/")[0].removesuffix(".py") for text in records for line in text.splitlines()
    }


def own_modules(folders: tuple[Path, ...]) -> dict[str, Any]:
    return {
        name: m
        for name, m in list(sys.modules.items())
        if not name.startswith("__") and is_own(name, m, folders)
    }
