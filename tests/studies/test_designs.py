import calibrate
import numpy as np
import pandas as pd
import pytest
import reproduce
from helpers import ROOT
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import exp1

from simstudy import measures
from simstudy.config.composition import scenario_names
from simstudy.config.planning import plan
from simstudy.designs.base import draw
from simstudy.designs.truth import _simulate
from simstudy.report.paper import SCENARIOS, built_in
from simstudy.run.replicate import run_replicate
from simstudy.store.chunks import to_table
from simstudy.store.manifest import new_manifest, read_manifest


@pytest.mark.parametrize("scenario", scenario_names())
def test_quadrature_gives_the_published_risks_and_agrees_with_the_draws(scenario):
    design, rng, n = plan(scenario).study.design, np.random.default_rng(0), 300_000
    assert_allclose(design.true_risks(), calibrate.TARGETS[scenario][0], atol=1e-4)
    simulated, covariance = _simulate(design, n, rng)
    assert (np.abs(simulated - design.true_risks()) < 4 * np.sqrt(np.diag(covariance))).all()
    censored = 1 - draw(design, n, rng).known(design.horizon).mean()
    assert abs(censored - calibrate.censored_share(design)) < 4 * np.sqrt(censored * (1 - censored) / n)


def test_the_truth_follows_an_override():
    flat = [f"scenario.design.event.coefficients.{name}=0" for name in ("X1", "X2", "X3")]
    design = plan("setting1_30pct", overrides=[*flat, "scenario.design.horizon=120"]).study.design
    assert_allclose(design.true_risks(), stats.logistic.cdf(120, [134.5161, 130, 125.8923], 7))


def test_quadrature_over_binary_and_uniform_covariates():
    event = {"distribution": "weibull", "rate": [1, 2], "shape": 1, "coefficients": {"B": 0.7, "U": 1}}
    baseline = {
        "B": {"distribution": "bernoulli", "p": 0.3},
        "U": {"distribution": "uniform", "low": 0, "high": 2},
    }
    design = {"kind": "parametric", "horizon": 0.2, "arms": ["a", "b"], "baseline": baseline, "treatment": {}}
    design |= {"event": event, "censoring": {"distribution": "never"}}
    found = plan({"design": design, "methods": {"naive": {"estimator": "naive"}}}).study.design.true_risks()
    # The mean of exp(−c e^U) over U(0, 2) is (E₁(c) − E₁(c e²)) / 2.

    c = 0.2 * np.outer([1, 2], [1, np.exp(0.7)])
    assert_allclose(found, 1 - (exp1(c) - exp1(c * np.e**2)) / 2 @ [0.7, 0.3], rtol=1e-10)


@pytest.mark.parametrize("scenario", scenario_names())
def test_calibration_recovers_the_configs(scenario):
    """The censoring intercepts are shipped to about 0.001, which is 0.03 points of the censored share."""
    for name, solved, configured in calibrate.calibrate(scenario):
        tolerance = {"censoring.intercept": 2e-3, "censored share": 5e-4}.get(name, 1e-4)
        assert solved == pytest.approx(configured, abs=tolerance), name


def test_random_numbers_depend_on_seed_design_and_replicate_alone():
    def cipw(number=3, **options):
        study = plan("setting1_30pct", **{"n": 300, "bootstrap": 5, "methods": ["cipw"], **options}).study
        result, row = run_replicate(study, number), [method.label for method in study.methods].index("CIPW")
        return result.estimates[row].tolist(), result.ses[row].tolist()

    assert cipw() == cipw(methods=None, replicates=7, overrides=["scenario.name=other"])
    assert cipw()[0] == cipw(bootstrap=0)[0]
    assert len({cipw(**change)[0][0] for change in ({}, {"seed": 2}, {"number": 4})}) == 3


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_short_run_agrees_with_the_independent_implementation(scenario):
    job = plan(scenario, bootstrap=0)
    manifest = new_manifest(job)
    table = to_table([run_replicate(job.study, number) for number in range(1, 501)], manifest)
    z = reproduce.agreement(measures.summarise(table, manifest))
    assert table["failure"].isna().all() and z.loc[z["measure"] == "bias", "z"].abs().max() < 4


def test_the_committed_reproduction():
    folder = ROOT / "results" / "paper"
    summary = pd.concat(pd.read_csv(folder / name / "summary.csv") for name in scenario_names())
    z = reproduce.agreement(summary)
    assert len(z) == 3 * 279 and (z["z"].abs() < 4).all()
    assert (summary["with_se"] > 0.999 * 2000).all()
    for name in scenario_names():
        assert read_manifest(folder / name).identity | {"code": ""} == built_in(name) | {"code": ""}
    assert sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) < 10e6
