"""Assemble the methods text: aims, data, estimands, methods and performance measures."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import pandas as pd

from estimators.formatting.text import decimals, number
from estimators.specifications.populations import describe as describe_population
from simstudy.manifest import RISKS, Manifest
from simstudy.measures import NULL_WITHIN, failed_fits, is_null
from simstudy.published import paper
from simstudy.report.captions import attempted
from simstudy.report.description.data import by_scenario, data_models, designs_of, has_built_in_design
from simstudy.report.description.document import Block, Heading, Paragraph, Table, joined, math, sentence
from simstudy.report.description.methods import methods
from simstudy.report.grouping import grouped
from simstudy.report.selection.merging import Shown, each_result_once
from simstudy.report.tables.factorial import ABSENT
from simstudy.terminal import whom

MOST_ESTIMANDS = 6  # in one table
_KEYS = ["Scenario", "Design", "n", "Horizon", "Population"]
_MEASURES = {
    "bias": "Bias",
    "emp_sd": "Empirical SD",
    "rmse": "RMSE",
    "coverage": "Coverage, percentage points",
}
_PROBLEMS = {
    "missing estimate": "Single estimands were missing from a fit {:,} times, and were left out.",
    "missing interval": "{:,} fits lacked an interval. They count for bias and RMSE, not for coverage.",
    "infinite limit": "{:,} fits had an infinite limit, which counts for coverage.",
    "failed resample": "In all, {:,} resamples failed, and were left out. An estimate had no SE or interval "
    "if over half of its resamples failed.",
    "warning": "Estimates that came with a warning were kept; there were {:,} warnings.",
}


def describe(runs: Sequence[Shown]) -> list[Block]:
    runs = [run for its_runs in by_scenario(runs).values() for run in its_runs]
    unique = each_result_once(runs)
    return [
        Heading("Aims"),
        *_aims(runs),
        Heading("Data-generating models"),
        *data_models(runs),
        Heading("Estimands"),
        Paragraph(_definitions(runs)),
        Paragraph(_origins_of_truths(runs)),
        *_truth_tables(runs),
        Heading("Methods"),
        *methods(runs),
        Heading("Performance measures"),
        Paragraph(_measures(runs)),
        Paragraph(_replicates(runs), "Replicates"),
        *_precision(unique),
        _failures(unique),
        Paragraph(_software(runs), "Seed and software"),
    ]


def _aims(runs: Sequence[Shown]) -> list[Block]:
    """The config's only statement of an aim is each scenario's description."""
    names = {method["estimator"] for run in runs for method in run.manifest.methods.values()}
    text = "We evaluated one estimator" if len(names) == 1 else f"We compared {len(names)} estimators"
    text += " on simulated time-to-event data."
    if any(run.manifest.scenario in paper.SCENARIOS for run in runs):
        text += " Below, the paper is that of Yu, Zhang and Mukherjee (arXiv:2205.08052)."
    about = {}
    for name, its_runs in by_scenario(runs).items():
        descriptions = dict.fromkeys(run.manifest.description for run in its_runs if run.manifest.description)
        about[name] = " ".join(map(sentence, descriptions))
        if descriptions and any(run.manifest.modified for run in its_runs):
            about[name] += " Its design was then modified; the values below are those that were used."
    items = tuple(f"{name}: {words}" if words else name for name, words in about.items())
    if len(items) == 1:
        return [Paragraph(f"{text} The scenario was {sentence(items[0])}")]
    return [Paragraph(f"{text} The scenarios were:", items=items)]


# Estimands


def _may_have_competing_event(manifest: Manifest) -> bool:
    if has_built_in_design(manifest):
        return manifest.design.get("competing") is not None
    return manifest.competing_event is not False


def _definitions(runs: Sequence[Shown]) -> str:
    manifests = [run.manifest for run in runs]
    horizons = sorted({manifest.horizons[0] for manifest in manifests})
    at = math(f"τ = {horizons[0]:g}") if len(horizons) == 1 else math("τ")
    sentences = [
        f"The risk of an arm is the probability of the event by the horizon {at}, had everyone been in that "
        "arm and no one been censored."
    ]
    if any(map(_may_have_competing_event, manifests)):
        sentences.append("With a competing event, it is the cumulative incidence.")
    estimands = [estimand for manifest in manifests for estimand in manifest.estimands]
    kinds = {estimand.kind for estimand in estimands}
    if "difference" in kinds:
        sentences.append("A difference named B vs A is the value in arm B minus that in arm A.")
    if "log ratio" in kinds:
        sentences.append("A log ratio is the logarithm of the ratio of two risks.")
    if any(estimand.lost for estimand in estimands):
        sentences.append(f"The restricted mean time lost is the integral of the risk from 0 to {math('τ')}.")
    others = [estimand.name for estimand in estimands if estimand.kind == "other"]
    if others:
        sentences.append(
            f"User-defined estimators also returned {joined(others)}. "
            "Where the tables give no true value, we report only the mean and the spread."
        )
    if any(manifest.has_populations for manifest in manifests):
        labels_by_population: dict[str, list[str]] = {}
        for manifest in manifests:
            for label in manifest.labels:
                target = manifest.target(label, manifest.horizons[0])
                words = describe_population(target.population, target.focal)
                if target.weights:
                    words += f", weighted by {target.weights}"
                labels_by_population.setdefault(words, []).append(label)
        parts = [f"{words} for {joined(labels)}" for words, labels in labels_by_population.items()]
        sentences.append(f"Each method was scored in its target population: {'; '.join(parts)}.")
    return " ".join(sentences)


def _origins_of_truths(runs: Sequence[Shown]) -> str:
    origins = []
    for run in runs:
        manifest = run.manifest
        for target, truth in manifest.truths.items():
            if truth.draws:
                sets = " in data sets of the study's size" if truth.set_size else ""
                origins.append(f"simulated from {truth.draws:,} subjects under each arm{sets}")
            elif has_built_in_design(manifest):
                by_quadrature = manifest.design["kind"] == "parametric"
                origins.append("found by quadrature" if by_quadrature else "computed exactly over the cohort")
            else:  # a time lost that is read from a summary has no record of its draws
                origins.append("simulated" if target.lost else "given by the design's code")
        if run.summary.loc[run.summary["estimand"].isin(manifest.names("other")), "truth"].notna().any():
            origins.append("given by the design's code")
    text = f"True values were {', or '.join(dict.fromkeys(origins))}."
    largest = pd.concat(run.summary["truth_mcse"] for run in runs).max()
    if largest > 0:
        text += f" Their Monte Carlo SE was at most {_two_figures(largest)}."
    warnings = dict.fromkeys(warning for run in runs for warning in run.manifest.truth_warnings)
    return " ".join([text, *(f"Warning: {warning}" for warning in warnings)])


def _truth_tables(runs: Sequence[Shown]) -> list[Block]:
    rows: dict[tuple[str, ...], dict[str, str]] = {}
    for scenario, its_runs in by_scenario(runs).items():
        designs = designs_of(its_runs)
        for run in its_runs:
            manifest = run.manifest
            design = str(designs.index(manifest.design) + 1)
            result: Any
            for result in run.summary.dropna(subset="truth").itertuples():
                keys = scenario, design, str(manifest.n), f"{result.horizon:g}", whom(manifest, result.method)
                digits = max(4, decimals(result.truth, 2))
                rows.setdefault(keys, {})[result.estimand] = number(result.truth, digits)
    if not rows:
        return []
    names = list(dict.fromkeys(name for truths in rows.values() for name in truths))
    table = pd.DataFrame([dict(zip(_KEYS, keys, strict=True)) | truths for keys, truths in rows.items()])
    table = table.fillna(ABSENT)
    shown = [key for key in _KEYS if table[key].nunique() > 1]
    without_n = [key for key in _KEYS if key != "n"]
    if len(table.drop_duplicates([*without_n, *names])) == len(table.drop_duplicates(without_n)):
        shown = [key for key in shown if key != "n"]
    tables: list[Block] = []
    for start in range(0, len(names), MOST_ESTIMANDS):
        some = names[start : start + MOST_ESTIMANDS]
        part = table.loc[(table[some] != ABSENT).any(axis=1), [*shown, *some]].drop_duplicates()
        tables.append(Table("True values, continued." if start else "True values.", part))
    return tables


# Performance measures


def _two_figures(value: float) -> str:
    return number(value, decimals(value, 2))


def _measures(runs: Sequence[Shown]) -> str:
    text = (
        "We report the bias, the empirical standard deviation (SD), the mean estimated standard error (SE), "
        "the root mean squared error (RMSE) and the coverage of the intervals, each with its Monte Carlo SE, "
        "as defined by Morris, White and Crowther (Statistics in Medicine 2019). Power, or the type I error "
        "where the truth is 0, is the share of intervals that exclude 0."
    )
    summary = pd.concat(run.summary[["truth", "truth_mcse"]] for run in runs)
    if (is_null(summary["truth"], summary["truth_mcse"]) & (summary["truth_mcse"] > 0)).any():
        text += f" Here a simulated truth within {NULL_WITHIN} Monte Carlo SEs of 0 counts as 0."
    references = [run.manifest.reference for run in runs if run.manifest.reference]
    if references:
        text += (
            f" An RMSE ratio divides a method's RMSE by that of {joined(references, 'or')}, "
            "on the data sets where both have an estimate."
        )
    return text


def _replicates(runs: Sequence[Shown]) -> str:
    counts = pd.concat(attempted(run.summary) for run in runs)
    count = joined([f"{counts.min():,}", f"{counts.max():,}"], "to")
    each = " in each setting" if len({run.folder for run in runs}) > 1 else ""
    if any(map(_has_different_replicates, runs)):
        text = f"Each result rests on {count} data sets, which were not the same ones for every method."
    elif counts.nunique() == 1:
        text = f"We simulated {count} data sets{each}, and applied every method to the same ones."
    else:
        text = f"Each result rests on {count} data sets. Methods were applied to the same sequence of them."
    if any(run.partial for run in runs):
        text += " THE STUDY IS PARTIAL: some of the requested replicates have not been computed."
    return text


def _has_different_replicates(run: Shown) -> bool:
    """Whether no method has all of the cell's replicates, as when two ran in different shards."""
    if run.replicates is None:
        return run.partial
    return run.replicates["replicate"].nunique() > attempted(run.summary).max()


