"""Assemble the report on a folder of runs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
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
from simstudy.report.captions import estimand_text, held_fixed
from simstudy.report.description import document
from simstudy.report.description.study import describe
from simstudy.report.figures import factor_plots
from simstudy.report.figures.appearance import (
    MAIN_MEASURES,
    MEASURES,
    file_words,
    measure_for,
)
from simstudy.report.figures.dot_plots import dot_plot
from simstudy.report.figures.drawing import Picture, Pictures
from simstudy.report.sections import Section, build_section
from simstudy.report.selection.merging import Shown
from simstudy.report.selection.select import select, with_populations
from simstudy.report.tables import factorial, sample_size
from simstudy.report.tables.factorial import Grid
from simstudy.report.tables.performance import write_performance
from simstudy.report.tables.writing import Tables
from simstudy.store.factors import combined
from simstudy.store.run_json import find_runs
from simstudy.store.runs import Run, read_run
from simstudy.store.versions import find_versions

MOST_DETAILED = 6  # cells of one factorial study that each get their figures
FACET_PANELS = 200  # beyond each measure's first faceted figure
_RESERVED = ("all", "by_run", "claims", "overall", "ozenne", "performance", "sample_size", "tables")


def build_report(
    folders: Path | Sequence[Path],
    output: Path,
    all_versions: bool = False,
    methods: Sequence[str] = (),
    figures: str = "all",
    titles: bool = True,
) -> tuple[Path, list[str]]:
    """Write the page, the description, tables/ and figures/. Returns the page and the warnings.

    `figures` is "all", "main" or "none". Without `titles`, figures have no overall title.
    """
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
    drawing = Pictures(output / "figures", figures, titles)
    write_atomically(tables.folder / "all.csv", to_spreadsheet(combined(stored, versions)))
    if not grids:  # an earlier report's would pass for this report's
        for name in ("performance", "overall", "by_run"):
            tables.remove(name)
    named = [replace(grid, runs=with_populations(grid.runs)) for grid in grids]
    performance = [
        write_performance(grid, f"performance{_numbered(k)}", tables) for k, grid in enumerate(named)
    ]
    overviews = []
    for suffix, grid in _by_topic(named).items():
        overviews.append(_overview(grid, suffix, " ".join(selection.empty_cells), tables, drawing))
    unrounded_sizes = sample_size.sample_sizes(named)
    sizes = sample_size.readable(unrounded_sizes)
    tables.add("sample_size", sizes, sample_size.CAPTION, unrounded_sizes)
    published = _published(of_paper, runs, tables, drawing)
    sections = [build_section(part, folders[0], tables, drawing) for part in _sections(runs, grids, of_paper)]
    tables.write_document()
    description = describe(runs)
    write_atomically(output / "description.md", document.as_markdown(description))
    write_atomically(output / "description.tex", document.as_latex(description))
    drawing.draw()

    main_names = [name for run in runs for name in run.manifest.main_names]
    page = render_page(
        "simstudy.report",
        "study.html",
        title=f"Monte Carlo study of {estimand_text(runs, main_names)}",
        performance=performance,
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
    for k, grid in enumerate(grids):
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


def _overview(grid: Grid, suffix: str, empty_cells: str, tables: Tables, drawing: Pictures) -> dict[str, Any]:
    """A factorial study at a glance: its factors, its tables and each measure's figures."""
    overall = factorial.overall_table(grid)
    estimand = estimand_text(grid.runs)
    caption = f"Performance for {estimand}: the median (range) over {len(grid.runs)} cells that vary "
    caption += f"{grid.factor_names}. {grid.note} {empty_cells}".rstrip()
    labels = dict.fromkeys(label for run in grid.runs for label in run.manifest.labels)
    without_row = [label for label in labels if label not in grid.methods]
    if without_row:
        caption += f" Not scored on these estimands: {listing(without_row, 20)}."
    tables.add(f"overall{suffix}", overall, caption)
    cells = factorial.cell_tables(grid)
    of_cells = f"Bias, RMSE and coverage for {estimand} ({grid.differences[0]}). {grid.note}"
    for k, table in enumerate(cells):
        tables.add(f"by_run{suffix}{_numbered(k, 'part')}", table, of_cells)
    return {
        "grid": grid,
        "name": f"{grid.name}: {estimand}",
        "empty_cells": empty_cells,
        "combinations": prod(grid.shape),
        "overall": overall,
        "caption": caption,
        "cells": cells,
        "of_cells": of_cells,
        "measures": _grid_figures(grid, suffix, drawing),
    }


