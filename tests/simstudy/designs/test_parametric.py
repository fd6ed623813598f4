"""The parametric design's draws and its exact truths."""

import calibrate
import numpy as np
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose
from parametric_examples import BASELINE, DESIGN, SCENARIO, design, design_of, peaked, with_times
from scipy import integrate, stats
from scipy.integrate import quad
from scipy.special import exp1

from simstudy import (
    load_study,
    run_study,
    simulate,
)
from simstudy.config.overrides import plain
from simstudy.config.planning import plan
from simstudy.designs.base import Target, draw
from simstudy.designs.parametric import Parametric
from simstudy.designs.simulation import simulate_truths
from simstudy.designs.truth import find_truths


@pytest.mark.slow
@pytest.mark.parametrize("scenario", calibrate.TARGETS)
def test_quadrature_gives_the_published_risks_and_agrees_with_the_draws(scenario):
    design, rng, n = plan(scenario).study.design, np.random.default_rng(0), 300_000
    assert_allclose(design.true_risks(), calibrate.TARGETS[scenario].risks, atol=1e-4)
    ((simulated, covariance),) = simulate_truths(design, [Target(design.horizon)], n, rng)
    assert (np.abs(simulated - design.true_risks()) < 4 * np.sqrt(np.diag(covariance))).all()
    censored = 1 - draw(design, n, rng).known(design.horizon).mean()
    assert abs(censored - design.censored_share()) < 4 * np.sqrt(censored * (1 - censored) / n)


@pytest.mark.slow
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
    found = design_of({"design": design}).true_risks()
    # The mean of exp(−c e^U) over U(0, 2) is (E₁(c) − E₁(c e²)) / 2.

    c = 0.2 * np.outer([1, 2], [1, np.exp(0.7)])
    assert_allclose(found, 1 - (exp1(c) - exp1(c * np.e**2)) / 2 @ [0.7, 0.3], rtol=1e-10)


@pytest.mark.slow
def test_the_truth_with_a_competing_event():
    design = plan("competing_risks").study.design
    assert_allclose(design.true_risks(), [0.40674, 0.45937, 0.46115], atol=5e-6)
    ((simulated, covariance),) = simulate_truths(
        design, [Target(design.horizon)], 300_000, np.random.default_rng(0)
    )
    assert (np.abs(simulated - design.true_risks()) < 4 * np.sqrt(np.diag(covariance))).all()


@pytest.mark.slow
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
    assert design_of(scenario).true_risks()[0] == pytest.approx(expected, abs=1e-7)
    data = simulate(scenario, n=100_000).query("arm == 'a'")
    assert ((data["event"] == 1) & (data["time"] <= 1)).mean() == pytest.approx(expected, abs=0.009)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "share"), {"correct": 0.293, "treatment": 0.293, "outcome": 0.318, "censoring": 0.232}.items()
)
def test_ozennes_designs_censor_as_theirs_do(name, share):
    assert plan(f"ozenne_{name}").study.design.censored_share() == pytest.approx(share, abs=1e-3)


def test_the_copula_has_its_margins_and_correlations():
    data = simulate(SCENARIO, n=200_000)
    assert_allclose(data[["X", "B", "U"]].mean(), [0.5, 0.3, 1.25], atol=0.015)
    assert np.corrcoef(data["X"], stats.norm.ppf((data["U"] - 0.5) / 1.5))[0, 1] == pytest.approx(
        -0.4, abs=0.01
    )
    both = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf([stats.norm.ppf(0.3), 0])
    assert (data["B"] * data["C"]).mean() == pytest.approx(both, abs=0.004)


@pytest.mark.slow
@pytest.mark.parametrize(
    "target",
    [
        Target(1.0),
        Target(0.5, "ATO"),
        Target(2.0, "ATT", "b"),
        Target(1.0, weights="U"),
        Target(1.5, "ATO", lost=True),
    ],
)
def test_each_exact_truth_is_that_of_the_draws(target):
    own = design(
        correlation={"X B": 0.6, "U X": -0.4} if target.population != "ATE" else DESIGN["correlation"]
    )
    ((values, covariance),) = simulate_truths(own, [target], 400_000, np.random.default_rng(0))
    assert (np.abs(values - own.exact(target)) < 4 * np.sqrt(np.diag(covariance))).all()


def test_a_lognormal_risk_and_time_lost_in_closed_form():
    event = {"distribution": "lognormal", "scale": 0.8, "coefficients": {"X": 0.5, "Y": -0.25}}
    own = design(baseline=BASELINE | {"Y": {"distribution": "normal"}}, correlation={"X Y": 0.7}, event=event)
    law = stats.lognorm(np.sqrt(0.64 + 1 + 0.0625 - 2 * 0.25 * 0.7), scale=np.exp(0.25))
    assert_allclose(own.true_risks(), law.cdf(1), atol=1e-8)
    assert_allclose(own.exact(Target(2.0, lost=True)), integrate.quad(law.cdf, 0, 2)[0], atol=1e-6)


