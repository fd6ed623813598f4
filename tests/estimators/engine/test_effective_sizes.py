"""An arm without events, or with only events, gets Wilson's limit."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, METHODS, cohort, fit, warned
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

from estimators import Risks, register_estimator

Z = stats.norm.ppf(0.975)


def plain(events, sizes):
    """Two arms without censoring, with these numbers of events by time 1."""
    times = [np.r_[np.linspace(0.2, 0.8, k), np.full(n - k, 2.0)] for k, n in zip(events, sizes, strict=True)]
    return pd.DataFrame({"arm": np.repeat(["A", "B"], sizes), "time": np.concatenate(times), "event": 1})


def test_one_event_against_none_is_no_finding():
    result = fit(pd.read_csv(DATA / "files" / "no_events.csv"), covariates=None)
    assert result.differences["p_value"][0] > 0.3
    assert result.risks["upper"][1] == pytest.approx(proportion_confint(0, 150, method="wilson")[1], abs=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_wilsons_limits_at_both_ends(method):
    result = fit(plain([0, 30], [40, 30]), covariates=None, method=method, bootstrap=20, simultaneous=True)
    assert result.risks["upper"][0] == pytest.approx(proportion_confint(0, 40, method="wilson")[1], abs=1e-6)
    assert result.risks["lower"][1] == pytest.approx(proportion_confint(30, 30, method="wilson")[0], abs=1e-6)
    row = result.differences.iloc[0]
    assert 0 < row.p_value < 1e-6
    assert row.simultaneous_lower == pytest.approx(row.lower, abs=1e-6)


def test_no_events_in_either_arm_give_newcombes_interval():
    row = fit(plain([0, 0], [40, 90]), covariates=None).differences.iloc[0]
    expected = confint_proportions_2indep(0, 90, 0, 40, method="newcomb")
    assert_allclose([row.lower, row.upper], expected, atol=1e-8)
    assert row.p_value == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"censoring_model": "km"}, {"censor_time": "c", "population": "ATO"}]
)
def test_the_effective_size_is_that_of_the_methods_weights(options):
    data = cohort().assign(k=lambda d: 1 + d.index % 3)
    early = (data["arm"] == "B") & (data["time"] <= 1) & (data["event"] == 1)
    result = fit(data[~early], weights="k", method="aipw", curves=True, bootstrap=10, **options)
    weights = result.weights.query("arm == 'B'")["weight"]
    size = weights.sum() ** 2 / (weights**2).sum()
    limit = Z**2 / (size + Z**2)
    assert result.risks["upper"][1] == pytest.approx(limit)
    curve = result.curves.query("arm == 'B'")
    assert curve["upper"].iloc[-1] == pytest.approx(limit)
    assert (curve["upper"] > 0.01).all() and (curve["band_upper"] >= curve["upper"]).all()
    assert result.time_lost["upper"][1] == pytest.approx(limit)  # times a horizon of 1


def test_subgroups_without_events_are_estimated_and_show_no_heterogeneity():
    parts = [plain([1, 0], [150, 150]), plain([0, 0], [150, 150]).assign(event=0), plain([0, 1], [150, 150])]
    result = fit(pd.concat(parts, keys=range(3), names=["part"]).reset_index(0), covariates=None, by="part")
    assert_allclose(result.subgroups[1].risks["upper"], Z**2 / (150 + Z**2))
    assert result.heterogeneity["p_value"][0] > 0.5


def test_one_light_or_late_event_gives_no_lower_limit_than_none_would():
    data = plain([1, 0], [100, 100]).assign(w=1.0)
    data.loc[0, ["time", "w"]] = 0.999, 0.05
    result = fit(data, covariates=None, weights="w", method="ipw_km", curves=True, bootstrap=50)
    assert result.risks["upper"][0] == pytest.approx(result.risks["upper"][1], rel=0.02)
    assert result.time_lost["upper"][0] == pytest.approx(result.time_lost["upper"][1], rel=0.02)


def test_copies_of_a_subject_add_nothing_to_wilsons_limit():
    data = plain([0, 5], [30, 30]).assign(id=range(60))
    once = fit(data, covariates=None, cluster="id")
    repeated = fit(pd.concat([data] * 20), covariates=None, cluster="id")
    assert_allclose(repeated.risks["upper"], once.risks["upper"], atol=1e-8)


def test_a_subgroup_that_a_test_leaves_out_is_named():
    parts = [plain([5, 9], [50, 50]), plain([0, 0], [50, 50]), plain([8, 6], [50, 50])]
    data = pd.concat(parts, keys=range(3), names=["part"]).reset_index(0)
    assert warned(fit(data, covariates=None, by="part", interval="wald"), "leaves out part = 1 for cipwr")


@pytest.mark.parametrize("mirrored", [False, True])
def test_an_estimate_just_inside_its_range_keeps_a_useful_interval(mirrored):
    """AIPW gives such estimates. On the logit scale alone, the interval would be 0 to 1."""
    risk = 0.9999 if mirrored else 0.0001
    register_estimator("mine")(lambda sample: Risks([risk, 0.5], np.diag([0.001, 0.04]) ** 2))
    result = fit(plain([150 if mirrored else 0, 75], [150, 150]), covariates=None, method="mine")
    width = result.risks["upper"][0] - result.risks["lower"][0]
    assert width == pytest.approx(2 * Z**2 / (150 + Z**2), abs=1e-6)
    assert result.differences["p_value"][0] < 1e-6


def test_a_band_of_a_difference_does_not_wait_for_an_arm_without_events():
    result = fit(plain([0, 60], [150, 150]), covariates=None, method="ipw_km", curves=True, bootstrap=50)
    assert (result.curve_differences.query("time > 0.5")["band_lower"] > 0).all()


def test_a_case_cohort_sample_has_the_interval_of_its_whole_cohort():
    """Every case is sampled, with a weight of 1. There are 9 cases in one arm, and 60 in the other."""
    sample = pd.read_csv(DATA / "files" / "rare_case_cohort.csv")
    whole = sample.loc[sample.index.repeat(sample["w"].round().astype(int))]
    options = {"covariates": None, "horizon": 365}
    found = fit(sample, weights="w", **options).ratios.iloc[0]
    assert found["upper"] == pytest.approx(fit(whole, **options).ratios["upper"].item(), rel=0.1)
    assert found["p_value"] < 1e-6


def test_treatment_weights_do_not_narrow_the_interval_of_a_rare_arm_without_events():
    rows = np.arange(1000)
    data = pd.DataFrame({"arm": rows < 40, "time": 1.0, "event": rows >= 950})
    data["w"] = np.where(data["arm"], 1000 / 40, 1000 / 960)
    upper = fit(data, covariates=None, weights="w").risks["upper"].iloc[1]
    assert upper == pytest.approx(1.96**2 / (40 + 1.96**2), rel=1e-3)


@pytest.mark.parametrize("later", ["censored", "event", "competing"])
def test_weights_that_depend_on_a_stratum_are_not_capped_because_it_has_no_event(later):
    """Nor does it matter how follow-up ends after the horizon."""
    rows = np.arange(500)
    heavy = rows % 250 >= 200
    early = (rows < 24) | np.isin(rows, [250, 251, 252])
    data = pd.DataFrame({"arm": rows // 250, "w": np.where(heavy, 30.0, 1.0)})
    data["time"] = np.where(early, 1.0, 2.0)
    data["event"] = np.where(early, "event", later)
    result = fit(data, covariates=None, weights="w", event_code="event", competing="competing")
    size = (200 + 50 * 30) ** 2 / (200 + 50 * 30**2)
    assert result.risks["upper"].iloc[1] >= Z**2 / (size + Z**2)


@pytest.mark.parametrize("cases", ["by the horizon", "by a later time", "at any time", "of either type"])
def test_a_case_cohort_design_is_recognised_however_it_defines_a_case(cases):
    """An arm without events has 200 subjects of weight 10, who stand for 2000."""
    kinds = {
        "by the horizon": (0.5, "event", 40),
        "by a later time": (1.5, "event", 60),
        "at any time": (2.0, "event", 60),
        "of either type": (2.0, "competing", 60),
        "never": (3.0, "censored", 200),
    }
    sampled = list(kinds)[: list(kinds).index(cases) + 1]
    rows = [(0, t, event, 1 if k in sampled else 10) for k, (t, event, n) in kinds.items() for _ in range(n)]
    data = pd.DataFrame(rows + [(1, 3.0, "censored", 10)] * 200, columns=["arm", "time", "event", "w"])
    result = fit(data, covariates=None, weights="w", event_code="event", competing="competing")
    assert result.risks["upper"].iloc[1] < 1.5 * Z**2 / (2000 + Z**2)


def test_a_survey_of_the_old_and_the_young_is_no_case_cohort_sample():
    """All of the old die during follow-up, and so do 5% of the young, who have a weight of 30."""
    rows = np.arange(600)
    young = rows >= 400
    data = pd.DataFrame({"arm": rows % 2, "w": np.where(young, 30.0, 1.0), "event": rows < 410})
    data["time"] = np.where(young, 10 - 7 * data["event"], 0.5 + rows / 50)
    data.loc[data["arm"] == 1, "time"] += 0.4
    size = (200 + 100 * 30) ** 2 / (200 + 100 * 30**2)
    assert fit(data, covariates=None, weights="w").risks["upper"].iloc[1] >= Z**2 / (size + Z**2)
