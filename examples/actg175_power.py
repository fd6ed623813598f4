"""How many patients would a trial like ACTG 175 need? A study shaped like two of its arms gives the power.

The data are those of Hammer and colleagues (N Engl J Med 1996; 335: 1081–90), as lifelines ships them.

    python examples/actg175_power.py OUTPUT_FOLDER [REPLICATES]
"""

import subprocess
import sys
from pathlib import Path

import pandas as pd
from actg175 import load
from matplotlib.figure import Figure

from simstudy import load_summaries, run_study

DESIGN = {
    "time": "days",
    "event": "progression",
    "treatment": "regimen",
    "horizon": 730,
    "covariates": "age + karnof + cd40 + cd80 + symptom",
    "pooled": "true",
}
EFFECTS = {"none": "No effect", "0.7": "Hazard ratio 0.7", "0.5": "Hazard ratio 0.5"}


def power_curve(folder, replicates=1000, sizes=(300, 600, 1200, 2400)):
    """Run CIPWR at each size and effect, and draw its power."""
    folder.mkdir(parents=True, exist_ok=True)
    trial = load().query("regimen in ['ZDV', 'ZDV+ddI']")
    trial.to_csv(folder / "trial.csv", index=False)
    for effect in EFFECTS:
        keys = DESIGN | {"file": folder / "trial.csv", "effect": effect}
        overrides = [f"scenario.design.{key}={value}" for key, value in keys.items()]
        for n in sizes:
            options = {"n": n, "replicates": replicates, "methods": ["cipwr"], "output_dir": folder / "runs"}
            run_study("like_cohort", overrides=overrides, **options)
    table = load_summaries(folder / "runs").query("estimand == 'ZDV+ddI vs ZDV'")
    table = table.assign(effect=table["scenario.design.effect"].astype(str)).sort_values(["effect", "n"])
    draw(table).savefig(folder / "power.png", dpi=200)
    return table[["effect", "n", "truth", "power", "power_mcse", "coverage"]]


def draw(table):
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    ax = figure.subplots()
    for effect, rows in table.groupby("effect"):
        ax.errorbar(rows["n"], rows["power"], 1.96 * rows["power_mcse"], marker="o", label=EFFECTS[effect])
    ax.set(xlabel="Patients", ylabel="CIPWR's 95% interval excludes 0", ylim=(0, 1.02))
    ax.set_title("Risk by two years")
    ax.legend()
    return figure


def sample_sizes(folder):
    """The report on a sweep over n has the sizes for 80% and 90% power."""
    subprocess.run([sys.executable, "-m", "simstudy.report", folder / "runs"], check=True)
    return pd.read_csv(folder / "runs" / "tables" / "sample_size.csv")


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "power")
    replicates = int(sys.argv[2]) if len(sys.argv) > 2 else 1000
    print(power_curve(folder, replicates).to_string(index=False))
    print("Figure:", folder / "power.png")
    print(sample_sizes(folder).round({"n_mcse": 0}).to_string(index=False, na_rep=""))
