"""Predictive mean matching has the variability of a draw from the posterior."""

import numpy as np
import pytest

from estimators.imputation.matching import match


def test_equal_predictions_share_their_donors():
    """Five donors for all would give 500 values with the mean of five."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(500, 1))
    means = [values[match(np.ones((500, 1)), values, np.ones((500, 1)), rng)].mean() for _ in range(200)]
    assert np.std(means) == pytest.approx(
        (2 / 500) ** 0.5, rel=0.2
    )  # as the approximate Bayesian bootstrap has it


@pytest.mark.parametrize("spread", [0, 1e-3])
def test_a_large_group_with_nearly_equal_predictors_finds_its_donors_within_itself(spread):
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(0, spread, 1500), rng.normal(size=500))
    predictors = np.column_stack([np.ones(2000), x])
    values = (0.3 * x + rng.normal(size=2000))[:, None]
    for _ in range(10):
        donors = match(predictors[::2], values[::2], predictors[1::2], rng)
        assert np.bincount(donors).max() < 30


def test_the_uncertainty_of_the_regression_shows_between_imputations():
    """Under a normal model, the imputed values' mean has a variance of 1/observed + 1/missing."""
    rng = np.random.default_rng(0)
    predictors = np.column_stack([np.ones(1000), rng.normal(size=1000)])
    values = (predictors[:500, 1] + rng.normal(size=500))[:, None]
    means = [values[match(predictors[:500], values, predictors[500:], rng)].mean() for _ in range(300)]
    assert np.std(means) == pytest.approx((2 / 500) ** 0.5, rel=0.15)
