"""The sample size, the outliers, and the measures on the replicates that all methods have."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from simstudy import Risks, register_estimator, run_study, simulate
from simstudy.report import build
from simstudy.report.figures import drawing
from simstudy.report.figures.factor_plots import facet_plot, facets, nested_loop_plot
from simstudy.report.figures.se_scatter import outliers, se_scatter_plot
from simstudy.report.figures.zip_plot import zip_plot
from simstudy.report.selection.select import select
from simstudy.report.tables.factorial import find_grids
from simstudy.report.tables.sample_size import POWERS, probit_sizes
from simstudy.store.versions import find_versions

SIZES = np.array([200, 400, 800, 1200])
SMALL = {"bootstrap": 0, "n_jobs": 1, "progress": False, "output_dir": "out"}


@pytest.fixture(autouse=True)
def in_a_folder_without_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(drawing.Pictures, "draw", lambda pictures: None)


def run(keys, *overrides, **options):
    added = [f"+scenario.methods.{key}={{estimator:{key}}}" for key in keys]
    return run_study("setting1_30pct", methods=keys, overrides=[*added, *overrides], **SMALL | options)


def report():
    return build.build_report(Path("out"), Path("out"))[0].read_text("utf-8")


def power_of_two_proportions(rng, replicates):
    """Of the Wald test of 0.3 against 0.4, in two equal arms, at each of the sizes."""
    arm = SIZES // 2
    p = rng.binomial(arm, 0.3, (replicates, len(SIZES))) / arm
    q = rng.binomial(arm, 0.4, (replicates, len(SIZES))) / arm
    se = np.sqrt((p * (1 - p) + q * (1 - q)) / arm)
    return (np.abs(p - q) > norm.ppf(0.975) * se).mean(axis=0)


def test_the_size_is_that_of_the_formula_and_its_se_the_spread_over_sweeps():
    rng = np.random.default_rng(0)
    replicates = np.full(len(SIZES), 1000)
    sweeps = [probit_sizes(SIZES, power_of_two_proportions(rng, 1000), replicates) for _ in range(300)]
    for k, power in enumerate(POWERS):
        found = pd.DataFrame([sizes[k] for sizes in sweeps])
        formula = 2 * (norm.ppf(0.975) + norm.ppf(power)) ** 2 * (0.3 * 0.7 + 0.4 * 0.6) / 0.1**2
        assert found["n"].mean() == pytest.approx(formula, rel=0.02)
        assert found["mcse"].mean() == pytest.approx(found["n"].std(), rel=0.15)


@pytest.mark.parametrize(
    ("power", "notes"),
    [
        ([0.1, 0.2, 0.4, 0.5], ["more than 1200"] * 2),
        ([0.85, 0.99, 1, 1], ["fewer than 200", ""]),
        ([1, 1, 1, 1], ["fewer than 200"] * 2),
        ([0, 0, 0, 0], ["more than 1200"] * 2),
        ([0.3, 1, 1, 1], ["needs two sizes with a power between 0 and 1"] * 2),
        ([0.85, 0.8, 0.78, 0.7], ["the power does not clearly rise with n", "more than 1200"]),
        ([0.2, 0.7, 0.85, 0.96], ["the line fits poorly, so the SE is widened"] * 2),
    ],
)
def test_no_size_is_guessed(power, notes):
    sizes = probit_sizes(SIZES, np.array(power, dtype=float), np.full(len(SIZES), 1000))
    assert [size.note for size in sizes] == notes
    for size in sizes:
        assert np.isnan(size.n) == (size.note != "" and "poorly" not in size.note)


def test_a_sweep_over_n_gets_its_sizes_with_a_note_on_poor_coverage():
    def normal(sample, claimed):
        se = 1 / len(sample.data) ** 0.5
        return Risks([0.36, 0.5 + se * sample.rng.normal(), 0.63], se={"2 vs 1": claimed * se})

    register_estimator("honest")(lambda sample: normal(sample, 1.0))
    register_estimator("bold")(lambda sample: normal(sample, 0.6))
    for n in (100, 700):
        run(["honest", "bold"], n=n, replicates=150)
    assert "n for 80% power" in report()
    table = pd.read_csv("out/tables/sample_size.csv")
    assert list(table) == ["method", "estimand", "power", "n", "n_mcse", "note"]
    honest = table.query("method == 'honest'")
    exact = ((norm.ppf(0.975) + norm.ppf(POWERS)) / 0.14) ** 2
    assert honest["power"].tolist() == [0.8, 0.9] and honest["note"].isna().all()
    assert (np.abs(honest["n"] - exact) < 3 * honest["n_mcse"]).all()
    assert table.query("method == 'bold'")["note"].str.contains("intervals cover as little as").all()


def test_there_is_no_size_without_an_effect():
    register_estimator("noise")(lambda sample: Risks(sample.rng.random(2), se={"1 vs 0": 0.1}))
    for n in (50, 60):
        added = ["+scenario.methods.noise={estimator:noise}"]
        results = run_study("ozenne_correct", n=n, replicates=3, methods=["noise"], overrides=added, **SMALL)
    assert results.summary["power"].notna().any() and "Sample size" not in report()
    assert not Path("out/tables/sample_size.csv").exists()


def test_outliers_are_listed_by_the_number_that_replays_them():
    odd = {simulate("setting1_30pct", n=60, replicate=k)["X1"].max(): k for k in (7, 23)}

    @register_estimator("erratic")
    def erratic(sample):
        number = odd.get(sample.data["X1"].max())
        risk = 0.95 if number == 7 else 0.5 + sample.rng.uniform(-0.02, 0.02)
        se = 0.4 if number == 23 else sample.rng.uniform(0.01, 0.012)
        return Risks([0.36, risk, 0.63], se={"2 vs 1": se})

    results = run(["erratic"], n=60, replicates=40)
    assert "with outliers" in report()
    listed = pd.read_csv("out/tables/setting1_30pct_outliers.csv")
    assert dict(zip(listed["Replay"], listed["Outlying"], strict=True)) == {7: "estimate", 23: "SE"}
    ax = se_scatter_plot(results).axes[0]
    drawn = results.replicates.query("estimand == '2 vs 1'")[["estimate", "se"]]
    assert np.array_equal(ax.lines[2].get_xydata(), drawn)
    assert {"2 off the scale", "Off the scale: replay 7,\n23"} <= {text.get_text() for text in ax.texts}


def test_many_wild_ses_do_not_crowd_out_a_wild_estimate():
    @register_estimator("erratic")
    def erratic(sample):
        number = sample.rng.bit_generator.seed_seq.spawn_key[2]
        risk = 0.7 if number == 9 else 0.5 + sample.rng.uniform(-0.02, 0.02)
        se = 0.4 if number <= 6 else sample.rng.uniform(0.01, 0.012)
        return Risks([0.36, risk, 0.63], se={"2 vs 1": se})

    listed = outliers(run(["erratic"], n=60, replicates=40))
    assert listed["Outlying"].tolist() == ["estimate", *["SE"] * 5] and set(listed["Its outliers"]) == {7}


def test_the_measures_are_given_again_where_every_method_has_an_estimate():
    def share(sample):
        return [0.36, sample.outcome.mean(), 0.63]

    def picky(sample):
        if sample.data["X1"].mean() > 0:
            raise ValueError("too hard")
        return share(sample)

    register_estimator("steady")(share)
    register_estimator("picky")(picky)
    register_estimator("never")(lambda sample: 1 / 0)
    results = run(["steady", "picky", "never"], n=60, replicates=12)
    run(["steady", "picky", "never"], n=70, replicates=2)  # so that the overall table has `never` too
    assert "without any estimate is left out: never" in report()
    common = pd.read_csv(f"out/tables/{results.folder.name}_common.csv").query("estimand == '2 vs 1'")
    steady, of_picky, _ = results.summary.query("estimand == '2 vs 1'").itertuples()
    assert 0 < of_picky.replicates < 12 and steady.bias != pytest.approx(of_picky.bias)
    assert common["replicates"].tolist() == [of_picky.replicates] * 2
    assert common["bias"].tolist() == pytest.approx([of_picky.bias] * 2)


def test_one_sided_limits_are_tabulated_and_drawn():
    @register_estimator("one_sided")
    def one_sided(sample):
        risk = 0.5 + 0.05 * sample.rng.normal()
        return Risks([0.36, risk, 0.63], limits={"2 vs 1": (risk - 0.36 - 0.08, np.inf)})

    results = run(["one_sided"], n=60, replicates=10)
    assert "infinite limit" in report() and results.summary["ci_width"][0] == np.inf
    figure = zip_plot(results)
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    assert 0 < figure.axes[0].get_xlim()[1] < 1
    run(["one_sided"], n=70, replicates=3)
    runs, _ = build.load_runs([Path("out")])
    (grid,) = find_grids(select(runs, find_versions(runs)).runs)
    layout = facets(grid)
    for figure in (nested_loop_plot(grid, "ci_width"), facet_plot(grid, "ci_width", layout, layout.pages[0])):
        figure.savefig(io.BytesIO(), format="png", dpi=20)
        assert "Off the scale in places: one_sided" in " ".join(figure.get_suptitle().split())


@pytest.mark.parametrize(
    ("key", "what"),
    [("scenario.design.censoring.shape", "the design"), ("scenario.methods.noise.options.k", "a setting")],
)
def test_there_is_no_size_if_something_else_moves_with_n(key, what):
    register_estimator("noise")(lambda sample: Risks(sample.rng.random(3), se={"2 vs 1": 0.2}))
    for n, value in ((60, 2), (50, 3)):
        run(["noise"], f"++{key}={value}", n=n, replicates=8)
    assert f"{key} (together with n)" in report()
    assert "(together with n): 3; 2" in Path("out/description.md").read_text("utf-8")
    table = pd.read_csv("out/tables/sample_size.csv")
    assert table["n"].isna().all() and table["note"].str.match(f"{what}.* changes together with n").all()


def test_a_power_that_levels_off_is_not_said_not_to_rise():
    for_80, _ = probit_sizes(np.array([80, 160, 320]), np.array([0.42, 0.85, 0.89]), np.full(3, 90))
    assert np.isnan(for_80.n) and for_80.note == "the power rises with n, but a probit line fits it too badly"
