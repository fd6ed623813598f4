"""A result in words and formatted tables, for the terminal, the notebook and the report."""

import html
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from estimators.checks.findings import Findings
from estimators.core import populations
from estimators.core.formulas import describe
from estimators.core.method import OPTIONS, Method
from estimators.core.registry import CIPWR_FORMS, REGISTRY
from estimators.core.specification import Cox, Logistic
from estimators.errors import listing
from estimators.presentation.text import decimals, number, to_terminal


def method_label(name: str) -> str:
    return REGISTRY[name].label if name in REGISTRY else CIPWR_FORMS.get(name, (name,))[0]


def p_value(value: Any) -> str:
    return "<0.001" if value < 0.001 else number(value)


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def whom(fit: Findings) -> str:
    """For titles, if the risks are not everyone's."""
    population, focal = fit.request.options["population"], fit.request.options["focal"]
    return "" if population == "ATE" else f" for {populations.describe(population, focal)}"


def settings(fit: Findings) -> list[str]:
    """What was fitted. Where the methods differ, each line names those that it is true of."""
    request, cohort = fit.request, fit.cohort
    sizes = ", ".join(f"{arm}: {size}" for arm, size in zip(cohort.arms, np.diff(cohort.bounds), strict=True))
    users: dict[str, list[str]] = defaultdict(list)
    for method in fit.methods:
        options = [option.words(method) for option in OPTIONS.values() if not option.idle(method)]
        errors = f"Standard errors: {fit.standard_errors[method.label]}"
        for line in filter(None, (*_models(method, fit), errors, *options)):
            users[line].append(method_label(method.label))
    order = {word: k for k, word in enumerate(("Propensity", "Censoring", "Outcome", "Models", "Standard"))}
    lines = [
        line + (f" [{', '.join(users[line])}]." if len(users[line]) < len(fit.methods) else ".")
        for line in sorted(users, key=lambda line: order.get(line.split()[0].rstrip(":"), len(order)))
    ]
    what = "Cumulative incidence" if request.competing_codes else "Risk"
    event = request.event + (f" = {listing(request.event_codes)}" if request.event_codes else "")
    rivals = f", with {listing(request.competing_codes)} as competing," if request.competing_codes else ""
    first = f"{what} of {event}{rivals} by {request.treatment}, in {cohort.n} subjects ({sizes})."
    return [first, *lines, *fit.record.notes]


def _models(method: Method, fit: Findings) -> Iterator[str]:
    def regression(model: Cox | Logistic) -> str:
        kind = "Cox" if isinstance(model, Cox) else "logistic"
        ties = f", with {model.ties.title()}'s ties" if isinstance(model, Cox) and fit.cohort.tied else ""
        where = "pooled over the arms" if model.pooled else "in each arm"
        return f"{kind} on {describe(model.terms)}, {where}{ties}"

    if method.estimator.function is not None:
        offered = "; ".join(f"{model} on {describe(terms)}" for model, terms in method.formulas.items())
        yield f"Models on offer to your own estimator: {offered}"
        return
    if not method.formulas:
        yield "Models: none"
    if "propensity" in method.formulas:
        yield f"Propensity model: {describe(method.propensity)}"
    if method.estimator.unreachable == "exchanges" and not method.weighted_by:
        yield "Censoring: taken to be independent of the covariates within each arm"
    if censoring := method.weighted_by:
        observed = f", fitted to {fit.request.censor_time}" if censoring.kind.observed else ""
        yield f"Censoring model: {regression(censoring.cox) if censoring.cox else 'Kaplan–Meier'}{observed}"
    if method.estimator.outcome == "cox":
        yield (
            f"Outcome model: {regression(method.cox('event'))}"
            + ", for each kind of event" * fit.cohort.has_competing
        )
    elif method.estimator.outcome is not None:
        yield f"Outcome model: {regression(method.logistic_spec)}"


def formatted(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """With enough decimals for two figures of the smallest SE."""
    digits = decimals(table["se"] if table["se"].gt(1e-8).any() else table["estimate"] / 10)
    digits = max(digits, 0 if table["se"].min() >= 1 else 3)

    def interval(prefix: str) -> list[str]:
        ends = zip(table[f"{prefix}lower"], table[f"{prefix}upper"], strict=True)
        return [
            "–" if pd.isna(low) else f"{number(low, digits)} to {number(high, digits)}" for low, high in ends
        ]

    shown = {"Horizon": table["horizon"].map("{:g}".format), "Method": table["method"].map(method_label)}
    if "subgroup" in table:
        shown |= {"Subgroup": table["subgroup"].astype(str), "n": table["n"].astype(str)}
    if "reference" in table:
        shown["Comparison"] = table["arm"].astype(str) + " vs " + table["reference"].astype(str)
    else:
        shown["Arm"] = table["arm"].astype(str)
    shown |= {
        "Estimate": table["estimate"].apply(number, digits=digits),
        "SE": table["se"].apply(number, digits=digits + 1),
    }
    shown[f"{percent(level)} CI"] = interval("")
    if "p_value" in table:
        shown["p"] = table["p_value"].map(p_value)
    if "adjusted_p_value" in table:
        shown |= {
            "Simultaneous CI": interval("simultaneous_"),
            "Adj. p": table["adjusted_p_value"].map(p_value),
        }
    if "e_value" in table:
        pairs = zip(table["e_value"], table["e_value_limit"], strict=True)
        shown["E-value (limit)"] = [
            number(e, 2) + ("" if pd.isna(limit) else f" ({number(limit, 2)})") for e, limit in pairs
        ]
    return pd.DataFrame(shown).loc[table["horizon"].sort_values(kind="stable").index]


def _sections(fit: Findings) -> dict[str, pd.DataFrame]:
    tables = {"Risks": "risks", "Risk differences": "differences", "Risk ratios": "ratios"}
    if "time_lost" in fit.tables:
        tables |= {"Time lost": "time_lost", "Differences in time lost": "time_lost_differences"}
    tables |= {f"Risk differences by {fit.request.by}": "subgroups"} if "subgroups" in fit.tables else {}
    shown = {
        title + whom(fit): formatted(fit.tables[name], fit.request.level) for title, name in tables.items()
    }
    return shown | (
        {f"Heterogeneity over {fit.request.by}": tests(fit.tables["heterogeneity"])} if fit.subgroups else {}
    )


def tests(table: pd.DataFrame) -> pd.DataFrame:
    pairs = table["arm"].astype(str) + " vs " + table["reference"].astype(str)
    keys = {"Horizon": table["horizon"].map("{:g}".format), "Method": table["method"].map(method_label)}
    return pd.DataFrame(keys | {"Comparison": pairs, "p": table["p_value"].map(p_value)})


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
