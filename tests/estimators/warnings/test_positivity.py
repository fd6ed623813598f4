"""Warnings about overlap, extreme weights and balance."""

import numpy as np
import pytest
from helpers import cohort, fit, warned


@pytest.mark.parametrize("sign", [1, -1])
def test_a_group_that_never_gets_a_treatment_is_found_by_its_counts(sign):
    """A logit that is linear in the count gives those at 0 a fair chance of arm B."""
    data = cohort(3000, "AB")
    nodes = np.random.default_rng(0).geometric(0.15, 3000) * (data.index % 3 > 0)
    data = data.assign(nodes=sign * nodes, arm=data["arm"].where(nodes > 0, "A"))
    result = fit(data, covariates="x + nodes")
    assert result.weights["propensity_B"].min() > 0.05
    assert warned(result, "arm B has 0 of the 1000 subjects with nodes = 0", cause="poor_overlap")
    assert not warned(fit(cohort(3000, "AB")), cause="poor_overlap")


def test_poor_overlap_is_told_of_a_method_without_weights():
    data = cohort().assign(x=lambda d: d["x"] + 4 * (d["arm"] == "C"))
    assert warned(fit(data, method="gformula"), "Poor overlap", "arm C")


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
    assert not warned(fit(data, covariates=f"x + {term}"), cause="imbalance")


@pytest.mark.slow
def test_chance_imbalance_is_not_warned_of():
    noise = np.random.default_rng(0).normal(size=(20, 150))
    results = [fit(cohort(150, seed=k).assign(z=z), method="ipw", outcome="z") for k, z in enumerate(noise)]
    assert max(result.diagnostics.balance["after"].max() for result in results) > 0.2
    assert not any(warned(result, "still differ") for result in results)


@pytest.mark.parametrize(("outliers", "arm", "told"), [(1, "B", False), (30, "B", True), (1, "A", True)])
def test_poor_overlap_needs_many_subjects_or_a_heavy_one(outliers, arm, told):
    data = cohort(3000, "AB").assign(x=lambda d: d["x"] + 0.7 * (d["arm"] == "B"))
    data.loc[data.index[data["arm"] == arm][:outliers], "x"] = 8
    result = fit(data, covariates="x", method="ipw")
    assert result.weights["propensity_A"].min() < 0.004
    assert warned(result, "Poor overlap", "arm A") == told


@pytest.mark.parametrize(("n", "told"), [(2000, True), (60_000, False)])
def test_a_large_weight_is_extreme_only_if_it_is_a_real_share(n, told):
    data = cohort(n, "AB").assign(k=lambda d: np.where(d.index == 0, 30.5, 1))
    result = fit(data, covariates=None, method="ipw", weights="k")
    assert warned(result, "Extreme weights") == told
    assert not warned(result, "trim=True")  # which would do nothing without covariates


def test_a_group_without_the_focal_arm_is_no_lack_of_overlap_for_that_arm():
    data = cohort(2000, "AB").assign(low=lambda d: d.index < 1000)
    data["arm"] = data["arm"].mask(data["low"] & (data.index % 100 > 0), "A")
    assert warned(fit(data, covariates="low"), "subjects with low", cause="poor_overlap")
    assert not warned(fit(data, covariates="low", population="ATT", focal="B"), cause="poor_overlap")


@pytest.mark.parametrize("population", [{}, {"population": "ATO"}, {"population": "ATT", "focal": "B"}])
def test_an_untreated_group_is_warned_of_in_every_population_until_the_advice_is_taken(population):
    """As with node-negative women in the Rotterdam cohort: the count alone hardly predicts treatment."""
    rng = np.random.default_rng(0)
    nodes = rng.geometric(0.2, 2000) * rng.integers(2, size=2000)
    treated = (nodes > 0) & (rng.random(2000) < 0.4)
    data = cohort(2000).assign(nodes=nodes, positive=nodes > 0, arm=np.where(treated, "B", "A"))
    assert warned(fit(data, covariates="nodes", **population), "with nodes = 0", cause="poor_overlap")
    assert not warned(fit(data[nodes > 0], covariates="nodes", **population), cause="poor_overlap")
    assert not warned(fit(data, covariates="nodes + positive", population="ATO"), cause="poor_overlap")


