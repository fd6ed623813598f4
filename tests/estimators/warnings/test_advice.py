"""Following the advice gives a right answer."""

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, fit, risks, warned
from numpy.testing import assert_allclose

from estimators import FitError


def test_pooling_is_advised_for_an_arm_that_separates_and_is_right():
    data = cohort(6000, "AB")
    data = data.drop(data.query("arm == 'B'").index[4:]).reset_index(drop=True)
    data.loc[data["arm"] == "B", ["x", "time", "event"]] = [[-1, 2, 0], [0, 2, 0], [0.5, 0.5, 1], [1, 0.7, 1]]
    with pytest.raises(FitError, match=r"separation on x.*pooled=True.*errors='skip'"):
        fit(data, covariates="x", method=["cipw", "cipwr"], pooled=False)
    assert_allclose(
        risks(data, covariates="x", pooled=True)[0], risks(data, covariates="x", method="cipw")[0], atol=0.005
    )


@pytest.mark.parametrize(
    ("slope", "way_out"),
    [
        (0, {"censoring_model": "km"}),
        (0.6, {"censoring": "x"}),
        (0.6, {"pooled": True}),
        (2.5, {"method": "gformula"}),
    ],
)
def test_the_ways_out_of_a_troubled_censoring_model_are_right_when_they_say_they_are(slope, way_out):
    rng, n = np.random.default_rng(0), 80_000
    x = rng.normal(size=n)
    event_time, leaves = rng.exponential(np.exp(-0.7 * x)), rng.exponential(2 * np.exp(-slope * x))
    data = pd.DataFrame({"x": x, "group": rng.choice(list("abc"), n), "arm": x + rng.logistic(size=n) > 0})
    data = data.assign(time=np.minimum(event_time, leaves), event=event_time <= leaves)
    assert_allclose(risks(data, **way_out), 1 - np.exp(-np.exp(0.7 * x)).mean(), atol=0.01)


def test_separation_on_a_few_values_suggests_categories():
    data = cohort().assign(stage=lambda d: np.where((d["event"] == 1) & (d["time"] <= 1), 3, 1 + d.index % 2))
    with pytest.raises(FitError, match=r"only 3 values.*C\(stage\)"):
        fit(data, outcome="stage")
    assert warned(fit(data, outcome="C(stage)"), cause="separation")
