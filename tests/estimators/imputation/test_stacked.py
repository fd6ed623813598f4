"""Imputed data sets that were made elsewhere."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cohort, fit, warned
from numpy.testing import assert_allclose

from estimators import DataError


@pytest.mark.parametrize("unmatched", ["have a weight of 0", "are left out"])
def test_each_data_set_may_have_its_own_matched_sets(unmatched):
    data = pd.read_csv(DATA / "files" / "matched_tables.csv")
    if unmatched == "are left out":
        data = data[data["w"] > 0]
    options = {"covariates": None, "horizon": 365, "weights": "w", "cluster": "pair", "se": "analytic"}
    each = pd.concat([fit(one, **options).differences for _, one in data.groupby(".imp")])
    se = np.sqrt((each["se"] ** 2).mean() + 1.2 * each["estimate"].var())
    result = fit(data, imputations=".imp", **options)
    assert_allclose(result.differences[["estimate", "se"]], [[each["estimate"].mean(), se]])

    data.loc[data.index[0], "time"] = 5
    with pytest.raises(DataError, match="whose outcome was imputed"):
        fit(data, imputations=".imp", **options)


def test_curves_step_at_the_events_of_every_matched_data_set():
    data = pd.read_csv(DATA / "files" / "matched_tables.csv")
    options = {"covariates": None, "horizon": 365, "weights": "w", "method": "ipw_km", "curves": True}
    each = [fit(one, **options).time_lost["estimate"] for _, one in data.groupby(".imp")]
    assert_allclose(fit(data, imputations=".imp", **options).time_lost["estimate"], np.mean(each, axis=0))


def test_spss_labels_the_original_data():
    data = cohort()
    stacked = pd.concat([data.assign(m=m, x=data["x"] + 0.1 * m * (data.index < 50)) for m in range(3)])
    labelled = stacked.assign(m=pd.Categorical(stacked["m"]).rename_categories(["Original data", 1.0, 2.0]))
    assert fit(labelled, imputations="m").risks.equals(fit(stacked, imputations="m").risks)


@pytest.mark.parametrize("option", [{}, {"weights": "w"}, {"cluster": "site"}])
def test_data_sets_that_hold_only_the_incomplete_rows_are_refused(option):
    data = cohort().assign(_mi_id=np.arange(600), w=1.0, site=np.arange(600) % 20)
    original = data.assign(m=0, x=data["x"].mask(data.index < 200))
    stacked = pd.concat([original, *(data[:200].assign(m=m) for m in (1, 2, 3))])
    with pytest.raises(DataError, match="mi convert flong"):
        fit(stacked, imputations="m", **option)


def test_data_sets_of_unequal_sizes_are_warned_of():
    data = cohort().assign(id=np.arange(600), w=1.0)
    stacked = pd.concat(data.assign(m=m) for m in (1, 2, 3))
    assert not warned(fit(stacked, imputations="m", weights="w"), cause="dropped_rows")
    assert warned(fit(stacked[:-400], imputations="m", weights="w"), "200 to 600 rows", cause="dropped_rows")
