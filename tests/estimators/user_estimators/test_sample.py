"""What a user-defined estimator receives."""

import numpy as np
import pytest
from helpers import cohort, fit

from estimators import register_estimator


@pytest.mark.parametrize("name", ["aipw", "gformula"])
def test_a_users_estimator_keeps_a_name_that_is_now_built_in(name):
    register_estimator(name)(lambda sample: [0.1, 0.2, 0.3])
    assert fit(cohort(), method="all").risks.query("method == @name")["estimate"].tolist() == [0.1, 0.2, 0.3]


def test_rows_come_in_the_inputs_order_and_copies_share_a_subject():
    data, seen = cohort().assign(place=np.arange(600)), []

    @register_estimator("mine")
    def mine(sample):
        own = sample.data
        assert own["place"].equals(sample.subject.rename("place")) and own["time"].equals(sample.time)
        assert sample.propensity()["C"].corr(own["x"]) > 0.9 and sample.subject.is_monotonic_increasing
        seen.append(sample.subject.nunique())
        return [0.5] * 3

    assert fit(data, method="mine", bootstrap=3).resamples["failed"].sum() == 0 and seen[0] == 600 > max(
        seen[1:]
    )


def test_an_estimators_handling_of_floating_point_errors_ends_with_its_call():
    @register_estimator("strict")
    def strict(sample):
        np.seterr(all="raise")
        return [0.1, 0.2, 0.3]

    before = np.geterr()
    fit(cohort(), method="strict")
    assert np.geterr() == before
