"""Headings, paragraphs, lists and tables with formulas, written as Markdown, LaTeX or HTML."""

import html
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from estimators.formatting.text import latex_text, markdown_text, numeric_columns, to_latex, to_markdown

# Control characters delimit a formula within a text, and a user's word within a formula.
_MATH = "\x02"
_WORD = "\x03"
_SYMBOLS = {
    "η": r"\eta ",
    "λ": r"\lambda ",
    "κ": r"\kappa ",
    "ρ": r"\rho ",
    "σ": r"\sigma ",
    "τ": r"\tau ",
    "ε": r"\varepsilon ",
    "Σ": r"\sum",
    "−": "-",
    "×": r"\times ",
    "∼": r"\sim ",
    "\u2009": r"\,",
}
_TEXT_WIDTH = 16.0  # cm
_LETTERS_IN_A_LINE = 100
_LATEX = r"""\documentclass[a4paper]{article}
\usepackage[margin=25mm]{geometry}
\usepackage{amsmath,array,booktabs,longtable}
\setlength{\LTcapwidth}{\textwidth}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\setlength{\emergencystretch}{3em}
\begin{document}

%s
\end{document}
"""


class Heading(NamedTuple):
    text: str
    level: int = 1


class Paragraph(NamedTuple):
    """`lead` is set in bold before the text, and the `items` follow it as a list."""

    text: str
    lead: str = ""
    items: tuple[str, ...] = ()


class Table(NamedTuple):
    caption: str
    table: pd.DataFrame


Block = Heading | Paragraph | Table


def math(formula: str) -> str:
    """A formula for a paragraph. It is written in Unicode, with _{} and ^{} as in TeX."""
    return f"{_MATH}{formula}{_MATH}"


def word(text: str) -> str:
    """Upright text within a formula."""
    return f"{_WORD}{' '.join(text.split())}{_WORD}"


def joined(items: Iterable[object], conjunction: str = "and") -> str:
    """Such as "a, b and c", with each once."""
    *others, last = dict.fromkeys(map(str, items))
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def sentence(text: str) -> str:
    text = " ".join(text.split())
    return text if not text or text.endswith((".", "?", "!")) else f"{text}."


def _convert_parts(
    text: str, delimiter: str, outside: Callable[[str], str], inside: Callable[[str], str]
) -> str:
    parts = text.split(delimiter)
    return "".join(inside(part) if k % 2 else outside(part) for k, part in enumerate(parts))


def _tex_symbols(formula: str) -> str:
    formula = re.sub(r"\b(exp|log|min|max)\b", r"\\\1", formula)
    return "".join(_SYMBOLS.get(character, character) for character in formula)


def _tex_formula(formula: str) -> str:
    tex = _convert_parts(formula, _WORD, _tex_symbols, lambda text: rf"\text{{{latex_text(text)}}}")
    return f"${re.sub(' +', ' ', tex).strip()}$"


def _spaced(text: str) -> str:
    """As LaTeX, with the spaces at its ends, which lie next to formulas."""
    before = " " if text[:1].isspace() else ""
    after = " " if text[-1:].isspace() and text.strip() else ""
    return before + latex_text(text) + after


def _latex(text: str) -> str:
    return _convert_parts(text, _MATH, _spaced, _tex_formula)


def _markdown(text: str) -> str:
    return _convert_parts(text, _MATH, markdown_text, _tex_formula)


def _html_symbols(formula: str) -> str:
    formula = re.sub(r"(?<![A-Za-z])([A-Za-z])(?![A-Za-z])", r"<i>\1</i>", html.escape(formula))
    formula = re.sub(r"_\{(.*?)\}", r"<sub>\1</sub>", formula)
    return re.sub(r"\^\{(.*?)\}", r"<sup>\1</sup>", formula)


def to_html(text: str) -> str:
    """A paragraph's text or item as HTML. Everything but its formulas is escaped."""
    return _convert_parts(
        text, _MATH, html.escape, lambda part: _convert_parts(part, _WORD, _html_symbols, html.escape)
    )


def as_markdown(blocks: Sequence[Block]) -> str:
    parts = []
    for block in blocks:
        if isinstance(block, Heading):
            parts.append(f"{'#' * (block.level + 1)} {markdown_text(block.text)}")
        elif isinstance(block, Table):
            parts += [f"*{markdown_text(block.caption)}*", to_markdown(block.table).rstrip()]
        else:
            lead = f"**{markdown_text(block.lead)}.** " if block.lead else ""
            parts.append(lead + _markdown(block.text))
            if block.items:
                parts.append("\n".join(f"- {_markdown(item)}" for item in block.items))
    return "\n\n".join(["# Simulation study", *parts]) + "\n"


def as_latex(blocks: Sequence[Block]) -> str:
    parts = [r"\section*{Simulation study}"]
    for block in blocks:
        if isinstance(block, Heading):
            parts.append(rf"\{'sub' * block.level}section*{{{latex_text(block.text)}}}")
        elif isinstance(block, Table):
            table = to_latex(block.table, block.caption, _columns(block.table))
            parts.append(f"{{\\footnotesize\n{table}}}")
        else:
            lead = rf"\textbf{{{latex_text(block.lead)}.}} " if block.lead else ""
            lines = [lead + _latex(block.text)]
            if block.items:
                items = [rf"\item {_latex(item)}" for item in block.items]
                lines += [r"\begin{itemize}", *items, r"\end{itemize}"]
            parts.append("\n".join(lines))
    return _LATEX % ("\n\n".join(parts) + "\n")


def _columns(table: pd.DataFrame) -> list[str] | None:
    """Columns that wrap, if the table would be too wide for the page."""
    letters = [max(len(str(cell)) for cell in [name, *column]) for name, column in table.items()]
    if sum(letters) + 3 * len(letters) <= _LETTERS_IN_A_LINE:
        return None
    shares = [min(max(count, 11), 18) for count in letters]
    room = _TEXT_WIDTH - 0.43 * len(shares)  # less the padding of each column
    columns = []
    for share, is_numeric in zip(shares, numeric_columns(table), strict=True):
        ragged = "raggedleft" if is_numeric else "raggedright"
        columns.append(rf">{{\{ragged}\arraybackslash}}p{{{room * share / sum(shares):.2f}cm}}")
    return columns
