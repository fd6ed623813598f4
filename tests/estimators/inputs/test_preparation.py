"""Inputs that have broken other packages, each for every method."""

import numpy as np
import pandas as pd
import pytest
from helpers import METHODS, SIMPLE, cohort, fit, risks, warned
from numpy.testing import assert_allclose

from estimators import DataError, EstimationWarning, FitError, estimate
from estimators.specifications.registry import BUILT_IN

WITH_PROPENSITY_MODEL, WITH_CENSORING_MODEL, WITH_OUTCOME_MODEL = (
    [entry.name for entry in BUILT_IN if model in entry.models]
    for model in ("propensity", "censoring", "outcome")
)
pytestmark = pytest.mark.parametrize("method", METHODS)


@pytest.fixture
def data():
    return cohort()


def assert_same(left, right):
    assert np.isfinite(left.risks["se"]).all()
    assert_allclose(left.risks[["estimate", "se"]], right.risks[["estimate", "se"]], atol=1e-7)


def test_events_come_before_tied_censorings(method):
    data = cohort(step=0.25)
    data = data.assign(event=data["event"].where(data["time"] <= 1, 0), time=data["time"].clip(upper=1))
    last = data[data["time"] == 1]
    assert (data["time"] == 0).any() and set(last["event"]) == {0, 1}
    apart = data.assign(time=data["time"] + 0.5 + 0.01 * (1 - data["event"]))
    assert_allclose(risks(data, method=method), risks(apart, method=method, horizon=1.505), atol=1e-8)


def test_no_censoring_gives_weights_of_one(method, data):
    everyone, one_arm = data.assign(event=1), data.assign(event=data["event"].mask(data["arm"] == "B", 1))
    twin = {"cipw": "ipw", "pseudo_ipw": "ipw"}.get(method, method)
    expected = risks(everyone, method=twin, censoring_model="km")
    assert_allclose(risks(everyone, method=method), expected, atol=1e-9)
    assert_allclose(
        risks(one_arm, method=method)[1], risks(one_arm, method=twin, censoring_model="km")[1], atol=1e-9
    )


def test_horizon_after_the_last_event(method, data):
    data = data.assign(event=data["event"].where(data["time"] < 0.6, 0))
    data.loc[data["time"] >= 0.6, "time"] += 2
    assert_allclose(risks(data, method=method, horizon=2), risks(data, method=method, horizon=0.6), atol=1e-9)


def test_horizon_beyond_follow_up(method, data):
    data.loc[data["arm"] == "B", "time"] = data["time"].clip(0.125, 0.75)
    with pytest.raises(DataError, match=r"horizon 1 is beyond .* arm B.* from 0.125 to 0.75"):
        fit(data, method=method, horizon=[0.5, 1])


def test_censoring_survival_of_zero(method):
    # In arm A, censoring is fast where x is high, and yet one subject with a high x stays to the end.
    data = cohort(6000, "AB")
    rng = np.random.default_rng(1)
    event_time, leaves = rng.exponential(size=6000), rng.exponential(np.exp(-2.5 * data["x"]))
    data = data.assign(time=np.minimum(event_time, leaves), event=1 * (event_time <= leaves))
    data.loc[(data["arm"] == "A").idxmax(), ["x", "time", "event"]] = 2.6, 1.5, 1
    if method in WITH_CENSORING_MODEL:
        with pytest.raises(FitError, match=r"arm A: a censoring survival of 0.*from .* to "):
            fit(data, method=method)
    else:
        assert np.isfinite(risks(data, method=method)).all()


def test_event_codes(method, data):
    expected, flags = risks(data, method=method), data["event"] == 1
    for coded in (flags, flags.astype(float), flags.map({True: " Yes", False: "no"}), flags.astype(str)):
        assert_allclose(risks(data.assign(event=coded), method=method), expected)
    competing = data["event"].mask(~flags & (data["x"] > 0), 2)
    for coded, values in ((data["event"] + 1, "1, 2"), (competing, "0, 1, 2")):
        with pytest.raises(DataError, match=f"values {values},.*event_code.*competing"):
            fit(data.assign(event=coded), method=method)
    assert_allclose(risks(data.assign(event=data["event"] + 1), method=method, event_code=2), expected)
    result = fit(data.assign(event=competing), method=method, event_code=1)
    assert_allclose(result.risks["estimate"], expected)
    assert warned(result, "competing")


def test_missing_values(method, data):
    method = [method, "ipw"]  # Naive alone reads no covariate
    holed = data.assign(unused=np.nan)
    holed.loc[[3, 4], "x"], holed.loc[4, "arm"], holed.loc[9, "group"] = np.nan, None, " "
    with pytest.raises(DataError, match=r"3 of 600 rows.*'arm' has 1, 'x' has 2, 'group' has 1"):
        fit(holed, method=method)
    result = fit(holed, method=method, missing="drop", bootstrap=4)
    assert_same(result, fit(data.drop([3, 4, 9]), method=method, bootstrap=4))
    assert (result.n, result.n_dropped) == (597, 3) and warned(result, "dropped 3 of 600")


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", -1.0, "'time' has negative or infinite times: -1.0 in row 7"),
        ("time", np.inf, "'time' has negative or infinite times: inf in row 7"),
        ("c", 0.0, "'c' is before the observed time 'time': 0.0 in row 7"),
        ("x", -np.inf, "'x' has infinite values: -inf in row 7"),
        ("x", "unknown", "'x' holds numbers, but also 'unknown' in row 7"),
    ],
)
def test_bad_values_are_named_with_their_rows(method, data, column, value, message):
    data[column] = data[column].astype(object).mask(data.index == 7, value)
    with pytest.raises(DataError, match=message):
        fit(data.sample(frac=1, random_state=0), method=[method, "cipw"], censor_time="c")


