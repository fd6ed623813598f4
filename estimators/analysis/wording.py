"""A result in words and formatted tables, for the terminal, the notebook and the report."""

import html
import textwrap
from typing import Any

import pandas as pd

from estimators.analysis.findings import Findings
from estimators.core.formulas import describe
from estimators.core.registry import CIPWR_FORMS, REGISTRY
from estimators.presentation.text import number, to_terminal


def method_label(name: str) -> str:
    return REGISTRY[name].label if name in REGISTRY else CIPWR_FORMS.get(name, (name,))[0]


def p_value(value: Any) -> str:
    return "<0.001" if value < 0.001 else number(value)


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def settings(fit: Findings) -> list[str]:
    request, cohort = fit.request, fit.cohort
    sizes = ", ".join(
        f"{arm}: {size}"
        for arm, size in zip(cohort.arms, cohort.bounds[1:] - cohort.bounds[:-1], strict=True)
    )
    censoring = (
        f"Cox on {describe(request.censoring)}" if request.censoring_kind.hazard == "cox" else "Kaplan–Meier"
    )
    if request.censor_time is not None:
        censoring += f", fitted to {request.censor_time}"
    errors = [f"{request.variance} formula for CIPWR"] * any(m.estimator.influence for m in request.methods)
    if len(fit.tables["resamples"]):
        resampled = (
            f"{request.bootstrap} bootstrap resamples (seed {request.seed})" if request.bootstrap else "none"
        )
        errors.append(resampled + " for the other methods" * len(errors))
    return [
        f"Risk of {request.event} by {request.treatment}, in {cohort.n} subjects ({sizes}).",
        f"Propensity model: {describe(request.propensity)}.",
        f"Censoring model: {censoring}.",
        f"Outcome model: {describe(request.outcome)}.",
        f"Standard errors: {'; '.join(errors)}.",
        *fit.record.notes,
    ]


def formatted(table: pd.DataFrame, level: float) -> pd.DataFrame:
    def interval(prefix: str) -> list[str]:
        ends = zip(table[f"{prefix}lower"], table[f"{prefix}upper"], strict=True)
        return ["–" if pd.isna(low) else f"{number(low)} to {number(high)}" for low, high in ends]

    shown = {"Horizon": table["horizon"].map("{:g}".format), "Method": table["method"].map(method_label)}
    if "reference" in table:
        shown["Comparison"] = table["arm"].astype(str) + " vs " + table["reference"].astype(str)
    else:
        shown["Arm"] = table["arm"].astype(str)
    shown |= {"Estimate": table["estimate"].map(number), "SE": table["se"].map(lambda se: number(se, 4))}
    shown[f"{percent(level)} CI"] = interval("")
    if "p_value" in table:
        shown["p"] = table["p_value"].map(p_value)
    if "adjusted_p_value" in table:
        shown |= {
            "Simultaneous CI": interval("simultaneous_"),
            "Adj. p": table["adjusted_p_value"].map(p_value),
        }
    return pd.DataFrame(shown).loc[table["horizon"].sort_values(kind="stable").index]


def _sections(fit: Findings) -> dict[str, pd.DataFrame]:
    tables = {"Risks": "risks", "Risk differences": "differences", "Risk ratios": "ratios"}
    return {title: formatted(fit.tables[name], fit.request.level) for title, name in tables.items()}


def as_text(fit: Findings) -> str:
    def printable(text: str) -> str:
        return "".join(character if character.isprintable() else " " for character in text)

    blocks = ["\n".join(map(printable, settings(fit)))]
    blocks += [f"{title}\n{to_terminal(table)}" for title, table in _sections(fit).items()]
    if fit.record.warnings:
        wrapped = (
            textwrap.fill(printable(w), 110, initial_indent="- ", subsequent_indent="  ")
            for w in fit.record.warnings
        )
        blocks.append("\n".join(["Warnings", *wrapped]))
    return "\n\n".join(blocks)


def as_html(fit: Findings) -> str:
    parts = ["<p>" + "<br>".join(map(html.escape, settings(fit))) + "</p>"]
    parts += [f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in fit.record.warnings]
    parts += [
        f"<h4>{title}</h4>{table.to_html(index=False, border=0)}" for title, table in _sections(fit).items()
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
