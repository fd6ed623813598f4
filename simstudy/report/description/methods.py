"""The methods of a study: their estimators, working models, options and standard errors."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from estimators.errors import listing
from estimators.specifications.method import OPTIONS, Method
from estimators.specifications.models import MODELS
from simstudy.report.description.data import by_scenario
from simstudy.report.description.document import Block, Paragraph, Table, joined, sentence
from simstudy.report.grouping import grouped
from simstudy.report.selection.merging import Shown
from simstudy.report.tables.factorial import ABSENT, settings_table, short, shown
from simstudy.store.keys import as_built_in
from simstudy.user_code.r_plugins import NOT_PASSED_TO_R

_ESTIMATORS = {
    "naive": "each arm's share of events, among the subjects whose outcome is known",
    "ipw": "the share of events among the subjects whose outcome is known, weighted by the inverse "
    "propensity",
    "pseudo_ipw": "the mean of each arm's leave-one-out pseudo-values, weighted by the inverse propensity",
    "cipw": "the share of events among the subjects whose outcome is known, weighted by the inverse of the "
    "propensity and of the probability of being uncensored",
    "cipw_zs": "Zhang and Schaubel's cumulative hazard, with inverse weights for treatment and censoring",
    "caipw_wang": "augmented inverse propensity weighting, with a logistic outcome model and Kaplan–Meier "
    "censoring weights",
    "caipw_zs": "Zhang and Schaubel's weighted cumulative hazard, augmented by a Cox outcome model",
    "cipwr": "a logistic outcome model, fitted with inverse weights for treatment and censoring, whose "
    "predictions are averaged over the subjects",
    "gformula": "the mean of the risks that Cox outcome models predict",
    "aipw": "the mean of the risks that Cox outcome models predict, augmented by inverse weights for "
    "treatment and censoring",
    "ipw_km": "the Kaplan–Meier or Aalen–Johansen estimate, weighted by the inverse propensity",
}
# An option's value in words. Any other that is not the default is given by its name and its help.
_WORDS = {
    ("fit_until", "horizon"): "Cox models used follow-up to the horizon, or further where events were few",
    ("fit_until", "end"): "Cox models used all follow-up",
    ("learners", "default"): "the working models were fitted to scores that were learned from the terms, by "
    "simstudy's default stack of regressions and boosted trees",
    ("pooled", True): "the arms shared the slopes of the censoring and outcome models",
    ("ties", "breslow"): "Cox models used Breslow's rule for ties",
    ("variance", "hc3"): "the influence function was corrected for leverage in the outcome model",
    ("variance", "exact"): "the influence function was the estimator's exact derivative",
    ("variance", "paper"): "the variance formula was that of Yu, Zhang and Mukherjee",
    ("interval", "logit"): "limits for risks were set on the logit scale, and combined by Zou and Donner's "
    "method for comparisons",
}
_TEMPLATES = {
    "learners": "the working models were fitted to scores that these classifiers learned from the terms: {}",
    "folds": "the learners were cross-fitted in {} folds",
    "truncate": "treatment weights were truncated at their {} quantile in each arm",
    "weights": "subjects were weighted by {}",
    "cluster": "standard errors allowed for the clusters in {}",
}
_OF_WORKING_MODELS = ("ties", "fit_until", "pooled", "learners", "folds")
_DESCRIBED_ELSEWHERE = ("censoring_model", "se", "population", "focal")
_RETURNED = "returned by the estimator"


class _Entry(NamedTuple):
    """A row of a table of methods, and the remarks on that method which follow the table."""

    method: str
    estimator: str
    propensity: str
    censoring: str
    outcome: str
    standard_error: str
    remarks: tuple[str, ...]
    is_built_in: bool


def methods(runs: Sequence[Shown]) -> list[Block]:
    """Scenarios that have the same methods share their tables."""
    estimators = dict.fromkeys(_estimator(run, label) for run in runs for label in run.manifest.labels)
    blocks: list[Block] = [Paragraph("The estimators were:", items=tuple(estimators))]
    scenarios = by_scenario(runs)
    names_with = grouped((group, name) for name, its_runs in scenarios.items() for group in _groups(its_runs))
    for (where, entries), names in names_with.items():
        if len(names) < len(scenarios):
            where = f" in {joined(names)}{where}"
        table = pd.DataFrame(entries).drop(columns=["remarks", "is_built_in"])
        table.columns = table.columns.str.capitalize().str.replace("_", " ")
        table = table.loc[:, (table != ABSENT).any()]
        blocks.append(Table(f"Methods{where}, with the terms of their working models.", table))
        blocks += _remarks(entries)
    text = _shared_details(runs, [entry for _, entries in names_with for entry in entries])
    return [*blocks, Paragraph(text)] if text else blocks


def _groups(runs: Sequence[Shown]) -> list[tuple[str, tuple[_Entry, ...]]]:
    """One scenario's methods, grouped by their cells, each group with the condition that selects them."""
    runs_with = grouped((_entry(run, label), run) for run in runs for label in run.manifest.labels)
    groups = grouped((tuple(its_runs), entry) for entry, its_runs in runs_with.items())
    return [(_where(its_runs, runs), tuple(entries)) for its_runs, entries in groups.items()]


