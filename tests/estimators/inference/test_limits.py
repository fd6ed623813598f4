"""Confidence limits, p-values and E-values."""

import numpy as np
import pytest
from helpers import OLDER, TIED, cohort, fit
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

from estimators.inference.simultaneous import largest_statistic
from estimators.inference.tables import e_value
from estimators.specifications.estimands import comparisons


def test_logit_intervals_worked_from_the_formula():
    data = cohort(160, "AB").assign(event=1)
    p, n = (data["time"] <= 1).groupby(data["arm"]).mean().to_numpy(), data.groupby("arm").size().to_numpy()
    margin = stats.norm.ppf(0.975) / np.sqrt(n * p * (1 - p))
    low, high = expit(logit(p) - margin), expit(logit(p) + margin)
    result = fit(data, covariates=None, variance="exact")
    assert_allclose(result.risks[["lower", "upper"]], np.c_[low, high], atol=1e-8)
    down, up = np.hypot(p[1] - low[1], high[0] - p[0]), np.hypot(high[1] - p[1], p[0] - low[0])
    assert_allclose(
        result.differences[["lower", "upper"]], [[p[1] - p[0] - down, p[1] - p[0] + up]], atol=1e-8
    )
    edge = fit(
        data, covariates=None, variance="exact", level=1 - result.differences["p_value"][0]
    ).differences
    assert edge[["lower", "upper"]].abs().min(axis=None) < 1e-8


def test_e_values(tied):
    """VanderWeele and Ding's example of breastfeeding: a ratio of 3.9, with a lower limit of 1.8."""
    assert_allclose(e_value(np.array([3.9, 1.8, 1 / 1.8, 1])), [7.26, 3, 3, 1], atol=0.005)
    table = fit(tied, TIED).ratios
    holds_one = (table["lower"] < 1) & (table["upper"] > 1)
    assert 0 < holds_one.sum() < 6 and (table["e_value_limit"][holds_one] == 1).all()
    nearer = table["lower"].where(table["estimate"] > 1, table["upper"])
    assert_allclose(table["e_value_limit"][~holds_one], e_value(nearer[~holds_one]))


def test_intervals_against_the_textbook_for_two_proportions():
    data = cohort(arms="AB").assign(event=1)
    (p, q), (n, m) = (data["time"] <= 1).groupby(data["arm"]).mean(), data.groupby("arm").size()
    result, z = fit(data, covariates=None, level=0.9, **OLDER), stats.norm.ppf(0.95)
    se, log_se = np.sqrt(p * (1 - p) / n + q * (1 - q) / m), np.sqrt((1 - p) / (p * n) + (1 - q) / (q * m))
    difference = [q - p, se, q - p - z * se, q - p + z * se, 2 * stats.norm.sf(abs(q - p) / se)]
    limits = q / p * np.exp([-z * log_se, z * log_se])
    ratio = [q / p, q / p * log_se, *limits, 2 * stats.norm.sf(abs(np.log(q / p)) / log_se)]
    assert_allclose(result.differences.iloc[0, 4:].astype(float), difference, rtol=1e-6)
    assert_allclose(result.ratios.iloc[0, 4:-2].astype(float), ratio, rtol=1e-6)


@pytest.mark.parametrize("arms", [2, 3, 4, 8])
def test_simultaneous_critical_value_is_tukeys_for_equal_independent_arms(arms):
    pairs = np.array([pair.value(np.eye(arms)) for pair in comparisons(range(arms), "difference")])
    critical, (tail,) = largest_statistic(pairs.T / np.sqrt(2), 0.95, np.array([2.5]))
    assert critical == pytest.approx(stats.studentized_range.ppf(0.95, arms, np.inf) / np.sqrt(2), abs=2e-3)
    assert tail == pytest.approx(stats.studentized_range.sf(2.5 * np.sqrt(2), arms, np.inf), rel=5e-3)


@pytest.mark.slow
def test_simultaneous_intervals_lie_between_pointwise_and_bonferroni(tied):
    result = fit(tied, TIED, method=["cipwr", "cipw"], bootstrap=20, simultaneous=True)
    table = result.differences
    width = (table["simultaneous_upper"] - table["estimate"]) / table["se"]
    assert width.between(2.4, stats.norm.ppf(1 - 0.025 / 6)).all()
    assert (table["adjusted_p_value"] > table["p_value"]).all()
    assert (result.ratios["simultaneous_lower"].between(0, result.ratios["lower"])).all()
