"""From a formula, or a list of columns, to a standardised design matrix."""

import ast
import re
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from estimators.core.arrays import Bools, Floats
from estimators.core.formulas import (
    Terms,
    basis_size,
    check_width,
    first_line,
    missing_column,
    parse,
    reads,
    syntax,
    variables,
)
from estimators.errors import DataError, listing

Columns = tuple[list[tuple[str, Any]], dict[str, Any]]  # the named columns, and each factor's first level


class MissingTerm(DataError):
    """A term has no value for the subjects at the positions `rows`, although its columns have."""

    rows: Any


@dataclass(frozen=True)
class DesignMatrix:
    """An intercept and the covariate columns, each centred and scaled.

    Attributes
    ----------
    columns : (p, n) array
    names : the p column names, the intercept first
    indicator : (p,) which columns take at most two values
    centre, scale : (p,) what was subtracted from each column, and what it was then divided by
    first_levels : for each factor's level that has no column, the columns of its other levels
    """

    columns: Floats
    names: tuple[str, ...]
    indicator: Bools
    centre: Floats
    scale: Floats
    first_levels: dict[str, list[int]] = field(default_factory=dict)

    @cached_property
    def reach(self) -> Floats:
        """(p,) each column's largest size, taken as at least 4."""
        return np.maximum(np.maximum(self.columns.max(axis=1), -self.columns.min(axis=1)), 4.0)


def design_matrix(data: pd.DataFrame, terms: Terms) -> DesignMatrix:
    """Evaluate the terms on the data. Text and categorical columns become indicators."""
    for name in variables(terms):
        if name not in data.columns:
            raise DataError(missing_column(name, terms, list(data.columns)))
    named, levels = _from_formula(data, terms) if isinstance(terms, str) else _from_columns(data, terms)
    check_width(len(named), terms)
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
    others = {
        factor: [
            j
            for j, name in enumerate(names)
            if re.fullmatch(rf"{re.escape(factor)}\[T\.(?:(?!\]:).)*\]", name)
        ]
        for factor in levels
    }
    first = {
        _whole(f"{factor}[T.{level}]"): others[factor] for factor, level in levels.items() if others[factor]
    }
    return DesignMatrix(columns, names, indicator, centre, scale, first)


def _whole(name: str) -> str:
    return re.sub(r"(\[(T\.)?-?\d+)\.0\]", r"\1]", name)


def _from_columns(data: pd.DataFrame, names: tuple[str, ...]) -> Columns:
    check_width(sum(max(_levels(data[name]) - 1, 1) for name in names), names)
    named: list[tuple[str, Any]] = []
    levels = {}
    for name in names:
        if pd.api.types.is_numeric_dtype(data[name]):
            named.append((name, data[name].to_numpy(dtype=float)))
            continue
        factor = pd.Categorical(data[name])
        if (factor.codes < 0).any():
            raise DataError(f"Column {name!r} has missing values.")
        levels[name] = factor.categories[0]
        if len(factor.categories) == 1:  # kept, so that it is reported as constant
            named.append((name, np.zeros(len(data))))
        named += [(f"{name}[T.{level}]", factor.codes == k) for k, level in enumerate(factor.categories) if k]
    return named, levels


def _from_formula(data: pd.DataFrame, formula: str) -> Columns:
    parsed = parse(formula)
    # A lower bound on the width, so that C(id) is refused before its matrix is built.
    check_width(sum(prod(_width(data, factor) for factor in term.factors) for term in parsed) - 1, formula)
    widened = _widened(data, formula)
    missing: set[int] = set()
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():  # non-finite values are reported below
            warnings.filterwarnings("error", "Data has categories outside")  # they would join the first level
            matrix = parsed.get_model_matrix(widened, context={}, drop_rows=missing, output="numpy")
    except Exception as error:
        raise DataError(f"Cannot evaluate the formula {formula!r}: {first_line(error)}") from error
    if missing:
        raise _missing_term(widened, data.index, parsed, sorted(missing))
    columns = zip(matrix.model_spec.column_names, np.asarray(matrix, dtype=float).T, strict=True)
    named, levels = [(_whole(name), own) for name, own in columns if name != "Intercept"], {}
    for factor, (_, state) in matrix.model_spec.encoder_state.items():
        for level in state.get("categories", ()):
            if _whole(f"{factor}[T.{level}]") not in dict(named):
                levels[factor] = level
    return named, levels


def _missing_term(data: pd.DataFrame, labels: pd.Index, parsed: Any, rows: list[int]) -> MissingTerm:
    terms = []
    for k in range(len(parsed)):
        with np.errstate(all="ignore"):
            parsed[k : k + 1].get_model_matrix(
                data, context={}, drop_rows=(own := set[int]()), output="numpy"
            )
        terms += [str(parsed[k])] * bool(own)
    error = MissingTerm(
        f"The term {listing(terms, 1)} is missing or infinite in rows "
        f"{listing(labels[rows].sort_values(), 5)}."
    )
    error.rows = np.array(rows)
    return error


def _widened(data: pd.DataFrame, formula: str) -> pd.DataFrame:
    """The formula's columns, with whole numbers as doubles, in which no power or product wraps around.

    A column stays whole if the formula needs that, for a bitwise operator or to turn it into text.
    """
    whole, raised = set(), set()
    for factor in (factor for term in parse(formula) for factor in term.factors):
        tree, names = syntax(factor)
        for node in ast.walk(tree):
            match node:
                case ast.BinOp(op=ast.Pow()):
                    raised |= {names.get(n.id, n.id) for n in ast.walk(node.left) if isinstance(n, ast.Name)}
                case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor() | ast.LShift() | ast.RShift()):
                    whole |= {
                        names.get(n.id, n.id) for n in (node.left, node.right) if isinstance(n, ast.Name)
                    }
                case ast.UnaryOp(op=ast.Invert(), operand=ast.Name(id=name)):
                    whole.add(names.get(name, name))
                case ast.Call(func=ast.Attribute(value=ast.Name(id=name), attr="astype"), args=[kind]):
                    whole |= {names.get(name, name)} if "str" in ast.unparse(kind) else set()
    integers = [name for name in variables(formula) if data[name].dtype.kind in "iu"]
    if both := whole & raised & set(integers):
        raise DataError(
            f"The formula {formula!r} needs {listing(sorted(both))} as whole numbers and also takes a power, "
            "which could overflow. Make one of the two a column of its own."
        )
    types = {name: np.int64 if name in whole else float for name in integers}
    return data[variables(formula)].astype(types).reset_index(drop=True)


def _levels(column: pd.Series) -> int:
    return 1 if pd.api.types.is_numeric_dtype(column) else column.nunique()


def _width(data: pd.DataFrame, factor: Any) -> int:
    names = reads(factor)
    if (size := basis_size(factor)) > 1:
        return size
    if len(names) != 1:
        return 1
    if re.fullmatch(r"C\(\s*(`[^`]*`|\w+)\s*(,.*)?\)", factor.expr):
        return max(data[names[0]].nunique() - 1, 1)
    return max(_levels(data[names[0]]) - 1, 1) if factor.expr == names[0] else 1
