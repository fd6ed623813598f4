"""One cell's part of the page: its main table, its figures and its further tables."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from estimators.errors import listing
from estimators.formatting.text import decimals, number
from simstudy import measures, terminal
from simstudy.manifest import RISKS
from simstudy.report.captions import PILOT, attempted, estimand_text, held_fixed, pilot_note, pilots
from simstudy.report.figures.appearance import MAIN_MEASURES, MOST_PAIRS, file_words, measure_for
from simstudy.report.figures.dot_plots import dot_plot
from simstudy.report.figures.drawing import Picture, Pictures
from simstudy.report.figures.replicate_plots import MOST_POINTS, scatter_plot, se_scatter_plot, zip_plot
from simstudy.report.selection.merging import Shown
from simstudy.report.tables import outliers
from simstudy.report.tables.writing import Tables
from simstudy.store.run_json import read_manifest

_OF_RISKS = ("bias", "rmse_ratio", "coverage")
_TIMINGS_NOTE = (
    "The median elapsed time for an estimate and its SE, without drawing the data. Each method ran by itself "
    "in a few replicates, without the fits that methods otherwise share, so the times add up to more than "
    "the study took. A dash is an unknown time."
)
# The figures that need the replicates: how each is drawn, and its caption.
_OF_REPLICATES: dict[str, tuple[Callable[..., Any], str]] = {
    "zip": (
        zip_plot,
        f"Zip plot of the confidence intervals, for up to {MOST_PAIRS} estimands. Dark intervals miss the "
        "truth. The dashed line is at the nominal level, and each panel gives the coverage.",
    ),
    "scatter": (
        scatter_plot,
        f"Each method's estimates against one method's, in the first {MOST_POINTS} replicates at most. "
        "The line marks agreement, and the cross the truth.",
    ),
    "se_scatter": (
        se_scatter_plot,
        "Each replicate's SE against its estimate. The solid line is the truth, and the dashed line the "
        "empirical SD. Outliers are circled, and numbered for replay.",
    ),
}


class Section(NamedTuple):
    """A cell, or a run outside any factorial study.

    Attributes
    ----------
    name : of its files
    in_paper : whether the paper's figures show it
    fixed : its values of the factors, in words; empty outside a factorial study
    brief : whether its study has so many cells that it gets no figures, and fewer tables
    """

    run: Shown
    name: str
    in_paper: bool
    fixed: str = ""
    brief: bool = False

    @property
    def title(self) -> str:
        scenario = self.run.manifest.scenario
        return f"{scenario} ({self.fixed})" if self.fixed else scenario

    def caption(self, text: str) -> str:
        return f"{text} {held_fixed([self.run])}" + (f" The cell has {self.fixed}." if self.fixed else "")


class Fold(NamedTuple):
    """A table or figure that stays out of sight until its title is clicked."""

    title: str
    table: pd.DataFrame | None = None
    note: str = ""
    pictures: Sequence[Picture] = ()


def build_section(section: Section, folder: Path, tables: Tables, drawing: Pictures) -> dict[str, Any]:
    """What the page needs. `folder` may hold figures from an earlier report."""
    run = section.run
    manifest = run.manifest
    about = _about(run)
    note = f"Performance for {estimand_text([run], manifest.main_names)}. {terminal.table_note(run)}"
    note += pilot_note([run])
    differences = terminal.performance_table(run, manifest.main_names)
    differences["Method"] = differences["Method"].replace({label: label + PILOT for label in pilots([run])})
    tables.add(section.name, differences, f"{section.title}. {about} {note}", run.summary)
    described = terminal.described_table(run)
    described_note = terminal.described_note(run)
    tables.add(f"{section.name}_described", described, f"{section.title}. {described_note}")
    pictures = [] if section.brief else _dot_plots(section, drawing)
    pictures += _of_replicates(section, "zip", folder, drawing)
    pictures += _of_replicates(section, "scatter", folder, drawing)
    folds = [
        *_further_measures(section),
        _on_common_replicates(section, tables),
        _ses_and_outliers(section, _of_replicates(section, "se_scatter", folder, drawing), tables),
        _timings(run),
    ]
    return {
        "of": section,
        "about": about,
        "differences": differences,
        "note": note,
        "described": described,
        "described_note": described_note,
        "folds": folds,
        "problems": run.problems.rename(columns=str.capitalize),
        "pictures": pictures,
    }


def _about(run: Shown) -> str:
    manifest = run.manifest
    notes = [manifest.full_description, terminal.protocol(run), _uneven(run), manifest.provenance]
    notes.append(terminal.truth_note(run))
    return " ".join(note.rstrip(".") + "." for note in notes if note)


def _uneven(run: Shown) -> str:
    """Says so if the results rest on different numbers of replicates."""
    counts = attempted(run.summary)
    others = run.summary.assign(done=counts)[counts != run.done].drop_duplicates(["method", "done"])
    if others.empty:
        return ""
    listed = listing((f"{row.method} ({row.done})" for row in others.itertuples()), 20)
    return f"Some results have another number of replicates: {listed}"


def _further_measures(section: Section) -> list[Fold]:
    if section.brief:
        return []
    run = section.run
    note = "The rejection rate is the power. It is the type I error where the true value is 0, or is "
    note += "simulated and within 3 Monte Carlo SEs of 0. "
    note += terminal.table_note(run)
    arms = Fold("Each arm", terminal.performance_table(run, run.manifest.names("risk")))
    further = Fold("Power and further measures", terminal.further_table(run), note)
    return [fold for fold in (arms, further) if fold.table is not None and len(fold.table)]


def _on_common_replicates(section: Section, tables: Tables) -> Fold | None:
    """Where a method fails in the hard data sets, its measures are not comparable with the others'."""
    run = section.run
    name = f"{section.name}_common"
    tables.remove(name)  # an earlier report's may no longer apply
    estimands = run.manifest.main_names
    rows = run.summary[run.summary["estimand"].isin(estimands)].dropna(subset="truth")
    with_estimates = rows[rows["replicates"] > 0]
    with_estimates = with_estimates[with_estimates.duplicated("estimand", keep=False)]  # of several methods
    is_uneven = (with_estimates.groupby("estimand")["replicates"].nunique() > 1).any()
    if not (with_estimates["failed"].any() or is_uneven):
        return None
    title = "On the replicates that all methods have"
    if run.replicates is None:
        return Fold(title, note="This needs the replicates, and only summaries are kept.")
    summary = measures.summarise(measures.in_common(run.replicates), run.manifest)
    summary = summary.merge(run.summary.loc[run.summary["replicates"] > 0, measures.KEYS])
    table = terminal.performance_table(replace(run, summary=summary), estimands).drop(columns="Failed")
    note = "Only the replicates in which every method has an estimate. They may be the easier data sets."
    never = rows.loc[rows["replicates"] == 0, "method"].unique()
    if len(never):
        note += f" A method without any estimate is left out: {listing(never)}."
    unrounded = summary.drop(columns=["requested", "partial", "failed"])
    tables.add(name, table, f"{section.title}. {note}", unrounded)
    return Fold(title, table, note)


