"""Ten years of entry and one closing date. Every way out that is offered must lead to the truth."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cohort, fit, warned

from estimators import FitError

REGISTRY = {"time": "years", "event": "event", "treatment": "drug", "horizon": 5, "covariates": "age + year"}
UNREACHABLE = "next to no chance"


def registry(n=60_000, dropout=0.05, trend=-0.12):
    """The drug does nothing, and grows more popular. The year lowers the risk by `trend`."""
    rng = np.random.default_rng(0)
    entry, age = rng.uniform(2013, 2023, n), rng.normal(0, 10, n)
    year = np.floor(entry)
    drug = rng.random(n) < 1 / (1 + np.exp(-0.25 * (year - 2017.5) - 0.02 * age))
    rate = 0.068 * np.exp(0.03 * age + trend * (year - 2017.5))
    event_time = rng.exponential(1 / rate)
    leaves = np.minimum(2025 - entry, rng.exponential(np.exp(-0.03 * age) / dropout) if dropout else np.inf)
    observed = {"years": np.minimum(event_time, leaves), "event": event_time <= leaves}
    return pd.DataFrame({"drug": drug * 1, "age": age, "year": year, "rate": rate, **observed})


def errors(data, **options):
    result = fit(data, REGISTRY, **options)
    return result, result.risks["estimate"] - (1 - np.exp(-data["rate"] * result.risks["horizon"][0])).mean()


@pytest.mark.parametrize(
    "options", [{}, {"censoring_model": "km"}, {"censoring": "age", "propensity": "age"}]
)
def test_the_first_warning_has_the_share_the_covariate_and_the_methods(options):
    data = pd.read_csv(DATA / "files" / "registry.csv")
    first = fit(data, REGISTRY, method=["cipwr", "aipw"], **options).warnings[0]
    assert first.startswith(f"{(data['year'] >= 2016).mean():.0%} of the subjects, those with year >= 2016")
    assert "far off: cipwr. " in first and data.query("year >= 2016")["years"].max() < 5


@pytest.mark.slow
@pytest.mark.parametrize("dropout", [0, 0.05])
def test_each_way_out_is_right_when_the_year_affects_the_risk(dropout):
    data = registry(dropout=dropout)
    wrong, bias = errors(data, censoring_model="km")
    earlier = float(re.search(r"such as ([\d.]+),", wrong.warnings[0])[1])
    assert bias.abs().max() > 0.04 and "year >= 2020" in wrong.warnings[0] and 1.5 < earlier < 3
    for own, options in (
        (data, {"method": "gformula"}),
        (data, {"horizon": earlier}),
        (data.query("year < 2020"), {}),
    ):
        result, bias = errors(own, **options)
        assert bias.abs().max() < 0.01 and not warned(result, cause="unreachable_horizon"), options


@pytest.mark.slow
def test_which_methods_need_the_year_not_to_matter():
    methods = ["pseudo_ipw", "cipw_zs", "ipw_km", "caipw_zs", "aipw", "gformula"]
    for trend, biased in ((0, []), (-0.3, methods[:3])):
        result, bias = errors(registry(trend=trend), method=methods, censoring="age")
        assert list(result.risks["method"][bias.abs() > 0.012].unique()) == biased
    assert (
        "pseudo_ipw (if year affects the risk), cipw_zs (if" in result.warnings[0]
        and "aipw" not in result.warnings[0].split("off:")[1]
    )
    assert "caipw_zs, aipw, gformula can only extrapolate" in repr(result)


def test_without_dropout_the_error_does_not_advise_kaplan_meier():
    with pytest.raises(FitError, match=f"^3.% .*year >= 2020.*{UNREACHABLE}") as caught:
        fit(registry(3000, dropout=0), REGISTRY)
    assert "km" not in str(caught.value)


def test_a_category_a_combination_and_an_unused_column_with_holes():
    data = registry(6000)
    data["period"] = "y" + data["year"].astype(int).astype(str)
    data["site_opened"] = np.random.default_rng(1).integers(0, 20, len(data))
    data["since_opening"], data["holed"] = (
        data["year"] - data["site_opened"],
        data["year"].mask(data.index % 50 == 0),
    )
    km = {"censoring_model": "km", "covariates": "age"}
    assert warned(fit(data, REGISTRY, outcome="period", method="cipw", **km), "period = y2020, y2021, y2022")
    assert warned(
        fit(data, REGISTRY, censoring="site_opened + since_opening", **km), "several covariates", UNREACHABLE
    )
    result = fit(data, REGISTRY, censoring="holed", **km)
    assert warned(result, "holed >= 2020") and result.n == 6000


@pytest.mark.slow
def test_it_is_quiet_where_follow_up_is_sound(setting1):
    """The two examples are held to this in their own tests."""
    every = list(setting1.filter(regex="^[xX]"))
    results = [fit(setting1, time="time", horizon=130, covariates=every)]
    results += [fit(cohort(150, seed=seed), method="naive") for seed in range(40)]
    assert len(every) == 5 and not any(warned(result, cause="unreachable_horizon") for result in results)


def test_one_early_dropout_does_not_decide_the_earlier_horizon():
    data = registry(5000)
    late = data.index[data["year"] >= 2020][0]
    data = data[data["event"] | (data["years"] > 0.3)].copy()
    data.loc[late, ["years", "event"]] = 0.15, False
    text = fit(data, REGISTRY).warnings[0]
    assert 1.5 < float(re.search(r"such as ([\d.]+),", text)[1]) < 3