def _settings(run: Shown, label: str) -> tuple[dict[str, Any], Method | None]:
    """A method's settings, with the defaults of those not stored, and the method if it is built in."""
    settings = {name: option.default for name, option in OPTIONS.items()} | {"interval": "wald"}
    settings |= run.manifest.methods[label]
    file = run.backgrounds[label].manifest.estimator_files.get(settings["estimator"], "")
    if file.lower().endswith(".r"):
        settings |= {name: OPTIONS[name].default if name in OPTIONS else None for name in NOT_PASSED_TO_R}
        settings["censoring_process"] = "censoring"
    return settings, as_built_in(label, settings)


def _estimator(run: Shown, label: str) -> str:
    settings, method = _settings(run, label)
    name = settings["estimator"]
    if method is not None:
        return sentence(f"{method.estimator.label}: {_ESTIMATORS.get(name, 'built into simstudy')}")
    docstring = run.backgrounds[label].manifest.estimator_docstrings.get(name, "")
    return f"{name}: our own code. {sentence(docstring)}".strip()


def _entry(run: Shown, label: str) -> _Entry:
    settings, method = _settings(run, label)
    results = run.summary[run.summary["method"] == label]
    has_se = results["with_se"].any()
    without_se = list(results.query("replicates > 0 and with_se == 0")["estimand"])
    if not has_se:
        settings["interval"] = None
    remarks = _remarks_on_settings(settings, method)
    if has_se and without_se:
        remarks.append(f"there was no standard error for {listing(without_se)}")
    return _Entry(
        label,
        method.estimator.label if method else settings["estimator"],
        _terms("propensity", settings, method),
        _terms("censoring", settings, method),
        _terms("outcome", settings, method),
        _standard_error(run, label, without_se) if has_se else "none",
        (*remarks, *_remarks_on_intervals(run, label)),
        method is not None,
    )


def _remarks_on_settings(settings: dict[str, Any], method: Method | None) -> list[str]:
    """A run does not record which working models a user-defined estimator requested."""
    remarks = []
    if method is None and any(settings[model] not in (None, "1") for model in MODELS):
        remarks.append("the table gives the terms of the working models that the estimator could request")
    condition = "" if method else "if requested, "
    for name in OPTIONS:
        remark = _option(name, settings[name]) if _is_reported(name, settings, method) else ""
        if remark:
            remarks.append(condition + remark if name in _OF_WORKING_MODELS else remark)
    if settings["censoring_process"] == "observed_censoring":
        remark = "the censoring model was fitted to everyone's censoring time, as if that were known"
        remarks.append(condition + remark)
    for name, value in settings.get("options", {}).items():
        remarks.append(f"the estimator's option {name} was {_value(value)}")
    return remarks


def _remarks_on_intervals(run: Shown, label: str) -> Iterator[str]:
    if run.replicates is not None:
        rows = run.replicates[run.replicates["method"] == label]
        if rows["own_lower"].notna().any():
            yield f"the {100 * run.manifest.level:g}% confidence limits were {_RETURNED}"
        if rows["df"].notna().any():
            yield "intervals used the t distribution"


def _is_reported(name: str, settings: dict[str, Any], method: Method | None) -> bool:
    """Whether an option has an effect on a built-in method, or is set for a user-defined estimator."""
    if name in _DESCRIBED_ELSEWHERE:
        return False
    if name in ("learners", "folds"):
        return bool(settings["learners"])
    if method is not None:
        return not OPTIONS[name].why_no_effect(method)
    return name == "interval" or (name != "variance" and settings[name] != OPTIONS[name].default)


def _terms(model: str, settings: dict[str, Any], method: Method | None) -> str:
    formula = settings[model]
    if method is None:  # a user-defined estimator may use any model, or none
        return ABSENT if formula in (None, "1") else formula
    if model == "censoring" and method.weighted_by and not method.weighted_by.cox:
        return "Kaplan–Meier"
    if model not in method.formulas:
        return ABSENT
    return "no covariates" if formula == "1" else formula


