"""The arguments of `estimate`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import TIED, cohort, fit, risks, with_competing
from numpy.testing import assert_allclose

from estimators import DataError


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": [f"v{k}" for k in range(5000)]}, "the limit is 300"),
        ({"covariates": " + ".join(f"I(v{k})" for k in range(5000))}, "the limit is 300"),
        ({"horizon": np.linspace(0.1, 1, 5000)}, "the limit is 1000"),
        ({"bootstrap": 10**9}, "to 100000"),
        ({"competing": 2, "method": "caipw_zs"}, "does not support competing events: .*overestimates"),
        ({"competing": 1}, "cannot be both|not 0/1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(DataError, match=message):
        fit(with_competing(cohort()), **options)


def test_an_arrow_table_keeps_its_long_codes_and_sorts_its_arms():
    data = cohort().sort_values("arm", ascending=False).assign(site=lambda d: 2**60 + d.index % 30)
    table = pa.Table.from_pandas(data, preserve_index=False)
    table = table.set_column(0, "arm", table["arm"].dictionary_encode())
    table = table.set_column(table.num_columns - 1, "site", pa.array([None, *data["site"][1:]]))
    result = fit(table, cluster="site", missing="drop")
    assert "30 clusters" in repr(result)
    assert_allclose(result.risks["estimate"], risks(data[1:]))


def test_many_horizons_with_curves():
    with pytest.raises(DataError, match="with curves the limit is 100"):
        fit(cohort(), method="aipw", curves=True, horizon=np.linspace(0.1, 1, 1000))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": "Days"}, "Unknown column 'Days'. Did you mean 'days'"),
        ({"covariates": "age + I(regoin == 'West')"}, "Did you mean 'region'"),
        ({"method": "cipwrr"}, "Did you mean 'cipwr'"),
        ({"reference": "Z"}, "reference arm 'Z'.*A, D, E, S"),
        ({"horizon": -1}, "horizon must be a positive number"),
        ({"horizon": "180"}, "horizon must be a positive number"),
        ({"level": 95}, "level must be between 0 and 1"),
        ({"bootstrap": 1}, "bootstrap must be 0, or"),
        ({"variance": "robust"}, "exact, paper"),
        ({"method": "cipwr_observed"}, "needs censor_time"),
        ({"covariates": "age + drug"}, "'drug' is the treatment column"),
        ({"covariates": "y ~ age"}, "only the right-hand side"),
        ({"covariates": "age +* region"}, "Cannot read the formula"),
        ({"covariates": "log(age - 60)"}, "missing or infinite in rows"),
        ({"event_code": 3}, "event code 3 is not in column"),
        ({"treatment": "patient_id"}, "the limit is 20 arms"),
        ({"covariates": "age + patient_id"}, "looks like an identifier"),
        ({"covariates": "age + name"}, "'name' has .* categories.*identifier"),
        ({"covariates": "C(cost)"}, "the limit is 300"),
        ({"covariates": "when"}, "holds datetime"),
        ({"censor_time": "later"}, "must equal 'days' for a censored subject"),
    ],
)
def test_bad_arguments(tied, arguments, message):
    rows = np.arange(len(tied))
    extra = {"patient_id": rows, "name": [f"P{k}" for k in rows], "cost": rows / 7, "later": tied["days"] + 1}
    with pytest.raises(DataError, match=message):
        fit(tied.assign(**extra, when=pd.Timestamp("2020-01-01")), TIED, **arguments)
