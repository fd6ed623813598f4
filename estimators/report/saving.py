"""Write an analysis to a folder: its tables, its figures and one page with everything."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from estimators.checks.cox_models import REJECTED
from estimators.checks.diagnostics import TABLES, Diagnostics
from estimators.checks.findings import Findings
from estimators.core.registry import BUILT_IN
from estimators.files import write_atomically
from estimators.presentation import style
from estimators.presentation.pages import render_page
from estimators.presentation.text import number, to_spreadsheet
from estimators.report import figures, wording
from estimators.report.curve_figure import curve_plot
from estimators.report.table_one import subjects, table_one

ESTIMATES = ("risks", "differences", "ratios", "time_lost", "time_lost_differences", "subgroups")
WRITTEN = (*ESTIMATES, "curves", "curve_differences", "heterogeneity")


def outputs(folder: Path, horizons: Sequence[float]) -> list[Path]:
    """Every file that `save` writes."""
    names = [f"{name}.csv" for name in (*WRITTEN, "subjects", "baseline")] + [
        f"diagnostics/{name}.csv" for name in TABLES
    ]
    pictures = [
        *map(_forest, horizons),
        *(_forest(h, "subgroups") for h in horizons),
        *(f"curves_{entry.name}" for entry in BUILT_IN if entry.curves),
    ]
    names += [f"{picture}.{kind}" for picture in pictures for kind in ("pdf", "png")]
    return [folder / name for name in (*names, "report.html")]


def _forest(horizon: float, stem: str = "forest") -> str:
    return f"{stem}_{horizon:.10g}"


def save(fit: Findings, diagnostics: Diagnostics, baseline: pd.DataFrame, folder: Path) -> Path:
    write_atomically(folder / "subjects.csv", to_spreadsheet(counts := subjects(fit)))
    write_atomically(folder / "baseline.csv", to_spreadsheet(baseline))
    for name in filter(fit.tables.__contains__, WRITTEN):
        write_atomically(folder / f"{name}.csv", to_spreadsheet(fit.tables[name]))
    request, checks = fit.request, {name: getattr(diagnostics, name) for name in TABLES}
    for name, table in checks.items():
        write_atomically(folder / "diagnostics" / f"{name}.csv", to_spreadsheet(table))
    horizons = []
    for horizon in fit.horizons:
        section: dict[str, Any] = {"horizon": f"{horizon:g}"}
        section["forest"] = style.save(
            figures.forest_plot(fit, horizon), folder, _forest(horizon)
        ).read_bytes()
        for name in filter(fit.tables.__contains__, ESTIMATES):
            table = fit.tables[name]
            section[name] = wording.formatted(table[table["horizon"] == horizon], request.level).iloc[:, 1:]
        if fit.subgroups:
            figure, tests = figures.subgroup_plot(fit, horizon), fit.tables["heterogeneity"]
            section["subgroup_plot"] = style.save(figure, folder, _forest(horizon, "subgroups")).read_bytes()
            section["heterogeneity"] = wording.tests(tests[tests["horizon"] == horizon]).iloc[:, 1:]
        horizons.append(section)
    balance = checks["balance"]
    page = render_page(
        "estimators.report",
        "analysis.html",
        title=f"Risk of {request.event} by {request.treatment}{wording.whom(fit)}",
        settings=wording.settings(fit),
        warnings=fit.record.warnings,
        horizons=horizons,
        subjects=_readable(counts),
        baselines=[table_one(fit, baseline, weighted) for weighted in (False, True)],
        curves=[
            style.save(curve_plot(fit, method), folder, f"curves_{method}").read_bytes()
            for method in (dict.fromkeys(fit.tables["curves"]["method"]) if "curves" in fit.tables else ())
        ],
        tables={
            name: _readable(table)
            for name, table in (checks | {"resamples": fit.tables["resamples"]}).items()
        },
        models={
            model: _readable(own.iloc[:, 1:])
            for model, own in checks["coefficients"].groupby("model", sort=False)
        },
        overlap=style.render(figures.overlap_plot(checks["overlap"]), "png", 200),
        balance=style.render(figures.balance_plot(balance), "png", 200) if len(balance) else None,
        unbalanced=(balance["after"] > figures.BALANCED).tolist(),
        rejected=(checks["proportional_hazards"]["adjusted_p_value"] < REJECTED).tolist(),
    )
    write_atomically(folder / "report.html", page)
    return folder / "report.html"


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    formats: dict[str, Any] = {
        "horizon": lambda value: "–" if pd.isna(value) else f"{value:g}",
        "p_value": wording.p_value,
        "adjusted_p_value": wording.p_value,
        "estimate": _significant,
        "se": _significant,
        "effective_size": lambda value: number(value, 0),
        "weighted_subjects": lambda value: number(value, 1),
        "weighted_events": lambda value: number(value, 1),
        "largest_share": "{:.1%}".format,
        "arm": str,
        "propensity_for": str,
    }
    shown = {
        "SE" if name == "se" else name.replace("_", " ").capitalize(): column.map(
            formats.get(name, number if column.dtype.kind == "f" else str)
        )
        for name, column in table.items()
        if name not in ("horizon", "note") or column.astype(bool)[column.notna()].any()
    }
    return pd.DataFrame(shown)


def _significant(value: float) -> str:
    return "–" if pd.isna(value) else f"{value:#.3g}".rstrip(".")
