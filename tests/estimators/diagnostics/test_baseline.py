"""The numbers of Table 1."""

import numpy as np
import pandas as pd
from helpers import TIED, cohort, fit
from numpy.testing import assert_allclose


def test_table_one_is_in_the_users_own_columns(tied):
    result = fit(tied, TIED, covariates="bs(age, df=4) + region + C(metastatic)", population="ATO")
    table, w = result.baseline, result.weights["treatment_weight"]
    assert list(table)[:7] == ["variable", "level", "arm", "mean", "sd", "weighted_mean", "weighted_sd"]
    assert table.groupby("variable")["level"].nunique().to_dict() == {"age": 0, "region": 4, "metastatic": 2}
    age, by_arm = table.query("variable == 'age'"), tied.groupby("drug")["age"]
    assert_allclose(age[["mean", "sd"]], by_arm.agg(["mean", "std"]))
    assert_allclose(age["weighted_sd"] ** 2, [np.cov(own, aweights=w[own.index]) for _, own in by_arm])
    assert_allclose(age["smd"], np.ptp(by_arm.mean()) / by_arm.var().mean() ** 0.5)
    shares = pd.crosstab(tied["region"], tied["drug"], w, aggfunc="sum", normalize="columns")
    assert_allclose(table.query("variable == 'region'")["weighted_mean"], shares.to_numpy().ravel())


def test_table_one_with_the_sampling_weights_alone_describes_the_repeated_rows():
    data = cohort().assign(k=lambda d: np.where((d["x"] > 0) & (d["arm"] == "A"), 4, 1))
    result = fit(data, weights="k")
    repeated = data.loc[data.index.repeat(data["k"])].reset_index(drop=True)
    expected = fit(repeated)
    for column, tolerance in {"mean": 1e-9, "q1": 0, "median": 0, "q3": 0, "sd": 0.01, "smd": 0.01}.items():
        found = result.baseline[f"sampling_weighted_{column}"]
        assert_allclose(found, expected.baseline[column], rtol=tolerance)
    assert_allclose(result.baseline["weighted_median"], expected.baseline["weighted_median"])
    balance = result.diagnostics.balance
    assert_allclose(balance["sampling_weighted"], expected.diagnostics.balance["before"], rtol=0.01)
    assert balance["before"].equals(fit(data).diagnostics.balance["before"])
    assert "sampling_weighted_mean" not in expected.baseline


def test_table_ones_quartiles_are_numpys_and_a_category_has_none():
    data = cohort().groupby("arm").head(100)  # so that each quartile lies between two values
    table = fit(data).baseline
    by_arm = [
        np.quantile(x, [0.25, 0.5, 0.75], method="averaged_inverted_cdf") for _, x in data.groupby("arm")["x"]
    ]
    assert_allclose(table.query("variable == 'x'")[["q1", "median", "q3"]], by_arm)
    assert table.query("variable == 'group'")["median"].isna().all()
