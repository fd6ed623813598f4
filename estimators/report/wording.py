"""A result in words and formatted tables, for the terminal, the notebook and the report."""

import html
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from enum import IntEnum, auto
from typing import Any

import numpy as np
import pandas as pd

from estimators.diagnostics.learners import describe_regressors
from estimators.engine.resampling import deletes_groups
from estimators.engine.result import MethodFit
from estimators.errors import listing
from estimators.findings import Findings
from estimators.formatting.text import decimals, number, to_terminal
from estimators.inference.pooling import Pooled
from estimators.specifications import populations
from estimators.specifications.formulas import describe
from estimators.specifications.method import OPTIONS, Method
from estimators.specifications.models import Cox, Logistic
from estimators.specifications.registry import CIPWR_FORMS, REGISTRY
from estimators.warnings.sampling_weights import overruled_by_weights, population_matters


class _Part(IntEnum):
    """The parts of the header, in order."""

    PROPENSITY = auto()
    CENSORING = auto()
    OUTCOME = auto()
    OTHER_MODELS = auto()
    STANDARD_ERRORS = auto()
    OPTIONS = auto()


_Line = tuple[_Part, str]


def method_label(name: str) -> str:
    if name in REGISTRY:
        return REGISTRY[name].label
    if name in CIPWR_FORMS:
        label, _ = CIPWR_FORMS[name]
        return label
    return name


def p_value(value: Any) -> str:
    return "<0.001" if value < 0.001 else number(value)


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def whom(fit: Findings) -> str:
    """The target population as a phrase for titles, or "" for the whole cohort."""
    options = fit.request.options
    if options["population"] == "ATE" or not population_matters(fit.request):
        return ""
    text = f" for {populations.describe(options['population'], options['focal'])}"
    if overruled_by_weights(fit.request):
        text += f" as weighted by {options['weights']}"
    return text


def settings(fit: Findings) -> list[str]:
    """The header. A line that applies to only some methods or horizons names them."""
    true_of: dict[_Line, list[MethodFit]] = defaultdict(list)
    for result in fit.results:
        for line in _method_lines(result, fit):
            true_of[line].append(result)
    lines = [_question(fit)]
    for (_, text), results in sorted(true_of.items(), key=lambda item: item[0][0]):
        scope = "" if len(results) == len(fit.results) else f" [{_scope(results, fit)}]"
        lines.append(f"{text}{scope}.")
    return lines + fit.record.notes


def _scope(results: list[MethodFit], fit: Findings) -> str:
    names = []
    for label in dict.fromkeys(result.method.label for result in results):
        horizons = [f"{result.horizon:g}" for result in results if result.method.label == label]
        at_every_horizon = len(horizons) == sum(result.method.label == label for result in fit.results)
        names.append(method_label(label) + ("" if at_every_horizon else f" at {listing(horizons)}"))
    return ", ".join(names)


def _question(fit: Findings) -> str:
    request = fit.request
    cohort = fit.cohort
    what = "Cumulative incidence" if request.competing_codes else "Risk"
    event = request.event
    if request.event_codes:
        event += f" = {listing(request.event_codes)}"
    if request.competing_codes:
        event += f", with {listing(request.competing_codes)} as competing,"
    sizes = [f"{arm}: {size}" for arm, size in zip(cohort.arms, np.diff(cohort.bounds), strict=True)]
    return f"{what} of {event} by {request.treatment}, in {cohort.n} subjects ({', '.join(sizes)})."


def _method_lines(result: MethodFit, fit: Findings) -> Iterator[_Line]:
    method = result.method
    yield from _model_lines(method, fit)
    yield _Part.STANDARD_ERRORS, f"Standard errors: {_standard_errors(result, fit)}"
    for option in OPTIONS.values():
        words = None if option.why_no_effect(method) else option.words(method)
        if words:
            yield _Part.OPTIONS, words


