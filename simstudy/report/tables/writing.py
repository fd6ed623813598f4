"""Write the report's tables as CSV, Markdown and LaTeX."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from estimators.files import write_atomically
from estimators.formatting.text import markdown_text, to_latex, to_markdown, to_spreadsheet

_DOCUMENT = r"""\documentclass[a4paper]{article}
\usepackage[landscape,margin=18mm]{geometry}
\usepackage{array,booktabs,longtable}
\setlength{\LTcapwidth}{\textwidth}
\begin{document}
\footnotesize
%s
\end{document}
"""


class Tables:
    """A report's folder of tables, which remembers their order for tables.tex."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.names: list[str] = []

    def add(
        self,
        name: str,
        table: pd.DataFrame,
        caption: str,
        unrounded: pd.DataFrame | None = None,
        widths: Sequence[float] | None = None,
    ) -> None:
        write_table(self.folder, name, table, caption, unrounded, widths)
        self.names.append(name)

    def remove(self, name: str) -> None:
        for kind in ("csv", "md", "tex"):
            (self.folder / f"{name}.{kind}").unlink(missing_ok=True)

    def write_document(self) -> None:
        write_document(self.folder, self.names)


def write_table(
    folder: Path,
    name: str,
    table: pd.DataFrame,
    caption: str,
    unrounded: pd.DataFrame | None = None,
    widths: Sequence[float] | None = None,
) -> None:
    """The CSV has the `unrounded` values, if there are any. `widths`, in cm, make LaTeX wrap the cells."""
    columns = [rf">{{\raggedright\arraybackslash}}p{{{width}cm}}" for width in widths or ()]
    write_atomically(folder / f"{name}.csv", to_spreadsheet(table if unrounded is None else unrounded))
    write_atomically(folder / f"{name}.md", f"{markdown_text(caption)}\n\n{to_markdown(table)}")
    write_atomically(folder / f"{name}.tex", to_latex(table, caption, columns))


def write_document(folder: Path, names: Sequence[str]) -> None:
    """tables.tex, a document that pdflatex compiles as it is."""
    bodies = [(folder / f"{name}.tex").read_text("utf-8") for name in names]
    write_atomically(folder / "tables.tex", _DOCUMENT % "\\clearpage\n".join(bodies))
