"""The main table of a factorial study: each method's performance in each cell, with Monte Carlo SEs."""

import re
from typing import NamedTuple

import pandas as pd

from estimators.formatting.text import decimals, latex_text, number
from simstudy.report.captions import PILOT, is_pilot, quantities, references
from simstudy.report.tables.factorial import ABSENT, Grid
from simstudy.report.tables.writing import Tables, captioned_markdown

_HEADINGS = {
    "bias": "Bias",
    "emp_sd": "Empirical SD",
    "mean_se": "Mean SE",
    "rmse": "RMSE",
    "rmse_ratio": "RMSE ratio",
    "coverage": "Coverage %",
}
_LONGEST_LABEL = 18  # letters, beyond which LaTeX wraps the methods' labels
_LONGEST_BLOCK = 10  # rows that LaTeX keeps on one page
_LATEX = r"""%% Needs \usepackage{array,booktabs,longtable}.
\begingroup
\footnotesize
\setlength{\tabcolsep}{3pt}
\setlength{\LTleft}{0pt}
\setlength{\LTright}{0pt}
\setlength{\LTcapwidth}{\linewidth}
\def\block#1{\multicolumn{%(count)d}{@{}l}{%%
  \makebox[0pt][l]{\parbox[t]{\linewidth}{\raggedright\itshape#1\strut}}}}
\def\head#1{\begin{tabular}[b]{@{}r@{}}#1\end{tabular}}
\def\mcse#1#2{#1~(#2)}
%% On a narrow page each Monte Carlo SE goes below its value, and then the type gets smaller.
\def\measure{\sbox0{\begin{tabular}{@{}%(columns)s@{}}%(header)s \\ %(widest)s\end{tabular}}}
\measure\ifdim\wd0>\linewidth\def\mcse#1#2{\begin{tabular}[t]{@{}r@{}}#1\\(#2)\end{tabular}}\fi
\measure\ifdim\wd0>\linewidth\scriptsize\setlength{\tabcolsep}{1.5pt}\fi
\begin{longtable}{@{\extracolsep{\fill}}%(columns)s@{}}
\caption{%(caption)s} \\
\toprule
%(header)s \\
\midrule
\endfirsthead
\caption[]{(continued)} \\
\toprule
%(header)s \\
\midrule
\endhead
\bottomrule
\endfoot
%(body)s
\end{longtable}
\endgroup
"""


class Performance(NamedTuple):
    """The table for the estimands of one scale, such as the risk differences."""

    quantity: str
    table: pd.DataFrame
    caption: str


def write_performance(grid: Grid, name: str, tables: Tables) -> list[Performance]:
    """The CSV has every estimand. The Markdown and LaTeX have a table for each scale of the main ones."""
    summaries = []
    for cell, run in enumerate(grid.runs):
        summary = run.summary.assign(cell=cell, pilot=is_pilot(run.summary))
        summaries += [summary[summary["estimand"] == estimand] for estimand in run.manifest.names()]
    rows = pd.concat(summaries, ignore_index=True)
    main_names = [estimand for run in grid.runs for estimand in run.manifest.main_names]
    scored = rows[rows["estimand"].isin(main_names)].dropna(subset="truth")
    by_quantity = scored.groupby(scored["estimand"].map(quantities(grid.runs)), sort=False)
    parts = [_performance(grid, str(quantity), its_rows) for quantity, its_rows in by_quantity]

    factors = grid.values.loc[rows["cell"]].reset_index(drop=True)
    unrounded = factors.join(rows.drop(columns=["cell", "pilot", *factors], errors="ignore"))
    markdown = "\n".join(captioned_markdown(part.table, part.caption) for part in parts)
    tables.write(name, unrounded, markdown, "\n".join(map(_latex, parts)))
    return parts


def _performance(grid: Grid, quantity: str, rows: pd.DataFrame) -> Performance:
    table = grid.labels.loc[rows["cell"]].set_axis(rows.index)
    caption = f"Performance for the {quantity}"
    if rows["estimand"].nunique() > 1:
        table["Estimand"] = rows["estimand"]
    elif rows["estimand"].iloc[0] != quantity:
        caption += f" ({rows['estimand'].iloc[0]})"
    table["Method"] = rows["method"].mask(rows["pilot"], rows["method"] + PILOT)
    truth_digits = _digits(rows["bias_mcse"], 3)
    table["Truth"] = [rounded(truth, truth_digits) for truth in rows["truth"]]
    for measure, heading in _HEADINGS.items():
        if rows[measure].notna().any():
            table[heading] = _column(rows, measure)
    caption += ", with Monte Carlo SEs in brackets."
    if "RMSE ratio" in table:
        caption += f" RMSE ratios are to {references(grid.runs)}."
    if rows["failed"].any():
        table["Failed"] = rows["failed"].astype(str)
        caption += " A method's measures leave out the replicates in which it failed."
    return Performance(quantity, table, f"{caption} {grid.note}")


def _column(rows: pd.DataFrame, measure: str) -> list[str]:
    scale, default_digits = (100, 1) if measure == "coverage" else (1, 3)
    errors = scale * rows[f"{measure}_mcse"]
    digits = _digits(errors, default_digits)
    texts = []
    for value, error in zip(scale * rows[measure], errors, strict=True):
        text = rounded(value, digits)
        texts.append(text if pd.isna(error) else f"{text} ({rounded(error, digits)})")
    return texts


def _digits(errors: pd.Series, default: int) -> int:
    """The decimals that show the first figure of the smallest SE, and at most three of the median SE."""
    errors = errors[errors > 1e-8]
    return min(decimals(errors, 1), decimals(errors.median(), 3)) if len(errors) else default


def rounded(value: float, digits: int) -> str:
    """A huge value, as from a method that diverged, is given with an exponent."""
    return f"{value:.1e}" if abs(value) >= 1e5 else number(value, digits)


def _latex(part: Performance) -> str:
    """Each cell and estimand heads a block of rows, so that the factors take up no width."""
    results = part.table.loc[:, "Method":]
    keys = part.table.drop(columns=results.columns)
    blocks = []
    for values, rows in results.groupby([keys[key] for key in keys], sort=False):
        title = ", ".join(
            f"{key} = {value}" for key, value in zip(keys, values, strict=True) if value != ABSENT
        )
        title = latex_text(title.replace("Estimand = ", ""))
        line_end = " \\\\*\n" if len(rows) <= _LONGEST_BLOCK else " \\\\\n"
        lines = line_end.join(map(_latex_row, rows.to_numpy()))
        blocks.append(f"\\block{{{title}}} \\\\*\n{lines} \\\\")
    widest = [max(column, key=len) for _, column in results.items()]
    label_column = r">{\raggedright}p{9em}" if len(widest[0]) > _LONGEST_LABEL else "l"
    headings = [latex_text(name).replace(" ", r"\\") for name in results]
    return _LATEX % {
        "count": len(headings),
        "columns": label_column + "r" * (len(headings) - 1),
        "header": " & ".join(rf"\head{{{heading}}}" for heading in headings),
        "widest": _latex_row(widest),
        "caption": latex_text(part.caption),
        "body": "\n\\addlinespace\n".join(blocks),
    }


def _latex_row(texts: list[str]) -> str:
    label, *numbers = map(latex_text, texts)
    return " & ".join([label, *(re.sub(r"(.*) \((.*)\)", r"\\mcse{\1}{\2}", text) for text in numbers)])