def _model_lines(method: Method, fit: Findings) -> Iterator[_Line]:
    estimator = method.estimator
    if estimator.function is not None:
        offered = "; ".join(f"{model} on {describe(terms)}" for model, terms in method.formulas.items())
        if method.learned:
            offered += f"; with learners for {listing(method.learned)}"
        yield _Part.OTHER_MODELS, f"Models available to the user-defined estimator: {offered}"
        return
    if not method.formulas:
        yield _Part.OTHER_MODELS, "Models: none"
    if "propensity" in method.formulas:
        yield _Part.PROPENSITY, f"Propensity model: {describe_regressors(fit.cohort, method.treatment.terms)}"

    censoring = method.weighted_by
    if censoring is not None:
        model = _regression(censoring.cox, fit) if censoring.cox else "Kaplan–Meier"
        if censoring.kind.observed:
            model += f", fitted to {fit.request.censor_time}"
        yield _Part.CENSORING, f"Censoring model: {model}"
    elif estimator.unreachable == "exchanges":
        yield _Part.CENSORING, "Censoring: assumed independent of the covariates within each arm"

    if estimator.outcome == "cox":
        model = _regression(method.cox("event"), fit)
        if fit.cohort.has_competing:
            model += ", for each type of event"
        yield _Part.OUTCOME, f"Outcome model: {model}"
    elif estimator.outcome is not None:
        yield _Part.OUTCOME, f"Outcome model: {_regression(method.logistic_spec, fit)}"


def _regression(model: Cox | Logistic, fit: Findings) -> str:
    kind = "Cox" if isinstance(model, Cox) else "logistic"
    where = "pooled over the arms" if model.pooled else "in each arm"
    text = f"{kind} on {describe_regressors(fit.cohort, model.terms)}, {where}"
    if isinstance(model, Cox) and fit.cohort.tied:
        text += f", with {model.ties.title()}'s ties"
    return text


def _standard_errors(result: MethodFit, fit: Findings) -> str:
    text = _source(result, result.source, fit)
    if isinstance(result, Pooled) and text != "none":
        sources = " or ".join(_source(result, source, fit) for source in result.sources)
        text = f"{sources}, pooled over {result.imputations} imputed data sets by Rubin's rules"
    elif result.by_cluster:
        text += ", with t on each estimate's effective degrees of freedom"
    elif text != "none" and np.isfinite(result.df):
        text += f", with t on {result.df:g} degrees of freedom"
    lacks_errors = result.source == "own" and np.isnan(result.errors.risks).any()
    if any(entry.limits for entry in result.named_estimates.values()):
        text += ", and confidence limits returned by the estimator"
    elif lacks_errors and result.method.interval == "logit":
        text += ", with Wald intervals where a risk has no SE"
    return text


def _source(result: MethodFit, source: str, fit: Findings) -> str:
    method = result.method
    cohort = fit.cohort
    kind_of_unit = f"clusters of {cohort.cluster_column}" if cohort.clustered else "subjects"
    units = f"{cohort.units} {kind_of_unit}"
    if source == "own":
        return "returned by the estimator"
    if source == "jackknife":
        if deletes_groups(replace(result, source=source), cohort):
            return f"jackknife of the {units}, in {len(np.unique(cohort.cluster_groups))} groups"
        return f"jackknife of the {units}"
    if source == "bootstrap":
        if not result.resamples:
            return "none"
        of_clusters = f" of the {units}" if cohort.clustered else ""
        return f"{result.resamples} bootstrap resamples{of_clusters} (seed {fit.request.seed})"
    formula = method.estimator.influence_words
    if method.estimator.variances:
        formula = f"{method.variance} {formula}"
    return f"{formula}, summed in the {units}" if cohort.clustered else formula


