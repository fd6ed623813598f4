"""Assemble the report on a folder of runs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import pandas as pd

from estimators.errors import listing
from estimators.files import write_atomically
from estimators.formatting.pages import render_page
from estimators.formatting.text import to_spreadsheet
from estimators.version import __version__
from simstudy.errors import StudyError
from simstudy.manifest import RISKS
from simstudy.published import claims, ozenne, paper
from simstudy.report.description import document
from simstudy.report.description.study import describe
from simstudy.report.figures import factor_plots
from simstudy.report.figures.appearance import MEASURES, OF_OTHER_TOPICS, file_words, measure_for
from simstudy.report.figures.dot_plots import dot_plot
from simstudy.report.figures.drawing import Picture, Pictures
from simstudy.report.sections import Section, build_section
from simstudy.report.selection.merging import Shown
from simstudy.report.selection.select import select, with_populations
from simstudy.report.tables import factorial, sample_size
from simstudy.report.tables.factorial import Grid
from simstudy.report.tables.writing import Tables
from simstudy.store.factors import combined
from simstudy.store.run_json import find_runs
from simstudy.store.runs import Run, read_run
from simstudy.store.versions import find_versions

MOST_DETAILED = 6  # runs of one factorial study that each get their figures
FACET_PANELS = 200  # beyond each measure's first faceted figure
_RESERVED = ("claims", "tables", "all", "ozenne", "sensitivity", "overall", "by_run", "sample_size")


def build_report(
    folders: Path | Sequence[Path], output: Path, all_versions: bool = False, methods: Sequence[str] = ()
) -> tuple[Path, list[str]]:
    """Write the page, the description, tables/ and figures/. Returns the page, and what to warn of."""
    folders = [folders] if isinstance(folders, Path) else list(folders)
    stored, warnings = load_runs(folders)
    versions = find_versions(stored)
    selection = select(stored, versions, all_versions, methods)
    warnings += selection.warnings
    runs = selection.runs
    grids = factorial.find_grids(runs)
    of_paper = paper.paper_runs(runs)
    if len(of_paper) < 2:  # the paper's figures and claims compare scenarios
        of_paper = {}

    tables = Tables(output / "tables")
    drawing = Pictures(output / "figures")
    write_atomically(tables.folder / "all.csv", to_spreadsheet(combined(stored, versions)))
    overviews = []
    for suffix, grid in _by_topic(grids).items():
        overviews.append(_overview(grid, suffix, " ".join(selection.gaps), tables, drawing))
    sizes = _sample_sizes(grids, tables)
    published = _published(of_paper, runs, tables, drawing)
    sections = [build_section(part, folders[0], tables, drawing) for part in _sections(runs, grids, of_paper)]
    tables.write_document()
    description = describe(runs)
    write_atomically(output / "description.md", document.as_markdown(description))
    write_atomically(output / "description.tex", document.as_latex(description))
    drawing.draw()

    page = render_page(
        "simstudy.report",
        "study.html",
        title="Monte Carlo study of causal risk differences",
        version=__version__,
        warnings=warnings,
        notes=selection.notes,
        description=description,
        with_formulas=document.to_html,
        overviews=overviews,
        sizes=sizes,
        sizes_caption=sample_size.CAPTION,
        sections=sections,
        **published,
    )
    write_atomically(output / "report.html", page)
    return output / "report.html", warnings


def load_runs(folders: Sequence[Path]) -> tuple[list[Run], list[str]]:
    """Each run that has results, once even if the folders overlap; and what to warn of."""
    paths = {path.resolve(): path for folder in folders for path in find_runs(folder)}
    runs = []
    warnings = []
    for path in paths.values():
        name = path.resolve().name
        try:
            run = read_run(path)
        except StudyError as error:
            warnings.append(f"{name} is left out: {error}")
            continue
        for file, why in run.damaged_files.items():
            warnings.append(f"{name}: {file.name} is damaged ({why}), and is left out.")
        if run.partial:
            warnings.append(f"{name} is partial: {run.done} of {run.requested} replicates are stored.")
        if run.done:
            runs.append(run)
    if not runs:
        raise StudyError(" ".join([f"There is nothing to report in {listing(folders)}.", *warnings]))
    return sorted(runs, key=lambda run: (run.manifest.scenario, run.manifest.n)), warnings


def _numbered(k: int, word: str = "") -> str:
    """The suffix of the file at place `k` in a series: none for the first, and then _2, _3 and so on."""
    return f"_{word}{k + 1}" if k else ""


# Factorial studies


def _by_topic(grids: Sequence[Grid]) -> dict[str, Grid]:
    """The grids of the risks, and then those of each other topic, by the suffix of their files."""
    of_risks = {}
    of_others = {}
    for k, grid in enumerate(map(_naming_populations, grids)):
        of_grid = _numbered(k)
        topics = dict.fromkeys(topic for run in grid.runs for topic in run.manifest.topics)
        for topic, word in file_words(topics).items():
            runs = [run.about(topic) for run in grid.runs if topic in run.manifest.topics]
            if topic == RISKS and len(runs) == len(grid.runs):
                of_risks[of_grid] = grid
                continue
            of_topic = f"{of_grid}_{word}"
            for place, part in enumerate(factorial.find_grids(runs)):
                of_others[of_topic + _numbered(place)] = part
    return of_risks | of_others


def _overview(grid: Grid, suffix: str, gaps: str, tables: Tables, drawing: Pictures) -> dict[str, Any]:
    """A factorial study at a glance: its factors, its tables and each measure's figures."""
    overall = factorial.overall_table(grid)
    over = "the differences of " if grid.topic and grid.topic.is_of_arms else ""
    caption = f"Median (range) over {over}{len(grid.runs)} runs that vary {grid.factor_names}."
    caption += f" Fixed: {grid.constant}. {gaps}".rstrip()
    labels = dict.fromkeys(label for run in grid.runs for label in run.manifest.labels)
    without_row = [label for label in labels if label not in grid.methods]
    if without_row:
        caption += f" Not scored on these estimands: {listing(without_row, 20)}."
    tables.add(f"overall{suffix}", overall, caption)
    cells = factorial.cell_tables(grid)
    of_cells = f"Bias, RMSE and coverage for {grid.differences[0]}. Fixed: {grid.constant}."
    for k, table in enumerate(cells):
        tables.add(f"by_run{suffix}{_numbered(k, 'part')}", table, of_cells)
    provenances = [run.manifest.provenance for run in grid.runs if run.manifest.provenance]
    return {
        "name": f"{grid.name}, {grid.topic.title}" if grid.topic and grid.topic != RISKS else grid.name,
        "gaps": gaps,
        "about": _about_grid(grid),
        "provenance": list(dict.fromkeys(provenances))[:3],
        "factors": factorial.factors_table(grid),
        "overall": overall,
        "caption": caption,
        "cells": cells,
        "of_cells": of_cells,
        "measures": _grid_figures(grid, suffix, drawing),
    }


