"""Identify a user's Python files: those neither in the standard library nor installed by pip."""

import sysconfig
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

_PROJECT_PACKAGES = ("simstudy", "estimators")


@cache
def is_own_file(name: str, file: str) -> bool:
    """`name` is that of the module which was loaded from the file."""
    path = Path(file)
    package = name.partition(".")[0]
    if path.suffix != ".py" or package in _PROJECT_PACKAGES:
        return False
    if "site-packages" in path.parts or "dist-packages" in path.parts:
        return False
    if path.is_relative_to(sysconfig.get_path("stdlib")):
        return False
    root = root_folder(name, path)
    return root is not None and package not in _installed(root)


def is_own_package(name: str) -> bool:
    """Whether importing this top-level name would load the user's own code."""
    spec = find_spec(name)
    if spec is None:
        return False
    return spec.origin is None or is_own_file(name, spec.origin)


def root_folder(name: str, file: Path) -> Path | None:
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
