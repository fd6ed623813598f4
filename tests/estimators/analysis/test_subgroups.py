"""The analysis within subgroups, and the test of heterogeneity."""

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, fit, warned
from scipy import stats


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
        assert "No one is in arm St. John's wort, so" in text


@pytest.mark.parametrize("terms", ["x + half + z", "x * half + z"])
def test_a_dropped_term_is_reported_unless_it_is_made_from_by(terms):
    data = cohort(1200, "AB").assign(half=lambda d: d.index % 2)
    data["z"] = data["half"] * np.random.default_rng(0).normal(size=1200)
    result = fit(data, covariates=terms, by="half")
    assert warned(result, "In half = 0", "dropped z", cause="in_subgroup")
    assert not warned(result, "dropped half") and not warned(result, "dropped x:half")
