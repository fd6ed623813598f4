"""Finish a run's folder: its figures, and then its tables."""

from pathlib import Path

from estimators.files import holds
from estimators.formatting.text import to_spreadsheet
from simstudy.store.chunks import Stored
from simstudy.store.runs import Run, write_tables
from simstudy.store.timings import write_timings
from simstudy.store.writing import write

FIGURES = ("bias", "rmse_ratio", "coverage")


def write_outputs(run: Run, stored: Stored) -> None:
    """The figures are drawn only if they are out of date."""
    if run.manifest.topic and not _figures_are_current(run):
        (run.folder / "summary.csv").unlink(missing_ok=True)
        _draw_figures(run)
    write_timings(run.folder, run.manifest)
    write_tables(run, stored)


def _paths(run: Run, figure: str) -> list[Path]:
    return [run.folder / "figures" / f"{figure}.{kind}" for kind in ("pdf", "png")]


def _figures_are_current(run: Run) -> bool:
    """The summary is written after the figures, so they are up to date if the summary is."""
    drawn = all(path.exists() for name in FIGURES for path in _paths(run, name))
    return drawn and holds(run.folder / "summary.csv", to_spreadsheet(run.summary).encode())


def _draw_figures(run: Run) -> None:
    from estimators.formatting.style import render
    from simstudy.report.figures import factor_plots
    from simstudy.report.figures.dot_plots import dot_plot
    from simstudy.report.selection.select import by_horizon
    from simstudy.report.tables import factorial

    topic = run.manifest.topic
    parts = [part.about(topic) for part in by_horizon(run.summary_only()) if topic in part.manifest.topics]
    for name in FIGURES:
        if len(parts) > 1:
            grid = factorial.find_grids(parts)[0]
            layout = factor_plots.facets(grid)
            figure = factor_plots.facet_plot(grid, name, layout, layout.pages[0])
        else:
            figure = dot_plot(parts, name)
        for path in _paths(run, name):
            write(path, render(figure, path.suffix[1:]))