def _grid_figures(grid: Grid, suffix: str, drawing: Pictures) -> list[tuple[str, list[Picture]]]:
    """Each measure's label and figures. The main figure is the one in panels, if that holds every cell."""
    grid = replace(grid, runs=[run.summary_only() for run in grid.runs])  # less to send to the workers
    layout = factor_plots.facets(grid)
    has_loops = list(grid.levels) != ["horizon"]
    loops_are_main = has_loops and len(layout.pages) > 1
    stem = "by_time" if "horizon" in grid.levels else "facets"
    further_panels = (len(layout.pages) - 1) * layout.panels
    spare_panels = FACET_PANELS
    estimand = estimand_text(grid.runs)
    if len(grid.differences) == 1 and grid.differences[0] not in estimand:
        estimand += f" ({grid.differences[0]})"
    measures = []
    for name in MEASURES if grid.topic == RISKS else MAIN_MEASURES:
        if grid.table[name].isna().all():
            continue
        label = measure_for(name, grid.runs).label
        is_main = name in MAIN_MEASURES
        pictures = []
        if has_loops:
            caption = f"{label} for {estimand}: a nested-loop plot over {grid.factor_names}. {grid.note}"
            plot = partial(factor_plots.nested_loop_plot, grid, name)
            pictures += drawing.add(f"nested_loop{suffix}_{name}", caption, plot, is_main and loops_are_main)
        every_page = further_panels <= spare_panels
        if every_page:
            spare_panels -= further_panels
        for k, page in enumerate(layout.pages if every_page else layout.pages[:1]):
            caption = f"{label} for {estimand}"
            if page:
                caption += f", at {factor_plots.describe(grid, page)}"
            if f"{name}_mcse" in grid.table:
                caption += ", with 95% Monte Carlo intervals"
            caption += f". Methods are offset horizontally. {grid.note}"
            if not every_page:
                caption += f" The other {len(layout.pages) - 1} combinations are in tables/all.csv."
            plot = partial(factor_plots.facet_plot, grid, name, layout, page)
            file = f"{stem}{suffix}_{name}{_numbered(k)}"
            pictures += drawing.add(file, caption, plot, is_main and not loops_are_main)
        measures.append((label, pictures))
    return measures


# Published studies


def _published(
    of_paper: dict[str, Run], runs: Sequence[Run], tables: Tables, drawing: Pictures
) -> dict[str, Any]:
    """The paper's claims and figures, and our results beside Ozenne's."""
    judged = claims.claims_table(of_paper) if of_paper else pd.DataFrame()
    caption = "The paper's claims. A calibrated figure was used to choose our parameters."
    tables.add("claims", judged, caption, widths=(7.2, 1.7, 3, 9.6, 2))
    beside = ozenne.comparison(runs)
    tables.add("ozenne", beside, ozenne.CAPTION)
    return {
        "claims": judged,
        "refuted": claims.FAILS,
        "paper_runs": of_paper.values(),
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
            runs = [replace(run, summary=run.summary[run.summary["method"].isin(methods)]) for run in runs]
            runs = [run for run in runs if len(run.summary)]
        if runs:
            plot = partial(dot_plot, runs, measure, reach)
            pictures += drawing.add(name, f"{caption} {held_fixed(runs)}", plot, is_main=True, dpi=300)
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
