"""The imputed data give the answer of the complete data, for whatever the analysis can find."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cohort, fit, risks
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from validation.real_shapes import MONTH, SHAPES, YEAR

from estimators.imputation.chained import _further_round

IMPUTE = {"missing": "impute", "imputations": 3}
pytestmark = pytest.mark.slow


def complete_and_incomplete(name, size):
    """The shape's incomplete columns are missing together in 40% of the rows."""
    rng = np.random.default_rng(0)
    shape = replace(SHAPES[name], size=size)
    data = shape.draw(rng).data
    absent = rng.random(size) < 0.4
    return data, data.assign(**{column: data[column].mask(absent) for column in shape.incomplete})


def test_imputation_removes_the_bias_of_the_complete_cases():
    rng = np.random.default_rng(0)
    n = 30_000
    x, z = rng.normal(size=n), rng.random(n) < 0.4
    arm = rng.random(n) < expit(0.7 * x + 0.5 * z)
    event_time = rng.exponential(np.exp(0.7 - 0.7 * x - 0.5 * z))
    leaves = rng.exponential(2 * np.exp(0.4 * x))
    data = pd.DataFrame({"x": x, "group": np.where(z, "yes", "no"), "arm": arm})
    data = data.assign(time=np.minimum(event_time, leaves), event=event_time <= leaves)
    chance = np.where(arm & data["event"] & (data["time"] < 1), 0.5, 0.2)
    incomplete = data.assign(
        x=data["x"].mask(rng.random(n) < chance), group=data["group"].mask(rng.random(n) < 0.2)
    )
    assert np.abs(risks(incomplete, missing="drop") - risks(data)).max() > 0.05
    assert_allclose(risks(incomplete, **IMPUTE), risks(data), atol=0.005)


def test_an_interaction_with_the_incomplete_column_invents_no_effect():
    """Without the other column times the outcome among the predictors, the difference is 3 points off."""
    rng = np.random.default_rng(0)
    n = 20_000
    x, u = rng.normal(size=(2, n))
    data = pd.DataFrame({"x": x, "u": u, "arm": rng.random(n) < expit(0.7 * x * u), "event": 1})
    data["time"] = rng.exponential(2.5 * np.exp(-0.7 * x * u))
    incomplete = data.assign(x=data["x"].mask(rng.random(n) < 0.4))
    imputed = np.diff(risks(incomplete, covariates="x * u", **IMPUTE))
    assert imputed == pytest.approx(np.diff(risks(data, covariates="x * u")), abs=0.01)


def test_columns_that_are_missing_together_are_still_adjusted_for():
    """Weight and BMI are missing in the same rows. The treatment has no effect."""
    data = pd.read_csv(DATA / "files" / "body_size.csv")
    result = fit(data, horizon=365, covariates=["age", "height", "weight", "bmi"], missing="impute")
    assert result.differences["estimate"].item() == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize(
    "also_missing",
    [{}, {"weight": 0.03, "bmi": 0.03}, {"age": 0.43, "bmi": 0.1}],
    ids=["always together", "mostly together", "another column is missing about as often"],
)
def test_further_rounds_do_not_weaken_the_adjustment_for_such_columns(also_missing):
    """Predicted from one another for five rounds, weight and BMI leave 0.8 percentage points of bias."""
    data, incomplete = complete_and_incomplete("BMI and weight", 40_000)
    rng = np.random.default_rng(1)
    for column, share in also_missing.items():
        incomplete[column] = incomplete[column].mask(rng.random(len(data)) < share)
    arguments = {"covariates": SHAPES["BMI and weight"].formula, "horizon": YEAR}
    imputed = risks(incomplete, **arguments, **IMPUTE)
    assert np.diff(imputed) == pytest.approx(np.diff(risks(data, **arguments)), abs=0.004)


def test_a_round_imputes_each_value_once_and_never_reads_one_that_is_half_replaced():
    """A column that a step ignores must be imputed anew, in those rows, before any step reads it."""
    rng = np.random.default_rng(0)
    for _ in range(50):
        panels = rng.random((3, 400)) < rng.uniform(0, 0.6, (3, 1))
        missing = {
            name: panels[rng.integers(3)] | (rng.random(400) < rng.uniform(0, 0.2)) for name in "abcdef"
        }
        steps = _further_round(dict(missing))
        for name, absent in missing.items():
            assert (sum(step.rows.astype(int) for step in steps if step.name == name) == absent).all()
        for k, step in enumerate(steps):
            following = steps[k + 1 : k + 1 + len(step.ignored)]
            assert [later.name for later in following] == step.ignored
            assert all((later.rows == step.rows).all() for later in following)


