"""Learners on cohorts with the habits of real ones."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cohort, fit, risks, warned
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier


def test_a_covariate_that_names_the_clusters_is_still_adjusted_for():
    data = cohort(900, "AB").assign(site=lambda d: (d.index % 10).astype(str))
    arguments = {"covariates": "x + site", "cluster": "site"}
    learned = fit(data, learners=LogisticRegression(), **arguments)
    assert warned(learned, "names the clusters", "fitted on its formula")
    assert learned.risks["estimate"].to_numpy() == pytest.approx(risks(data, **arguments))


@pytest.mark.slow
def test_the_bounds_keep_a_rare_and_strong_confounder():
    """Leaving the flag out puts the difference over 2 points off."""
    rng = np.random.default_rng(0)
    n = 2500
    x, flag = rng.normal(size=n), np.arange(n) < 40
    data = pd.DataFrame(
        {"x": x, "flag": flag, "arm": rng.random(n) < expit(-2 + 0.3 * x + 3 * flag), "event": 1}
    )
    data["time"] = rng.exponential(12 * np.exp(-0.3 * x - 3.5 * flag))
    right = np.diff(risks(data, covariates="x + flag"))
    assert np.diff(risks(data, covariates="x")) - right > 0.02
    learned = np.diff(risks(data, covariates="x + flag", learners=LogisticRegression()))
    assert learned == pytest.approx(right, abs=0.01)


RARE_VALUES = {
    "count": lambda rng, n: (rng.random(n) < 0.02) * rng.integers(1, 4, n),
    "cost": lambda rng, n: (rng.random(n) < 0.02) * rng.lognormal(0.5, 0.5, n),
    "scale": lambda rng, n: rng.choice([-0.2, 0, 0.2, 2.5], n, p=[0.33, 0.33, 0.325, 0.015]),
}


@pytest.mark.slow
@pytest.mark.parametrize("shape", RARE_VALUES)
def test_the_bounds_keep_the_rare_values_of_a_confounder(shape):
    """Bounds at the 1/√n quantiles alone leave about 1 percentage point of bias."""
    rng = np.random.default_rng(0)
    n = 2000
    x = rng.normal(size=n)
    k = RARE_VALUES[shape](rng, n)
    data = pd.DataFrame({"x": x, "k": k, "arm": rng.random(n) < expit(-1.8 + 0.3 * x + 0.9 * k), "event": 1})
    data["time"] = rng.exponential(np.exp(-0.3 * x - 1.4 * k) / 0.06)
    right = np.diff(risks(data, covariates="x + k"))
    learned = np.diff(risks(data, covariates="x + k", learners=LogisticRegression()))
    assert learned == pytest.approx(right, abs=0.004)


def test_copies_of_a_subject_share_a_fold_if_they_are_a_cluster():
    data = pd.concat([cohort(300, "AB").assign(id=range(300))] * 2)
    table = fit(data, covariates="x", cluster="id", learners=KNeighborsClassifier(1)).diagnostics.learners
    assert table.query("learner == 'KNeighborsClassifier'")["weight"].max() < 0.1


@pytest.mark.slow
def test_identical_rows_do_not_reveal_their_arm_and_outcome():
    """A randomised trial with ten comorbidity flags, in which the healthy and event-free are identical."""
    data = pd.read_csv(DATA / "files" / "flags_trial.csv")
    arguments = {"horizon": 365, "covariates": [f"c{k}" for k in range(10)]}
    assert risks(data, learners="default", **arguments) == pytest.approx(risks(data, **arguments), abs=0.005)


@pytest.mark.slow
def test_an_interval_is_trusted_only_with_both_kinds_of_model():
    arguments = {"learners": LogisticRegression(), "bootstrap": 4}
    assert warned(fit(cohort(), outcome=[], **arguments), "learners' own bias")
    partly = fit(cohort(), method="aipw", learners={"censoring": LogisticRegression()}, bootstrap=4)
    assert "4 bootstrap resamples" in repr(partly)


@pytest.mark.slow
@pytest.mark.parametrize("risk", [0, 1])
def test_an_arm_of_one_outcome_gets_wilsons_limit(risk):
    data = cohort(600, "AB")
    in_arm = data["arm"] == "B"
    data.loc[in_arm, "event"] = risk
    data.loc[in_arm, "time"] = np.minimum(data["time"], 0.9) if risk else data["time"]
    row = fit(data, learners="default").risks.iloc[1]
    assert row.estimate == pytest.approx(risk, abs=1e-8)
    assert 0.01 < row.upper - row.lower < 0.05
