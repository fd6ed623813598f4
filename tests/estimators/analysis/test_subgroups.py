"""The analysis within subgroups, and the test of heterogeneity."""

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, fit, warned
from numpy.testing import assert_allclose
from scipy import stats

from estimators import DataError


@pytest.mark.slow
def test_with_imputed_subgroups_the_contrast_itself_is_pooled():
    """Rubin's rules by hand, on the difference between the two subgroups' estimates in each data set."""
    data = cohort(800, "AB")
    rng = np.random.default_rng(0)
    unknown = rng.random(800) < 0.45
    sets = [
        data.assign(m=m, half=np.where(unknown, rng.integers(2, size=800), data.index % 2))
        for m in range(1, 7)
    ]
    contrasts = []
    variances = []
    for one in sets:
        parts = [part.differences.iloc[0] for part in fit(one, by="half").subgroups.values()]
        contrasts.append(parts[1]["estimate"] - parts[0]["estimate"])
        variances.append(parts[1]["se"] ** 2 + parts[0]["se"] ** 2)
    between = (1 + 1 / 6) * np.var(contrasts, ddof=1)
    total = np.mean(variances) + between
    expected = 2 * stats.t.sf(abs(np.mean(contrasts)) / np.sqrt(total), 5 * (total / between) ** 2)
    pooled = fit(pd.concat(sets), by="half", imputations="m")
    assert pooled.heterogeneity["p_value"].item() == pytest.approx(expected)


def test_each_subgroup_has_a_warning_of_its_own_with_whole_labels():
    data = cohort(900).replace({"A": "St. John's wort"}).assign(third=lambda d: d.index % 3)
    data = data[(data["third"] == 0) | (data["arm"] != "St. John's wort")]
    texts = [text for text in fit(data, by="third").warnings if text.cause == "in_subgroup"]
    for third in (1, 2):
        (text,) = (text for text in texts if text.startswith(f"In third = {third}:"))
        assert "No subject is in arm St. John's wort, so" in text


@pytest.mark.parametrize("terms", ["x + half + z", "x * half + z"])
def test_a_dropped_term_is_reported_unless_it_is_made_from_by(terms):
    data = cohort(1200, "AB").assign(half=lambda d: d.index % 2)
    data["z"] = data["half"] * np.random.default_rng(1).normal(size=1200)
    result = fit(data, covariates=terms, by="half")
    assert warned(result, "In half = 0", "dropped z", cause="in_subgroup")
    assert not warned(result, "dropped half") and not warned(result, "dropped x:half")


@pytest.mark.slow
def test_a_subgroup_that_lacks_an_arm_compares_the_others(tmp_path):
    data = cohort(900).assign(half=lambda d: d.index % 2).query("half == 0 or arm != 'A'")
    result = fit(data, by="half")
    alone = fit(data.query("half == 1"))
    assert_allclose(result.subgroups[1].differences["estimate"], alone.differences["estimate"])
    assert list(result.heterogeneity["p_value"].notna()) == [False, False, True]
    assert warned(result, "half = 1", "No subject is in arm A")
    assert result.save(tmp_path).exists()
    assert warned(fit(data, by="half", reference="A"), "half = 1 cannot be estimated", "Arm A")


def test_a_subgroup_is_the_same_analysis_and_one_that_fails_is_named():
    data = cohort(1200)
    data.loc[data.query("arm == 'A'").index[:9], "group"] = "tiny"
    options = {"method": ["cipwr", "cipw"], "bootstrap": 20, "covariates": "x", "trim": True}
    result = fit(data, by="group", **options)
    assert result.risks.equals(fit(data, **options).risks) and list(result.subgroups) == [
        "east",
        "north",
        "west",
    ]
    assert warned(result, "group = tiny cannot be estimated", "Arm B has no subjects")
    for value, own in result.subgroups.items():
        assert_allclose(
            own.differences[["estimate", "se"]],
            fit(data[data["group"] == value], **options).differences[["estimate", "se"]],
        )
    estimates, ses = np.array(
        [own.differences[["estimate", "se"]].iloc[0] for own in result.subgroups.values()]
    ).T
    q = (((estimates - np.average(estimates, weights=ses**-2)) / ses) ** 2).sum()
    assert list(result.heterogeneity) == ["method", "horizon", "arm", "reference", "p_value"]
    assert result.heterogeneity["p_value"][0] == pytest.approx(stats.chi2.sf(q, 2))


def test_subjects_without_a_subgroup():
    data = cohort().assign(half=lambda d: (d["x"] > 0).astype(float).mask(d.index < 5))
    with pytest.raises(DataError, match="'half' is missing in 5 rows"):
        fit(data, by="half")
    result = fit(data, by="half", missing="drop")
    assert result.n == 600 == 5 + result.subgroups[0].n + result.subgroups[1].n


def test_clusters_that_span_the_subgroups_are_allowed_for_or_refused():
    """Each site's effect is the same in both halves, so their estimates move together."""
    rng, n = np.random.default_rng(0), 20_000
    site, half, arm = rng.integers(20, size=n), rng.integers(2, size=n), rng.integers(2, size=n)
    event = rng.random(n) < 0.4 + arm * (np.linspace(-0.3, 0.3, 20)[site] + 0.07 * half)
    data = pd.DataFrame({"site": site, "half": half, "arm": arm, "time": 1.0, "event": event})
    options = {"covariates": None, "cluster": "site", "by": "half"}
    for se in (None, "analytic"):
        result = fit(data, se=se, **options)
        estimates, ses = np.array(
            [own.differences[["estimate", "se"]].iloc[0] for own in result.subgroups.values()]
        ).T
        assert result.heterogeneity["p_value"][0] < 0.01 and np.ptp(estimates) < 1.96 * np.hypot(*ses)
    result = fit(data, se="bootstrap", bootstrap=5, **options)
    assert result.heterogeneity["p_value"].isna().all() and warned(result, "no test of heterogeneity")
