"""Which models and standard errors an analysis falls back on."""

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cohort, fit, risks, warned
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from estimators import FitError


def separated_in_arm_b(n=400):
    """Arm B has six subjects, of whom those with the highest x have the event."""
    data = cohort(n, "AB")
    data = data.drop(data.query("arm == 'B'").index[6:]).reset_index(drop=True)
    data.loc[data["arm"] == "B", "x"] = [-1.0, -0.5, 0.0, 0.3, 0.6, 1.0]
    data.loc[data["arm"] == "B", ["time", "event"]] = [[2, 0]] * 3 + [[0.5, 1], [0.6, 1], [0.7, 1]]
    return data


def test_pooled_models_replace_only_those_that_have_no_solution():
    data = separated_in_arm_b()
    options = {"covariates": "x", "bootstrap": 20, "se": "bootstrap"}
    with pytest.raises(FitError, match=r"separation on x.*pooled=True"):
        fit(data, pooled=False, **options)
    result = fit(data, method=["cipwr", "cipw"], **options)
    numbers = result.risks.set_index("method")[["estimate", "se"]]
    assert_allclose(numbers.loc["cipwr"], fit(data, pooled=True, **options).risks[["estimate", "se"]])
    assert_allclose(numbers.loc["cipw", "estimate"], risks(data, method="cipw", pooled=False, **options))
    assert warned(result, "arm B: separation on x", "[cipwr]", cause="pooled_models")
    assert "pooled over the arms [CIPWR]" in repr(result)
    assert {"weight_cox", "weight_cox_pooled"} <= set(result.weights)


def test_every_imputed_data_set_is_pooled_if_one_must_be():
    separated = separated_in_arm_b()
    mixed = separated.copy()
    mixed.loc[mixed["arm"] == "B", "x"] = [-1.0, 0.8, 0.0, 0.3, -0.6, 1.0]
    assert not warned(fit(mixed, covariates="x"), cause="pooled_models")
    stacked = pd.concat([mixed.assign(m=1), separated.assign(m=2), mixed.assign(m=3)])
    result = fit(stacked, covariates="x", imputations="m")
    assert result.risks.equals(fit(stacked, covariates="x", imputations="m", pooled=True).risks)
    assert warned(result, cause="pooled_models")


def test_a_failure_of_the_pooled_models_too_does_not_advise_them():
    data = cohort(arms="AB").assign(event=1, x=lambda d: d["time"])
    with pytest.raises(FitError, match="no solution either") as error:
        fit(data, covariates="x")
    assert "pooled=True" not in str(error.value)


@pytest.mark.slow
def test_aipw_with_learners_is_bootstrapped_under_administrative_censoring():
    rng = np.random.default_rng(0)
    data = cohort(1000, "AB").assign(year=rng.integers(8, size=1000))
    event_time = rng.exponential(8 * np.exp(-0.4 * data["x"]))
    closes = 8.2 - data["year"] - rng.random(1000)
    data = data.assign(time=np.minimum(event_time, closes), event=event_time <= closes)
    options = {"covariates": "x + year", "method": "aipw", "learners": LogisticRegression(), "bootstrap": 30}
    assert fit(data, horizon=5, **options).resamples["requested"].tolist() == [30]
    assert warned(fit(data, horizon=5, se="analytic", **options), "too small", cause="narrow_interval")
    unresampled = fit(data, horizon=5, **options | {"bootstrap": 0})
    assert unresampled.risks["se"].notna().all() and warned(unresampled, cause="narrow_interval")
    assert fit(data, horizon=0.15, **options).resamples.empty


@pytest.mark.slow
def test_cipwr_with_learners_in_the_overlap_population_recommends_aipw():
    options = {"learners": LogisticRegression(), "population": "ATO", "method": ["cipwr", "aipw"]}
    assert warned(fit(cohort(arms="AB"), **options), "method='aipw'", "[cipwr]", cause="narrow_interval")


def test_skipping_keeps_what_succeeds():
    data = cohort().assign(marker=lambda d: d["x"].mask(d["arm"] == "B", -d["time"].rank()))
    options = {"outcome": "marker", "errors": "skip", "pooled": False}
    result = fit(data, method=["cipw", "cipwr"], horizon=[1, 99], **options)
    assert result.risks.equals(fit(data, method="cipw").risks)
    assert result.failures.iloc[:, :2].to_numpy().tolist() == [["cipw", 99], ["cipwr", 1], ["cipwr", 99]]
    assert warned(result, "Skipped", "separation on marker", "ends before the horizon")
    with pytest.raises(FitError, match="separation"):
        fit(data, **options)


def test_a_horizon_that_fails_also_fails_with_curves():
    data = pd.read_csv(DATA / "files" / "failed_horizon.csv")
    arguments = {"covariates": "x", "horizon": [0.1, 2], "method": "aipw"}
    with pytest.raises(FitError, match="at horizon 2"):
        fit(data, curves=True, **arguments)
    skipped = fit(data, curves=True, errors="skip", **arguments)
    assert list(skipped.failures["horizon"]) == [2]
    assert skipped.curves["time"].max() == 0.1


def test_a_bootstrap_runs_under_the_multiprocessing_backend():
    arguments = {"bootstrap": 4, "n_jobs": 2, "method": "cipw"}
    with joblib.parallel_config(backend="multiprocessing"):
        result = fit(cohort(), **arguments)
    assert np.array_equal(result.risks["se"], fit(cohort(), **arguments).risks["se"])
