"""A risk does not depend on what happens after its horizon, and needs no survivor to reach it."""

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, fit, risks, warned, with_competing
from numpy.testing import assert_allclose
from scipy.special import expit

from estimators import DataError

each_backend = pytest.mark.parametrize("backend", ["fast", "reference"])


def observed(x, arm, event_time, leaves):
    return pd.DataFrame(
        {"x": x, "arm": arm, "time": np.minimum(event_time, leaves), "event": event_time <= leaves}
    )


@pytest.mark.slow
def test_follow_up_that_ends_for_everyone_at_the_horizon():
    rng, n = np.random.default_rng(0), 200_000
    x = rng.normal(size=n)
    rate, leaves = 0.25 * np.exp(0.8 * x), np.minimum(rng.exponential(2 * np.exp(-0.8 * x)), 1)
    data, truth = (
        observed(x, rng.random(n) < expit(x / 2), rng.exponential(1 / rate), leaves),
        -np.expm1(-rate).mean(),
    )
    options = {"covariates": "x", "method": ["cipw", "cipwr"]}
    assert_allclose(risks(data, **options), truth, atol=0.005)
    assert np.abs(risks(data, fit_until="end", **options) - truth).max() > 0.01


def test_a_confounder_that_acts_in_the_first_year_only():
    rng, n = np.random.default_rng(0), 60_000
    x = rng.normal(size=n)
    early = rng.exponential(4 * np.exp(-x))
    data = observed(x, rng.random(n) < expit(x), np.where(early < 1, early, 1 + rng.exponential(4, n)), 8)
    short, whole = (fit(data, covariates="x", method="gformula", fit_until=own) for own in ("horizon", "end"))
    assert abs(short.differences["estimate"][0]) < 0.01 < 0.04 < whole.differences["estimate"][0]
    assert warned(whole, "Cox outcome model fails its proportional-hazards", "gformula")
    assert "over all follow-up" in repr(whole) and "follow-up" not in repr(short)


@pytest.mark.slow
@each_backend
def test_neither_later_times_nor_other_horizons_matter(backend):
    data, options = cohort(1500), {"method": "all", "backend": backend, "covariates": "x"}
    cut = data.assign(time=data["time"].clip(upper=1), event=data["event"] * (data["time"] <= 1))
    alone, columns = fit(data, **options).risks, ["estimate", "se"]
    assert_allclose(fit(cut, **options).risks[columns], alone[columns], atol=1e-8)
    assert_allclose(fit(data, horizon=[1, 2], **options).risks.query("horizon == 1")[columns], alone[columns])


def test_a_fit_with_few_jumps_looks_further_and_the_header_says_how_far():
    data = cohort(900, "AB")
    tenth = data.query("arm == 'A' and event == 0")["time"].nsmallest(10).max()
    text = repr(fit(data, covariates="x", horizon=tenth / 2, method="cipw"))
    assert f"the censoring model to time {tenth:.4g} in arm A" in text


@each_backend
def test_a_fit_without_a_solution_uses_all_follow_up(backend):
    """Before the horizon, each dropout of arm B has the largest x of all who are left."""
    data = cohort(500, "AB")
    early = data.query("arm == 'B' and event == 0 and time < 1")
    data.loc[early.index, "x"] = 4 - early["time"].rank() / len(early)
    data.loc[data.index.difference(early.index), "x"] = data["x"].clip(upper=2.9)
    data.loc[data.query("arm == 'B' and event == 0 and time > 1").index, "x"] = -2.0
    short, whole = (
        fit(data, covariates="x", method="cipw", backend=backend, fit_until=u) for u in ("horizon", "end")
    )
    assert warned(short, "ensoring model in arm B: no solution up to the horizon")
    assert short.risks["estimate"][1] == pytest.approx(whole.risks["estimate"][1])


def test_a_curve_passes_through_each_horizons_own_estimate():
    result = fit(cohort(), method="aipw", horizon=[0.5, 1], curves=True)
    assert_allclose(result.curves.query("time == 0.5")["estimate"], result.risks["estimate"][:3])
    alone = fit(cohort(), method="aipw", horizon=0.5)
    assert_allclose(result.risks["estimate"][:3], alone.risks["estimate"])


@each_backend
def test_an_arm_in_which_everyone_has_an_event(backend):
    data = with_competing(cohort(300).assign(event=1))
    options = {"competing": 2, "horizon": 500, "covariates": None, "backend": backend}
    methods, shares = ["naive", "cipw", "cipwr", "pseudo_ipw", "caipw_wang", "aipw"], data["event"] == 1
    result = fit(data, method=methods, bootstrap=3, **options)
    assert_allclose(result.risks["estimate"], np.tile(shares.groupby(data["arm"]).mean(), 6), atol=1e-8)
    assert not warned(result, cause="last_subjects") and result.resamples["failed"].sum() == 0
    assert_allclose(risks(data.assign(event=1), horizon=500, backend=backend), 1, atol=1e-8)
    own = data.query("arm == 'B'")["time"]
    data.loc[own.idxmin(), "event"] = 0
    assert warned(fit(data, **options), "in arm B", "last subjects")
    data.loc[own.idxmax(), "event"] = 0
    with pytest.raises(DataError, match="beyond the follow-up of arm B"):
        fit(data, **options)


@pytest.mark.slow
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
