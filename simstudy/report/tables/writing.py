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


def captioned_markdown(table: pd.DataFrame, caption: str) -> str:
    return f"{markdown_text(caption)}\n\n{to_markdown(table)}"


class Tables:
    """A folder of tables, which keeps their LaTeX in order for tables.tex."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.latex: list[str] = []

    def add(
        self,
        name: str,
        table: pd.DataFrame,
        caption: str,
        unrounded: pd.DataFrame | None = None,
        widths: Sequence[float] = (),
    ) -> None:
        """The CSV has the `unrounded` values, if there are any. `widths`, in cm, make LaTeX wrap the text.

        Without any rows it removes an earlier report's files, which would pass for this report's.
        """
        columns = [rf">{{\raggedright\arraybackslash}}p{{{width}cm}}" for width in widths]
        values = table if unrounded is None else unrounded
        if values.empty:
            self.remove(name)
        else:
            self.write(name, values, captioned_markdown(table, caption), to_latex(table, caption, columns))

    def write(self, name: str, values: pd.DataFrame, markdown: str, latex: str) -> None:
        write_atomically(self.folder / f"{name}.csv", to_spreadsheet(values))
        write_atomically(self.folder / f"{name}.md", markdown)
        write_atomically(self.folder / f"{name}.tex", latex)
        self.latex.append(latex)

    def remove(self, name: str) -> None:
        for kind in ("csv", "md", "tex"):
            (self.folder / f"{name}.{kind}").unlink(missing_ok=True)

    def write_document(self) -> None:
        """Write tables.tex, which pdflatex compiles as it is."""
        write_atomically(self.folder / "tables.tex", _DOCUMENT % "\\clearpage\n".join(self.latex))
