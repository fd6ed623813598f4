import calibrate
import numpy as np
import pandas as pd
import pytest
import reproduce
from helpers import ROOT
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.special import exp1

from simstudy import StudyError, measures, simulate
from simstudy.config.planning import plan
from simstudy.designs.base import Target, draw
from simstudy.designs.simulation import simulate_truths
from simstudy.designs.targets import Targets, solve
from simstudy.published.paper import is_unmodified
from simstudy.run.replicate import run_replicate
from simstudy.store.chunks import to_table
from simstudy.store.derived import with_intervals
from simstudy.store.run_json import new_manifest, read_manifest


@pytest.mark.parametrize("scenario", calibrate.TARGETS)
def test_quadrature_gives_the_published_risks_and_agrees_with_the_draws(scenario):
    design, rng, n = plan(scenario).study.design, np.random.default_rng(0), 300_000
    assert_allclose(design.true_risks(), calibrate.TARGETS[scenario].risks, atol=1e-4)
    ((simulated, covariance),) = simulate_truths(design, [Target(design.horizon)], n, rng)
    assert (np.abs(simulated - design.true_risks()) < 4 * np.sqrt(np.diag(covariance))).all()
    censored = 1 - draw(design, n, rng).known(design.horizon).mean()
    assert abs(censored - design.censored_share()) < 4 * np.sqrt(censored * (1 - censored) / n)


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


@pytest.mark.parametrize("scenario", calibrate.TARGETS)
def test_calibration_recovers_the_configs(scenario):
    """The censoring intercepts are shipped to about 0.001, which is 0.03 points of the censored share."""
    for name, solved, configured in calibrate.calibrate(scenario):
        tolerance = {"censoring.coefficients.intercept": 2e-3, "censored share": 5e-4}.get(name, 1e-4)
        assert solved == pytest.approx(configured, abs=tolerance), name


def test_random_numbers_depend_on_seed_design_and_replicate_alone():
    def cipw(number=3, **options):
        study = plan("setting1_30pct", **{"n": 300, "bootstrap": 5, "methods": ["cipw"], **options}).study
        row = run_replicate(study, number).rows["CIPW", 130]
        return row.estimates.tolist(), row.ses.tolist()

    assert cipw() == cipw(methods=None, replicates=7, overrides=["scenario.name=other"])
    assert cipw()[0] == cipw(bootstrap=0)[0]
    assert len({cipw(**change)[0][0] for change in ({}, {"seed": 2}, {"number": 4})}) == 3


@pytest.mark.parametrize("scenario", ["setting1_random", "setting2_scenario2"])
def test_a_short_run_agrees_with_the_independent_implementation(scenario):
    job = plan(scenario, bootstrap=0)
    manifest = new_manifest(job, {})
    table = to_table([run_replicate(job.study, number) for number in range(1, 501)], manifest)
    z = reproduce.agreement(measures.summarise(with_intervals(table, manifest), manifest))
    assert table["failure"].isna().all() and z.loc[z["measure"] == "bias", "z"].abs().max() < 4


def test_the_committed_reproduction():
    folder = ROOT / "results" / "paper"
    summary = pd.concat(pd.read_csv(folder / name / "summary.csv") for name in reproduce.SCENARIOS)
    z = reproduce.agreement(summary)
    assert len(z) == 3 * 279 and (z["z"].abs() < 4).all()
    assert (summary["with_se"] > 0.999 * 2000).all()
    assert sum(path.stat().st_size for path in folder.parent.glob("[ps]*/**/*") if path.is_file()) < 15e6


@pytest.mark.parametrize("scenario", reproduce.SCENARIOS)
def test_the_committed_results_are_those_of_todays_code(scenario):
    """If a built-in part's numbers have changed, raise its version and run scripts/reproduce.py."""
    folder, study = ROOT / "results" / "paper" / scenario, plan(scenario).study
    manifest, first = read_manifest(folder), pd.read_csv(folder / reproduce.SAMPLE)
    now = to_table([run_replicate(study, 1)], manifest)
    assert is_unmodified(manifest) and manifest.labels == [method.label for method in study.methods]
    assert_allclose(now["estimate"], first["estimate"], atol=1e-9)
    assert_allclose(now["se"], first["se"], rtol=1e-4)


