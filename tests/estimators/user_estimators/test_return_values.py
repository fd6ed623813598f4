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
