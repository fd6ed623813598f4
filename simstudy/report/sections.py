"""One cell's part of the page: its main table, what is folded away below that, and its figures."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from estimators.errors import listing
from estimators.formatting.text import decimals, number
from simstudy import measures, terminal
from simstudy.manifest import RISKS
from simstudy.report.figures import se_scatter
from simstudy.report.figures.appearance import MOST_PAIRS, OF_OTHER_TOPICS, file_words, measure_for
from simstudy.report.figures.dot_plots import dot_plot
from simstudy.report.figures.drawing import Picture, Pictures
from simstudy.report.figures.scatter_plot import scatter_plot
from simstudy.report.figures.zip_plot import zip_plot
from simstudy.report.selection.merging import Shown
from simstudy.report.tables.writing import Tables
from simstudy.store.run_json import read_manifest

_OF_RISKS = ("bias", "rmse_ratio", "coverage")
_TIMINGS_NOTE = (
    "The median time on the clock for an estimate and its SE. A method is charged in full for any fit or "
    "resample that it shares, so the times add up to more than the study took. Drawing the data, failed "
    "replicates and each process's first replicate, which loads code, do not count. "
    "A dash is an unknown time."
)
# The figures that need the replicates: how each is drawn, and its caption.
_OF_REPLICATES: dict[str, tuple[Callable[..., Any], str]] = {
    "zip": (
        zip_plot,
        f"Zip plot of the intervals, for up to {MOST_PAIRS} differences. Each panel gives its coverage.",
    ),
    "scatter": (scatter_plot, "One method's estimates against another's. On the line they agree."),
    "se_scatter": (se_scatter.se_scatter_plot, "Each replicate's SE against its estimate."),
}


class Section(NamedTuple):
    """What a section is of.

    Attributes
    ----------
    name : of its files
    in_paper : whether the paper's figures show it
    fixed : its values of the factors, in words
    brief : whether it is one of so many that it gets no figures, and only the tables that may warn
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


class Fold(NamedTuple):
    """A table or figure that stays out of sight until its title is clicked."""

    title: str
    table: pd.DataFrame | None = None
    note: str = ""
    picture: Picture | None = None


def build_section(section: Section, folder: Path, tables: Tables, drawing: Pictures) -> dict[str, Any]:
    """What the page needs. `folder` may hold figures from an earlier report."""
    run = section.run
    manifest = run.manifest
    about = _about(run)
    note = terminal.table_note(run)
    differences = terminal.performance_table(run, manifest.main_names)
    tables.add(section.name, differences, f"{section.title}. {about} {note}", run.summary)
    for kind in ("common", "outliers", "described"):  # an earlier report's may no longer apply
        tables.remove(f"{section.name}_{kind}")
    described = terminal.described_table(run)
    described_note = terminal.described_note(run)
    if len(described):
        tables.add(f"{section.name}_described", described, f"{section.title}. {described_note}")
    pictures = _dot_plots(section, drawing)
    pictures.append(_of_replicates(section, "zip", folder, drawing))
    pictures.append(_of_replicates(section, "scatter", folder, drawing))
    folds = [
        *_further_measures(section),
        _on_common_replicates(section, tables),
        _ses_and_outliers(section, _of_replicates(section, "se_scatter", folder, drawing), tables),
        _timings(run),
    ]
    return {
        "anchor": section.name,
        "title": section.title,
        "brief": section.brief,
        "about": about,
        "differences": differences,
        "note": note,
        "described": described,
        "described_note": described_note,
        "folds": [fold for fold in folds if fold is not None],
        "problems": run.problems.rename(columns=str.capitalize),
        "pictures": [picture for picture in pictures if picture is not None],
        "origins": {name: listing(labels, 20) for name, labels in run.origins.items()},
        "versions": ", ".join(f"{package} {version}" for package, version in manifest.versions.items()),
    }