def _precision(runs: Sequence[Shown]) -> list[Block]:
    summaries_of = grouped(
        (topic, run.summary[run.summary["estimand"].isin(names)])
        for run in runs
        for topic, names in run.manifest.topics.items()
    )
    rows = []
    for topic, summaries in summaries_of.items():
        summary = pd.concat(summaries).dropna(subset="truth")
        row = {"Estimands": "risk differences" if topic == RISKS else topic.title}
        for measure, name in _MEASURES.items():
            errors = summary[f"{measure}_mcse"].dropna() * (100 if measure == "coverage" else 1)
            row[name] = (
                f"{_two_figures(errors.median())} ({_two_figures(errors.max())})" if len(errors) else ABSENT
            )
        rows.append(row)
    caption = (
        "The Monte Carlo SEs that were reached: their median over all results, and the largest in brackets."
    )
    return [Table(caption, pd.DataFrame(rows))] if rows else []


def _failures(runs: Sequence[Shown]) -> Paragraph:
    fits: Counter[str] = Counter()
    failed: Counter[str] = Counter()
    reasons: dict[str, Counter[str]] = {}
    kinds: Counter[str] = Counter()
    for run in runs:
        first = run.summary.drop_duplicates("method").set_index("method")
        fits.update(attempted(first).to_dict())
        failed.update(failed_fits(run.summary).set_index("method")["failed"].to_dict())
        for problem in run.problems.to_dict("records"):
            kinds[problem["kind"]] += problem["count"]
            if problem["kind"] == "failed replicate":
                reasons.setdefault(problem["method"], Counter())[problem["reason"]] += problem["count"]

    sentences = ["No method failed on any data set."]
    if failed:
        sentences = [
            "A data set on which a method failed was not replaced. It was left out of that method's "
            "measures, and kept for the other methods."
        ]
    kinds["missing estimate"] += kinds["failed ratio"]
    sentences += [text.format(kinds[kind]) for kind, text in _PROBLEMS.items() if kinds[kind]]
    items = []
    for label, count in failed.items():
        item = f"{label}: {count:,} of {fits[label]:,} fits"
        if label in reasons:
            item += f" (most often: {reasons[label].most_common(1)[0][0]})"
        items.append(item)
    if items:
        sentences.append("The methods that failed were:")
    return Paragraph(" ".join(sentences), "Failures", tuple(items))


def _software(runs: Sequence[Shown]) -> str:
    versions = grouped(
        ("Python" if name == "python" else name, version)
        for run in runs
        for background in run.backgrounds.values()
        for name, version in background.manifest.versions.items()
        if version != "not installed"
    )
    software = joined(f"{name} {joined(found, 'or')}" for name, found in versions.items())
    seeds = sorted({run.manifest.seed for run in runs})
    subject = "The seed was" if len(seeds) == 1 else "The seeds were"
    return (
        f"{subject} {joined(seeds)}. Each data set had its own stream of NumPy's PCG64 generator, derived "
        f"from the seed, the design, the sample size and the replicate's number. We used {software}."
    )
