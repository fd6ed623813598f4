"""Single cases in which one option once spoiled another."""

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import DATA, cohort, fit, risks, warned
from numpy.testing import assert_allclose

from estimators import FitError


def test_a_horizon_that_fails_also_fails_with_curves():
    data = pd.read_csv(DATA / "files" / "failed_horizon.csv")
    arguments = {"covariates": "x", "horizon": [0.1, 2], "method": "aipw"}
    with pytest.raises(FitError, match="at horizon 2"):
        fit(data, curves=True, **arguments)
    skipped = fit(data, curves=True, errors="skip", **arguments)
    assert list(skipped.failures["horizon"]) == [2]
    assert skipped.curves["time"].max() == 0.1


def test_truncate_lowers_given_weights_where_there_is_no_propensity_model():
    data = pd.read_csv(DATA / "files" / "own_weights.csv")
    caps = data.groupby("arm")["w"].transform("quantile", 0.9)
    arguments = {"covariates": "x", "propensity": [], "weights": "w", "method": ["naive", "cipwr"]}
    result = fit(data, truncate=0.9, **arguments)
    assert_allclose(result.risks["estimate"], risks(data.assign(w=data["w"].clip(upper=caps)), **arguments))
    lowered = (data["w"] > caps).groupby(data["arm"]).sum()
    assert f"{lowered[0]} in arm 0" in repr(result)
    assert "the one that the weights in w define" in repr(result) and "everyone" not in repr(result)
    assert not warned(
        fit(data, truncate=0.9, **arguments | {"method": "naive"}), "Without effect", "truncate"
    )


def test_rows_of_weight_0_need_no_matched_set():
    data = cohort().assign(
        w=lambda d: 1.0 * (d.index >= 60), pair=lambda d: (d.index // 20).where(d["w"] > 0)
    )
    result = fit(data, weights="w", cluster="pair")
    assert (result.n, result.n_dropped) == (540, 0)


def test_a_subgroup_that_lacks_an_arm_compares_the_others(tmp_path):
    data = cohort(900).assign(half=lambda d: d.index % 2).query("half == 0 or arm != 'A'")
    result = fit(data, by="half")
    alone = fit(data.query("half == 1"))
    assert_allclose(result.subgroups[1].differences["estimate"], alone.differences["estimate"])
    assert list(result.heterogeneity["p_value"].notna()) == [False, False, True]
    assert warned(result, "half = 1", "No one is in arm A")
    assert result.save(tmp_path).exists()
    assert warned(fit(data, by="half", reference="A"), "half = 1 cannot be estimated", "Arm A")


def test_an_arrow_table_keeps_its_long_codes_and_sorts_its_arms():
    data = cohort().sort_values("arm", ascending=False).assign(site=lambda d: 2**60 + d.index % 30)
    table = pa.Table.from_pandas(data, preserve_index=False)
    table = table.set_column(0, "arm", table["arm"].dictionary_encode())
    table = table.set_column(table.num_columns - 1, "site", pa.array([None, *data["site"][1:]]))
    result = fit(table, cluster="site", missing="drop")
    assert "30 clusters" in repr(result)
    assert_allclose(result.risks["estimate"], risks(data[1:]))


def test_a_bootstrap_runs_under_the_multiprocessing_backend():
    arguments = {"bootstrap": 4, "n_jobs": 2, "method": "cipw"}
    with joblib.parallel_config(backend="multiprocessing"):
        result = fit(cohort(), **arguments)
    assert np.array_equal(result.risks["se"], fit(cohort(), **arguments).risks["se"])
