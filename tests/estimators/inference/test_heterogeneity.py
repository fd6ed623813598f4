"""The test of heterogeneity."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

from estimators.inference import heterogeneity


def test_the_tests_are_welchs_and_the_paired_t_test():
    samples = np.random.default_rng(0).normal([[0], [0.5], [1]], [[1], [2], [1]], (3, 8))
    welch = heterogeneity.p_value(samples.mean(axis=1), stats.sem(samples, axis=1), np.full(3, 7))
    assert welch == pytest.approx(anova_oneway(samples).pvalue)
    pair = np.array([samples[0], samples[0] + 0.3 + np.tile([-1, 1], 4)])  # no cluster dominates
    deviations = (pair.T - pair.mean(axis=1)) / np.sqrt(8 * 7)
    paired = heterogeneity.p_value(pair.mean(axis=1), stats.sem(pair, axis=1), np.full(2, 7), [deviations])
    assert paired == pytest.approx(stats.ttest_rel(*pair).pvalue)
