"""Times that differ only by rounding are the same time."""

import numpy as np
import pytest
from helpers import cohort, risks
from numpy.testing import assert_allclose


@pytest.mark.parametrize(
    ("stored", "horizon"),
    [
        (lambda k, odd: (k / 10).astype(np.float32), 0.3),
        (lambda k, odd: np.where(odd, k * 0.1, k / 10), 0.3),
        (lambda k, odd: k / 10, 3 * 0.1),
        (
            lambda k, odd: np.where(odd, k.astype(np.float32) * np.float32(0.1), (k / 10).astype(np.float32)),
            0.9,
        ),
        (lambda k, odd: [float(f"{v:.8g}") for v in (k / 10).astype(np.float32)], 0.7),
        (lambda k, odd: (2015.1 + odd + k / 10) - (2015.1 + odd), 0.7),
    ],
)
def test_times_that_differ_by_rounding_are_tied(stored, horizon):
    data = cohort(step=0.125)
    whole, odd = data.assign(time=data["time"] * 8, c=data["c"] * 8), data.index % 2 == 1
    rounded = whole.assign(time=stored(whole["time"].to_numpy(), odd), c=stored(whole["c"].to_numpy(), ~odd))
    options = {"method": "all", "censor_time": "c"}
    expected = risks(whole, horizon=round(10 * horizon), **options)
    assert_allclose(risks(rounded, horizon=horizon, **options), expected, atol=1e-10)


def test_whole_numbers_that_are_close_stay_apart():
    data = cohort(step=0.125)
    seconds = data.assign(time=1e9 + data["time"] * 8)
    assert_allclose(risks(seconds, horizon=1e9 + 8), risks(data))


@pytest.mark.parametrize("places", [2, 4, 6])
@pytest.mark.parametrize("month", [4, 8])
def test_months_written_as_rounded_years(places, month):
    data = cohort(step=0.125).assign(time=lambda d: 8 * d["time"])
    years = data.assign(time=(data["time"] / 12).round(places))
    assert_allclose(risks(years, horizon=month / 12), risks(data, horizon=month), atol=1e-9)
