"""Formulas and lists of columns: what they read, and how they are commonly mistyped."""

import ast
import re
import textwrap
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

from estimators.errors import DataError, unknown

Terms = str | tuple[str, ...]
"""A formula's right-hand side, which is code, or column names, which never are."""

MAX_COLUMNS = 300
_SUM_OF_NAMES = re.compile(r"\s*[^\W\d]\w*(\s*\+\s*[^\W\d]\w*)*\s*")
_TOKEN = re.compile(
    r"""'[^']*'|"[^"]*"|(?P<sign>\*\*|\^)\s*(?P<power>[\d.]+)|(?P<open>[\w.]*\(|\{)|(?P<close>[)}])"""
    r"|(?P<name>`[^`]*`|[\w.]+)"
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
    names = (name for term in parse(terms) for factor in term.factors for name in reads(factor))
    return list(dict.fromkeys(names))


def check_length(terms: Terms) -> Terms:
    """Refuse a model that is far too wide, before the time that it takes to parse or to read its columns."""
    check_width(terms.count("+") // 3 if isinstance(terms, str) else len(terms), terms)
    return terms


def misread_powers(terms: Terms) -> list[str]:
    """Warnings about each `age**2` and `age^2`, which in a formula are not the square."""
    found = []
    for depth, name, sign, power in _powers(terms) if isinstance(terms, str) else ():
        if depth == 0 or sign == "^":
            meaning = f"is just {name}" if depth == 0 else "is Python's exclusive or"
            found.append(
                f"In a formula, {name}{sign}{power} {meaning}. For the power, write I({name}**{power})."
            )
    return found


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
            start, end = opened.pop(), token.end()
            if not in_python.pop() and not any(in_python) and "+" in formula[start:end]:
                end = start  # (a + b)**2 means the interactions
        elif token["name"]:
            start, end = token.span()


def missing_column(name: str, terms: Terms, columns: Sequence[Any]) -> str:
    """Python reads ph.ecog as an attribute of ph, so a column of that name needs backticks."""
    for column in map(str, columns) if isinstance(terms, str) else ():
        if (
            column != name
            and name in re.split(r"\W+", column)
            and column in re.sub(r"`[^`]*`", "", str(terms))
        ):
            return f"The formula reads {column} as code. Put that column's name in backticks: `{column}`."
    return unknown("column", name, columns)


@lru_cache(maxsize=256)
def parse(formula: str) -> Any:
    from formulaic import Formula, SimpleFormula

    try:
        parsed = Formula(formula)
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
        names[f"_quoted_{len(names)}"] = quoted[1]
        return list(names)[-1]

    code = re.sub(r"`([^`]*)`", stand_in, factor.expr) if factor.eval_method.value == "python" else "None"
    return ast.parse(code.strip(), mode="eval"), names


@lru_cache(maxsize=1024)
def reads(factor: Any) -> list[str]:
    """The columns that one factor reads: names in its expression that are not formulaic's own."""

    from formulaic.transforms import TRANSFORMS

    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    tree, names = syntax(factor)
    quoted, nodes = list(names.values()), list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                quoted.append(name)
            case ast.Name(id=name) if node not in called and name not in names:
                is_type = name in ("int", "float", "bool", "str")
                if not is_type and not (name in TRANSFORMS and (node in owners or name[0].isupper())):
                    quoted.append(name)
    return quoted


def check_width(width: int, terms: Terms) -> None:
    if width > MAX_COLUMNS:
        raise DataError(
            f"The model '{textwrap.shorten(describe(terms), 120)}' needs {width} or more design "
            f"columns; the limit is {MAX_COLUMNS}. Is one of its columns an identifier? Remove it, or "
            "merge categories."
        )


def first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]