def _about_grid(grid: Grid) -> str:
    text = f"{len(grid.runs)} runs"
    combinations = prod(len(values) for values in grid.levels.values())
    if combinations > len(grid.runs):
        text += f" of {combinations} combinations"
    if "horizon" in grid.levels:
        text += ", counting each horizon as one"
    return f"{text}. Fixed: {grid.constant}."


def _grid_figures(grid: Grid, suffix: str, drawing: Pictures) -> list[tuple[str, list[Picture]]]:
    """Each measure's label and figures."""
    grid = replace(grid, runs=[run.summary_only() for run in grid.runs])  # less to send to the workers
    layout = factor_plots.facets(grid)
    further_panels = (len(layout.pages) - 1) * layout.panels
    spare_panels = FACET_PANELS
    measures = []
    for name in MEASURES if grid.topic == RISKS else OF_OTHER_TOPICS:
        if grid.table[name].isna().all():
            continue
        label = measure_for(name, grid.runs).label
        pictures = []
        if list(grid.levels) != ["horizon"]:
            caption = f"{label}: a nested-loop plot over {grid.factor_names}."
            file = f"nested_loop{suffix}_{name}"
            pictures.append(drawing.add(file, caption, factor_plots.nested_loop_plot, grid, name))
        every_page = further_panels <= spare_panels
        if every_page:
            spare_panels -= further_panels
        pictures += _facet_figures(grid, name, layout, every_page, suffix, drawing)
        measures.append((label, pictures))
    return measures