def test_the_truth_with_a_competing_event():
    design = plan("competing_risks").study.design
    assert_allclose(design.true_risks(), [0.40674, 0.45937, 0.46115], atol=5e-6)
    ((simulated, covariance),) = simulate_truths(
        design, [Target(design.horizon)], 300_000, np.random.default_rng(0)
    )
    assert (np.abs(simulated - design.true_risks()) < 4 * np.sqrt(np.diag(covariance))).all()


def test_powers_products_and_unlike_times_against_direct_integration():
    event = {
        "distribution": "weibull",
        "rate": 1,
        "shape": 0.7,
        "coefficients": {"X^2": -0.3, "X:B": [0.5, 0]},
    }
    competing = {"distribution": "uniform", "low": 0.2, "high": 1.5}
    design = {
        "kind": "parametric",
        "horizon": 1,
        "arms": ["a", "b"],
        "treatment": {},
        "event": event,
        "competing": competing,
    }
    design |= {
        "baseline": {"X": {"distribution": "normal", "mean": 1}, "B": {"distribution": "bernoulli", "p": 0.3}}
    }
    scenario = {
        "design": design | {"censoring": {"distribution": "never"}},
        "methods": {"naive": {"estimator": "naive"}},
    }

    def risk(x, b):
        """The event's distribution function at the competing time, or at the horizon."""
        happened = stats.weibull_min(0.7, scale=np.exp(0.3 * x**2 - 0.5 * x * b) ** (1 / 0.7)).cdf
        nodes, weights = np.polynomial.legendre.leggauss(30)
        return (0.4 * weights @ happened(0.6 + 0.4 * nodes) + 0.5 * happened(1)) / 1.3

    expected = quad(lambda x: stats.norm.pdf(x, 1) * (0.7 * risk(x, 0) + 0.3 * risk(x, 1)), -7, 9)[0]
    assert plan(scenario).study.design.true_risks()[0] == pytest.approx(expected, abs=1e-7)
    data = simulate(scenario, n=100_000).query("arm == 'a'")
    assert ((data["event"] == 1) & (data["time"] <= 1)).mean() == pytest.approx(expected, abs=0.009)


@pytest.mark.parametrize(
    ("name", "share"), {"correct": 0.293, "treatment": 0.293, "outcome": 0.318, "censoring": 0.232}.items()
)
def test_ozennes_designs_censor_as_theirs_do(name, share):
    assert plan(f"ozenne_{name}").study.design.censored_share() == pytest.approx(share, abs=1e-3)


@pytest.mark.parametrize("scenario", ["setting1_40pct", "setting2_scenario1", "competing_risks"])
def test_targets_are_met_and_recorded(scenario):
    targets = ["+scenario.targets.censored=0.5", "scenario.targets.risks=[0.2,0.3,0.7]"]
    job = plan(scenario, overrides=targets, n=200_000)
    assert_allclose(job.study.design.true_risks(), [0.2, 0.3, 0.7], atol=1e-5)
    assert 1 - job.study.data_set(1).known(job.study.design.horizon).mean() == pytest.approx(0.5, abs=0.0045)
    solved = new_manifest(job, {}).solved["censoring.coefficients.intercept"]
    assert solved == job.study.design.censoring.coefficients["intercept"]


def test_a_target_out_of_reach_is_refused_with_the_range():
    design = plan("setting2_scenario1").study.design
    with pytest.raises(
        StudyError, match=r"cannot be 0\.9\. This design reaches values between 0\.\d+ and 0\.[34]"
    ):
        solve(design, Targets((0.68, 0.62, 0.52), 0.9, "late_ratio"))
    with pytest.raises(StudyError, match="cannot move a uniform censoring time"):
        plan("setting1_random", overrides=["scenario.targets.censored=0.3"])