def test_a_group_that_lacks_a_rare_arm_is_found():
    data = cohort(3000, "AB").assign(age=np.linspace(40, 87, 3000))
    data["arm"] = np.where((data["age"] < 80) & (data.index % 20 == 0), "B", "A")
    assert warned(fit(data, covariates="age"), "subjects with age from 79", cause="poor_overlap")


def test_a_cluster_randomised_trial_has_no_lack_of_overlap_by_chance():
    data = cohort(2000, "AB").assign(site=lambda d: d.index // 100)
    data["arm"] = np.where((data["site"] > 3) & (data["site"] % 3 > 0), "B", "A")
    data["beds"] = data["site"] * 10
    assert warned(fit(data, covariates="beds"), "subjects with beds from 0", cause="poor_overlap")
    assert not warned(fit(data, covariates="beds", cluster="site"), cause="poor_overlap")


@pytest.mark.parametrize(("covariate", "rule"), [("age", "age from 76 to 81"), ("old", "old = True")])
def test_a_group_that_every_treated_hospital_lacks_is_found_with_clusters_too(covariate, rule):
    """The group is a fifth of each of 34 untreated hospitals. Six hospitals are treated."""
    data = cohort(1200, "AB").assign(site=lambda d: d.index // 30)
    data["arm"] = np.where(data["site"] < 6, "B", "A")
    data["age"] = 52 + data.index % np.where(data["arm"] == "A", 30, 24)
    data["old"] = data["age"] > 75
    result = fit(data, covariates=covariate, cluster="site", se="analytic")
    assert warned(result, f"arm B has 0 of the 204 subjects with {rule}", cause="poor_overlap")


def test_standardising_to_the_treated_needs_no_overlap_where_no_one_is_treated():
    data = cohort(1000, "AB").assign(excluded=lambda d: d.index < 300)
    data.loc[data["excluded"], "arm"] = "A"
    options = {"method": "gformula", "covariates": None, "outcome": "excluded", "population": "ATT"}
    assert not warned(fit(data, focal="B", **options), cause="poor_overlap")
    assert warned(fit(data, focal="A", **options), "arm B has 0 of the 300", cause="poor_overlap")


def test_a_kind_of_hospital_that_is_never_treated_is_found():
    data = cohort(1000, "AB").assign(site=lambda d: d.index // 20)
    data["arm"] = np.where((data["site"] < 30) & (data["site"] % 3 > 0), "B", "A")
    data["beds"] = data["site"] * 10
    result = fit(data, covariates="beds", cluster="site", se="analytic")
    assert warned(result, "0 of the 400 subjects with beds from 300 to 490", cause="poor_overlap")


@pytest.mark.parametrize(("covariate", "rule"), [("stage", "stage = 3"), ("age", "age from 50 to 54")])
def test_an_untreated_group_in_the_middle_of_a_covariates_range_is_found(covariate, rule):
    data = cohort(2000, "AB").assign(age=lambda d: 40 + d.index % 25)
    data["stage"] = data["age"] // 5 - 7
    data.loc[data["stage"] == 3, "arm"] = "A"
    assert warned(fit(data, covariates=covariate), f"0 of the 400 subjects with {rule}", cause="poor_overlap")


@pytest.mark.parametrize(("clusters", "spread"), [(300, 0), (30, 0), (30, 0.03)])
def test_randomised_clusters_seldom_lack_overlap_however_the_covariate_varies_within_them(clusters, spread):
    """With 300 clusters, each subject is a cluster. `spread` is the SD of the entry date within one."""
    alarms = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        data = cohort(300, "AB").assign(site=lambda d: d.index % clusters)
        data["arm"] = rng.permutation(["A", "B"] * (clusters // 2))[data["site"]]
        data["entry"] = rng.random(clusters)[data["site"]] + rng.normal(0, spread, 300)
        alarms += warned(fit(data, covariates="entry", cluster="site", se="analytic"), cause="poor_overlap")
    assert alarms <= 1