def _facet_figures(
    grid: Grid, name: str, layout: factor_plots.Facets, every_page: bool, suffix: str, drawing: Pictures
) -> list[Picture]:
    by_time = "horizon" in grid.levels
    stem = "by_time" if by_time else "facets"
    label = measure_for(name, grid.runs).label
    pictures = []
    for k, page in enumerate(layout.pages if every_page else layout.pages[:1]):
        caption = f"{label} against time" if by_time else f"{label} in facets"
        caption += f", at {factor_plots.describe(grid, page)}." if page else "."
        if not every_page:
            caption += f" The other {len(layout.pages) - 1} combinations are in tables/all.csv."
        file = f"{stem}{suffix}_{name}{_numbered(k)}"
        pictures.append(drawing.add(file, caption, factor_plots.facet_plot, grid, name, layout, page))
    return pictures


def _sample_sizes(grids: Sequence[Grid], tables: Tables) -> pd.DataFrame | None:
    sizes = sample_size.sample_sizes([_naming_populations(grid) for grid in grids])
    if sizes is None:
        tables.remove("sample_size")  # an earlier report's would pass for this one's
        return None
    table = sample_size.readable(sizes)
    tables.add("sample_size", table, sample_size.CAPTION, sizes)
    return table


def _naming_populations(grid: Grid) -> Grid:
    return replace(grid, runs=with_populations(grid.runs))


# Published studies


def _published(
    of_paper: dict[str, Run], runs: Sequence[Run], tables: Tables, drawing: Pictures
) -> dict[str, Any]:
    """The paper's claims and figures, and our results beside Ozenne's."""
    judged = claims.claims_table(of_paper) if of_paper else None
    if judged is not None:
        caption = "The paper's claims. A calibrated figure was used to choose our parameters."
        tables.add("claims", judged, caption, widths=(7.2, 1.7, 3, 9.6, 2))
    beside = ozenne.comparison(runs)
    if beside is not None:
        tables.add("ozenne", beside, ozenne.CAPTION)
    return {
        "claims": judged,
        "claim_flags": None if judged is None else (judged["Verdict"] == claims.FAILS).tolist(),
        "paper_n": next((run.manifest.n for run in of_paper.values()), None),
        "coverage": claims.unusual_coverage(of_paper),
        "paper_figures": _paper_figures(of_paper, drawing),
        "ozenne": beside,
        "ozenne_caption": ozenne.CAPTION,
    }


def _paper_figures(of_paper: dict[str, Run], drawing: Pictures) -> list[Picture]:
    pictures = []
    for name, measure, scenarios, caption, methods, reach in paper.FIGURES:
        runs = [of_paper[scenario].summary_only() for scenario in scenarios if scenario in of_paper]
        if methods is not None:
            runs = [run for run in runs if run.summary["method"].isin(methods).any()]
        if runs:
            pictures.append(drawing.add(name, caption, dot_plot, runs, measure, methods, reach, dpi=300))
    return pictures


# Each run


def _sections(runs: Sequence[Shown], grids: Sequence[Grid], of_paper: dict[str, Run]) -> list[Section]:
    """The runs of each factorial study in the order of its loops, and then the others."""
    names = _file_names(runs)
    sections = {}
    for grid in grids:
        brief = len(grid.runs) > MOST_DETAILED
        for k, (run, named) in enumerate(zip(grid.runs, with_populations(grid.runs), strict=True)):
            fixed = grid.describe(grid.cells.iloc[k].to_dict())
            sections[run] = Section(named, names[run], run in of_paper.values(), fixed, brief)
    for run in runs:
        if run not in sections:
            sections[run] = Section(with_populations([run])[0], names[run], run in of_paper.values())
    return list(sections.values())


def _file_names(runs: Sequence[Shown]) -> dict[Shown, str]:
    """The scenario's name alone, if that tells the runs apart."""
    folders = {run.folder: run.manifest.scenario for run in runs}
    counts = Counter(folders.values())
    names: dict[Shown, str] = {}
    for run in runs:
        manifest = run.manifest
        name = manifest.scenario
        if counts[name] > 1 or name in _RESERVED:
            name += f"-n{manifest.n}-{manifest.id[:8]}"
        if run.one_of_several_horizons:
            name += f"_at_{manifest.horizons[0]:g}"
        if name in names.values():
            name += f"-{len(names)}"
        names[run] = name
    return names
