"""From a formula, or a list of columns, to a standardised design matrix."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from estimators.core.arrays import Bools, Floats
from estimators.errors import DataError, listing, unknown

Terms = str | tuple[str, ...]
"""A formula's right-hand side, which is code, or column names, which never are."""

MAX_COLUMNS = 300
_SUM_OF_NAMES = re.compile(r"\s*[^\W\d]\w*(\s*\+\s*[^\W\d]\w*)*\s*")


@dataclass(frozen=True)
class DesignMatrix:
    """An intercept and the covariate columns, each centred and scaled.

    Attributes
    ----------
    columns : (p, n) array
    names : the p column names, the intercept first
    indicator : (p,) which columns take at most two values
    centre, scale : (p,) what was subtracted from each column, and what it was then divided by
    """

    columns: Floats
    names: tuple[str, ...]
    indicator: Bools
    centre: Floats
    scale: Floats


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
    names = (name for term in _parse(terms) for factor in term.factors for name in _reads(factor))
    return list(dict.fromkeys(names))


def design_matrix(data: pd.DataFrame, terms: Terms) -> DesignMatrix:
    """Evaluate the terms on the data. Text and categorical columns become indicators."""
    for name in variables(terms):
        if name not in data.columns:
            raise DataError(unknown("column", name, data.columns))
    named = _from_formula(data, terms) if isinstance(terms, str) else _from_columns(data, terms)
    _check_width(len(named), terms)
    names = ("Intercept", *(name for name, _ in named))
    columns = np.array([np.ones(len(data)), *(values for _, values in named)], dtype=float)
    broken = ~np.isfinite(columns)
    if broken.any():
        j = int(broken.any(axis=1).argmax())
        rows = listing(data.index[broken[j]].sort_values(), 5)
        raise DataError(f"The term {names[j]} is missing or infinite in rows {rows}.")
    low, high = columns.min(axis=1, keepdims=True), columns.max(axis=1, keepdims=True)
    indicator = ((columns == low) | (columns == high)).all(axis=1)
    constant = (high - low <= 1e-14 * np.abs(high)).ravel()
    centre, scale = columns.mean(axis=1), np.where(constant, 1.0, columns.std(axis=1))
    centre[0] = 0.0
    columns -= centre[:, None]
    columns /= scale[:, None]
    columns[1:][constant[1:]] = 0.0
    return DesignMatrix(columns, names, indicator, centre, scale)


def _from_columns(data: pd.DataFrame, names: tuple[str, ...]) -> list[tuple[str, Any]]:
    _check_width(sum(max(_levels(data[name]) - 1, 1) for name in names), names)
    named: list[tuple[str, Any]] = []
    for name in names:
        if pd.api.types.is_numeric_dtype(data[name]):
            named.append((name, data[name].to_numpy(dtype=float)))
            continue
        factor = pd.Categorical(data[name])
        if (factor.codes < 0).any():
            raise DataError(f"Column {name!r} has missing values.")
        if len(factor.categories) == 1:  # kept, so that it is reported as constant
            named.append((name, np.zeros(len(data))))
        named += [(f"{name}[T.{level}]", factor.codes == k) for k, level in enumerate(factor.categories) if k]
    return named


def _from_formula(data: pd.DataFrame, formula: str) -> list[tuple[str, Any]]:
    parsed = _parse(formula)
    # A lower bound on the width, so that C(id) is refused before its matrix is built.
    _check_width(sum(prod(_width(data, factor) for factor in term.factors) for term in parsed) - 1, formula)
    try:
        with np.errstate(all="ignore"):  # non-finite values are reported with their rows
            matrix = parsed.get_model_matrix(data, context={}, na_action="ignore", output="numpy")
    except Exception as error:
        raise DataError(f"Cannot evaluate the formula {formula!r}: {_first_line(error)}") from error
    columns = zip(matrix.model_spec.column_names, np.asarray(matrix, dtype=float).T, strict=True)
    return [(name, values) for name, values in columns if name != "Intercept"]


@lru_cache(maxsize=256)
def _parse(formula: str) -> Any:
    from formulaic import Formula, SimpleFormula

    try:
        parsed = Formula(formula)
    except Exception as error:
        raise DataError(
            f"Cannot read the formula {formula!r}: {_first_line(error)} "
            "Put a column name with spaces or symbols in `backticks`."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise DataError(f"Give only the right-hand side of the formula {formula!r}, without '~' or '|'.")
    return parsed


@lru_cache(maxsize=1024)
def _reads(factor: Any) -> list[str]:
    """The columns that one factor reads: names in its expression that are not formulaic's own."""

    from formulaic.transforms import TRANSFORMS

    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoted = re.findall(r"`([^`]*)`", factor.expr)
    nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "None", factor.expr).strip(), mode="eval")))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    owners = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                quoted.append(name)
            case ast.Name(id=name) if node not in called:
                is_type = name in ("int", "float", "bool", "str")
                if not is_type and not (name in TRANSFORMS and (node in owners or name[0].isupper())):
                    quoted.append(name)
    return quoted


def _levels(column: pd.Series) -> int:
    return 1 if pd.api.types.is_numeric_dtype(column) else column.nunique()


def _width(data: pd.DataFrame, factor: Any) -> int:
    names = _reads(factor)
    if len(names) != 1:
        return 1
    if re.fullmatch(r"C\(\s*(`[^`]*`|\w+)\s*(,.*)?\)", factor.expr):
        return max(data[names[0]].nunique() - 1, 1)
    return max(_levels(data[names[0]]) - 1, 1) if factor.expr == names[0] else 1


def _check_width(width: int, terms: Terms) -> None:
    if width > MAX_COLUMNS:
        raise DataError(
            f"The model '{describe(terms)}' needs {width} or more design columns; the limit is "
            f"{MAX_COLUMNS}. Is one of its columns an identifier? Remove it, or merge categories."
        )


def _first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]
