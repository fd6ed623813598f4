"""Solving the parametric design for given risks, or for a censored share."""

import calibrate
import pytest
from numpy.testing import assert_allclose
from parametric_examples import SCENARIO, peaked, with_times

from simstudy import (
    StudyError,
    simulate,
)
from simstudy.config.planning import plan
from simstudy.designs.targets import Targets, solve
from simstudy.store.run_json import new_manifest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("scenario", calibrate.TARGETS)
def test_calibration_recovers_the_configs(scenario):
    """The censoring intercepts are shipped to about 0.001, which is 0.03 points of the censored share."""
    for name, solved, configured in calibrate.calibrate(scenario):
        tolerance = {"censoring.coefficients.intercept": 2e-3, "censored share": 5e-4}.get(name, 1e-4)
        assert solved == pytest.approx(configured, abs=tolerance), name


@pytest.mark.parametrize("scenario", ["setting1_40pct", "setting2_scenario1", "competing_risks"])
def test_targets_are_met_and_recorded(scenario):
    targets = ["+scenario.targets.censored=0.5", "scenario.targets.risks=[0.2,0.3,0.7]"]
    job = plan(scenario, overrides=targets, n=200_000)
    assert_allclose(job.study.design.true_risks(), [0.2, 0.3, 0.7], atol=1e-5)
    assert 1 - job.study.data_set(1).known(job.study.design.horizon).mean() == pytest.approx(0.5, abs=0.0045)
    solved = new_manifest(job, {}).solved["censoring.coefficients.intercept"]
    assert solved == job.study.design.censoring.coefficients["intercept"]


def test_targets_are_met_with_correlated_covariates():
    solved = SCENARIO | {"targets": {"risks": [0.2, 0.3], "censored": 0.25}}
    data = simulate(solved, n=200_000)
    assert_allclose(plan(solved).study.design.true_risks(), [0.2, 0.3], atol=2e-4)
    assert ((data["event"] == 0) & (data["time"] < 1)).mean() == pytest.approx(0.25, abs=0.004)


def test_a_target_out_of_reach_is_refused_with_the_range():
    design = plan("setting2_scenario1").study.design
    with pytest.raises(
        StudyError, match=r"cannot be 0\.9\. This design reaches values between 0\.\d+ and 0\.[34]"
    ):
        solve(design, Targets((0.68, 0.62, 0.52), 0.9, "late_ratio"))
    with pytest.raises(StudyError, match="cannot move a uniform censoring time"):
        plan("setting1_random", overrides=["scenario.targets.censored=0.3"])


def test_targets_are_met_with_a_peaked_time_or_refused():
    solved = peaked(0.05) | {"targets": {"risks": 0.2}}
    data = simulate(solved, n=200_000)
    assert (data["event"] == 1).mean() == pytest.approx(0.2, abs=0.004)
    event = {"distribution": "logistic", "scale": 1e-4, "coefficients": {"x": 1}}
    step = with_times(event, baseline={"x": {"distribution": "uniform"}})
    with pytest.raises(StudyError, match=r"too sharply peaked.*set event\.coefficients\.intercept"):
        plan(step | {"targets": {"risks": 0.3}})
