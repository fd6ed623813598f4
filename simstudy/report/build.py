"""Assemble the report on a folder of runs."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

from estimators.files import write_atomically
from estimators.presentation.pages import render_page
from estimators.presentation.text import to_spreadsheet
from simstudy import terminal
from simstudy.errors import StudyError
from simstudy.published import claims, ozenne, paper
from simstudy.report import factor_plots, factorial
from simstudy.report.dot_plots import dot_plot
from simstudy.report.drawing import Picture, Pictures
from simstudy.report.looks import MEASURES, MOST_PAIRS, measure_for
from simstudy.report.scatter_plot import scatter_plot
from simstudy.report.selection import select
from simstudy.report.tables import write_document, write_table
from simstudy.report.zip_plot import zip_plot
from simstudy.store.factors import combined
from simstudy.store.run_json import find_runs
from simstudy.store.runs import Run, read_run
from simstudy.store.versions import find_versions

MOST_DETAILED = 6  # runs of one factorial study that each get figures of their own
FACET_PANELS = 200  # beyond each measure's first faceted figure
_OF_TIME_LOST = ("bias", "rmse", "coverage")
_RESERVED = ("claims", "tables", "all", "ozenne", "sensitivity")
_OF_REPLICATES = {
    "zip": (
        zip_plot,
        f"Zip plot of the intervals, for up to {MOST_PAIRS} differences. Each panel gives its coverage.",
    ),
    "scatter": (scatter_plot, "One method's estimates against another's. On the line they agree."),
}


def build_report(folder: Path, output: Path, all_versions: bool = False) -> tuple[Path, list[str]]:
    """Write report.html, tables/ and figures/ in `output`. Returns the page, and what to warn of."""
    stored, warnings = _load(folder)
    versions = find_versions(stored)
    runs, notes = select(stored, versions, all_versions)
    runs.sort(key=lambda run: (run.manifest.scenario, run.manifest.n, run.folder.name, run.manifest.horizons))
    warnings += notes
    chosen, tables = paper.paper_runs(runs), output / "tables"
    if len(chosen) < 2:  # the paper's figures and claims compare scenarios
        chosen = {}
    write_atomically(tables / "all.csv", to_spreadsheet(combined(stored, versions)))
    drawing = Pictures(output / "figures")
    grids, names = factorial.find_grids(runs), _names(runs)
    places = {run: (grid, k) for grid in grids for k, run in enumerate(grid.runs)}
    runs = [*places, *(run for run in runs if run not in places)]
    gaps = " ".join(note for note in notes if "different versions" in note)
    overviews = [
        _overview(grid, f"_{k + 1}" * (k > 0), gaps, output, drawing) for k, grid in enumerate(grids)
    ]
    for k, grid in enumerate(grids):
        for lost in factorial.find_grids(
            [run.about_time_lost() for run in grid.runs if run.manifest.time_lost]
        ):
            overviews.append(_overview(lost, f"_{k + 1}" * (k > 0) + "_time_lost", gaps, output, drawing))
    sections = [
        _section(run, names[run], places.get(run), run in chosen.values(), folder, output, drawing)
        for run in runs
    ]
    judged, beside = claims.claims_table(chosen) if chosen else None, ozenne.comparison(runs)
    written = [name for overview in overviews for name in overview["written"]]
    if judged is not None:
        caption = "The paper's claims. A calibrated figure was used to choose our parameters."
        write_table(tables, "claims", judged, caption, widths=(7.2, 1.7, 3, 9.6, 2))
        written.append("claims")
    if beside is not None:
        write_table(tables, "ozenne", beside, ozenne.CAPTION)
        written.append("ozenne")
    write_document(tables, [*written, *(names[run] for run in runs)])
    paper_figures = _paper_figures(chosen, drawing)
    drawing.draw()
    page = render_page(
        "simstudy.report",
        "study.html",
        title="Monte Carlo study of causal risk differences",
        warnings=warnings,
        overviews=overviews,
        claims=judged,
        claim_flags=None if judged is None else (judged["Verdict"] == claims.FAILS).tolist(),
        paper_n=next((run.manifest.n for run in chosen.values()), None),
        coverage=claims.unusual_coverage(chosen),
        paper_figures=paper_figures,
        ozenne=beside,
        ozenne_caption=ozenne.CAPTION,
        sections=sections,
    )
    write_atomically(output / "report.html", page)
    return output / "report.html", warnings


def _load(folder: Path) -> tuple[list[Run], list[str]]:
    runs, warnings = [], []
    for path in find_runs(folder):
        name = path.resolve().name
        try:
            run = read_run(path)
        except StudyError as error:
            warnings.append(f"{name} is left out: {error}")
            continue
        warnings += [
            f"{name}: {p.name} is damaged ({why}), and is left out." for p, why in run._damaged.items()
        ]
        if run.partial:
            warnings.append(f"{name} is partial: {run.done} of {run.requested} replicates are stored.")
        if run.done:
            runs.append(run)
    if not runs:
        raise StudyError(" ".join([f"There is nothing to report in {folder}.", *warnings]))
    return sorted(runs, key=lambda run: (run.manifest.scenario, run.manifest.n)), warnings


def _names(runs: Sequence[Run]) -> dict[Run, str]:
    """File names: the scenario's alone if that tells the runs apart."""
    scenarios = [scenario for scenario, _ in {(run.manifest.scenario, run.folder) for run in runs}]
    names: dict[Run, str] = {}
    for run in runs:
        scenario = run.manifest.scenario
        alone = scenarios.count(scenario) == 1 and scenario not in _RESERVED
        name = scenario if alone else f"{scenario}-n{run.manifest.n}-{run.manifest.id[:8]}"
        name += f"_at_{run.manifest.horizons[0]:g}" * run._one_of_several
        names[run] = name if name not in names.values() else f"{name}-{len(names)}"
    return names


