"""What registries and claims hold every day, and the warnings that go with it."""

import numpy as np
import pandas as pd
import pytest
from helpers import METHODS, TIED, cohort, fit, risks, warned, with_competing
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

from estimators import DataError, FitError, Risks, register_estimator


def test_yearly_visits_need_efrons_ties():
    rng, n = np.random.default_rng(0), 200_000
    x = rng.normal(size=n)
    rate = 0.15 * np.exp(0.8 * x)
    event_time, leaves = (
        np.ceil(rng.exponential(1 / rate)),
        np.ceil(rng.exponential(1 / (0.25 * np.exp(0.7 * x)))),
    )
    data = pd.DataFrame({"time": np.minimum(event_time, leaves), "event": event_time <= leaves, "x": x})
    data, truth = data.assign(arm=rng.integers(2, size=n)), (1 - np.exp(-3 * rate)).mean()
    efron, breslow = (
        risks(data, horizon=3, covariates="x", ties=t).mean() - truth for t in ("efron", "breslow")
    )
    assert abs(efron) < 0.005 < 0.01 < abs(breslow)


@pytest.mark.parametrize(
    ("stored", "horizon"),
    [
        (lambda k, odd: (k / 10).astype(np.float32), 0.3),
        (lambda k, odd: np.where(odd, k * 0.1, k / 10), 0.3),
        (lambda k, odd: k / 10, 3 * 0.1),
        (
            lambda k, odd: np.where(odd, k.astype(np.float32) * np.float32(0.1), (k / 10).astype(np.float32)),
            0.9,
        ),
        (lambda k, odd: [float(f"{v:.8g}") for v in (k / 10).astype(np.float32)], 0.7),
        (lambda k, odd: (2015.1 + odd + k / 10) - (2015.1 + odd), 0.7),
    ],
)
def test_times_that_differ_by_rounding_are_tied(stored, horizon):
    data = cohort(step=0.125)
    whole, odd = data.assign(time=data["time"] * 8, c=data["c"] * 8), data.index % 2 == 1
    rounded = whole.assign(time=stored(whole["time"].to_numpy(), odd), c=stored(whole["c"].to_numpy(), ~odd))
    options = {"method": "all", "censor_time": "c"}
    expected = risks(whole, horizon=round(10 * horizon), **options)
    assert_allclose(risks(rounded, horizon=horizon, **options), expected, atol=1e-10)


def test_whole_numbers_that_are_close_stay_apart():
    data = cohort(step=0.125)
    seconds = data.assign(time=1e9 + data["time"] * 8)
    assert_allclose(risks(seconds, horizon=1e9 + 8), risks(data))


@pytest.mark.parametrize(
    ("term", "by_pandas"),
    [
        ("I(age**10)", lambda d: d["age"].astype(float) ** 10),
        ("I(age**12 / 10**18)", lambda d: d["age"].astype(float) ** 12),
        ("I(small * small)", lambda d: d["age"].astype(float) ** 2),
        ("I(age**-1)", lambda d: 1 / d["age"]),
        ("I(~flag * x)", lambda d: ~d["flag"] * d["x"]),
        ("I(flag + other)", lambda d: d["flag"] + d["other"]),
        ("I(zero_one & flag)", lambda d: d["other"] & d["flag"]),
        ("I(zero_one.astype(str) == '1')", lambda d: d["other"]),
    ],
)
def test_a_formula_gives_what_pandas_gives(term, by_pandas):
    data = cohort()
    data = data.assign(
        age=(60 + 10 * data["x"]).astype(int), flag=data["group"] == "east", other=data.index % 3 == 0
    )
    data = data.assign(small=data["age"].astype(np.int8), zero_one=data["other"].astype("Int64"))
    options = {"method": "ipw"}
    assert_allclose(
        risks(data, covariates=term, **options),
        risks(data.assign(made=by_pandas(data)), covariates="made", **options),
    )


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("x + x**2", "I(x**2)"),
        ("x^2", "I(x**2)"),
        ("x + np.abs(x) ** 3", "I(np.abs(x)**3)"),
        ("I(k^2)", "I(k**2)"),
        ("x + I(x**2) + {x**3}", None),
        ("(x + k)**2", None),
    ],
)
def test_a_power_that_is_not_one(formula, named):
    result = fit(cohort().assign(k=np.arange(600) % 5), covariates=formula)
    assert [named in text for text in result.warnings if "In a formula" in text] == ([True] if named else [])


