"""Formulas: what they compute, and how they are commonly mistyped."""

import pytest
from helpers import cohort, risks
from numpy.testing import assert_allclose


@pytest.mark.parametrize("function", ["log1p", "expm1", "sqrt"])
def test_common_functions_need_no_prefix(function):
    data = cohort().assign(cost=lambda d: d["x"].abs())
    assert_allclose(
        risks(data, covariates=f"{function}(cost)"), risks(data, covariates=f"np.{function}(cost)")
    )