@pytest.mark.slow
def test_chengs_design_has_the_true_differences_that_were_worked_out_elsewhere():
    study = plan("poor_overlap", config_dir=ROOT / "examples" / "poor_overlap").study
    found = [
        [-np.diff(study.design.exact(Target(h, own)))[0] for h in study.horizons] for own in ("ATE", "ATO")
    ]
    assert_allclose(found, [[0.1317, 0.2250, 0.2837, 0.2982], [0.1140, 0.2098, 0.2837, 0.3183]], atol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.5, 0.2, 0.05, 0.01, 0.001])
def test_a_peaked_competing_time(scale):
    competing = stats.lognorm(scale, scale=0.4)
    expected = quad(lambda u: 1 - np.exp(-0.7 * min(competing.ppf(u), 1)), 0, 1)[0]
    own = design_of(peaked(scale))
    truth = find_truths(own, [Target(1.0)], 200_000, np.random.SeedSequence(0), {}, 200)[Target(1.0)]
    assert abs(truth.values["risk a"] - expected) < 2e-6 + 4 * truth.mcse["risk a"]
    assert bool(truth.draws) == (scale < 0.05)


def test_the_event_wins_a_tie_at_time_0():
    time = {"distribution": "logistic", "scale": 1}
    own = design_of(with_times(time, time))
    # Half of the events are at 0. Of the others by time 1, those before the competing event count.
    expected = 0.5 + (0.25 - stats.logistic.sf(1) ** 2) / 2
    assert_allclose(own.true_risks(), expected, atol=1e-6)


def test_a_step_near_the_median_of_a_covariate_is_not_missed():
    event = {"distribution": "logistic", "scale": 1e-5, "coefficients": {"intercept": 0.98, "x": 1}}
    baseline = {"x": {"distribution": "uniform", "low": -1, "high": 1}}
    risks = design_of(with_times(event, baseline=baseline)).true_risks()
    assert risks is None or risks[0] == pytest.approx(0.51, abs=1e-5)


def random_time(rng, horizon):
    """A time that is mostly near the horizon, with anything from no spread to a vast one."""

    def spread():
        return 10 ** rng.uniform(-2.5, 1)

    median = horizon * 10 ** rng.uniform(-1, 0.3)
    terms = rng.choice(["x", "b", "u", "x**2", "x*b"], rng.integers(3), replace=False)
    slopes = {term: rng.normal(size=2) * spread() for term in terms}
    kind = rng.choice(["logistic", "weibull", "lognormal", "two_phase", "uniform"])
    if kind == "logistic":
        slopes = {term: slope * median for term, slope in slopes.items()}
        keys = {"scale": median * spread(), "coefficients": slopes | {"intercept": median}}
    elif kind == "weibull":
        shape = min(1 / spread(), 80)
        keys = {"rate": median**-shape, "shape": shape, "coefficients": slopes}
    elif kind == "lognormal":
        keys = {"scale": spread(), "coefficients": slopes | {"intercept": np.log(median)}}
    elif kind == "two_phase":
        keys = {
            "rate": 0.3 / median,
            "late_ratio": 1 / spread(),
            "change_time": median,
            "coefficients": slopes,
        }
    else:
        keys = {"low": median / 2, "high": median / 2 + median * spread()}
    return {"distribution": kind, **keys}


def random_design(seed):
    rng = np.random.default_rng(seed)
    horizon = 10 ** rng.uniform(-2, 3)
    baseline = {
        "x": {"distribution": "normal"},
        "b": {"distribution": "bernoulli", "p": rng.uniform()},
        "u": {"distribution": "uniform", "low": 0, "high": 2},
    }
    scenario = with_times(
        random_time(rng, horizon),
        random_time(rng, horizon) if rng.random() < 0.8 else None,
        horizon=horizon,
        baseline=baseline,
        treatment={"x": [0, rng.normal()]},
        correlation={"x b": rng.choice([0, 0, 0.6])},
    )
    population = rng.choice(["ATE", "ATE", "ATO"])
    return design_of(plain(scenario)), Target(horizon, population, lost=rng.random() < 0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the most extreme times overflow to infinity
def test_exact_truths_of_random_designs_are_those_of_their_draws():
    draws = 200_000
    compared = 0
    for seed in range(30):
        own, target = random_design(seed)
        exact = own.exact(target)
        if exact is None:
            continue
        ((simulated, covariance),) = simulate_truths(own, [target], draws, np.random.default_rng(seed))
        unseen = 10 / draws * (target.horizon if target.lost else 1)  # events too rare to be drawn
        assert (np.abs(simulated - exact) < 4.5 * np.sqrt(np.diag(covariance).clip(0)) + unseen).all(), seed
        compared += 1
    assert compared >= 15


@pytest.mark.slow
def test_a_wrong_stored_truth_is_not_kept(tmp_path, monkeypatch):
    def true_risk():
        options = {"n": 100, "replicates": 2, "bootstrap": 0, "n_jobs": 1, "progress": False}
        results = run_study(peaked(0.05), output_dir=tmp_path, **options)
        return load_study(results.folder).summary.set_index("estimand").loc["risk a", "truth"]

    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(Parametric, "exact", lambda self, target: [0.2302, 0.2302])
        assert true_risk() == 0.2302
    assert true_risk() == pytest.approx(0.2444, abs=5e-5)