def _ses_and_outliers(section: Section, pictures: list[Picture], tables: Tables) -> Fold | None:
    title = "SEs against estimates"
    table = outliers.outlier_table(section.run)
    tables.add(f"{section.name}_outliers", table, f"{section.title}. {outliers.NOTE}")
    if len(table):
        return Fold(f"{title}, with outliers" if pictures else "Outliers", table, outliers.NOTE, pictures)
    return Fold(title, pictures=pictures) if pictures else None


def _timings(run: Shown) -> Fold | None:
    """It is on the page alone, since the files in tables/ are the same from run to run."""
    rows = []
    for label, background in run.backgrounds.items():
        seconds, timed = background.timing
        shown = number(seconds, decimals(seconds, 2)) if timed else "–"
        horizons = len(background.manifest.horizons)
        rows.append({"Method": label, "Seconds": shown, "Horizons": horizons, "Replicates timed": timed})
    table = pd.DataFrame(rows)
    if not table["Replicates timed"].any():
        return None
    if (table["Horizons"] == 1).all():
        table = table.drop(columns="Horizons")
    return Fold("Time for a replicate", table, _TIMINGS_NOTE)


def _dot_plots(section: Section, drawing: Pictures) -> list[Picture]:
    run, name, in_paper, fixed, _ = section
    pictures = []
    for topic, word in file_words(run.manifest.topics).items():
        if topic == RISKS and in_paper:  # whose figures show the same
            continue
        if topic != RISKS and topic.is_of_arms and run.one_of_several_horizons:  # it is drawn against time
            continue
        runs = [run.summary_only().about(topic)]
        stem = name if topic == RISKS else f"{name}_{word}"
        has_ratios = topic == RISKS and run.manifest.reference
        main = _OF_RISKS if has_ratios else MAIN_MEASURES
        for measure in dict.fromkeys((*main, *_OF_RISKS)) if topic == RISKS else main:
            label = measure_for(measure, runs).label
            caption = f"{label} for {estimand_text(runs)}, with 95% Monte Carlo intervals."
            plot = partial(dot_plot, runs, measure)
            is_main = measure in main and not fixed
            pictures += drawing.add(f"{stem}_{measure}", section.caption(caption), plot, is_main)
    return pictures


def _of_replicates(section: Section, kind: str, folder: Path, drawing: Pictures) -> list[Picture]:
    """Without the replicates such a figure cannot be drawn again, so an earlier report's is kept."""
    run = section.run
    if section.brief or run.manifest.topic is None or drawing.wanted != "all":
        return []
    plot, text = _OF_REPLICATES[kind]
    caption = section.caption(text)
    file = f"{section.name}_{kind}"
    if run.replicates is not None:
        is_empty = kind == "se_scatter" and not run.summary["with_se"].any()
        return [] if is_empty else drawing.add(file, caption, partial(plot, run), dpi=150)
    kept = folder / "figures" / f"{file}.png"
    return [Picture(caption, png=kept.read_bytes())] if kept.exists() and _is_as_stored(run) else []


def _is_as_stored(run: Shown) -> bool:
    """Whether it is one whole run at its own level, so that an earlier report's figure shows the same."""
    stored = read_manifest(run.folder)
    return list(run.origins.values()) == [stored.labels] and stored.level == run.manifest.level
