"""Outlying replicates, in the table and in the figures."""

import io

import numpy as np
import pandas as pd
import pytest
from small_studies import FEW_METHODS, SMALL, report, run

from simstudy import Risks, register_estimator, run_study, simulate
from simstudy.report.figures.dot_plots import dot_plot
from simstudy.report.figures.replicate_plots import scatter_plot, se_scatter_plot, zip_plot
from simstudy.report.tables.outliers import outlier_table

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_outliers_are_listed_by_the_number_that_replays_them():
    odd = {simulate(FEW_METHODS, n=60, replicate=k)["X1"].max(): k for k in (7, 23)}

    @register_estimator("erratic")
    def erratic(sample):
        number = odd.get(sample.data["X1"].max())
        risk = 0.95 if number == 7 else 0.5 + sample.rng.uniform(-0.02, 0.02)
        se = 0.4 if number == 23 else sample.rng.uniform(0.01, 0.012)
        return Risks([0.36, risk, 0.63], se={"2 vs 1": se})

    results = run(["erratic"], n=60, replicates=40)
    assert "<summary>Outliers" in report()
    listed = pd.read_csv("out/tables/setting1_30pct_outliers.csv")
    assert dict(zip(listed["Replay"], listed["Outlying"], strict=True)) == {7: "estimate", 23: "SE"}
    ax = se_scatter_plot(results).axes[0]
    drawn = results.replicates.query("estimand == '2 vs 1'")[["estimate", "se"]]
    assert np.array_equal(ax.lines[2].get_xydata(), drawn)
    assert {"2 off the scale", "Off the scale: replay 7,\n23"} <= {text.get_text() for text in ax.texts}


def test_many_extreme_ses_do_not_crowd_out_an_extreme_estimate():
    @register_estimator("erratic")
    def erratic(sample):
        number = sample.rng.bit_generator.seed_seq.spawn_key[2]
        risk = 0.7 if number == 9 else 0.5 + sample.rng.uniform(-0.02, 0.02)
        se = 0.4 if number <= 6 else sample.rng.uniform(0.01, 0.012)
        return Risks([0.36, risk, 0.63], se={"2 vs 1": se})

    listed = outlier_table(run(["erratic"], n=60, replicates=40))
    assert listed["Outlying"].tolist() == ["estimate", *["SE"] * 5] and set(listed["Its outliers"]) == {7}


def test_an_extreme_value_is_counted_and_does_not_flatten_the_figures(tmp_path):
    @register_estimator("extreme")
    def extreme(sample):
        return [0.4, 1e6 if sample.rng.random() < 0.15 else sample.outcome.mean(), 0.6]

    options = SMALL | {
        "replicates": 30,
        "bootstrap": 3,
        "methods": ["cipw", "w"],
        "n": 400,
        "output_dir": tmp_path,
    }
    run = run_study(FEW_METHODS, overrides=["+scenario.methods.w={estimator:extreme}"], **options)
    (count,) = run.problems.query("kind == 'warning' and reason == 'the risk in arm 2 is outside 0 to 1'")[
        "count"
    ]
    assert count == (run.replicates.query("estimand == 'risk 2'")["estimate"] > 1).sum() > 0
    for figure in (dot_plot([run], "bias"), zip_plot(run), scatter_plot(run)):
        figure.savefig(io.BytesIO(), format="png", dpi=20)
        assert np.abs(figure.axes[0].get_xlim()).max() < 1
