"""Formulas and lists of columns: what they read, and how they are commonly mistyped."""

import ast
import contextlib
import re
import textwrap
from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import comb
from typing import Any

import numpy as np

from estimators.errors import DataError, unknown

Terms = str | tuple[str, ...]
"""A formula's right-hand side, which is code, or column names, which never are."""

MAX_COLUMNS = 300
MAX_PRODUCTS = 20_000  # that one operator of a formula forms, before equal ones are merged
_SUM_OF_NAMES = re.compile(r"\s*[^\W\d]\w*(\s*\+\s*[^\W\d]\w*)*\s*")
_ARITHMETIC = r"[-+*/\d.\s]"
_EXPONENT = rf"[-+]?[\d.]+|\((?:{_ARITHMETIC}|\({_ARITHMETIC}*\))+\)"  # such as 2, (2), (1/2) or ((2))
_TOKEN = re.compile(
    rf"""'[^']*'|"[^"]*"|(?P<sign>\*\*|\^)\s*(?P<power>{_EXPONENT})"""
    r"|(?P<open>[\w.]*\(|\{)|(?P<close>[)}])|(?P<name>`[^`]*`|[\w.]+)"
)


def as_terms(formula: str) -> Terms:
    """Reduce a plain sum of names to those names, which spares each replicate a call to formulaic."""
    if formula.strip() in ("", "1"):
        return ()
    if _SUM_OF_NAMES.fullmatch(formula):
        return tuple(dict.fromkeys(name.strip() for name in formula.split("+")))
    return formula


def describe(terms: Terms) -> str:
    """The terms as a person would write them."""
    return terms if isinstance(terms, str) else " + ".join(terms) or "no covariates"


def variables(terms: Terms) -> list[str]:
    """The data columns that the terms read."""
    if not isinstance(terms, str):
        return list(terms)
    names = []
    for term in parse(terms):
        for factor in term.factors:
            names += reads(factor)
    return list(dict.fromkeys(names))


