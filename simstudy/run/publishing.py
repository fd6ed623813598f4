"""Finish a run's folder: its figures, and then its tables."""

from estimators.files import holds
from estimators.presentation.text import to_spreadsheet
from simstudy.store.chunks import Stored
from simstudy.store.runs import Run, write_tables
from simstudy.store.writing import write

FIGURES = ("bias", "rmse_ratio", "coverage")


def publish(run: Run, stored: Stored) -> None:
    """The figures are drawn only if they are out of date."""
    paths = {name: [run.folder / "figures" / f"{name}.{kind}" for kind in ("pdf", "png")] for name in FIGURES}
    drawn = all(path.exists() for own in paths.values() for path in own)
    if not (drawn and holds(run.folder / "summary.csv", to_spreadsheet(run.summary).encode())):
        from estimators.presentation.style import render
        from simstudy.report import factor_plots, factorial
        from simstudy.report.dot_plots import dot_plot
        from simstudy.report.selection import by_horizon

        (run.folder / "summary.csv").unlink(missing_ok=True)
        parts = by_horizon(run.summary_only())
        for name, own in paths.items():
            if len(parts) > 1:
                layout = factor_plots.facets(grid := factorial.find_grids(parts)[0])
                figure = factor_plots.facet_plot(grid, name, layout, layout.pages[0])
            else:
                figure = dot_plot(parts, name)
            for path in own:
                write(path, render(figure, path.suffix[1:]))
    write_tables(run, stored)