def _about(run: Shown) -> str:
    manifest = run.manifest
    notes = [manifest.full_description, terminal.protocol(run), _uneven(run), manifest.provenance]
    notes.append(terminal.truth_note(run))
    return " ".join(note.rstrip(".") + "." for note in notes if note)


def _uneven(run: Shown) -> str:
    """Says so if the results rest on different numbers of replicates."""
    counts = run.summary["replicates"] + run.summary["failed"]
    others = run.summary.assign(done=counts)[counts != run.done].drop_duplicates(["method", "done"])
    if others.empty:
        return ""
    listed = listing((f"{row.method} ({row.done})" for row in others.itertuples()), 20)
    return f"Some results have another number of replicates: {listed}"


def _further_measures(section: Section) -> list[Fold]:
    if section.brief:
        return []
    run = section.run
    note = "Rejecting 0 is power, or a type I error where the true difference is 0. "
    note += terminal.table_note(run)
    arms = terminal.performance_table(run, run.manifest.names("risk"))
    further = terminal.further_table(run)
    folds = []
    if len(arms):
        folds.append(Fold("Each arm", arms))
    if len(further):
        folds.append(Fold("Power and further measures", further, note))
    return folds


def _on_common_replicates(section: Section, tables: Tables) -> Fold | None:
    """Where a method fails in the hard data sets, its measures are not comparable with the others'."""
    run = section.run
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
    tables.add(f"{section.name}_common", table, f"{section.title}. {note}", unrounded)
    return Fold(title, table, note)


def _ses_and_outliers(section: Section, picture: Picture | None, tables: Tables) -> Fold | None:
    run = section.run
    title = "SEs against estimates"
    if run.replicates is not None:
        outliers = se_scatter.outliers(run)
        if len(outliers):
            tables.add(f"{section.name}_outliers", outliers, f"{section.title}. {se_scatter.NOTE}")
            title = "Outliers" if picture is None else f"{title}, with outliers"
            return Fold(title, outliers, se_scatter.NOTE, picture)
    return None if picture is None else Fold(title, picture=picture)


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


def _dot_plots(section: Section, drawing: Pictures) -> list[Picture | None]:
    run, name, in_paper, fixed, brief = section
    pictures: list[Picture | None] = []
    if brief:
        return pictures
    summary = run.summary_only()
    for topic, word in file_words(run.manifest.topics).items():
        if topic == RISKS and in_paper:  # whose figures show the same
            continue
        if topic != RISKS and topic.is_of_arms and run.one_of_several_horizons:  # it is drawn against time
            continue
        for measure in _OF_RISKS if topic == RISKS else OF_OTHER_TOPICS:
            file = f"{name}_{measure}"
            caption = measure_for(measure, [run]).label
            if topic != RISKS:
                file = f"{name}_{word}_{measure}"
                caption += f", of the {topic.title}"
            plot = partial(dot_plot, [summary.about(topic)], measure, fixed=fixed)
            pictures.append(drawing.add(file, f"{caption}.", plot))
    return pictures


def _of_replicates(section: Section, kind: str, folder: Path, drawing: Pictures) -> Picture | None:
    """Without the replicates such a figure cannot be drawn again, so an earlier report's is kept."""
    run = section.run
    if section.brief or run.manifest.topic is None:
        return None
    plot, caption = _OF_REPLICATES[kind]
    file = f"{section.name}_{kind}"
    if run.replicates is not None:
        is_empty = kind == "se_scatter" and not run.summary["with_se"].any()
        return None if is_empty else drawing.add(file, caption, plot, run, section.fixed, dpi=150)
    kept = folder / "figures" / f"{file}.png"
    return Picture(caption, kept.read_bytes()) if kept.exists() and _is_as_stored(run) else None


def _is_as_stored(run: Shown) -> bool:
    """Whether it is one whole run at its own level, so that an earlier report's figure shows the same."""
    stored = read_manifest(run.folder)
    return list(run.origins.values()) == [stored.labels] and stored.level == run.manifest.level
