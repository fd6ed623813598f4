"""The data-generating models of each scenario, and what varies among its cells."""

import json
from collections.abc import Sequence
from math import prod
from typing import Any

from simstudy.manifest import Manifest
from simstudy.report.description import parametric
from simstudy.report.description.document import Block, Heading, Paragraph, joined, math, sentence
from simstudy.report.grouping import grouped
from simstudy.report.selection.merging import Shown
from simstudy.report.tables.factorial import find_grids, short, shown
from simstudy.store.factors import flatten
from simstudy.user_code.fingerprint import is_built_in_code

_COMPETING_EVENT = {
    True: "The design had a competing event.",
    False: "The design had no competing event.",
    None: "The run, from an earlier release, does not record whether the design had a competing event.",
}


def has_built_in_design(manifest: Manifest) -> bool:
    return is_built_in_code(manifest.code)


def by_scenario(runs: Sequence[Shown]) -> dict[str, list[Shown]]:
    """Each scenario's cells, in the order of its factors."""
    found = grouped((run.manifest.scenario, run) for run in runs)
    return {name: find_grids(some)[0].runs if len(some) > 1 else some for name, some in found.items()}


def designs_of(runs: Sequence[Shown]) -> list[dict[str, Any]]:
    designs: list[dict[str, Any]] = []
    for run in runs:
        if run.manifest.design not in designs:
            designs.append(run.manifest.design)
    return designs


def data_models(runs: Sequence[Shown]) -> list[Block]:
    scenarios = by_scenario(runs)
    blocks: list[Block] = [Paragraph(_observed(runs))]
    first_with: dict[Paragraph, str] = {}
    for name, its_runs in scenarios.items():
        if len(scenarios) > 1:
            blocks.append(Heading(f"Scenario {name}", level=2))
        blocks += _outline(its_runs)
        by_source = grouped((first_with.setdefault(part, name), part) for part in _all_designs(its_runs))
        new = by_source.pop(name, [])
        for source, parts in by_source.items():
            blocks.append(Paragraph(f"As in {source}: {joined(part.lead.lower() for part in parts)}."))
        blocks += new
    return blocks


def _observed(runs: Sequence[Shown]) -> str:
    text = (
        f"Each subject had covariates, an arm {math('Z')}, an event time {math('T')} and a censoring time "
        f"{math('C')}. The earliest of a subject's times was observed, with its kind. At a tie, the event "
        "came first and censoring last."
    )
    if all(has_built_in_design(run.manifest) for run in runs):
        text += " Subjects were independent, and so were a subject's times, given the covariates and the arm."
    return text


def _outline(runs: Sequence[Shown]) -> list[Block]:
    manifests = [run.manifest for run in runs]
    sizes = joined((f"{n:,}" for n in sorted(manifest.n for manifest in manifests)), "or")
    sentences = [f"A data set had {sizes} subjects."]
    if len({tuple(manifest.design["arms"]) for manifest in manifests}) == 1:
        sentences.append(f"The arms were {joined(manifests[0].design['arms'])}.")
    censored = [run.summary["censored"].iloc[0] for run in runs]
    shares = joined([f"{min(censored):.0%}", f"{max(censored):.0%}"], "to")
    sentences.append(f"On average, {shares} were censored before the horizon.")
    sentences += dict.fromkeys(sentence(manifest.provenance) for manifest in manifests if manifest.provenance)
    solved = [key for manifest in manifests for key in manifest.solved]
    if solved:
        sentences.append(f"To meet the scenario's targets, we solved for {joined(solved)}.")
    return [Paragraph(" ".join(sentences)), *_factors(runs)]


def _factors(runs: Sequence[Shown]) -> list[Block]:
    grids = find_grids(runs)
    levels = {key: values for grid in grids for key, values in grid.levels.items() if key != "horizon"}
    if not levels:
        return []
    present = len(grids[0].cells[list(levels)].drop_duplicates())
    possible = prod(map(len, levels.values()))
    if len(levels) == 1:
        text = "One factor was varied:"
    elif present == possible:
        text = f"These were varied in all {possible} combinations:"
    else:
        text = f"These were varied in {present} of their {possible} combinations:"
    items = []
    for factor in levels:
        items += [f"{short(key)}: {values}" for key, values in grids[0].factor_values(factor).items()]
    return [Paragraph(text, "Factors", tuple(items))]


