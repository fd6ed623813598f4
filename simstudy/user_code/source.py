"""A digest of the user's code behind one estimator or design.

It covers the definition, and each statement of its file that sets or changes a name that it uses, and so on
through the files beside it that those import. Comments, docstrings, layout and paths do not count. Nor do
other definitions, so that an edit to one estimator leaves the rest alone. What the source cannot show, such
as a value typed in a notebook, counts by that value if it is plain data.
"""

import ast
import contextlib
import hashlib
import inspect
import linecache
import os
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.user_code.modules import PLUGIN_PREFIX, is_own

_DEFINITIONS = ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef


def source_digest(item: Any) -> str:
    reader = _Reader()
    reader.add(item, wanted=True)
    return hashlib.sha256("\0".join(reader.parts).encode(errors="surrogatepass")).hexdigest()


class _Reader:
    def __init__(self) -> None:
        self.parts: list[str] = []
        self.trees, self.seen = dict[str, ast.Module | None](), dict[int, Any]()

    def add(self, item: Any, wanted: bool = False, mutable: bool = True) -> None:
        """A library's function or class counts only if it is `wanted` itself."""
        if item is None or isinstance(item, bool | int | float | str | bytes | np.generic):
            is_path = isinstance(item, str) and os.path.isabs(item) and os.path.exists(item)
            self.parts.append("a path" if is_path else repr(item))
        elif id(item) not in self.seen:
            self.seen[id(item)] = item
            self._add_object(item, wanted, mutable)

    def _add_object(self, item: Any, wanted: bool, mutable: bool) -> None:
        if isinstance(item, tuple) or (mutable and isinstance(item, list | dict)):
            for value in item.items() if isinstance(item, dict) else item:
                self.add(value, mutable=mutable)
        elif mutable and isinstance(item, np.ndarray | pd.DataFrame | pd.Series):
            import joblib

            self.parts.append(str(joblib.hash(item)))
        elif isinstance(item, types.ModuleType):
            if item.__name__ != "__main__" and self._is_own(item.__name__):
                self._add_file(str(item.__file__), None)
        elif isinstance(item, types.FunctionType | type):
            if wanted or self._is_own(item.__module__):
                self._add_class(item) if isinstance(item, type) else self._add_function(item)
        elif inner := [
            getattr(item, a) for a in ("func", "__func__", "fget", "__wrapped__") if a in dir(item)
        ]:
            self.add(inner[0], wanted)  # a partial, a method, a property or a decorated function
            self.add([getattr(item, name, None) for name in ("args", "keywords", "__self__")])
        elif wanted or self._is_own(type(item).__module__):
            self.add(type(item), wanted)
            self.add(tuple(getattr(item, "__dict__", {}).items()), mutable=False)

    def _is_own(self, name: str | None) -> bool:
        return is_own(name or "__main__", sys.modules.get(name or ""))

    def _add_class(self, kind: type) -> None:
        with contextlib.suppress(OSError, TypeError):
            self._add_definition(inspect.getfile(kind), kind.__name__, None)
        for name, member in vars(kind).items():
            if not name.startswith(("__", "_abc")) or name in ("__post_init__", "__call__"):
                self.add(member, mutable=False)
        self.add(kind.__bases__)

    def _add_function(self, function: types.FunctionType) -> None:
        code, in_plugin = function.__code__, str(function.__module__).startswith(PLUGIN_PREFIX)
        on_disk = os.path.isfile(code.co_filename)
        if not self._add_definition(code.co_filename, code.co_name, code.co_firstlineno):
            for own in _codes(code):  # typed at a prompt, which keeps no source
                constants = [
                    value for value in own.co_consts if not isinstance(value, types.CodeType | frozenset)
                ]
                self.parts.append(repr((own.co_code, own.co_names, constants)))
        self.add((function.__defaults__, tuple((function.__kwdefaults__ or {}).items())), mutable=not on_disk)
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not yet filled
                self.add(cell.cell_contents, callable(cell.cell_contents), mutable=not on_disk)
        # A plugin is run afresh, so its source says it all. In a file, lists and dicts may be caches.
        for name in () if in_plugin else dict.fromkeys(n for own in _codes(code) for n in own.co_names):
            if name in function.__globals__:
                self.add(function.__globals__[name], mutable=not on_disk)

    def _tree(self, file: str) -> ast.Module | None:
        if file not in self.trees:
            self.trees[file] = None
            with contextlib.suppress(SyntaxError, ValueError):
                on_disk = os.path.isfile(file)
                source = Path(file).read_bytes() if on_disk else "".join(linecache.getlines(file))
                self.trees[file] = _without_docstrings(ast.parse(source))
        return self.trees[file]

    def _add_definition(self, file: str, name: str, line: int | None) -> bool:
        found: list[ast.AST] = []
        for node in ast.walk(self._tree(file) or ast.Module([], [])):
            if isinstance(node, (*_DEFINITIONS, ast.Lambda)) and getattr(node, "name", "<lambda>") == name:
                first = min(own.lineno for own in (node, *getattr(node, "decorator_list", ())))
                found += [node] if line in (None, first) else []
        self._add_file(file, found)
        return bool(found)

    def _add_file(self, file: str, roots: list[ast.AST] | None) -> None:
        """The `roots` and the statements that they need; or the whole file."""
        tree = self._tree(file)
        if tree is None:
            return
        statements = list(_statements(tree.body))
        pending = list[ast.AST](statements) if roots is None else list(roots)
        for node in pending:
            if id(node) in self.seen:
                continue
            self.seen[id(node)] = node
            self.parts.append(ast.unparse(node))
            used = {own.id for own in ast.walk(node) if isinstance(own, ast.Name)} - _locals(node)
            for statement in statements:
                pending += _parts_that_set(statement, used)
            for own in ast.walk(node):
                for other, names in _imported(own, Path(file)):
                    self._add_imported(str(other), names)

    def _add_imported(self, file: str, names: set[str] | None) -> None:
        tree = self._tree(file)
        if tree is not None:
            setting = [
                part for own in _statements(tree.body) for part in _parts_that_set(own, names or set())
            ]
            self._add_file(file, None if names is None else setting)


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _without_docstrings(tree: ast.Module) -> ast.Module:
    for node in ast.walk(tree):
        if isinstance(node, (ast.Module, *_DEFINITIONS)) and ast.get_docstring(node, clean=False) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return tree