def check_length(terms: Terms) -> Terms:
    """Refuse a model that is far too wide, before the time that it takes to parse or to read its columns."""
    check_width(terms.count("+") // 3 if isinstance(terms, str) else len(terms), terms)
    return terms


def misread(terms: Terms) -> list[str]:
    """Warnings about `age**2`, `age*age` and the like, which in a formula mean just `age`."""
    if not isinstance(terms, str):
        return []
    found = list(_operator_warnings(terms))
    for depth, name, sign, power in _powers(terms):
        if depth == 0 or sign == "^":
            meaning = f"is just {name}" if depth == 0 else "is Python's exclusive or"
            found.append(
                f"In a formula, {name}{sign}{power} {meaning}. For the power, write I({name}**{power})."
            )
    return found


@lru_cache(maxsize=256)
def _operator_warnings(formula: str) -> tuple[str, ...]:
    """Warnings about operators that have no effect. A formula that would expand too far is refused."""
    from formulaic.parser import DefaultFormulaParser

    found: list[str] = []

    def walk(node: Any) -> tuple[int, set[str]]:
        """At most how many terms a part has, and its factors."""
        pending = []
        while hasattr(node, "args") and len(node.args) == 2:  # a loop, since a long sum nests deeply
            pending.append(node)
            node = node.args[0]
        size = 1
        factors: set[str] = set()
        if hasattr(node, "args"):
            size, factors = walk(node.args[0]) if node.args else (0, set())
        elif node is not None and node.kind.name != "VALUE":
            factors = {str(node)}
        for parent in reversed(pending):
            sign = parent.operator.symbol
            right_size, right_factors = walk(parent.args[1])
            formed, size = _expanded_size(size, sign, right_size, parent.args[1])
            if formed > MAX_PRODUCTS:
                raise DataError(
                    f"The formula '{textwrap.shorten(formula, 120)}' expands to over {MAX_PRODUCTS} "
                    f"terms; the limit is {MAX_COLUMNS} design columns. Write a power of a sum as "
                    "I((a + b)**2)."
                )
            found.extend(_ineffective_terms(factors, sign, right_factors))
            if sign != "-":
                factors = factors | right_factors
        return size, factors

    walk(DefaultFormulaParser().get_ast(formula))
    return tuple(found)


def _expanded_size(left: int, sign: str, right: int, operand: Any) -> tuple[int, int]:
    """The number of terms that an operator forms, before and after duplicates are merged."""
    if sign in ("**", "^"):
        power = min(int(str(operand)), 99) if str(operand).isdigit() else 1
        return left**power, sum(comb(left, order) for order in range(1, power + 1))
    sizes = {"*": left * right + left + right, ":": left * right, "-": left}
    size = sizes.get(sign, left + right)
    return size, size


def _ineffective_terms(left: set[str], sign: str, right: set[str]) -> Iterator[str]:
    """Warnings about an operator, given the factors on each side of it."""
    if sign == "/" and not left:
        for name in sorted(right):
            yield f"In a formula, 1/{name} is just {name}. For the reciprocal, write I(1/{name})."
    elif sign in ("*", ":", "/", "in"):
        for name in sorted(left & right):
            yield f"In a formula, {name}{sign}{name} is just {name}. For the power, write I({name}**2)."
    elif sign == "-":
        for name in sorted(right - left):
            yield (
                f"In a formula, - {name} removes a term that the model does not have. For a difference, "
                f"write I(a - {name})."
            )


def basis_size(factor: Any) -> int:
    """About how many columns a spline or a polynomial asks for, from those arguments that are constants."""
    size = 1
    tree, _ = syntax(factor)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("bs", "cr", "cc", "cs", "poly"):
            by_name = [keyword.value for keyword in node.keywords if keyword.arg in ("df", "degree", "knots")]
            for argument in [*node.args[1:2], *by_name]:
                with contextlib.suppress(Exception):  # it reads a column, or formulaic will say what is wrong
                    value = eval(compile(ast.Expression(argument), "formula", "eval"), {"np": np})
                    size = max(size, len(value) if np.ndim(value) else int(value) - 1)
    return size


def _powers(formula: str) -> Iterator[tuple[int, str, str, str]]:
    """Each power of a name or a call, with the number of Python calls or braces around it."""
    in_python: list[bool] = []
    opened: list[int] = []
    start = end = 0
    for token in _TOKEN.finditer(formula):
        if token["power"] and end > start and not formula[end : token.start()].strip():
            yield sum(in_python), formula[start:end], token["sign"], token["power"]
        elif token["open"]:
            in_python.append(token["open"] != "(")
            opened.append(token.start())
        elif token["close"] and opened:
            start = opened.pop()
            end = token.end()
            if not in_python.pop() and not any(in_python) and "+" in formula[start:end]:
                end = start  # (a + b)**2 means the interactions
        elif token["name"]:
            start, end = token.span()


def missing_column(name: str, terms: Terms, columns: Sequence[Any]) -> str:
    """Python reads ph.ecog as an attribute of ph, so a column of that name needs backticks."""
    if isinstance(terms, str):
        unquoted = re.sub(r"`[^`]*`", "", terms)
        for column in map(str, columns):
            if column != name and name in re.split(r"\W+", column) and column in unquoted:
                return f"The formula reads {column} as code. Put that column's name in backticks: `{column}`."
    return unknown("column", name, columns)


@lru_cache(maxsize=256)
def parse(formula: str) -> Any:
    from formulaic import Formula, SimpleFormula

    try:
        _operator_warnings(formula)
        parsed = Formula(formula)
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"Cannot read the formula {formula!r}: {first_line(error)} "
            "Put a column name with spaces or symbols in `backticks`."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise DataError(f"Give only the right-hand side of the formula {formula!r}, without '~' or '|'.")
    return parsed


@lru_cache(maxsize=1024)
def syntax(factor: Any) -> tuple[ast.AST, dict[str, str]]:
    """A factor's Python code, and the columns in backticks by the names that stand in for them there."""
    names: dict[str, str] = {}

    def stand_in(quoted: re.Match[str]) -> str:
        name = f"_quoted_{len(names)}"
        names[name] = quoted[1]
        return name

    code = re.sub(r"`([^`]*)`", stand_in, factor.expr) if factor.eval_method.value == "python" else "None"
    return ast.parse(code.strip(), mode="eval"), names


@lru_cache(maxsize=1024)
def reads(factor: Any) -> list[str]:
    """The columns that one factor reads: names in its expression that are not formulaic's own."""

    from formulaic.transforms import TRANSFORMS

    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    tree, names = syntax(factor)
    columns = list(names.values())
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                columns.append(name)
            case ast.Name(id=name) if node not in called and name not in names:
                is_type = name in ("int", "float", "bool", "str")
                is_built_in = name in TRANSFORMS and (node in owners or name[0].isupper())
                if not is_type and not is_built_in:
                    columns.append(name)
    return columns


def check_width(width: int, terms: Terms) -> None:
    if width > MAX_COLUMNS:
        raise DataError(
            f"The model '{textwrap.shorten(describe(terms), 120)}' needs {width} or more design "
            f"columns; the limit is {MAX_COLUMNS}. Is one of its columns an identifier? Remove it, or "
            "merge categories."
        )


def first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]
