"""Warnings about standard errors and intervals."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cohort, fit, warned
from numpy.testing import assert_allclose


def test_a_small_arm_is_warned_of_until_the_advice_is_taken():
    data = cohort(180, "AB")
    assert warned(fit(data, covariates="x", variance="exact"), "Use variance='hc3'.", cause="small_arm")
    assert warned(fit(data, covariates="x", interval="wald"), "Use interval='logit'.", cause="small_arm")
    default, resampled = fit(data, covariates="x"), fit(data, covariates="x", se="bootstrap", bootstrap=400)
    assert not warned(default, cause="small_arm") and not warned(resampled, cause="small_arm")
    assert_allclose(resampled.risks["se"], default.risks["se"], rtol=0.2)
    assert warned(fit(data[:50], covariates=None), "Small arms", "any interval is rough")


def test_a_horizon_before_any_event_asks_about_units():
    result = fit(cohort().assign(time=lambda d: 30 + 365 * d["time"]), horizon=1)
    assert "unit" in result.warnings[0] and "the first is at 30." in result.warnings[0]


@pytest.mark.slow
def test_outlying_resamples_are_warned_of_with_a_way_out_that_works():
    data = pd.read_csv(DATA / "files" / "case_cohort.csv")
    options = {"covariates": "x + z", "weights": "w", "method": "aipw"}
    bootstrapped = fit(data, bootstrap=200, **options)
    assert warned(bootstrapped, "se='jackknife'", cause="outlying_resamples")
    jackknifed = fit(data, se="jackknife", **options)
    assert not warned(jackknifed, cause="outlying_resamples")
    assert jackknifed.differences["se"][0] < bootstrapped.differences["se"][0] / 2


@pytest.mark.parametrize("events", [0, 1, 2, 149])
@pytest.mark.parametrize("bootstrap", [5, 20, 200])
def test_discrete_resamples_are_not_outlying(events, bootstrap):
    rows = np.arange(300)
    data = pd.DataFrame({"arm": rows // 150, "time": 1.0, "event": (rows < events) | (rows == 299)})
    assert not warned(
        fit(data, covariates=None, method="cipw", bootstrap=bootstrap), cause="outlying_resamples"
    )


def test_few_clusters_follow_the_effective_number():
    data = cohort(1000, "AB")
    options = {"covariates": None, "cluster": "site"}
    even = data.assign(site=data.index % 50)
    uneven = data.assign(site=np.where(data.index < 900, data.index % 4, data.index % 50))
    assert not warned(fit(even, **options), cause="few_clusters")
    assert warned(fit(uneven, **options), "Few clusters", "so uneven that they count as 5")


def test_a_risk_of_0_is_told_with_its_interval():
    data = cohort().assign(event=lambda d: d["event"] * (d["arm"] != "A"))
    assert warned(fit(data, covariates=None), "risk in arm A is 0", "Wald interval means nothing", "Wilson")


@pytest.mark.parametrize("risks", [(0.1, 0.015), (0.4, 0.04)])
def test_an_interval_that_misses_the_events_of_an_undersampled_stratum_is_warned_of(risks):
    """A stratum of 50 subjects with weight 30 expects at most two events, and often has none."""
    rng = np.random.default_rng(0)
    rows = np.arange(500)
    heavy = rows % 250 >= 200
    truth = np.average(risks, weights=[200, 1500])
    missed = []
    for _ in range(30):
        data = pd.DataFrame({"arm": rows // 250, "time": 1.0, "w": np.where(heavy, 30.0, 1.0)})
        data["event"] = rng.random(500) < np.array(risks)[heavy.astype(int)]
        result = fit(data, covariates=None, weights="w")
        for arm in result.risks.query(f"upper < {truth}")["arm"]:
            missed.append(warned(result, "large weights in w", f"arm {arm}", cause="narrow_interval"))
    assert len(missed) >= 5 and all(missed)


def test_the_small_weights_of_a_case_cohort_samples_cases_are_not_warned_of():
    data = pd.DataFrame({"arm": np.arange(260) % 2, "time": 1.0, "event": np.arange(260) < 60})
    data["w"] = np.where(data["event"], 1.0, 100.0)
    assert not warned(fit(data, covariates=None, weights="w"), cause="narrow_interval")


def test_ten_heavily_weighted_subjects_without_an_event_are_warned_of_despite_wilsons_limit():
    rows = np.arange(820)
    data = pd.DataFrame({"arm": rows % 2, "time": 1.0, "event": rows < 14, "w": np.where(rows < 800, 1, 20)})
    assert warned(fit(data, covariates=None, weights="w"), "large weights", cause="narrow_interval")
    mild = data.assign(w=np.where(rows < 400, 1, 2))
    assert not warned(fit(mild, covariates=None, weights="w"), cause="narrow_interval")
