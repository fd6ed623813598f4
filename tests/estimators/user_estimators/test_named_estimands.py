"""A user's estimator may state further numbers by name, or only those."""

from dataclasses import dataclass

import numpy as np
import pytest
from helpers import cohort, fit, warned
from numpy.testing import assert_allclose
from scipy import stats

from estimators import FitError, Risks, register_estimator

VALUES = [0.2, 0.3, 0.5]


def stating(returned, **arguments):
    register_estimator("mine")(returned if callable(returned) else lambda sample: returned)
    return fit(cohort(), method="mine", **arguments)


@pytest.mark.parametrize("options", [{"bootstrap": 20}, {"cluster": "group"}])
def test_named_numbers_are_resampled_like_the_risks(options):
    def mine(sample):
        risks = sample.outcome.groupby(sample.arm).mean()
        return Risks(risks, other={"twice": 2 * (risks["B"] - risks["A"])})

    result = stating(mine, interval="wald", **options)
    limits = ["estimate", "se", "lower", "upper"]
    assert_allclose(result.other[limits], 2 * result.differences[limits][:1])
    assert "twice" in repr(result)


@pytest.mark.slow
def test_a_difference_needs_no_risks_and_may_be_named_either_way_round(tmp_path):
    returned = Risks(None, other={"A vs B": 0.1}, se={"B vs A": 0.02}, df={"A vs B": 7})
    result = stating(returned, simultaneous=True)
    row = result.differences.iloc[0]
    assert_allclose([row.estimate, row.upper], [-0.1, -0.1 + 0.02 * stats.t.ppf(0.975, 7)])
    assert row.p_value == pytest.approx(2 * stats.t.sf(5, 7))
    assert result.risks["estimate"].isna().all() and not warned(result, cause="degenerate_risk")
    assert stating(returned, reference="B").differences["estimate"][0] == 0.1
    assert result.save(tmp_path).exists()


def test_limits_and_df_may_be_given_for_log_ratios():
    returned = Risks(
        VALUES, np.eye(3) / 400, df={"log ratio C vs A": 4}, limits={"log ratio A vs B": (-1, 0.5)}
    )
    ratios = stating(returned, interval="wald").ratios
    assert_allclose(ratios.loc[0, ["lower", "upper"]].astype(float), np.exp([-0.5, 1]))
    se = np.hypot(0.05 / 0.2, 0.05 / 0.5)
    assert ratios["upper"][1] == pytest.approx(2.5 * np.exp(stats.t.ppf(0.975, 4) * se))


def test_an_estimate_stands_without_its_limits_and_a_limit_may_be_infinite():
    limits = {"B vs A": (np.nan, 0.3), "C vs A": (0.1, np.inf)}
    result = stating(Risks(VALUES, se={"B vs A": 0.1, "C vs B": np.nan}, limits=limits))
    assert_allclose(result.differences["estimate"], [0.1, 0.3, 0.2])
    assert_allclose(result.differences["upper"], [np.nan, np.inf, np.nan])
    assert warned(result, "a limit of B vs A is NaN")


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        (Risks(None), "neither values nor other"),
        (Risks(None, other={"steps": np.nan}), "not finite"),
        (Risks(None, other={"steps": "many"}), "must be one number"),
        (Risks(None, other={"B vs A": 0.1, "A vs B": -0.1}), "give one of them"),
        (Risks(None, other={"steps": 3}, se={"B vs A": 0.1}), "not among: steps"),
        (Risks(None, other={"risk A": 0.1}), "every arm"),
        (Risks(None, np.eye(3), other={"steps": 3}), "needs values"),
    ],
)
def test_what_cannot_be_read_is_refused(returned, words):
    with pytest.raises(FitError, match=words):
        stating(returned)


def test_resamples_that_lack_a_name_are_counted():
    def mine(sample):
        mean = sample.outcome.mean()
        return Risks(VALUES, other={"q": mean} if sample.subject.is_unique or mean > 0.51 else {})

    assert warned(stating(mine, bootstrap=40), "no value for q")


def test_a_subclass_keeps_its_own_fields():
    @dataclass(frozen=True)
    class Noted(Risks):
        note: str = ""
        other: str = ""

    assert stating(Noted(VALUES, other="a remark")).other is None

    @dataclass(frozen=True)
    class Longer(Risks):
        note: str = ""

    assert Longer(VALUES, None, None, None, None, "a remark").note == "a remark"


def test_a_difference_in_time_lost_follows_from_the_arms():
    returned = Risks(other={"time lost A": 0.1, "time lost C": 0.4}, se={"time lost C vs A": 0.05})
    row = stating(returned).other.set_index("estimand").loc["time lost C vs A"]
    assert_allclose([row.estimate, row.se], [0.3, 0.05])


@pytest.mark.parametrize("se", ["bootstrap", "jackknife"])
@pytest.mark.parametrize("rare", ["A", "B"])
def test_an_arm_in_three_clusters_limits_the_degrees_of_freedom_whichever_it_is(rare, se):
    data = cohort(660, "AB").assign(site=lambda d: d.index % 33)
    data["arm"] = np.where((data["site"] < 3) == (rare == "A"), "A", "B")
    register_estimator("mine")(lambda sample: Risks(other={"mean time": sample.time.mean()}))
    result = fit(data, covariates=None, method="mine", cluster="site", se=se, bootstrap=20)
    assert result.other["df"].item() == 2