def test_a_dotted_name_suggests_backticks():
    data = cohort().assign(**{"ph.ecog": np.arange(600) % 3})
    with pytest.raises(DataError, match=r"in backticks: `ph\.ecog`"):
        fit(data, covariates="x + C(ph.ecog)")
    assert (
        "C(`ph.ecog`)[T.1]" in fit(data, covariates="x + C(`ph.ecog`)").diagnostics.balance["term"].tolist()
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cipwr_cox", "censoring_model": "km"},
        {"method": "caipw_wang", "censor_time": "holed"},
        {"method": "cipw", "outcome": "holed"},
        {"method": "cipw", "variance": "paper"},
        {"method": "cipw_zs", "ties": "breslow"},
        {"method": "ipw", "pooled": True},
        {"method": "ipw", "se": "analytic"},
        {"method": "cipwr", "seed": 3},
    ],
)
def test_an_option_without_effect_is_named_and_drops_no_rows(options):
    data = cohort().assign(holed=lambda d: d["x"].mask(d.index < 50))
    result = fit(data, missing="drop", **options)
    assert (
        result.n == 600
        and len(result.warnings) == 1
        and f"Without effect: {list(options)[1]} (" in result.warnings[0]
    )
    assert result.risks.equals(fit(data, method=options["method"]).risks)


def test_the_header_says_what_each_method_fitted():
    text = repr(
        fit(cohort(), method=["cipwr_cox", "caipw_wang", "gformula"], censoring_model="km", outcome="x")
    )
    assert (
        "Censoring model: Cox on x + group, in each arm [CIPWR-Cox].\n"
        "Censoring model: Kaplan–Meier [CAIPW-Wang]." in text
    )
    assert "Outcome model: Cox on x, in each arm [G-formula]." in text
    assert "model:" not in repr(fit(cohort(), method="naive"))


def test_logit_intervals_worked_from_the_formula():
    data = cohort(160, "AB").assign(event=1)
    p, n = (data["time"] <= 1).groupby(data["arm"]).mean().to_numpy(), data.groupby("arm").size().to_numpy()
    margin = stats.norm.ppf(0.975) / np.sqrt(n * p * (1 - p))
    low, high = expit(logit(p) - margin), expit(logit(p) + margin)
    result = fit(data, covariates=None, variance="exact")
    assert_allclose(result.risks[["lower", "upper"]], np.c_[low, high], atol=1e-8)
    down, up = np.hypot(p[1] - low[1], high[0] - p[0]), np.hypot(high[1] - p[1], p[0] - low[0])
    assert_allclose(
        result.differences[["lower", "upper"]], [[p[1] - p[0] - down, p[1] - p[0] + up]], atol=1e-8
    )
    edge = fit(
        data, covariates=None, variance="exact", level=1 - result.differences["p_value"][0]
    ).differences
    assert edge[["lower", "upper"]].abs().min(axis=None) < 1e-8


def test_a_small_arm_is_warned_of_until_the_advice_is_taken():
    data = cohort(180, "AB")
    for older in ({"variance": "exact"}, {"interval": "wald"}):
        assert warned(fit(data, covariates="x", **older), "Small arms", "variance='hc3'", "interval='logit'")
    default, resampled = fit(data, covariates="x"), fit(data, covariates="x", se="bootstrap", bootstrap=400)
    assert not warned(default, "Small arms") and not warned(resampled, "Small arms")
    assert_allclose(resampled.risks["se"], default.risks["se"], rtol=0.2)
    assert warned(fit(data[:50], covariates=None), "Small arms", "any interval is rough")


def test_one_warning_for_each_cause_with_the_gravest_first():
    data = cohort(240).assign(**{f"rare{k}": lambda d, k=k: d.index % 40 == k for k in range(8)})
    result = fit(
        data, covariates="x + x**2 + " + " + ".join(f"rare{k}" for k in range(8)), method="all", bootstrap=50
    )
    assert len(result.warnings) <= 9 and "I(x**2)" in result.warnings[0]
    assert (
        result.warnings[-1].startswith("Some bootstrap resamples") and max(map(len, result.warnings)) < 1200
    )


def test_the_hazards_check_joins_the_warnings_everywhere(tmp_path):
    data, rng = cohort(1500, "AB"), np.random.default_rng(1)
    early, late = rng.exponential(np.exp(-data["x"])), 0.4 + rng.exponential(np.exp(data["x"]))
    result = fit(
        data.assign(time=np.where(early < 0.4, early, late), event=rng.random(1500) < 0.3), horizon=0.5
    )
    page = result.save(tmp_path).read_text("utf-8")
    assert warned(result, "proportional-hazards", "x in arm") and "proportional-hazards" in repr(result)
    assert page.count('class="warning"') == len(result.warnings)


