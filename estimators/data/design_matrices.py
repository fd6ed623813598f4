"""From a formula, or a list of columns, to a standardised design matrix."""

import ast
import re
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import Bools, Floats
from estimators.errors import DataError, listing
from estimators.specifications.formulas import (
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

_FUNCTIONS = {"log1p": np.log1p, "expm1": np.expm1, "sqrt": np.sqrt}  # beside formulaic's log and exp


class _Column(NamedTuple):
    name: str
    values: Any
    variables: list[str]  # the data's columns that it is made from


_Columns = tuple[list[_Column], dict[str, Any]]  # with each factor's first level


class MissingTerm(DataError):
    """A term has no value for the subjects at the positions `rows`, although its columns have."""

    rows: Any


class LearningSummary(NamedTuple):
    """How one target was learned, or why it was not.

    Attributes
    ----------
    weights, losses : each learner's weight in the stack, and its held-out log loss
    loss : the stack's
    remarks : about learners that raised or warned
    obstacle, instead : why nothing could be learned, if so, and what was done then
    """

    target: str
    weights: dict[str, float]
    losses: dict[str, float]
    loss: float = np.nan
    remarks: tuple[str, ...] = ()
    obstacle: str = ""
    instead: str = ""

    @property
    def caveats(self) -> tuple[str, ...]:
        return (f"{self.obstacle}, {self.instead}",) if self.obstacle else self.remarks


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
    variables : the data's columns that each column is made from
    by_arm : (J, n) everyone's value under each arm, if the only covariate is a score that depends on the arm.
        `columns` has that under the subject's own arm.
    learning : what the learners did, if there are any
    """

    columns: Floats
    names: tuple[str, ...]
    indicator: Bools
    centre: Floats
    scale: Floats
    first_levels: dict[str, list[int]] = field(default_factory=dict)
    by_arm: Floats | None = None
    learning: tuple[LearningSummary, ...] = ()
    variables: dict[str, list[str]] = field(default_factory=dict)

    @property
    def is_learned(self) -> bool:
        """Whether the columns are scores, and not those of a formula that stands in for them."""
        return any(summary.weights for summary in self.learning)

    @property
    def lost_its_covariates(self) -> bool:
        return bool(self.learning) and len(self.names) == 1

    def under(self, arm: int) -> Floats:
        """The columns from which to predict for everyone, had they been in this arm."""
        return self.columns if self.by_arm is None else np.vstack([self.columns[0], self.by_arm[arm]])

    @property
    def of_all_arms(self) -> Floats:
        """Columns from which all arms are predicted at once, with coefficients that are `spread`."""
        return self.columns if self.by_arm is None else np.vstack([self.columns[0], self.by_arm])

    def spread(self, coefficients: Floats) -> Floats:
        """(..., J, p) coefficients as those of `of_all_arms`. An arm has 0 for the other arms' scores."""
        if self.by_arm is None:
            return coefficients
        slopes = coefficients[..., 1:] * np.eye(len(self.by_arm))
        return np.concatenate([coefficients[..., :1], slopes], axis=-1)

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
    names = ("Intercept", *(column.name for column in named))
    columns = np.array([np.ones(len(data)), *(column.values for column in named)], dtype=float)
    for name, column in zip(names, columns, strict=True):
        if not np.isfinite(column).all():
            rows = listing(data.index[~np.isfinite(column)].sort_values(), 5)
            raise DataError(f"The term {name} is missing or infinite in rows {rows}.")
    low = columns.min(axis=1, keepdims=True)
    high = columns.max(axis=1, keepdims=True)
    indicator = ((columns == low) | (columns == high)).all(axis=1)
    constant = (high - low <= 1e-14 * np.abs(high)).ravel()
    centre = columns.mean(axis=1)
    centre[0] = 0.0
    scale = np.where(constant, 1.0, columns.std(axis=1))
    columns -= centre[:, None]
    columns /= scale[:, None]
    columns[1:][constant[1:]] = 0.0
    made_from = {column.name: column.variables for column in named}
    return DesignMatrix(
        columns, names, indicator, centre, scale, _first_levels(levels, names), variables=made_from
    )


def _first_levels(levels: dict[str, Any], names: tuple[str, ...]) -> dict[str, list[int]]:
    """The columns of each factor, under the name that its first level's column would have."""
    found = {}
    for factor, level in levels.items():
        main_effect = re.compile(rf"{re.escape(factor)}\[T\.(?:(?!\]:).)*\]")
        others = [j for j, name in enumerate(names) if main_effect.fullmatch(name)]
        if others:
            found[_whole(f"{factor}[T.{level}]")] = others
    return found


def _whole(name: str) -> str:
    """stage[T.2.0] as stage[T.2]."""
    return re.sub(r"(\[(T\.)?-?\d+)\.0\]", r"\1]", name)


def _from_columns(data: pd.DataFrame, names: tuple[str, ...]) -> _Columns:
    check_width(sum(max(_levels(data[name]) - 1, 1) for name in names), names)
    named = []
    levels = {}
    for name in names:
        if pd.api.types.is_numeric_dtype(data[name]):
            named.append(_Column(name, data[name].to_numpy(dtype=float), [name]))
            continue
        factor = pd.Categorical(data[name])
        if (factor.codes < 0).any():
            raise DataError(f"Column {name!r} has missing values.")
        levels[name] = factor.categories[0]
        if len(factor.categories) == 1:  # kept, so that it is reported as constant
            named.append(_Column(name, np.zeros(len(data)), [name]))
        for code, level in enumerate(factor.categories[1:], start=1):
            named.append(_Column(f"{name}[T.{level}]", factor.codes == code, [name]))
    return named, levels


def _from_formula(data: pd.DataFrame, formula: str) -> _Columns:
    parsed = parse(formula)
    # A lower bound on the width, so that C(id) is refused before its matrix is built.
    width = 0
    for term in parsed:
        width += prod(_width(data, factor) for factor in term.factors)
    check_width(width - 1, formula)
    widened = _widened(data, formula)
    missing: set[int] = set()
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():  # non-finite values are reported below
            warnings.filterwarnings("error", "Data has categories outside")  # they would join the first level
            matrix = parsed.get_model_matrix(widened, context=_FUNCTIONS, drop_rows=missing, output="numpy")
    except Exception as error:
        raise DataError(f"Cannot evaluate the formula {formula!r}: {first_line(error)}") from error
    if missing:
        raise _missing_term(widened, data.index, parsed, sorted(missing))
    spec = matrix.model_spec
    values = np.asarray(matrix, dtype=float)
    named = []
    for term, places in spec.term_indices.items():
        read = [name for factor in term.factors for name in reads(factor)]
        for place in places:
            if spec.column_names[place] != "Intercept":
                named.append(_Column(_whole(spec.column_names[place]), values[:, place], read))
    names = {column.name for column in named}
    levels = {}
    for factor, (_, state) in spec.encoder_state.items():
        for level in state.get("categories", ()):
            if _whole(f"{factor}[T.{level}]") not in names:
                levels[factor] = level
    return named, levels


def _missing_term(data: pd.DataFrame, labels: pd.Index, parsed: Any, rows: list[int]) -> MissingTerm:
    terms = []
    for k in range(len(parsed)):
        missing: set[int] = set()
        with np.errstate(all="ignore"):
            parsed[k : k + 1].get_model_matrix(data, context=_FUNCTIONS, drop_rows=missing, output="numpy")
        if missing:
            terms.append(str(parsed[k]))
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
    whole: set[str] = set()
    raised: set[str] = set()
    for term in parse(formula):
        for factor in term.factors:
            needed_whole, in_powers = _integer_uses(factor)
            whole |= needed_whole
            raised |= in_powers
    integers = [name for name in variables(formula) if data[name].dtype.kind in "iu"]
    both = whole & raised & set(integers)
    if both:
        raise DataError(
            f"The formula {formula!r} needs {listing(sorted(both))} as whole numbers and also takes a power, "
            "which could overflow. Make one of the two a column of its own."
        )
    types = {name: np.int64 if name in whole else float for name in integers}
    return data[variables(formula)].astype(types).reset_index(drop=True)


def _integer_uses(factor: Any) -> tuple[set[str], set[str]]:
    """The columns that a factor needs as whole numbers, and those that it raises to a power."""
    tree, quoted = syntax(factor)
    whole: list[ast.AST] = []
    raised: list[ast.AST] = []
    for node in ast.walk(tree):
        match node:
            case ast.BinOp(op=ast.Pow()):
                raised += ast.walk(node.left)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor() | ast.LShift() | ast.RShift()):
                whole += [node.left, node.right]
            case ast.UnaryOp(op=ast.Invert()):
                whole.append(node.operand)
            case ast.Call(func=ast.Attribute(value=column, attr="astype"), args=[kind]):
                if "str" in ast.unparse(kind):
                    whole.append(column)

    def columns(nodes: list[ast.AST]) -> set[str]:
        return {quoted.get(node.id, node.id) for node in nodes if isinstance(node, ast.Name)}

    return columns(whole), columns(raised)


def _levels(column: pd.Series) -> int:
    return 1 if pd.api.types.is_numeric_dtype(column) else column.nunique()


def _width(data: pd.DataFrame, factor: Any) -> int:
    names = reads(factor)
    size = basis_size(factor)
    if size > 1:
        return size
    if len(names) != 1:
        return 1
    if re.fullmatch(r"C\(\s*(`[^`]*`|\w+)\s*(,.*)?\)", factor.expr):
        return max(data[names[0]].nunique() - 1, 1)
    return max(_levels(data[names[0]]) - 1, 1) if factor.expr == names[0] else 1
