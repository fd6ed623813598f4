"""What a user-defined estimator may return."""

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, fit, warned
from numpy.testing import assert_allclose

from estimators import FitError, Risks, register_estimator


@pytest.mark.parametrize("kind", [pd.Series, dict])
def test_a_covariance_needs_labels_if_the_risks_are_in_another_order(kind):
    values = kind({"B": 0.4, "A": 0.2})
    covariance = np.diag([0.04, 0.01]) ** 2
    labelled = pd.DataFrame(covariance, index=["B", "A"], columns=["B", "A"])
    register_estimator("plain")(lambda sample: Risks(values, covariance))
    register_estimator("labelled")(lambda sample: Risks(values, labelled))
    with pytest.raises(FitError, match="order of the covariance is unclear"):
        fit(cohort(arms="AB"), method="plain")
    assert_allclose(fit(cohort(arms="AB"), method="labelled").risks["se"], [0.01, 0.04])


def test_risks_without_an_se_beside_an_estimand_that_has_one_get_a_warning():
    def is_warned(given, se=None):
        returned = Risks([0.1, 0.2, 0.3], other={"log HR": 0.3}, **given)
        register_estimator("mine")(lambda sample: returned)
        return bool(warned(fit(cohort(150), method="mine", bootstrap=3, se=se), "its risks have no SE"))

    assert is_warned({"se": {"log HR": 0.1}})
    assert is_warned({"limits": {"log HR": (0.1, 0.5)}})
    assert not is_warned({"se": {"log HR": 0.1}}, se="bootstrap")
    assert not is_warned({"se": {"log HR": 0.1, "B vs A": 0.03}})
    assert not is_warned({"se": {"log HR": 0.1}, "limits": {"A vs B": (-0.2, 0)}})
    assert not is_warned({})


def test_an_estimator_with_its_own_errors():
    covariance = np.array([[4, 1, 0], [1, 9, 2], [0, 2, 16]]) * 1e-4
    register_estimator("whole")(lambda sample: Risks([0.2, 0.4, 0.5], covariance))
    register_estimator("some")(
        lambda sample: Risks({"C": 0.5, "A": 0.2, "B": 0.4}, se={"A vs B": 0.07, "risk C": 0.01})
    )
    result = fit(cohort(), method=["whole", "some"], bootstrap=200, simultaneous=True)
    assert result.resamples.empty
    assert_allclose(result.risks["se"], [0.02, 0.03, 0.04, np.nan, np.nan, 0.01])
    assert_allclose(result.differences["se"], [11e-4**0.5, 20e-4**0.5, 21e-4**0.5, 0.07, np.nan, np.nan])
    assert result.ratios["se"][0] == pytest.approx(2 * (4e-4 / 0.04 + 9e-4 / 0.16 - 2e-4 / 0.08) ** 0.5)
    assert (fit(cohort(), method="whole", se="bootstrap", bootstrap=3).risks["se"] < 1e-12).all()


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({"covariance": np.eye(2)}, "shape"),
        ({"covariance": -np.eye(3)}, "negative variance"),
        ({"se": {"B - A": 0.1}}, "not among: B vs A"),
        ({"se": {"B vs A": -0.1}}, "negative"),
        ({"se": [0.1] * 3}, "dict by estimand"),
    ],
)
def test_errors_that_cannot_be_right_fail(errors, message):
    register_estimator("mine")(lambda sample: Risks([0.2, 0.4, 0.5], **errors))
    with pytest.raises(FitError, match=message):
        fit(cohort(), method="mine")


@pytest.mark.parametrize("axis", ["index", "columns"])
def test_a_covariance_with_other_labels_on_one_axis_is_refused(axis):
    covariance = pd.DataFrame(np.diag([0.02, 0.01]), **{axis: ["B", "A"]})
    register_estimator("mine")(lambda sample: Risks({"A": 0.2, "B": 0.3}, covariance=covariance))
    with pytest.raises(FitError, match="only one axis"):
        fit(cohort(arms="AB"), method="mine")