def test_pooling_is_advised_for_an_arm_that_separates_and_is_right():
    data = cohort(6000, "AB")
    data = data.drop(data.query("arm == 'B'").index[4:]).reset_index(drop=True)
    data.loc[data["arm"] == "B", ["x", "time", "event"]] = [[-1, 2, 0], [0, 2, 0], [0.5, 0.5, 1], [1, 0.7, 1]]
    with pytest.raises(FitError, match=r"separation on x.*pooled=True.*errors='skip'"):
        fit(data, covariates="x", method=["cipw", "cipwr"])
    assert_allclose(
        risks(data, covariates="x", pooled=True)[0], risks(data, covariates="x", method="cipw")[0], atol=0.005
    )


def test_skipping_keeps_what_succeeds():
    data = cohort().assign(marker=lambda d: d["x"].mask(d["arm"] == "B", -d["time"].rank()))
    options = {"outcome": "marker", "errors": "skip"}
    result = fit(data, method=["cipw", "cipwr"], horizon=[1, 99], **options)
    assert result.risks.equals(fit(data, method="cipw").risks)
    assert result.failures.iloc[:, :2].to_numpy().tolist() == [["cipw", 99], ["cipwr", 1], ["cipwr", 99]]
    assert warned(result, "Skipped", "separation on marker", "ends before the horizon")
    with pytest.raises(FitError, match="separation"):
        fit(data, **options)


def test_a_horizon_before_any_event_asks_about_units():
    result = fit(cohort().assign(time=lambda d: 30 + 365 * d["time"]), horizon=1)
    assert "unit" in result.warnings[0] and "the first is at 30." in result.warnings[0]


def test_weights_have_the_inputs_index_and_give_the_estimate(tied):
    data = tied.sample(frac=1, random_state=0).rename(index="p{}".format)
    result = fit(data, TIED, method="cipw", bootstrap=2)
    weights, y = result.weights, (data["er_visit"] == 1) & (data["days"] <= 182)
    assert weights.index.equals(data.index) and weights["arm"].equals(data["drug"])
    by_hand = (weights["weight"] * y).groupby(data["drug"]).sum() / weights.groupby("arm")["weight"].sum()
    assert_allclose(by_hand, result.risks["estimate"])
    assert_allclose(weights.filter(like="propensity_").sum(axis=1), 1)


@pytest.mark.parametrize(
    "typed",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.tz_localize("Europe/Berlin"),
        *(
            lambda dates, f=f: dates.dt.strftime(f)
            for f in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y")
        ),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(int),
    ],
)
def test_dates(tied, typed):
    start = pd.Timestamp("2019-01-01") + pd.to_timedelta(tied.index % 700, "D").to_series(index=tied.index)
    dated = tied.assign(entry=typed(start), exit=typed(start + pd.to_timedelta(tied["days"], "D")))
    assert fit(dated, TIED, start="entry", time="exit").risks.equals(fit(tied, TIED).risks)


