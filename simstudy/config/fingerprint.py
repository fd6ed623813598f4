"""A digest of the code behind a study's numbers, so that results of different code are never mixed."""

import ast
import contextlib
import hashlib
import inspect
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import estimators

_SIMSTUDY = Path(__file__).resolve().parent.parent
_ESTIMATORS = Path(estimators.__file__).resolve().parent
_LIBRARIES = [Path(sysconfig.get_path(name)).resolve() for name in ("stdlib", "purelib", "platlib")]

_loaded: dict[Path, bytes] = {}  # a plugin's digest when it was loaded, which a later edit does not change


def fingerprint(backend: str, user_code: Iterable[Any]) -> str:
    """Digest our estimators and designs, and the user's own functions and classes."""
    parts = [_built_in(backend)]
    for item in user_code:
        parts += _describe(item, set(), root=True)
    return hashlib.sha256(b"\0".join(parts)).hexdigest()


@cache
def _built_in(backend: str) -> bytes:
    folders = _ESTIMATORS / "core", _ESTIMATORS / backend, _SIMSTUDY / "designs"
    files = [path for folder in folders for path in sorted(folder.glob("*.py"))]
    return b"".join(map(_digest, [*files, _SIMSTUDY / "run" / "replicate.py"]))


def _digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).digest()


def note_loaded(paths: Iterable[Path]) -> None:
    _loaded.update({path: _digest(path) for path in paths})


def is_local(module: Any, folder: Path | None = None) -> bool:
    """Whether a module is the user's own file (under `folder`), and not ours or an installed library's."""
    file = getattr(module, "__file__", None)
    if not isinstance(file, str) or not file.endswith(".py"):
        return False
    path = Path(file).resolve()
    if "site-packages" in path.parts or any(map(path.is_relative_to, (*_LIBRARIES, _SIMSTUDY, _ESTIMATORS))):
        return False
    return folder is None or path.is_relative_to(folder)


def local_sources(path: Path) -> list[Path]:
    """A file, and the files beside it that it imports, directly or not, at any point in its code."""
    found = [path]
    for source in found:
        with contextlib.suppress(SyntaxError):  # loading the file reports it
            for node in ast.walk(ast.parse(source.read_bytes())):
                for file in _imported_files(node, source, path.parent):
                    ours = file.is_relative_to(_SIMSTUDY) or file.is_relative_to(_ESTIMATORS)
                    if file not in found and not ours:
                        found.append(file)
    return found


def _imported_files(node: ast.AST, source: Path, root: Path) -> Iterator[Path]:
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        names = [f"{node.module or ''}.{alias.name}".strip(".") for alias in node.names]
        root = source.parents[node.level - 1] if node.level else root
    else:
        return
    for name in names:
        stem = root
        for part in name.split("."):
            stem = stem / part
            yield from (file for file in (stem.parent / f"{part}.py", stem / "__init__.py") if file.is_file())


def _describe(item: Any, seen: set[int], root: bool = False) -> list[bytes]:
    """Code counts by its file, its bytecode and the values that it reads.

    The main script does not count as a file, since raising `replicates` there must not start a new study.
    """
    if isinstance(item, types.ModuleType):
        return _files(item) if is_local(item) and item.__name__ != "__main__" else []
    if isinstance(item, list | tuple | dict):
        if id(item) in seen:
            return []
        values = [part for pair in item.items() for part in pair] if isinstance(item, dict) else item
        return [part for value in values for part in _describe(value, seen | {id(item)})]
    if hasattr(item, "func") and hasattr(item, "keywords"):  # functools.partial
        return _describe(item.func, seen, root) + _describe([item.args, item.keywords], seen)
    if not isinstance(item, types.FunctionType | type):
        inner = next(
            (getattr(item, a) for a in ("__wrapped__", "__func__", "fget") if hasattr(item, a)), None
        )
        if inner is not None:
            return _describe(inner, seen, root)
        if root or type(item).__module__ == "__main__" or is_local(sys.modules.get(type(item).__module__)):
            return _describe(type(item), seen, root) + _describe(getattr(item, "__dict__", {}), seen)
        return [_value(item)]
    if id(item) in seen:
        return []
    seen.add(id(item))
    module = sys.modules.get(item.__module__)
    in_file = item.__module__ != "__main__" and Path(getattr(module, "__file__", None) or "").suffix == ".py"
    if in_file and not (root or is_local(module)):
        return [item.__qualname__.encode()]
    parts = [item.__qualname__.encode(), *(_files(module) if in_file else [])]
    if isinstance(item, type):
        members = {
            name: member
            for name, member in vars(item).items()
            if not name.startswith(("__", "_abc")) or name in ("__post_init__", "__call__")
        }
        return parts + _describe([members, item.__bases__], seen)
    cells = inspect.getclosurevars(item).nonlocals
    parts += _describe([item.__defaults__, item.__kwdefaults__, cells], seen)
    codes = list(_codes(item.__code__))
    read = {name: item.__globals__[name] for c in codes for name in c.co_names if name in item.__globals__}
    if in_file:  # a module's lists and dicts may be caches that fill as it runs, so its file stands for them
        read = {name: value for name, value in read.items() if not isinstance(value, list | dict | set)}
    if Path(item.__code__.co_filename) in _loaded:  # and for its bytecode, which differs between Pythons
        codes = []
    for code in codes:
        constants = [value for value in code.co_consts if not isinstance(value, types.CodeType)]
        parts += [code.co_code, *_describe([code.co_names, constants], seen)]
    return parts + _describe(read, seen)


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _files(module: Any) -> list[bytes]:
    sources = local_sources(Path(module.__file__).resolve())
    return [_loaded.get(path) or _digest(path) for path in sources]


def _value(item: Any) -> bytes:
    import joblib

    if item is None or isinstance(item, bool | int | float | str | bytes):
        return repr(item).encode()
    try:
        return str(joblib.hash(set(item) if isinstance(item, frozenset) else item)).encode()
    except Exception:  # an object that cannot be pickled, such as an open file
        return type(item).__qualname__.encode()