def _overview(
    grid: factorial.Grid, suffix: str, gaps: str, output: Path, drawing: Pictures
) -> dict[str, Any]:
    """A factorial study at a glance: its factors, its tables and each measure's figures."""
    overall, cells = factorial.overall_table(grid), factorial.cell_tables(grid)
    grid = replace(grid, runs=[run.summary_only() for run in grid.runs])
    factors = ", ".join(map(factorial.short, grid.levels))
    caption = f"Median (range) over the differences of {len(grid.runs)} runs that vary {factors}."
    caption += f" Fixed: {grid.constant}. {gaps}".rstrip()
    write_table(output / "tables", f"overall{suffix}", overall, caption)
    of_cells = f"Bias, RMSE and coverage for {grid.differences[0]}. Fixed: {grid.constant}."
    written = [
        f"overall{suffix}",
        *(f"by_run{suffix}" + f"_part{k + 1}" * (k > 0) for k in range(len(cells))),
    ]
    for name, table in zip(written[1:], cells, strict=True):
        write_table(output / "tables", name, table, of_cells)
    layout, measures, spare = factor_plots.facets(grid), [], FACET_PANELS
    wanted = _OF_TIME_LOST if grid.runs[0].manifest.about_time_lost else MEASURES
    stem = "by_time" if list(grid.levels)[-1] == "horizon" else "facets"
    for name in (name for name in wanted if grid.table[name].notna().any()):
        label, more = measure_for(name, grid.runs).label, len(layout.pages) - 1
        pages = layout.pages if more * layout.panels <= spare else layout.pages[:1]
        spare -= (len(pages) - 1) * layout.panels
        text = f"{label}: a nested-loop plot over {factors}."
        pictures = []
        if list(grid.levels) != ["horizon"]:
            pictures.append(
                drawing.add(f"nested_loop{suffix}_{name}", text, factor_plots.nested_loop_plot, grid, name)
            )
        for k, page in enumerate(pages):
            fixed, file = factor_plots.describe(grid, page), f"{stem}{suffix}_{name}" + f"_{k + 1}" * (k > 0)
            text = f"{label} {'against time' if stem == 'by_time' else 'in facets'}"
            text += (fixed and f", at {fixed}") + "."
            text += f" The other {more} combinations are in tables/all.csv." * (len(pages) <= more)
            pictures.append(drawing.add(file, text, factor_plots.facet_plot, grid, name, layout, page))
        measures.append((label, pictures))
    size = prod(map(len, grid.levels.values()))
    return {
        "name": grid.name + ", time lost" * grid.runs[0].manifest.about_time_lost,
        "gaps": gaps,
        "about": f"{len(grid.runs)} runs"
        + f" of {size} combinations" * (size > len(grid.runs))
        + ", counting each horizon as one" * (stem == "by_time")
        + f". Fixed: {grid.constant}.",
        "provenance": list(dict.fromkeys(filter(None, (run.manifest.provenance for run in grid.runs))))[:3],
        "factors": factorial.factors_table(grid),
        "overall": overall,
        "caption": caption,
        "cells": cells,
        "of_cells": of_cells,
        "measures": measures,
        "written": written,
    }