@pytest.mark.parametrize(
    ("entry", "ends", "message"),
    [
        ("01/02/2020", "03/04/2021", "ambiguous"),
        ("13/02/2020", "03/14/2021", "day first in '13/02/2020' and second"),
        ("2020-01-02", "2021-02-30", "must hold dates.*'2021-02-30'"),
        ("2020-01-02", 180, "must hold dates"),
        ("2020-01-02", "2019-01-02", "is before 'entry'"),
    ],
)
def test_doubtful_dates_are_errors(entry, ends, message):
    with pytest.raises(DataError, match=message):
        fit(cohort().assign(entry=entry, time=ends), start="entry")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": [f"v{k}" for k in range(5000)]}, "the limit is 300"),
        ({"covariates": " + ".join(f"I(v{k})" for k in range(5000))}, "the limit is 300"),
        ({"horizon": np.linspace(0.1, 1, 5000)}, "the limit is 1000"),
        ({"bootstrap": 10**9}, "to 100000"),
        ({"competing": 2, "method": "caipw_zs"}, "no form for competing events: .*overstates"),
        ({"competing": 1}, "cannot be both|not 0/1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(DataError, match=message):
        fit(with_competing(cohort()), **options)


def test_competing_events_are_seen_everywhere():
    data, seen = with_competing(cohort()), []
    with pytest.raises(DataError, match="competing=CODE"):
        fit(data)

    @register_estimator("mine")
    def mine(sample):
        seen.append((sample.event.sum(), sample.competing.sum(), (sample.known >= sample.competing).all()))
        return sample.outcome_risk("cox").mean()

    result = fit(data, method="all", competing=2)
    assert seen == [((data["event"] == 1).sum(), (data["event"] == 2).sum(), True)]
    table = result.risks.groupby("method")["estimate"]
    assert set(table.groups) == {*METHODS, "mine"} - {"cipw_zs", "caipw_zs"} and "cipw_zs, caipw_zs." in repr(
        result
    )
    assert_allclose(table.get_group("mine"), table.get_group("gformula"))
    assert result.diagnostics.counts["competing"].sum() == len(data.query("event == 2 and time <= 1"))


@pytest.mark.parametrize("name", ["aipw", "gformula"])
def test_a_users_estimator_keeps_a_name_that_is_now_built_in(name):
    register_estimator(name)(lambda sample: [0.1, 0.2, 0.3])
    assert fit(cohort(), method="all").risks.query("method == @name")["estimate"].tolist() == [0.1, 0.2, 0.3]


def test_rows_come_in_the_inputs_order_and_copies_share_a_subject():
    data, seen = cohort().assign(place=np.arange(600)), []

    @register_estimator("mine")
    def mine(sample):
        own = sample.data
        assert own["place"].equals(sample.subject.rename("place")) and own["time"].equals(sample.time)
        assert sample.propensity()["C"].corr(own["x"]) > 0.9 and sample.subject.is_monotonic_increasing
        seen.append(sample.subject.nunique())
        return [0.5] * 3

    assert fit(data, method="mine", bootstrap=3).resamples["failed"].sum() == 0 and seen[0] == 600 > max(
        seen[1:]
    )


def test_an_estimator_with_its_own_errors():
    covariance = np.array([[4, 1, 0], [1, 9, 2], [0, 2, 16]]) * 1e-4
    register_estimator("whole")(lambda sample: Risks([0.2, 0.4, 0.5], covariance))
    register_estimator("some")(
        lambda sample: Risks({"C": 0.5, "A": 0.2, "B": 0.4}, se={"A vs B": 0.07, "risk C": 0.01})
    )
    result = fit(cohort(), method=["whole", "some"], bootstrap=200, simultaneous=True)
    assert result.resamples.empty
    assert_allclose(result.risks["se"], [0.02, 0.03, 0.04, np.nan, np.nan, 0.01])
    assert_allclose(result.differences["se"], [11e-4**0.5, 20e-4**0.5, 21e-4**0.5, 0.07, np.nan, np.nan])
    assert result.ratios["se"][0] == pytest.approx(2 * (4e-4 / 0.04 + 9e-4 / 0.16 - 2e-4 / 0.08) ** 0.5)
    assert (fit(cohort(), method="whole", se="bootstrap", bootstrap=3).risks["se"] < 1e-12).all()


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({"covariance": np.eye(2)}, "shape"),
        ({"covariance": -np.eye(3)}, "negative variance"),
        ({"se": {"B - A": 0.1}}, "not among: B vs A"),
        ({"se": {"B vs A": -0.1}}, "negative"),
        ({"se": [0.1] * 3}, "dict by estimand"),
    ],
)
def test_errors_that_cannot_be_right_fail(errors, message):
    register_estimator("mine")(lambda sample: Risks([0.2, 0.4, 0.5], **errors))
    with pytest.raises(FitError, match=message):
        fit(cohort(), method="mine")


def test_poor_overlap_is_told_of_a_method_without_weights():
    data = cohort().assign(x=lambda d: d["x"] + 4 * (d["arm"] == "C"))
    assert warned(fit(data, method="gformula"), "Poor overlap", "arm C")


@pytest.mark.parametrize(
    ("slope", "way_out"),
    [
        (0, {"censoring_model": "km"}),
        (0.6, {"censoring": "x"}),
        (0.6, {"pooled": True}),
        (2.5, {"method": "gformula"}),
    ],
)
def test_the_ways_out_of_a_troubled_censoring_model_are_right_when_they_say_they_are(slope, way_out):
    rng, n = np.random.default_rng(0), 80_000
    x = rng.normal(size=n)
    event_time, leaves = rng.exponential(np.exp(-0.7 * x)), rng.exponential(2 * np.exp(-slope * x))
    data = pd.DataFrame({"x": x, "group": rng.choice(list("abc"), n), "arm": x + rng.logistic(size=n) > 0})
    data = data.assign(time=np.minimum(event_time, leaves), event=event_time <= leaves)
    assert_allclose(risks(data, **way_out), 1 - np.exp(-np.exp(0.7 * x)).mean(), atol=0.01)
