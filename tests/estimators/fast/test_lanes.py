import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimators.fast import lanes


@pytest.mark.slow
def test_vector_functions_match_numpy():
    @numba.njit
    def apply(x, out):
        for i in range(0, len(x), lanes.WIDTH):
            values = lanes.load(x, i)
            lanes.store(out, (0, i), lanes.exp(values))
            lanes.store(out, (1, i), lanes.log(values * values))
            lanes.store(out, (2, i), lanes.others(values))

    x = np.random.default_rng(0).uniform(-690, 690, 1600) * np.logspace(-6, 0, 1600)
    out = np.empty((3, len(x)))
    apply(x, out)
    assert_allclose(out[0], np.exp(x), rtol=1e-13)
    assert_allclose(out[1], np.log(x * x), rtol=1e-13, atol=1e-15)
    assert_allclose(out[2], np.repeat(x.reshape(-1, 16).prod(axis=1), 16) / x, rtol=1e-13)
