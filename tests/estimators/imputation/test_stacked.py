"""Imputed data sets that were made elsewhere."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cohort, fit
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
