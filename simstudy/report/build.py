"""Assemble the report on a folder of runs."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from estimators.files import write_atomically
from estimators.presentation.pages import render_page
from estimators.presentation.style import save
from simstudy import terminal
from simstudy.errors import StudyError
from simstudy.report import claims, paper
from simstudy.report.dot_plots import dot_plot
from simstudy.report.looks import MEASURES, MOST_PAIRS
from simstudy.report.sweeps import find_sweeps, parameters, sweep_plot
from simstudy.report.tables import write_document, write_table
from simstudy.report.zip_plot import zip_plot
from simstudy.store.manifest import find_runs
from simstudy.store.results import Run, read_run

Picture = tuple[bytes, str]  # a PNG and its caption
_ZIP = f"Zip plot of the intervals, for up to {MOST_PAIRS} differences. Each panel gives its coverage."


def build_report(folder: Path, output: Path) -> tuple[Path, list[str]]:
    """Write report.html, tables/ and figures/ in `output`. Returns the page, and what to warn of."""
    runs, warnings = _load(folder)
    chosen = paper.paper_runs(runs)
    if len(chosen) < 2:  # the paper's figures and claims compare scenarios
        chosen = {}
    names = _names(runs)
    sections = [_section(run, names[id(run)], runs, run in chosen.values(), folder, output) for run in runs]
    judged = claims.claims_table(chosen) if chosen else None
    coverage = claims.unusual_coverage(chosen)
    if judged is not None:
        caption = "The paper's claims. A calibrated figure was used to choose our parameters."
        write_table(output / "tables", "claims", judged, caption, widths=(7.2, 1.7, 3, 9.6, 2))
    write_document(output / "tables", [*(["claims"] if chosen else []), *names.values()])
    page = render_page(
        "simstudy.report",
        "study.html",
        title="Monte Carlo study of causal risk differences",
        warnings=warnings,
        claims=judged,
        claim_flags=None if judged is None else (judged["Verdict"] == claims.FAILS).tolist(),
        paper_n=next((run._manifest.n for run in chosen.values()), None),
        coverage=coverage,
        paper_figures=_paper_figures(chosen, output),
        sweeps=_sweep_figures(runs, output),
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
    return sorted(runs, key=lambda run: (run._manifest.scenario, run._manifest.n)), warnings


def _names(runs: Sequence[Run]) -> dict[int, str]:
    """File names: the scenario's alone if that tells the runs apart."""
    scenarios = [run._manifest.scenario for run in runs]
    names: dict[int, str] = {}
    for run, scenario in zip(runs, scenarios, strict=True):
        alone = scenarios.count(scenario) == 1 and scenario not in ("claims", "tables")
        name = scenario if alone else f"{scenario}-n{run._manifest.n}-{run._manifest.id[:8]}"
        names[id(run)] = name if name not in names.values() else f"{name}-{len(names)}"
    return names


def _picture(figure: Figure, output: Path, name: str, caption: str, dpi: int = 300) -> Picture:
    return save(figure, output / "figures", re.sub(r"[^\w.+=-]", "_", name), dpi).read_bytes(), caption


def _section(
    run: Run, name: str, runs: Sequence[Run], in_paper: bool, folder: Path, output: Path
) -> dict[str, Any]:
    manifest, own = run._manifest, parameters(run)
    siblings = [other for other in map(parameters, runs) if other["scenario"] == own["scenario"]]
    varying = [key for key in own if any(other.get(key, own[key]) != own[key] for other in siblings)]
    changes = ", ".join(f"{key} = {str(own[key])[:8] if key == 'code' else own[key]}" for key in varying)
    title = manifest.scenario + (f" ({changes})" if changes else "")
    notes = [
        manifest.full_description,
        terminal.protocol(run),
        manifest.provenance,
        terminal.truth_note(run),
    ]
    about = " ".join(note.rstrip(".") + "." for note in notes if note)
    pairs = manifest.differences
    table = terminal.performance_table(run, pairs)
    write_table(output / "tables", name, table, f"{title}. {about} {terminal.table_note(run)}", run.summary)
    pictures = [
        _picture(dot_plot([run], measure), output, f"{name}_{measure}", f"{MEASURES[measure].label}.")
        for measure in (() if in_paper else ("bias", "rmse_ratio", "coverage"))
    ]
    if run.replicates is not None and (figure := zip_plot(run)):
        pictures.append(_picture(figure, output, f"{name}_zip", _ZIP, dpi=200))
    elif run.replicates is None and (kept := folder / "figures" / f"{name}_zip.png").exists():
        pictures.append((kept.read_bytes(), _ZIP))  # it cannot be drawn again without the replicates
    return {
        "anchor": name,
        "title": title,
        "about": about,
        "note": terminal.table_note(run),
        "differences": table,
        "risks": terminal.performance_table(run, manifest.names("risk")),
        "problems": run.problems.rename(columns=str.capitalize),
        "pictures": pictures,
        "versions": ", ".join(f"{package} {version}" for package, version in manifest.versions.items()),
    }


def _paper_figures(chosen: dict[str, Run], output: Path) -> list[Picture]:
    pictures = []
    for name, measure, scenarios, caption, methods, reach in paper.FIGURES:
        runs = [chosen[scenario] for scenario in scenarios if scenario in chosen]
        runs = [run for run in runs if methods is None or run.summary["method"].isin(methods).any()]
        if runs:
            pictures.append(_picture(dot_plot(runs, measure, methods, reach), output, name, caption))
    return pictures


def _sweep_figures(runs: Sequence[Run], output: Path) -> list[Picture]:
    pictures = []
    for sweep in find_sweeps(runs):
        first = sweep.runs[0]._manifest
        scenario, members = first.scenario, ", ".join(r.folder.resolve().name for r in sweep.runs)
        name = f"sweep_{scenario}_{sweep.parameter}_{first.id[:8]}"
        caption = (
            f"{scenario} against {sweep.parameter}, for up to {MOST_PAIRS} differences. Runs: {members}."
        )
        pictures.append(_picture(sweep_plot(sweep), output, name, caption))
    return pictures
