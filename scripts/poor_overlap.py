"""Run examples/poor_overlap, and set its results beside the published ones in results/poor_overlap.

python scripts/poor_overlap.py
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from estimators.files import write_atomically
from estimators.formatting.style import COLOURS, GREY, PAGE_WIDTH, render, styled
from estimators.formatting.text import number, to_markdown, with_error
from simstudy import StudyResults, run_study
from simstudy.measures import Z, paired_ratio

ROOT = Path(__file__).resolve().parent.parent
SETTINGS = {"good_overlap": 1, "moderate_overlap": 3, "poor_overlap": 5}
BIAS = "Bias (%)"
EFFICIENCY = "Relative efficiency"
COVERAGE = "Coverage (%)"
TARGETS = {BIAS: 0, EFFICIENCY: 1, COVERAGE: 95}
PLACES = np.delete(np.arange(14), [4, 9])  # on the x axis: four horizons for each setting, with gaps between
CREDIT = "Cheng, Li, Thomas and Li (American Journal of Epidemiology 2022), Web Tables 1–3"
PUBLISHED = {  # of estimator I, at the four horizons of each setting in turn
    (BIAS, "ATE"): (0.1, -0.2, 0.0, 0.0, -0.1, -0.6, -0.5, 0.2, -7.0, -3.9, -2.8, -1.0),
    (BIAS, "ATO"): (0.0, -0.2, 0.0, 0.0, 0.1, 0.0, -0.2, 0.2, -0.6, -0.1, 0.0, 0.5),
    (EFFICIENCY, "ATE"): (1.0,) * 12,
    (EFFICIENCY, "ATO"): (1.09, 1.03, 1.01, 1.00, 4.49, 3.45, 2.85, 2.64, 13.82, 10.06, 8.40, 7.64),
    (COVERAGE, "ATE"): (95.2, 95.6, 96.0, 96.2, 94.3, 95.2, 95.5, 95.1, 89.1, 92.7, 94.1, 94.7),
    (COVERAGE, "ATO"): (94.8, 95.7, 94.9, 95.7, 95.6, 95.3, 95.4, 96.1, 95.4, 95.2, 95.3, 95.6),
}
LOOKS = {
    "Estimator I": ("black", "o"),
    "IPW-KM": ("orange", "v"),
    "CIPW": ("sky", "s"),
    "CIPWR": ("vermilion", "D"),
    "AIPW": ("green", "^"),
}
CAPTION = f"""# Overlap weights under good, moderate and poor overlap

The difference in risk between two arms of a cohort of 2000, over 2000 replicates. The larger ψ is, the poorer
the overlap. ATE is the effect in everyone, and ATO that in the overlap population. Monte Carlo SEs are in
brackets. Bias is a percentage of the true difference. Relative efficiency is the variance of estimator I for
the ATE over the method's. Coverage is that of 95% Wald intervals.

"Published" is estimator I in {CREDIT}.
z is our estimator I minus theirs, over the Monte Carlo SE of that gap, taking their error to equal ours. Our
estimator I has a Cox censoring model, and an SE that takes it as known. Theirs has a Weibull one.