def test_one_arm(method, data):
    with pytest.raises(DataError, match="'arm' has only one arm: 'A' in row 0"):
        fit(data.assign(arm="A"), method=method)


def test_constant_and_collinear_covariates_are_dropped(method, data):
    extra = data.assign(constant=7.0, same="all", twice=2 * data["x"] + 1)
    result = fit(
        extra,
        method=method,
        covariates=["x", "group", "constant", "same", "twice"],
        bootstrap=4,
        fit_until="end",
    )
    assert_same(result, fit(data, method=method, bootstrap=4, fit_until="end"))
    for name in ("constant", "same", "twice"):
        assert warned(result, f"dropped {name}") == (method != "naive")


def test_a_level_absent_from_an_arm(method, data):
    data.loc[(data["arm"] == "B") & (data["group"] == "west"), "group"] = "east"
    result = fit(data, method=method, bootstrap=4)
    assert result.risks["estimate"].between(0.3, 0.8).all() and result.risks["se"].between(0, 0.2).all()
    assert warned(result, "arm B", "group = west") == (method != "naive")
    assert warned(result, "arm B", "dropped group[T.west]") == (
        method in WITH_CENSORING_MODEL + WITH_OUTCOME_MODEL
    )


def test_a_level_absent_from_a_resample(method, data):
    data["rare"] = data.groupby(["arm", "event", data["time"] > 1]).cumcount() < 1
    result = fit(data[data["arm"] != "C"], method=method, covariates=["x", "rare"], bootstrap=200)
    if method not in ("naive", "cipwr"):
        assert warned(result, "bootstrap resamples", "rare")
    assert np.isfinite(result.risks["se"]).all()


def test_separation_in_the_propensity_model(method, data):
    data["dose"] = data["x"].abs() + 10 * (data["arm"] == "C")
    if method not in WITH_PROPENSITY_MODEL:
        assert_allclose(risks(data, method=method, propensity="dose"), risks(data, method=method))
        return
    with pytest.raises(FitError, match=r"propensity model: separation on dose.*propensity=TERMS"):
        fit(data, method=method, propensity="dose")


def test_separation_in_the_outcome_model(method, data):
    data["marker"] = data["x"].mask(data["arm"] == "B", -data["time"].rank())
    if method not in WITH_OUTCOME_MODEL:
        assert_allclose(risks(data, method=method, outcome="marker"), risks(data, method=method))
        return
    with pytest.raises(FitError, match=r"outcome model in arm B: .* marker.*outcome=TERMS"):
        fit(data, method=method, outcome="marker", pooled=False)


@pytest.mark.parametrize("censored", [1, 6])
def test_too_few_censored_subjects(method, data, censored):
    early = data.index[(data["arm"] == "A") & (data["event"] == 0) & (data["time"] < 1)]
    data.loc[(data["arm"] == "A") & ~data.index.isin(early[:censored]), "event"] = 1
    result = fit(data, method=method)
    assert result.risks["estimate"].between(0.3, 0.8).all()
    words = "model in arm A", f"only {censored} censored", "x + group"
    assert warned(result, *words) == (method in WITH_CENSORING_MODEL)
    advising = [warning for warning in result.warnings if "censoring_model='km'" in warning]
    assert len(advising) == (method in WITH_CENSORING_MODEL)
    assert all("censoring model in arm A" in warning for warning in advising)


def test_extreme_weights(method, data):
    data["score"] = data["x"] + 2.5 * (data["arm"] == "C")
    data.loc[data.index[(data["arm"] == "C") & (data["event"] == 1)][0], "score"] = -1.0
    result = fit(data, method=method, propensity="score")
    assert warned(result, "Extreme", "arm C", "the largest is", "effective sample size") == (
        method in WITH_PROPENSITY_MODEL
    )
    assert fit(data, method=method).warnings == []


def test_coarse_time(method):
    result = fit(cohort(step=0.25), method=method)
    assert warned(result, "5 distinct times", cause="tied_times") == method.endswith("_zs")


def test_awkward_but_valid_tables(method, data):
    odd = data.assign(
        arm=data["arm"].map({"A": 2, "B": 10, "C": 100}).astype("Int64"),
        x=(3e6 + 1e6 * data["x"]).astype("Float64"),
        group=data["group"].astype("string"),
        event=data["event"].astype("boolean"),
        time=data["time"].astype("Float64"),
    ).sample(frac=1, random_state=1)
    odd = odd.rename(columns={"x": "coût total (€)", "time": "follow up"}).set_axis(["same"] * len(odd))
    untouched, expected = odd.copy(), fit(data, method=method, bootstrap=4)
    for covariates in (["coût total (€)", "group"], "coût total (€) + group", "`coût total (€)` + C(group)"):
        result = fit(odd, method=method, time="follow up", covariates=covariates, bootstrap=4)
        assert_same(result, expected)
    assert result.risks["arm"].tolist() == [2, 10, 100]
    pd.testing.assert_frame_equal(odd, untouched)


def test_an_arm_without_events_has_no_ratios(method, data):
    data.loc[(data["arm"] == "B") & (data["time"] <= 1), "event"] = 0
    with pytest.warns(EstimationWarning) as caught:
        result = estimate(data, **SIMPLE, method=method, bootstrap=4, n_jobs=1)
    assert [str(warning.message) for warning in caught] == result.warnings
    assert abs(result.risks["estimate"][1]) < 1e-8 and warned(result, "risk in arm B is 0")
    assert result.ratios["estimate"].isna().tolist() == [True, False, True]
