"""The n at which each method reaches 80% and 90% power."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import ndtr
from scipy.stats import norm
from small_studies import SMALL, report, run

from simstudy import Risks, register_estimator, run_study
from simstudy.report.tables.sample_size import POWERS, _probit_fit, probit_sizes

SIZES = np.array([200, 400, 800, 1200])


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def power_of_two_proportions(rng, replicates):
    """Of the Wald test of 0.3 against 0.4, in two equal arms, at each of the sizes."""
    arm = SIZES // 2
    p = rng.binomial(arm, 0.3, (replicates, len(SIZES))) / arm
    q = rng.binomial(arm, 0.4, (replicates, len(SIZES))) / arm
    se = np.sqrt((p * (1 - p) + q * (1 - q)) / arm)
    return (np.abs(p - q) > norm.ppf(0.975) * se).mean(axis=0)


@pytest.mark.slow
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


def test_a_power_that_levels_off_is_not_said_not_to_rise():
    for_80, _ = probit_sizes(np.array([80, 160, 320]), np.array([0.42, 0.85, 0.89]), np.full(3, 90))
    assert np.isnan(for_80.n) and for_80.note == "the power rises with n, but a probit line fits it too badly"


@pytest.mark.slow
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


@pytest.mark.slow
def test_there_is_no_size_without_an_effect():
    register_estimator("noise")(lambda sample: Risks(sample.rng.random(2), se={"1 vs 0": 0.1}))
    for n in (50, 60):
        added = ["+scenario.methods.noise={estimator:noise}"]
        results = run_study("ozenne_correct", n=n, replicates=3, methods=["noise"], overrides=added, **SMALL)
    assert results.summary["power"].notna().any() and "Sample size" not in report()
    assert not Path("out/tables/sample_size.csv").exists()


@pytest.mark.slow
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
    caption = Path("out/tables/performance.md").read_text("utf-8").splitlines()[0]
    assert caption.endswith(f"Together with n, the cells differ in {key.split('.', 2)[2]}.")
    table = pd.read_csv("out/tables/sample_size.csv")
    assert table["n"].isna().all() and table["note"].str.match(f"{what}.* changes together with n").all()


@pytest.mark.slow
def test_the_probit_fit_agrees_with_statsmodels():
    rng = np.random.default_rng(1)
    for _ in range(40):
        n = np.sort(rng.choice(np.arange(50, 3000), 5, replace=False))
        replicates = rng.integers(50, 2000, 5)
        rejections = rng.binomial(replicates, ndtr(np.sqrt(n) / 12 - 2 + rng.normal(0, 0.2, 5)))
        counts = np.column_stack([rejections, replicates - rejections])
        family = sm.families.Binomial(sm.families.links.Probit())
        expected = sm.GLM(counts, sm.add_constant(np.sqrt(n)), family).fit(tol=1e-12)
        coefficients, covariance, pearson = _probit_fit(n, rejections / replicates, replicates)
        np.testing.assert_allclose(coefficients, expected.params, rtol=1e-5)
        np.testing.assert_allclose(covariance, expected.cov_params(), rtol=1e-4)
        np.testing.assert_allclose(pearson, expected.pearson_chi2, rtol=1e-4)