def _all_designs(runs: Sequence[Shown]) -> list[Paragraph]:
    """The first design in full. A later one is given by its values, and in full where its form is new."""
    designs = designs_of(runs)
    manifests = [next(run.manifest for run in runs if run.manifest.design == design) for design in designs]
    parts = _design_paragraphs(manifests[0])
    if len(designs) == 1:
        return parts
    flat = list(map(flatten, designs))
    keys = dict.fromkeys(key for values in flat for key in values)
    varying = [key for key in keys if any(values.get(key) != flat[0].get(key) for values in flat)]
    items = []
    for number, values in enumerate(flat, start=1):
        settings = [f"{key} = {shown(values[key])}" for key in varying if key in values]
        items.append(f"Design {number}: {'; '.join(settings) or 'none of these is set'}")
    text = "What follows describes design 1. The designs differed only in these values:"
    forms = list(map(_form, manifests))
    for number, manifest in enumerate(manifests, start=1):
        if _form(manifest) not in forms[: number - 1]:
            changed = [part for part in _design_paragraphs(manifest) if part not in parts]
            parts += [part._replace(lead=f"{part.lead}, in design {number}") for part in changed]
    return [Paragraph(text, "Designs", tuple(items)), *parts]


def _form(manifest: Manifest) -> dict[str, Any]:
    """What a design's formulas depend on, apart from numbers."""
    form: dict[str, Any] = {}
    for key, value in flatten(manifest.design).items():
        is_text = isinstance(value, str) and not value.startswith("[")
        form[key] = value if is_text or isinstance(value, bool) else ""
    return form if has_built_in_design(manifest) else form | {"competing event": manifest.competing_event}


def _design_paragraphs(manifest: Manifest) -> list[Paragraph]:
    if not has_built_in_design(manifest):
        return [
            _user_defined(manifest),
            Paragraph(_COMPETING_EVENT[manifest.competing_event], "Competing event"),
        ]
    if manifest.design["kind"] == "parametric":
        return parametric.parts(manifest.design)
    return _like_cohort(manifest.design)


def _user_defined(manifest: Manifest) -> Paragraph:
    design = manifest.design
    text = f"The data were drawn by our own code, {design['kind']}. {sentence(manifest.design_docstring)}"
    fields = {key: value for key, value in design.items() if key not in ("kind", "arms", "horizon")}
    items = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in fields.items()]
    if items:
        text = f"{text.strip()} Its parameters were:"
    return Paragraph(text.strip(), "Model", tuple(items))


def _like_cohort(design: dict[str, Any]) -> list[Paragraph]:
    def terms(model: str) -> str:
        formula = design.get(model) or design["terms"]
        return "no covariates" if formula == "1" else f"the terms {formula}"

    def cox(model: str, pooled: bool) -> str:
        if pooled:
            return f"a Cox model with {terms(model)}, stratified by arm"
        return f"a Cox model in each arm, with {terms(model)}"

    effect = design["effect"]
    is_set = effect != "fitted"
    first, *others = design["arms"]
    event = f"The event time was drawn from {cox('outcome', design['pooled'] or is_set)}."
    if is_set:
        event += f" Every arm was then given the baseline hazard of arm {first}"
        if effect == "none":
            event += ", so that treatment had no effect."
        else:
            ratios = effect if isinstance(effect, list) else [effect] * len(others)
            each = [f"{ratio:.12g} in arm {arm}" for ratio, arm in zip(ratios, others, strict=True)]
            event += f", multiplied by {joined(each)}."
    if design["competing"] is not None:
        event += " The time of a competing event was drawn from a cause-specific model of the same form"
        event += f", with the hazard of arm {first} in every arm." if is_set else "."
    censoring = f"The censoring time was drawn from {cox('censoring', design['pooled'])}. "
    censoring += "It was at most the last time that the cohort has in that arm."
    fitted = (
        "All models were fitted once, to the cohort. A subject's time was the first at which the fitted "
        "cumulative hazard, a step function, exceeded a standard exponential variate, and infinite if it "
        "never did."
    )
    if design.get("fit_until") == "horizon":
        fitted += " The Cox coefficients used follow-up to the horizon, or further where events were few."
    return [
        Paragraph(
            "Subjects were drawn with replacement from the cohort, and kept their covariates.", "Covariates"
        ),
        Paragraph(f"The arm was drawn from a multinomial logit with {terms('propensity')}.", "Treatment"),
        Paragraph(event, "Event"),
        Paragraph(censoring, "Censoring"),
        Paragraph(fitted, "Fitting"),
    ]
