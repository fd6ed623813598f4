"""Tables of text in several formats. In each of them, text from the data stays text."""

import html
import io
import re
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_NUMERIC = re.compile(r"[-−<>]?\s?\d[-−\d.,%()e+ ]*(to [-−\d.%)]+)?( \*)?|–|")
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "−": "$-$",
    "×": r"$\times$",
    "±": r"$\pm$",
    "–": "--",
    "†": r"\dag{}",
    **{character: "\\" + character for character in "&%$#_{}"},
}


def tolerant_output() -> None:
    """A character that the console lacks is shown as its code, and does not stop a command."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def number(value: Any, digits: int = 3) -> str:
    """Rounded, with a dash for a missing value and no sign on a zero."""
    return "–" if pd.isna(value) else f"{value:z.{digits}f}"


def decimals(errors: Any, figures: int = 2) -> int:
    """How many it takes to show that many figures of the smallest error. One of 0, or none, asks for none."""
    sizes = np.abs(np.asarray(errors, dtype=float))
    sizes = sizes[(sizes > 1e-8) & np.isfinite(sizes)]
    if not sizes.size:
        return 0
    magnitude = int(np.floor(np.log10(sizes.min())))
    return max(figures - 1 - magnitude, 0)


def with_error(value: Any, error: Any, digits: int = 3) -> str:
    digits = max(digits, decimals(error, 1))
    if pd.isna(value) or pd.isna(error):
        return number(value, digits)
    return f"{number(value, digits)} ({number(error, digits)})"


def numeric_columns(table: pd.DataFrame) -> list[bool]:
    """Which columns hold formatted numbers, and so align right."""
    return [all(_NUMERIC.fullmatch(str(cell)) for cell in column) for _, column in table.items()]


def _rows(table: pd.DataFrame) -> list[list[str]]:
    rows = [table.columns, *table.itertuples(index=False)]
    return [[re.sub(r"[\x00-\x1f\x7f]", " ", str(cell)) for cell in row] for row in rows]


def to_terminal(table: pd.DataFrame) -> str:
    rows = _rows(table)
    right = numeric_columns(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = []
    for row in rows:
        cells = []
        for cell, width, is_numeric in zip(row, widths, right, strict=True):
            cells.append(cell.rjust(width) if is_numeric else cell.ljust(width))
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*\[\]|$]|(?<!\w)_|_(?!\w))", r"\\\1", html.escape(text, quote=False))


def to_markdown(table: pd.DataFrame) -> str:
    rows = [[markdown_text(cell) for cell in row] for row in _rows(table)]
    rows.insert(1, ["---:" if right else "---" for right in numeric_columns(table)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def latex_text(text: str) -> str:
    """pdfLaTeX knows Latin letters only, so any other character is given as its code point."""
    text = re.sub(r"(?<!\w)-(?=\d)", "−", " ".join(text.split()))
    return "".join(_LATEX.get(c, c if ord(c) < 0x126 else f"(U+{ord(c):04X})") for c in text)


def to_latex(table: pd.DataFrame, caption: str, columns: Sequence[str] | None = None) -> str:
    """A longtable with booktabs rules. `columns` replaces the default column specifications."""
    header, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in _rows(table))
    specification = "".join(columns or ["r" if right else "l" for right in numeric_columns(table)])
    head = [r"\toprule", header, r"\midrule"]
    lines = [rf"\begin{{longtable}}{{{specification}}}", rf"\caption{{{latex_text(caption)}}} \\", *head]
    lines += [r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot", *body, r"\end{longtable}"]
    return "\n".join(lines) + "\n"


def defused(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula starts with an apostrophe."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula and not re.fullmatch(r"[-+]?\d+(\.\d+)?", cell) else cell


def to_spreadsheet(table: pd.DataFrame, missing: str = "", header: bool = True) -> str:
    """CSV whose text is `defused`."""
    safe = table.rename(columns=defused)
    for name, column in safe.select_dtypes(exclude=["number", "bool"]).items():
        risky = {value: defused(value) for value in column.unique() if defused(value) is not value}
        if risky:
            safe[name] = column.astype(object).replace(risky)
    return safe.to_csv(index=False, header=header, na_rep=missing, lineterminator="\n")