"""


def measures(scenario: str) -> pd.DataFrame:
    """A row for each measure, population, horizon and method, with its value and Monte Carlo SE."""
    run = run_study(
        scenario, config_dir=ROOT / "examples/poor_overlap", output_dir=ROOT / "results/runs/poor_overlap"
    )
    rows = run.summary.query("estimand == '1 vs 0'").set_index(["method", "horizon"])
    efficiency = relative_efficiency(run).reindex(rows.index)
    parts = {
        BIAS: (100 * rows["relative_bias"], 100 * rows["relative_bias_mcse"].abs()),
        EFFICIENCY: (efficiency["value"].fillna(1), efficiency["mcse"]),
        COVERAGE: (100 * rows["coverage"], 100 * rows["coverage_mcse"]),
    }
    tables = []
    for name, (value, error) in parts.items():
        tables.append(rows[["population"]].assign(measure=name, value=value, error=error))
    table = pd.concat(tables).reset_index()
    without_population = table["method"].str.removesuffix(" (ATE)").str.removesuffix(" (ATO)")
    return table.assign(method=without_population, psi=SETTINGS[scenario])


def relative_efficiency(run: StudyResults) -> pd.DataFrame:
    """The variance of estimator I for the ATE over each other method's.

    The published ratios cross populations, so a run's own comparisons lack them.
    """
    assert run.replicates is not None
    rows = run.replicates.query("estimand == '1 vs 0'")
    estimates = rows.pivot(index="replicate", columns=["method", "horizon"], values="estimate")
    base = "Estimator I (ATE)"
    ratios = {}
    for method, horizon in estimates.columns:
        if method != base:
            x = estimates[[(base, horizon)]].to_numpy()
            y = estimates[[(method, horizon)]].to_numpy()
            ratios[method, horizon] = paired_ratio(x, y, centred=True)
    return pd.DataFrame(list(ratios.values()), index=pd.MultiIndex.from_tuples(list(ratios)))


def _of(table: pd.DataFrame, measure: str, population: str) -> pd.DataFrame:
    return table[(table["measure"] == measure) & (table["population"] == population)]


def comparison(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (measure, population), published in PUBLISHED.items():
        digits = 2 if measure == EFFICIENCY else 1
        cells = _of(table, measure, population).groupby(["psi", "horizon"])
        for theirs, ((psi, horizon), cell) in zip(published, cells, strict=True):
            estimator_one = cell.iloc[0]
            z = (estimator_one["value"] - theirs) / (np.sqrt(2) * estimator_one["error"])
            keys = {"Measure": measure, "Population": population, "ψ": psi, "Horizon": f"{horizon:.3f}"}
            beside = {"Published": f"{theirs:.{digits}f}", "z": number(z, 1)}
            ours = {row.method: with_error(row.value, row.error, digits) for row in cell.itertuples()}
            rows.append(keys | beside | ours)
    return pd.DataFrame(rows)


def panel(ax: Any, table: pd.DataFrame, measure: str, population: str) -> None:
    ax.axhline(TARGETS[measure], color=GREY, linewidth=0.5)
    published = PUBLISHED[measure, population]
    label = "Estimator I, as published"
    ax.hlines(published, PLACES - 0.45, PLACES + 0.45, COLOURS["blue"], lw=1.6, label=label)
    ours = _of(table, measure, population).sort_values(["psi", "horizon"])
    for k, (method, (colour, marker)) in enumerate(LOOKS.items()):
        rows = ours[ours["method"] == method]
        style = {"color": COLOURS[colour], "marker": marker, "ms": 2.5, "lw": 0.6, "ls": ""}
        x = PLACES + 0.17 * (k - 2)
        ax.errorbar(x, rows["value"], Z * rows["error"].fillna(0), label=method, **style)
    ax.tick_params(axis="x", which="minor", length=0, pad=6)
    ax.set_ylabel(measure if population == "ATE" else "")


@styled()
def figure(table: pd.DataFrame) -> Figure:
    drawn = Figure(figsize=(PAGE_WIDTH, 6.2))
    axes = drawn.subplots(3, 2, sharex=True, sharey="row")
    for ax, (measure, population) in zip(axes.flat, PUBLISHED, strict=True):
        panel(ax, table, measure, population)
    axes[1, 0].set_yscale("log")
    axes[1, 0].set_yticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    axes[0, 0].set_title("In everyone (ATE)")
    axes[0, 1].set_title("In the overlap population (ATO)")
    overlaps = [f"\n{name.removesuffix('_overlap')} (ψ = {psi})" for name, psi in SETTINGS.items()]
    for ax in axes[-1]:
        ax.set_xticks(PLACES, ["20", "40", "60", "80"] * len(SETTINGS))
        ax.set_xticks([1.5, 6.5, 11.5], overlaps, minor=True)
        ax.set_xlabel("Horizon, as a centile of the observed time, by overlap")
    drawn.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    drawn.suptitle(f"Our results with 95% Monte Carlo intervals, beside those of\n{CREDIT}")
    return drawn


def main() -> None:
    table = pd.concat([measures(scenario) for scenario in SETTINGS])
    target = ROOT / "results" / "poor_overlap"
    write_atomically(target / "comparison.md", CAPTION + to_markdown(comparison(table)))
    write_atomically(target / "comparison.png", render(figure(table), "png", 200))
    print(f"Table and figure: {target}")


if __name__ == "__main__":
    main()
