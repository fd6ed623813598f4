"""Inputs that are valid and mislead: each is put right, or warned of."""

import numpy as np
import pandas as pd
import pytest
from helpers import TIED, cohort, fit, risks, warned
from numpy.testing import assert_allclose

from estimators import DataError, FitError


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("x*x", "I(x**2)"),
        ("k + x:x", "I(x**2)"),
        ("(x + k)*np.abs(k)*x", "I(x**2)"),
        ("x - k", "I(a - k)"),
        ("x**(2)", "I(x**(2))"),
        ("k + x ^ ((2))", "I(x**((2)))"),
        ("x**(1/2)", "I(x**(1/2))"),
        ("x + I(k^(2))", "I(k**(2))"),
        ("k + 1/x", "I(1/x)"),
        ("(x + k)**(2) + I(x**(2))", None),
        ("x*k - k - 1", None),
    ],
)
def test_a_term_that_the_algebra_swallows(formula, named):
    result = fit(cohort().assign(k=np.arange(600) % 5), covariates=formula, method="ipw")
    assert [named in text for text in result.warnings if "In a formula" in text] == ([True] if named else [])


@pytest.mark.parametrize(
    "term", ["C(group.map({'east': 1, 'west': 2}))", "group.map({'east': 'e', 'west': 'w'})"]
)
def test_rows_that_a_term_leaves_missing(term):
    data, formula = cohort().set_axis(np.arange(600) // 2), f"x + {term}"
    with pytest.raises(DataError, match=r"The term .*group\.map.* is missing .*missing='drop'"):
        fit(data, covariates=formula)
    result, kept = (
        fit(data, covariates=formula, missing="drop", method="cipw", bootstrap=2),
        data.query("group != 'north'"),
    )
    assert result.n_dropped == 600 - len(kept) and warned(result, f"dropped {600 - len(kept)} rows")
    assert_allclose(result.risks["estimate"], risks(kept, method="cipw"))
    with pytest.raises(DataError, match="outside of the nominated levels"):
        fit(data, covariates="C(group, levels=['east', 'west'])")


@pytest.mark.parametrize(
    "formula", ["(x + k)**40", " * ".join(f"v{k}" for k in range(25)), "bs(x, df=1000000)", "poly(x, 10**6)"]
)
def test_a_formula_is_refused_before_it_is_expanded(formula):
    with pytest.raises(DataError, match="the limit is 300"):
        fit(cohort().assign(k=1), covariates=formula)


def test_many_horizons_with_curves():
    with pytest.raises(DataError, match="with curves the limit is 100"):
        fit(cohort(), method="aipw", curves=True, horizon=np.linspace(0.1, 1, 1000))


@pytest.mark.parametrize(
    ("method", "tied_causes"), [("gformula", True), ("cipw_zs", False), ("caipw_zs", False)]
)
def test_the_warning_of_coarse_time_has_the_size_of_the_error(method, tied_causes):
    rng, n = np.random.default_rng(0), 60_000
    x = rng.normal(size=n)
    event, rival, leaves = (rng.exponential(1 / (rate * np.exp(0.7 * x))) for rate in (0.18, 0.3, 0.25))
    first = np.ceil(np.minimum(event, rival)) if tied_causes else event
    code, time = np.where((event < rival) | (not tied_causes), 1, 2), np.minimum(first, np.ceil(leaves))
    data = pd.DataFrame({"x": x, "arm": np.arange(n) % 2, "time": time, "event": code * (first == time)})
    options, truth = (
        {"covariates": "x", "horizon": 3, "competing": 2 if tied_causes else None},
        ((first <= 3) & (code == 1)).mean(),
    )
    result = fit(data, method=method, **options)
    (text,) = (text for text in result.warnings if "aipw' do not" in text)
    said = float(text.split("by about ")[1].split()[0]) / 100
    assert truth - result.risks["estimate"].mean() == pytest.approx(said, rel=0.35) and "understate" in text
    assert risks(data, method="aipw", **options).mean() == pytest.approx(truth, abs=0.004)


@pytest.mark.parametrize("term", ["site", "C(site)", "C(code)"])
def test_balance_has_every_level_and_warns_of_what_remains(term):
    data, rng = cohort(3000, "AB"), np.random.default_rng(0)
    code = np.where(rng.random(3000) < np.where(data["arm"] == "A", 0.3, 0.1), 0, rng.integers(1, 12, 3000))
    data = data.assign(code=code, site=[f"s{k:02d}" for k in code])
    result = fit(data, covariates=f"x + {term}", propensity="x")
    table = result.diagnostics.balance.set_index("term")
    assert len(table) == 13 and table["after"].idxmax() in (f"{term}[T.s00]", f"{term}[T.0]")
    assert table["before"].max() == pytest.approx(0.2 / 0.15**0.5, abs=0.08) and warned(
        result, "still differ", "0]"
    )
    assert not warned(fit(data, covariates=f"x + {term}"), "still differ")


def test_chance_imbalance_is_not_warned_of():
    noise = np.random.default_rng(0).normal(size=(20, 150))
    results = [fit(cohort(150, seed=k).assign(z=z), method="ipw", outcome="z") for k, z in enumerate(noise)]
    assert max(result.diagnostics.balance["after"].max() for result in results) > 0.2
    assert not any(warned(result, "still differ") for result in results)


@pytest.mark.parametrize("places", [2, 4, 6])
@pytest.mark.parametrize("month", [4, 8])
def test_months_written_as_rounded_years(places, month):
    data = cohort(step=0.125).assign(time=lambda d: 8 * d["time"])
    years = data.assign(time=(data["time"] / 12).round(places))
    assert_allclose(risks(years, horizon=month / 12), risks(data, horizon=month), atol=1e-9)


def test_events_just_beyond_the_horizon_and_a_horizon_in_another_unit(tied):
    assert warned(
        fit(cohort(step=0.5).assign(time=lambda d: 730.5 * d["time"]), horizon=365), "just beyond", "365.25"
    )
    assert warned(fit(cohort().assign(time=lambda d: 365 * d["time"]), horizon=5, method="cipw"), "sliver")
    assert not any(warned(fit(tied, TIED, horizon=horizon), "the horizon") for horizon in (91, 180, [7, 182]))


@pytest.mark.parametrize(
    "end", ["9999-12-31", "31DEC9999", "12/31/9999 00:00", np.datetime64("9999-12-31").item()]
)
def test_a_date_that_means_no_end(tied, end):
    start, covered = pd.Timestamp("2019-01-01"), (tied["days"] == 364) & (tied["er_visit"] == 0)
    dates = (start + pd.to_timedelta(tied["days"], "D")).dt.date
    dated = tied.assign(entry=start, exit=dates.mask(covered, end))
    result = fit(dated, TIED, start="entry", time="exit", method="all")
    assert_allclose(result.risks["estimate"], risks(tied, TIED, method="all"), atol=1e-9)
    assert f"{covered.sum()} dates in 'exit'" in repr(result)
    with pytest.raises(DataError, match="An event needs a date"):
        fit(dated.assign(er_visit=1), TIED, start="entry", time="exit")


def test_overridden_covariates_and_a_bootstrap_of_none_are_named():
    assert warned(fit(cohort(), propensity="x", censoring="x", outcome="x"), "Without effect: covariates")
    assert warned(fit(cohort(), se="bootstrap"), "bootstrap is 0, so there are no SEs")


def test_separation_on_a_few_values_suggests_categories():
    data = cohort().assign(stage=lambda d: np.where((d["event"] == 1) & (d["time"] <= 1), 3, 1 + d.index % 2))
    with pytest.raises(FitError, match=r"only 3 values.*C\(stage\)"):
        fit(data, outcome="stage")
    assert warned(fit(data, outcome="C(stage)"), "Fitted at the limit")


def test_a_horizon_in_months_on_times_in_days():
    options = {"covariates": "x", "method": "cipw"}
    days = cohort().assign(time=lambda d: np.ceil(300 * d["time"]))
    assert warned(fit(days, horizon=24, **options), "24 months are 730 days")
    for ordinary in (30, 60, [24, 365]):
        assert not warned(fit(days, horizon=ordinary, **options), "unit of the times")
    months = cohort().assign(time=lambda d: np.ceil(100 * d["time"]).clip(upper=420))
    assert not warned(fit(months, horizon=12, **options), "unit of the times")
    none_so_early = days.assign(time=3 * days["time"] + 40)
    assert warned(fit(none_so_early, horizon=36, **options), "0 of the", "unit of the times")


@pytest.mark.parametrize("name", [".imp", "_Imputation_", "Imputation_", "_mi_m", "_mj"])
@pytest.mark.parametrize("cluster", [None, "id"])
def test_stacked_imputations_are_named(name, cluster):
    data = cohort(210).assign(id=range(210))
    stacked = pd.concat([data.assign(**{name: number}) for number in (1, 2, 3)])
    result = fit(stacked, cluster=cluster, se="analytic")
    assert warned(result, f"imputations={name!r}")
    assert not warned(result, "cluster='id'")
    assert not warned(fit(data.assign(**{name: 1})), "imputations")


def test_long_codes_that_floating_point_merges():
    data = cohort().assign(site=lambda d: 10**17 + d.index % 12)
    assert warned(fit(data.astype({"site": float}), cluster="site", se="analytic"), "may have been merged")
    with pytest.raises(DataError, match="categorical='site'"):
        fit(data, covariates="C(site)")