def _section(
    run: Run,
    name: str,
    place: tuple[factorial.Grid, int] | None,
    in_paper: bool,
    folder: Path,
    output: Path,
    drawing: Pictures,
) -> dict[str, Any]:
    manifest, fixed = (
        run.manifest,
        place[0].describe(place[0].cells.iloc[place[1]].to_dict()) if place else "",
    )
    title, brief = (
        manifest.scenario + (fixed and f" ({fixed})"),
        bool(place and len(place[0].runs) > MOST_DETAILED),
    )
    notes = [manifest.full_description, terminal.protocol(run), manifest.provenance, terminal.truth_note(run)]
    about = " ".join(note.rstrip(".") + "." for note in notes if note)
    table = terminal.performance_table(run, manifest.names("difference", "log ratio"))
    write_table(output / "tables", name, table, f"{title}. {about} {terminal.table_note(run)}", run.summary)
    pictures = [
        drawing.add(
            f"{name}_{measure}",
            f"{measure_for(measure, [run]).label}.",
            dot_plot,
            [run.summary_only()],
            measure,
            None,
            None,
            fixed,
        )
        for measure in (() if in_paper or brief else ("bias", "rmse_ratio", "coverage"))
    ]
    for measure in _OF_TIME_LOST if manifest.time_lost and not (brief or run._one_of_several) else ():
        caption, own = (
            f"{measure_for(measure, [run]).label}, of the time lost.",
            [run.summary_only().about_time_lost()],
        )
        pictures.append(
            drawing.add(f"{name}_time_lost_{measure}", caption, dot_plot, own, measure, None, None, fixed)
        )
    for kind, (plot, caption) in () if brief else _OF_REPLICATES.items():
        if run.replicates is not None:
            pictures.append(drawing.add(f"{name}_{kind}", caption, plot, run, fixed, dpi=150))
        elif (kept := folder / "figures" / f"{name}_{kind}.png").exists():
            pictures.append(Picture(caption, kept.read_bytes()))  # it cannot be drawn again without them
    return {
        "anchor": name,
        "title": title,
        "brief": brief,
        "folder": run.folder.resolve().name,
        "about": about,
        "note": terminal.table_note(run),
        "differences": table,
        "risks": None if brief else terminal.performance_table(run, manifest.names("risk")),
        "further": None if brief else terminal.further_table(run),
        "problems": run.problems.rename(columns=str.capitalize),
        "pictures": pictures,
        "versions": ", ".join(f"{package} {version}" for package, version in manifest.versions.items()),
    }


def _paper_figures(chosen: dict[str, Run], drawing: Pictures) -> list[Picture]:
    pictures = []
    for name, measure, scenarios, caption, methods, reach in paper.FIGURES:
        runs = [chosen[scenario].summary_only() for scenario in scenarios if scenario in chosen]
        runs = [run for run in runs if methods is None or run.summary["method"].isin(methods).any()]
        if runs:
            pictures.append(drawing.add(name, caption, dot_plot, runs, measure, methods, reach, dpi=300))
    return pictures
