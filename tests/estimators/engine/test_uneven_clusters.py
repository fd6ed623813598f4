"""The default SE and the degrees of freedom follow the effective number of clusters."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cohort, fit, warned


def test_a_few_large_sites_among_many_get_the_jackknife_and_few_degrees_of_freedom():
    data = cohort(1200, "AB").assign(site=np.r_[np.arange(240), 240 + np.arange(960) % 4])
    data.loc[data["site"] == 240, "time"] *= 0.3
    result = fit(data, cluster="site")
    assert "jackknife of the 244 clusters" in repr(result)
    assert result.risks["df"].max() < 10


def test_very_many_clusters_are_deleted_in_groups_whatever_their_labels_follow():
    data = cohort(3000, "AB").sort_values("time", ignore_index=True)
    data = data[(data["arm"] == "A") | (data.index % 25 == 0)].assign(site=lambda d: d.index)
    grouped = fit(data, cluster="site", covariates="x")
    assert "in 500 groups" in repr(grouped)
    each = fit(data, cluster="site", covariates="x", se="jackknife")
    assert grouped.risks["se"].to_numpy() == pytest.approx(each.risks["se"], rel=0.15)  # 3 SDs of the groups


@pytest.mark.slow
def test_subgroups_with_different_kinds_of_se_are_compared_rightly():
    data = pd.read_csv(DATA / "files" / "sites.csv")
    arguments = {"covariates": "x", "horizon": 0.7, "cluster": "site", "by": "sex"}
    mixed = fit(data, **arguments)
    assert len({"jackknife" in repr(part) for part in mixed.subgroups.values()}) == 2
    for se in ("analytic", "jackknife"):
        expected = fit(data, se=se, **arguments).heterogeneity["p_value"][0]
        assert 0.5 < mixed.heterogeneity["p_value"][0] / expected < 2


def test_grouped_and_single_clusters_can_be_compared_across_subgroups():
    data = cohort(4000, "AB").assign(site=lambda d: d.index // 2, half=lambda d: d.index % 2)
    data = data[(data["arm"] == "A") | (data["half"] == 0) | (data.index % 30 == 1)]
    result = fit(data, cluster="site", by="half", covariates="x")
    assert ["groups" in repr(part).partition("Risks")[0] for part in result.subgroups.values()] == [
        False,
        True,
    ]
    independent = fit(data, by="half", covariates="x").heterogeneity["p_value"][0]  # as the rows are
    assert result.heterogeneity["p_value"][0] == pytest.approx(independent, abs=0.06)
    assert not warned(result, cause="subgroup_not_estimated")


@pytest.mark.parametrize("se", [None, "analytic"])
def test_an_arm_in_one_cluster_has_no_interval_and_one_in_three_has_two_degrees_of_freedom(se):
    data = cohort(900).assign(site=lambda d: d.index % 30)
    data["site"] = data["site"].mask(data["arm"] == "A", 30).mask(data["arm"] == "B", 31 + data.index % 3)
    result = fit(data, cluster="site", se=se, covariates="x")
    assert result.risks.loc[0, ["se", "lower", "upper"]].isna().all()
    assert list(result.differences["p_value"].isna()) == [True, True, False]
    assert result.differences["df"][2] <= 2 and warned(result, "arm A lies in one cluster, so it has no SE")


def test_degrees_of_freedom_are_printed_where_intervals_use_t():
    data = cohort(300, "AB").assign(site=lambda d: d.index % 8)
    result = fit(data, cluster="site")
    row = next(line for line in repr(result).splitlines() if "B vs A" in line)
    assert f"{result.differences['df'].item():.1f}" in row.split()
    assert " df" not in repr(fit(data))
