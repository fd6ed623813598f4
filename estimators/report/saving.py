"""Write an analysis to a folder: its tables, its figures and one page with everything."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from estimators.diagnostics.across_imputations import AveragedDiagnostics
from estimators.diagnostics.tables import TABLES, Diagnostics
from estimators.files import write_atomically
from estimators.findings import Findings
from estimators.formatting import style
from estimators.formatting.pages import render_page
from estimators.formatting.text import number, to_spreadsheet
from estimators.report import figures, wording
from estimators.report.curve_figure import curve_plot
from estimators.report.subgroup_table import subgroup_table
from estimators.report.table_one import subjects, tables_one
from estimators.specifications.registry import BUILT_IN
from estimators.version import __version__
from estimators.warnings.cox_models import REJECTED

ESTIMATES = ("risks", "differences", "ratios", "time_lost", "time_lost_differences", "other")
WRITTEN = (*ESTIMATES, "subgroups", "curves", "curve_differences", "heterogeneity")


def outputs(folder: Path, horizons: Sequence[float]) -> list[Path]:
    """Every file that `save` writes."""
    names = [f"{name}.csv" for name in (*WRITTEN, "subjects", "baseline")]
    names += [f"diagnostics/{name}.csv" for name in (*TABLES, "missing_values")]
    pictures = [_at_horizon("forest", horizon) for horizon in horizons]
    pictures += [_at_horizon("subgroups", horizon) for horizon in horizons]
    pictures += [f"curves_{entry.name}" for entry in BUILT_IN if entry.curves]
    for picture in pictures:
        names += [f"{picture}.pdf", f"{picture}.png"]
    names.append("report.html")
    return [folder / name for name in names]


def _at_horizon(stem: str, horizon: float) -> str:
    return f"{stem}_{horizon:.10g}"


def save(
    fit: Findings, diagnostics: Diagnostics | AveragedDiagnostics, baseline: pd.DataFrame, folder: Path
) -> Path:
    """Nothing is fitted here: every number comes from the tables of the arguments."""
    checks = {name: getattr(diagnostics, name) for name in TABLES}
    if diagnostics.missing_values is not None:
        checks["missing_values"] = diagnostics.missing_values
    _write_tables(fit, checks, baseline, folder)
    page = render_page(
        "estimators.report",
        "analysis.html",
        title=f"Risk of {fit.request.event} by {fit.request.treatment}{wording.whom(fit)}",
        version=__version__,
        settings=wording.settings(fit),
        imputations=fit.cohorts.count,
        warnings=fit.record.warnings,
        subjects=_readable(subjects(fit)),
        baselines=tables_one(fit, baseline),
        curves=_save_curves(fit, folder),
        horizons=[_horizon_section(fit, horizon, folder) for horizon in fit.horizons],
        **_diagnostics_section(fit, checks),
    )
    write_atomically(folder / "report.html", page)
    return folder / "report.html"


def _write_tables(
    fit: Findings, checks: dict[str, pd.DataFrame], baseline: pd.DataFrame, folder: Path
) -> None:
    tables = {"subjects": subjects(fit), "baseline": baseline}
    tables |= {name: fit.tables[name] for name in WRITTEN if name in fit.tables}
    tables |= {f"diagnostics/{name}": table for name, table in checks.items()}
    for name, table in tables.items():
        write_atomically(folder / f"{name}.csv", to_spreadsheet(table))


def _save_figure(figure: Figure, folder: Path, name: str) -> bytes:
    """Returns its PNG, for the page."""
    return style.save(figure, folder, name).read_bytes()


def _save_curves(fit: Findings, folder: Path) -> list[bytes]:
    if "curves" not in fit.tables:
        return []
    methods = fit.tables["curves"]["method"].unique()
    return [_save_figure(curve_plot(fit, method), folder, f"curves_{method}") for method in methods]


def _horizon_section(fit: Findings, horizon: float, folder: Path) -> dict[str, Any]:
    """The page's tables and figures for one horizon. The figures are saved too."""

    def rows_of(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["horizon"] == horizon]

    section: dict[str, Any] = {"horizon": f"{horizon:g}"}
    section["forest"] = _save_figure(
        figures.forest_plot(fit, horizon), folder, _at_horizon("forest", horizon)
    )
    for name in ESTIMATES:
        if name in fit.tables:
            shown = wording.formatted(rows_of(fit.tables[name]), fit.request.level)
            section[name] = shown.drop(columns="Horizon")
    if fit.subgroups:
        figure = figures.subgroup_plot(fit, horizon)
        section["subgroup_plot"] = _save_figure(figure, folder, _at_horizon("subgroups", horizon))
        section["subgroups"] = subgroup_table(fit, horizon)
        section["heterogeneity"] = wording.tests(rows_of(fit.tables["heterogeneity"])).drop(columns="Horizon")
    return section


def _diagnostics_section(fit: Findings, checks: dict[str, pd.DataFrame]) -> dict[str, Any]:
    tables = checks | {"resamples": fit.tables["resamples"]}
    by_model = checks["coefficients"].groupby("model", sort=False)
    balance = checks["balance"]
    return {
        "tables": {name: _readable(table) for name, table in tables.items()},
        "models": {model: _readable(rows.drop(columns="model")) for model, rows in by_model},
        "overlap": style.render(figures.overlap_plot(checks["overlap"]), "png", 200),
        "balance": style.render(figures.balance_plot(balance), "png", 200) if len(balance) else None,
        "unbalanced": (balance["after"] > figures.BALANCED).tolist(),
        "rejected": (checks["proportional_hazards"]["adjusted_p_value"] < REJECTED).tolist(),
    }


def _three_digits(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:#.3g}".rstrip(".")


_FORMATS: dict[str, Callable[[Any], str]] = {
    "horizon": lambda value: "–" if pd.isna(value) else f"{value:g}",
    "p_value": wording.p_value,
    "adjusted_p_value": wording.p_value,
    "estimate": _three_digits,
    "se": _three_digits,
    "effective_size": lambda value: number(value, 0),
    "weighted_subjects": lambda value: number(value, 1),
    "weighted_events": lambda value: number(value, 1),
    "loss": lambda value: number(value, 4),
    "largest_share": "{:.1%}".format,
    "missing_share": "{:.1%}".format,
    "level": lambda value: "" if pd.isna(value) else str(value),
    "arm": str,
    "propensity_for": str,
}


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    """As text, with headings in words. A column of horizons or of notes is left out if it is empty."""
    shown = {}
    for name, column in table.items():
        if name in ("horizon", "note") and not column.dropna().astype(bool).any():
            continue
        heading = "SE" if name == "se" else name.replace("_", " ").capitalize().replace(" sd", " SD")
        default = number if column.dtype.kind == "f" else str
        shown[heading] = column.map(_FORMATS.get(name, default))
    return pd.DataFrame(shown)