def formatted(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """A table of estimates as text, in the order of the horizons."""
    digits = digits_of(table)
    shown = _row_labels(table)
    shown["Estimate"] = table["estimate"].apply(number, digits=digits)
    shown["SE"] = table["se"].apply(number, digits=digits + 1)
    shown[f"{percent(level)} CI"] = _intervals(table["lower"], table["upper"], digits)
    if "df" in table:
        shown["df"] = table["df"].map(_degrees_of_freedom)
    if "p_value" in table:
        shown["p"] = table["p_value"].map(p_value)
    if "adjusted_p_value" in table:
        shown["Simultaneous CI"] = _intervals(
            table["simultaneous_lower"], table["simultaneous_upper"], digits
        )
        shown["Adj. p"] = table["adjusted_p_value"].map(p_value)
    if "e_value" in table:
        shown["E-value (limit)"] = [_e_value(*row) for row in table[["e_value", "e_value_limit"]].to_numpy()]
    if "fmi" in table:
        shown["FMI"] = table["fmi"].apply(number, digits=2)
    order = table["horizon"].sort_values(kind="stable").index
    return pd.DataFrame(shown).loc[order]


def tests(table: pd.DataFrame) -> pd.DataFrame:
    """The tests of heterogeneity as text."""
    return pd.DataFrame(_row_labels(table) | {"p": table["p_value"].map(p_value)})


def digits_of(table: pd.DataFrame) -> int:
    """Enough decimals for two figures of the smallest SE, and at least three if that is below 1."""
    has_errors = (table["se"] > 1e-8).any()
    needed = decimals(table["se"] if has_errors else table["estimate"] / 10)
    return needed if table["se"].min() >= 1 else max(needed, 3)


def _row_labels(table: pd.DataFrame) -> dict[str, Any]:
    labels = {"Horizon": table["horizon"].map("{:g}".format), "Method": table["method"].map(method_label)}
    if "subgroup" in table:
        labels["Subgroup"] = table["subgroup"].astype(str)
        labels["n"] = table["n"].astype(str)
    if "estimand" in table:
        labels["Estimand"] = table["estimand"]
    elif "reference" in table:
        labels["Comparison"] = table["arm"].astype(str) + " vs " + table["reference"].astype(str)
    else:
        labels["Arm"] = table["arm"].astype(str)
    return labels


def _degrees_of_freedom(df: float) -> str:
    """Beyond 1000, t is the normal distribution to two decimals."""
    if pd.isna(df):
        return "–"
    return ">1000" if df > 1000 else number(df, 1 if df < 10 else 0)


def _intervals(lower: pd.Series, upper: pd.Series, digits: int) -> list[str]:
    texts = []
    for low, high in zip(lower, upper, strict=True):
        texts.append("–" if pd.isna(low) else f"{number(low, digits)} to {number(high, digits)}")
    return texts


def _e_value(of_ratio: float, of_limit: float) -> str:
    if pd.isna(of_limit):
        return number(of_ratio, 2)
    return f"{number(of_ratio, 2)} ({number(of_limit, 2)})"


def _sections(fit: Findings) -> dict[str, pd.DataFrame]:
    """The printed tables, by their titles."""
    titles = {
        "risks": "Risks",
        "differences": "Risk differences",
        "ratios": "Risk ratios",
        "time_lost": "Restricted mean time lost",
        "time_lost_differences": "Differences in restricted mean time lost",
        "other": "Other estimands",
        "subgroups": f"Risk differences by {fit.request.by}",
    }
    sections = {}
    for name, title in titles.items():
        if name in fit.tables:
            sections[title + whom(fit)] = formatted(fit.tables[name], fit.request.level)
    if fit.subgroups:
        sections[f"Heterogeneity over {fit.request.by}"] = tests(fit.tables["heterogeneity"])
    return sections


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def as_text(fit: Findings) -> str:
    blocks = ["\n".join(_printable(line) for line in settings(fit))]
    for title, table in _sections(fit).items():
        blocks.append(f"{title}\n{to_terminal(table)}")
    if fit.record.warnings:
        lines = ["Warnings"]
        for warning in fit.record.warnings:
            lines.append(textwrap.fill(_printable(warning), 110, initial_indent="- ", subsequent_indent="  "))
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def as_html(fit: Findings) -> str:
    header = "<br>".join(html.escape(line) for line in settings(fit))
    parts = [f"<p>{header}</p>"]
    for warning in fit.record.warnings:
        parts.append(f"<p><b>Warning:</b> {html.escape(warning)}</p>")
    for title, table in _sections(fit).items():
        parts.append(f"<h4>{html.escape(title)}</h4>{table.to_html(index=False, border=0)}")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
