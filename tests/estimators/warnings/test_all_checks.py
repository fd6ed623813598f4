"""Warnings about weights, resamples and clusters: given where they matter, and nowhere else."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cohort, fit, risks, warned
from numpy.testing import assert_allclose

WILD = "wild resamples"


def test_wild_resamples_are_told_with_a_way_out_that_works():
    data = pd.read_csv(DATA / "files" / "case_cohort.csv")
    options = {"covariates": "x + z", "weights": "w", "method": "aipw"}
    wild = fit(data, bootstrap=200, **options)
    assert warned(wild, WILD, "se='jackknife'")
    tame = fit(data, se="jackknife", **options)
    assert not warned(tame, WILD)
    assert tame.differences["se"][0] < wild.differences["se"][0] / 2


@pytest.mark.parametrize("events", [0, 1, 2, 149])
@pytest.mark.parametrize("bootstrap", [5, 20, 200])
def test_discrete_resamples_are_not_wild(events, bootstrap):
    rows = np.arange(300)
    data = pd.DataFrame({"arm": rows // 150, "time": 1.0, "event": (rows < events) | (rows == 299)})
    assert not warned(fit(data, covariates=None, method="cipw", bootstrap=bootstrap), WILD)


def test_counts_as_weights_get_a_note_whose_code_gives_the_subjects():
    subjects = cohort(step=0.5)[["arm", "time", "event"]]
    data = subjects.value_counts().astype(float).reset_index(name="count")
    data.index = np.zeros(len(data), dtype=int)
    header = repr(fit(data, covariates=None, weights="count"))
    note = next(line for line in header.splitlines() if "whole numbers" in line)
    repeated = eval(note.partition("repeat the rows: ")[2].rstrip("."), {"data": data, "pd": pd})
    assert_allclose(fit(repeated, covariates=None).risks["se"], fit(subjects, covariates=None).risks["se"])
    assert "whole numbers" not in repr(fit(data.eval("count = count / 7"), covariates=None, weights="count"))
    assert "all equal" in repr(fit(data.assign(count=1), covariates=None, weights="count"))


@pytest.mark.parametrize(
    ("given", "words", "moves"),
    [
        ({"population": "ATT", "focal": 1}, "only chooses whom an outcome model is averaged over", True),
        ({"population": "ATT", "focal": 1, "method": "cipw"}, "population='ATT' has no effect", False),
        ({"population": "ATO"}, "population='ATO' has no effect", False),
        ({"trim": True}, "trim removes no one", False),
    ],
)
def test_given_weights_decide_the_population(given, words, moves):
    data = pd.read_csv(DATA / "files" / "own_weights.csv")
    options = {"covariates": "x", "propensity": "1", "weights": "w", "method": given.get("method", "cipwr")}
    result = fit(data, **options | given)
    plain = fit(data, **options)
    assert warned(result, "The weights in w decide the population", words)
    assert not warned(result, "Without effect") and not warned(plain, "decide the population")
    assert np.allclose(result.risks["estimate"], plain.risks["estimate"], atol=1e-8) != moves
    assert ("Risks for " in repr(result)) == moves
    assert not warned(fit(data, **options | given | {"propensity": "x"}), "decide the population")


@pytest.mark.parametrize("terms", [{}, {"propensity": "x"}, {"censoring": "x"}, {"outcome": "x"}])
@pytest.mark.parametrize(
    "option",
    [
        {"population": "ATT", "focal": "B"},
        {"population": "ATO"},
        {"trim": True},
        {"truncate": 0.9},
        {"pooled": True},
        {"fit_until": "end"},
    ],
    ids=str,
)
def test_an_option_moves_the_risks_or_is_named_as_without_effect(option, terms):
    data = cohort()
    for method in ("naive", "cipw", "caipw_wang", "caipw_zs", "cipwr", "gformula", "aipw", "ipw_km"):
        common = {"covariates": None, "method": method, **terms}
        result = fit(data, **common, **option)
        unmoved = np.allclose(result.risks["estimate"], risks(data, **common), rtol=0, atol=1e-8)
        assert warned(result, "Without effect", f" {next(iter(option))} (") == unmoved, method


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


def test_few_clusters_follow_the_effective_number():
    data = cohort(1000, "AB")
    options = {"covariates": None, "cluster": "site"}
    even = data.assign(site=data.index % 50)
    uneven = data.assign(site=np.where(data.index < 900, data.index % 4, data.index % 50))
    assert not warned(fit(even, **options), "Few clusters")
    assert warned(fit(uneven, **options), "Few clusters", "so uneven that they count as 5")


def test_a_risk_of_0_is_told_with_its_interval():
    data = cohort().assign(event=lambda d: d["event"] * (d["arm"] != "A"))
    assert warned(fit(data, covariates=None), "risk in arm A is 0", "Wald interval means nothing", "Wilson")