def _value(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _option(name: str, value: Any) -> str:
    if isinstance(value, str | bool) and (name, value) in _WORDS:
        return _WORDS[name, value]
    if name == "interval" or (value == OPTIONS[name].default and name != "folds"):
        return ""
    if name in _TEMPLATES:
        return _TEMPLATES[name].format(_value(value))
    return f"{name} was {_value(value)} ({OPTIONS[name].help})"


def _standard_error(run: Shown, label: str, without_se: list[str]) -> str:
    """A run does not record the source of its SEs. So name each source that the results leave possible."""
    settings, method = _settings(run, label)
    resamples = run.backgrounds[label].manifest.bootstrap
    bootstrap = f"bootstrap, {resamples} resamples"
    if settings["se"] == "bootstrap":
        return bootstrap
    if settings["se"] == "jackknife":
        return "jackknife"
    problems = run.problems.loc[run.problems["method"] == label, "kind"]
    resamples_had_problems = problems.isin(["failed resample", "warning in a resample"]).any()
    if method is None and without_se and not resamples_had_problems:
        return _RETURNED  # resampling would have given every estimand an SE
    is_analytic = method is not None and method.analytic
    sources = [] if method else [_RETURNED]
    if settings["cluster"] and not (is_analytic and settings["se"] == "analytic"):
        sources.append("jackknife if clusters were few")
    if is_analytic:
        sources.append("influence function")
    elif resamples:
        sources.append(bootstrap)
    return ", or else ".join(sources)


def _remarks(entries: Sequence[_Entry]) -> list[Block]:
    labels_with = grouped((remark, entry.method) for entry in entries for remark in entry.remarks)
    remarks_for: dict[str, list[str]] = {}
    for remark, labels in labels_with.items():
        whom = "all of these" if len(labels) == len(entries) > 1 else joined(labels)
        remarks_for.setdefault(whom, []).append(remark)
    sentences = [f"For {whom}, {'; '.join(remarks)}." for whom, remarks in remarks_for.items()]
    return [Paragraph(" ".join(sentences))] if sentences else []


def _where(some: Sequence[Shown], runs: Sequence[Shown]) -> str:
    """A condition that selects these cells, such as " where n is 500"."""
    if len(some) == len(runs):
        return ""
    table = settings_table(runs, absent="its default")
    is_chosen = pd.Series([run in some for run in runs])
    left = table
    conditions = []
    values_of = {key: table.loc[is_chosen, key].unique() for key in table}
    most_selective_first = sorted(table, key=lambda key: table[key].isin(values_of[key]).sum())
    for key in most_selective_first:
        values = values_of[key]
        kept = left[left[key].isin(values)]
        if len(kept) < len(left):
            conditions.append(f"{short(key)} is {' or '.join(map(shown, values))}")
            left = kept
    where = f" where {' and '.join(conditions)}" if conditions else ""
    return where if len(left) == len(some) else f" in some of the cells{where}"


def _shared_details(runs: Sequence[Shown], entries: list[_Entry]) -> str:
    """Working models are known to have been fitted only for the built-in estimators."""
    built_in = [entry for entry in entries if entry.is_built_in]
    sentences = []
    if any(entry.propensity != ABSENT for entry in built_in):
        sentences.append("A propensity model was a multinomial logit.")
    if any(entry.censoring not in (ABSENT, "Kaplan–Meier") for entry in built_in):
        sentences.append("A censoring model was a Cox model, unless it is marked Kaplan–Meier.")
    if any(entry.censoring != ABSENT or entry.outcome != ABSENT for entry in built_in):
        sentences.append("Unless stated otherwise, censoring and outcome models were fitted in each arm.")
    bootstrapped = [entry for entry in entries if entry.standard_error.startswith("bootstrap")]
    if bootstrapped:
        sentences.append("Every model was fitted again in each bootstrap resample.")
    if any("cross-fitted" in remark for entry in bootstrapped for remark in entry.remarks):
        sentences.append("The learned scores were held fixed in the resamples.")
    levels = [f"{100 * run.manifest.level:g}%" for run in runs if run.summary["with_se"].any()]
    if levels:
        logit = _WORDS["interval", "logit"]
        all_logit = all(logit in entry.remarks for entry in entries if entry.standard_error != "none")
        kind = "intervals" if all_logit else "Wald intervals, except where stated"
        sentences.append(f"Confidence intervals were {joined(levels, 'or')} {kind}.")
    return " ".join(sentences)
