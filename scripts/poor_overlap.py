"""Run examples/poor_overlap, and set its results beside the published ones in results/poor_overlap.

python scripts/poor_overlap.py
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from estimators.files import write_atomically
from estimators.presentation.style import COLOURS, GREY, PAGE_WIDTH, render, styled
from estimators.presentation.text import to_markdown, with_error
from simstudy import run_study
from simstudy.measures import Z

ROOT = Path(__file__).resolve().parent.parent
SETTINGS = {"good_overlap": 1, "moderate_overlap": 3, "poor_overlap": 5}
BIAS, EFFICIENCY, COVERAGE = "Bias (%)", "Relative efficiency", "Coverage (%)"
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
    ratios = run.comparisons.query("estimand == '1 vs 0' and method == 'Estimator I (ATE)'")
    ratios = ratios.set_index(["versus", "horizon"]).reindex(rows.index)
    parts = {
        BIAS: (100 * rows["relative_bias"], 100 * rows["relative_bias_mcse"].abs()),
        EFFICIENCY: (ratios["variance_ratio"].fillna(1), ratios["variance_ratio_mcse"]),
        COVERAGE: (100 * rows["coverage"], 100 * rows["coverage_mcse"]),
    }
    table = pd.concat(
        rows[["population"]].assign(measure=name, value=value, error=error, psi=SETTINGS[scenario])
        for name, (value, error) in parts.items()
    ).reset_index()
    return table.assign(method=table["method"].str[:-6])


def comparison(table: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (measure, population), published in PUBLISHED.items():
        own, digits = (
            table.query("measure == @measure and population == @population"),
            1 + (measure == EFFICIENCY),
        )
        for theirs, ((psi, horizon), cell) in zip(published, own.groupby(["psi", "horizon"]), strict=True):
            ours = {row.method: with_error(row.value, row.error, digits) for row in cell.itertuples()}
            first = cell.iloc[0]
            z = (first["value"] - theirs) / (np.sqrt(2) * first["error"])
            keys = {"Measure": measure, "Population": population, "ψ": psi, "Horizon": f"{horizon:.3f}"}
            rows.append(
                keys | {"Published": f"{theirs:.{digits}f}", "z": "–" if np.isnan(z) else f"{z:z.1f}"} | ours
            )
    return pd.DataFrame(rows)


@styled()
def figure(table: pd.DataFrame) -> Figure:
    drawn = Figure(figsize=(PAGE_WIDTH, 6.2))
    axes, places = drawn.subplots(3, 2, sharex=True, sharey="row"), np.delete(np.arange(14), [4, 9])
    for ax, ((measure, population), published) in zip(axes.ravel(), PUBLISHED.items(), strict=True):
        ax.axhline({BIAS: 0, EFFICIENCY: 1, COVERAGE: 95}[measure], color=GREY, linewidth=0.5)
        ax.hlines(
            published,
            places - 0.45,
            places + 0.45,
            COLOURS["blue"],
            lw=1.6,
            label="Estimator I, as published",
        )
        for k, (method, (colour, marker)) in enumerate(LOOKS.items()):
            own = table.query("measure == @measure and population == @population and method == @method")
            own = own.sort_values(["psi", "horizon"])
            style = {"color": COLOURS[colour], "marker": marker, "ms": 2.5, "lw": 0.6, "ls": ""}
            ax.errorbar(
                places + 0.17 * (k - 2), own["value"], Z * own["error"].fillna(0), label=method, **style
            )
        ax.tick_params(axis="x", which="minor", length=0, pad=6)
        ax.set_ylabel(measure if population == "ATE" else "")
    axes[1, 0].set_yscale("log")
    axes[1, 0].set_yticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    axes[0, 0].set_title("In everyone (ATE)")
    axes[0, 1].set_title("In the overlap population (ATO)")
    for ax in axes[-1]:
        ax.set_xticks(places, ["20", "40", "60", "80"] * 3)
        ax.set_xticks(
            [1.5, 6.5, 11.5],
            [f"\n{name.split('_')[0]} (ψ = {psi})" for name, psi in SETTINGS.items()],
            minor=True,
        )
        ax.set_xlabel("Horizon, as a centile of the observed time, by overlap")
    drawn.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    drawn.suptitle(f"Our results with 95% Monte Carlo intervals, beside those of\n{CREDIT}")
    return drawn


def main() -> None:
    table, target = pd.concat(map(measures, SETTINGS)), ROOT / "results" / "poor_overlap"
    write_atomically(target / "comparison.md", CAPTION + to_markdown(comparison(table)))
    write_atomically(target / "comparison.png", render(figure(table), "png", 200))
    print(f"Table and figure: {target}")


if __name__ == "__main__":
    main()
