"""What a user-defined estimator may return."""

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, fit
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