@pytest.mark.parametrize("horizons", [[MONTH, YEAR], list(range(MONTH, YEAR, 30))], ids=["two", "twelve"])
def test_a_confounder_of_the_first_month_is_adjusted_for_at_that_horizon(horizons):
    """With the outcome at the last horizon alone, the difference is 1 percentage point off."""
    data, incomplete = complete_and_incomplete("early and late effects", 20_000)
    imputed = fit(incomplete, covariates="x + u", horizon=horizons, **IMPUTE).differences["estimate"][0]
    assert imputed == pytest.approx(np.diff(risks(data, covariates="x + u", horizon=MONTH)), abs=0.004)


def test_it_is_adjusted_for_along_a_curve_too():
    data, incomplete = complete_and_incomplete("early and late effects", 20_000)
    arguments = {"covariates": "x + u", "method": "ipw_km"}
    curve = fit(incomplete, horizon=YEAR, curves=True, **arguments, **IMPUTE).curve_differences
    imputed = curve["estimate"][curve["time"] == MONTH].item()
    assert imputed == pytest.approx(np.diff(risks(data, horizon=MONTH, **arguments)), abs=0.004)


@pytest.mark.parametrize("every", [20_000, 3], ids=["one value", "a third"])
def test_missing_values_of_by_invent_no_heterogeneity(every):
    """The confounder acts in one subgroup. Imputed together, the subgroups are 3 percentage points off."""
    data, incomplete = complete_and_incomplete("effects by subgroup", 20_000)
    incomplete["sex"] = data["sex"].mask(data.index % every == 0)
    arguments = {"covariates": "x + u + sex", "horizon": YEAR, "by": "sex"}
    imputed, complete = fit(incomplete, **arguments, **IMPUTE), fit(data, **arguments)
    for sex in (0, 1):
        found, expected = (result.subgroups[sex].differences["estimate"] for result in (imputed, complete))
        assert_allclose(found, expected, atol=0.012)


def test_subgroups_that_are_missing_with_the_column_that_defines_them_are_adjusted_for():
    data, incomplete = complete_and_incomplete("BMI and its classes", 10_000)
    arguments = {"covariates": "age + bmi + bmi_class", "horizon": YEAR}
    imputed = risks(incomplete, by="bmi_class", **arguments, **IMPUTE)
    assert np.diff(imputed) == pytest.approx(np.diff(risks(data, **arguments)), abs=0.012)


def test_an_interaction_that_only_the_learners_know_is_kept():
    """Imputed from main effects alone, the difference is over 2 percentage points off."""
    data, incomplete = complete_and_incomplete("interaction", 15_000)
    learner = make_pipeline(PolynomialFeatures(interaction_only=True), LogisticRegression())
    arguments = {"covariates": ["x", "u", "sex"], "learners": learner, "folds": 2, "imputations": 2}
    imputed = risks(incomplete, horizon=YEAR, missing="impute", **arguments)
    expected = risks(data, horizon=YEAR, covariates="x * sex + u")
    assert np.diff(imputed) == pytest.approx(np.diff(expected), abs=0.01)


def test_with_only_binary_covariates_the_se_is_that_of_a_logistic_imputation():
    """Most subjects are followed to a fixed end, so hundreds have the same predictors."""
    data, incomplete = complete_and_incomplete("two binary covariates", 7000)
    rng = np.random.default_rng(1)
    cells = incomplete.groupby(["arm", "sex", "event"])["smoker"]
    smokers, observed = (cells.agg(how).to_numpy() for how in ("sum", "count"))
    data_sets = []
    for number in range(1, 21):  # from the posterior of a saturated logistic model
        chance = rng.beta(smokers, observed - smokers)[cells.ngroup()]
        drawn = pd.Series(rng.random(len(data)) < chance, dtype=float)
        data_sets.append(data.assign(smoker=incomplete["smoker"].fillna(drawn), number=number))
    arguments = {"covariates": "smoker + sex", "horizon": YEAR}
    expected = fit(pd.concat(data_sets), imputations="number", **arguments).differences["se"]
    assert_allclose(fit(incomplete, missing="impute", **arguments).differences["se"], expected, rtol=0.1)


def test_a_subgroup_too_small_to_impute_by_itself_borrows_from_its_arm():
    data = cohort(300, "AB")
    data["group"] = data["group"].mask(data.index < 8, "south").mask(data.index % 10 == 9)
    data["x"] = data["x"].mask((data.index < 8) | (data.index % 4 == 0))
    result = fit(data, by="group", method="ipw_km", **IMPUTE)
    assert result.differences["estimate"].notna().all() and "east" in result.subgroups