def _statements(body: list[ast.stmt]) -> Iterator[ast.stmt]:
    """The top-level statements, and those in `if __name__ == "__main__"`. An import is split by name."""
    for node in body:
        if isinstance(node, ast.If) and "__name__" in ast.unparse(node.test):
            yield from _statements(node.body)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            if not hasattr(node, "_split"):
                fields: list[dict[str, Any]] = [vars(node) | {"names": [alias]} for alias in node.names]
                own = [type(node)(**one) for one in fields]
                node._split = own  # type: ignore[union-attr]
            yield from node._split  # type: ignore[union-attr]
        else:
            yield node


def _parts_that_set(node: ast.stmt, names: set[str]) -> list[ast.AST]:
    """A statement that binds one of the names, assigns into it, or calls its method for the effect."""
    if isinstance(node, _DEFINITIONS):
        return [node] if node.name in names else []
    if isinstance(node, ast.Import | ast.ImportFrom):
        name = (node.names[0].asname or node.names[0].name).split(".")[0]
        return [node] if name in names or name == "*" else []
    if _runs_a_study(node):  # so that raising `replicates` in a script changes nothing
        inner = [own for field in ("body", "orelse") for own in getattr(node, field, ())]
        return [part for own in _statements(inner) for part in _parts_that_set(own, names)]
    for own in ast.walk(node):
        changed: Any = own if isinstance(getattr(own, "ctx", None), ast.Store) else None
        if (
            isinstance(own, ast.Expr)
            and isinstance(own.value, ast.Call)
            and isinstance(own.value.func, ast.Attribute)
        ):
            changed = own.value.func
        while isinstance(changed, ast.Attribute | ast.Subscript):
            changed = changed.value
        if isinstance(changed, ast.Name) and changed.id in names:
            return [node]
        if (
            own is not node
            and isinstance(own, (*_DEFINITIONS, ast.alias))
            and (getattr(own, "asname", None) or own.name) in names
        ):
            return [node]
    return []


def _runs_a_study(node: ast.AST) -> bool:
    return any(
        "run_study" in (getattr(own, "id", None), getattr(own, "attr", None)) for own in ast.walk(node)
    )


def _locals(node: ast.AST) -> set[str]:
    """The names that a function, or each method of a class, only ever has as its own."""
    if not isinstance(node, (*_DEFINITIONS, ast.Lambda)):
        return set()
    if isinstance(node, ast.ClassDef):
        outer = {
            n.id
            for own in node.body
            for n in ast.walk(own)
            if isinstance(n, ast.Name) and n.id not in _locals(own)
        }
        return {name for own in node.body for name in _locals(own)} - outer
    inside = list(ast.walk(node))
    bound = {own.id for own in inside if isinstance(own, ast.Name) and isinstance(own.ctx, ast.Store)}
    shared = {name for own in inside if isinstance(own, ast.Global) for name in own.names}
    defaults = {own.id for own in ast.walk(node.args) if isinstance(own, ast.Name)}
    return (bound | {own.arg for own in inside if isinstance(own, ast.arg)}) - shared - defaults


def _imported(node: ast.AST, source: Path) -> Iterator[tuple[Path, set[str] | None]]:
    """The user's files that an import reads, each with the names that it takes, or None for all."""
    if not isinstance(node, ast.Import | ast.ImportFrom):
        return
    level = getattr(node, "level", 0)
    for alias in node.names:
        path = (
            (alias.name if isinstance(node, ast.Import) else f"{node.module or ''}.{alias.name}")
            .strip(".")
            .split(".")
        )
        for root in source.parents[level - 1 : level] if level else (source.parent,):
            for depth in range(len(path), 0, -1):
                stem = root.joinpath(*path[:depth])
                if file := next(
                    (f for f in (stem.parent / f"{stem.name}.py", stem / "__init__.py") if f.is_file()), None
                ):
                    yield file, None if depth == len(path) or alias.name == "*" else {path[depth]}
                    break
