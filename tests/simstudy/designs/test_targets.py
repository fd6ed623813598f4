"""Horizons, populations, time lost, clusters, correlated covariates and log-normal times in a study."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cohort, fit
from numpy.testing import assert_allclose
from scipy import integrate, stats

from simstudy import (
    Design,
    Risks,
    StudyError,
    load_study,
    register_design,
    register_estimator,
    run_study,
    simulate,
)
from simstudy.config.planning import plan
from simstudy.designs.base import Target
from simstudy.designs.simulation import simulate_truths
from simstudy.export import export
from simstudy.report import build

SMALL = {"n": 400, "replicates": 3, "bootstrap": 4, "n_jobs": 1, "progress": False}
BASELINE = {
    "X": {"distribution": "normal", "mean": 0.5, "sd": 2},
    "B": {"distribution": "bernoulli", "p": 0.3},
    "C": {"distribution": "bernoulli"},
    "U": {"distribution": "uniform", "low": 0.5, "high": 2},
}
DESIGN = {
    "kind": "parametric",
    "horizon": 1,
    "arms": ["a", "b"],
    "baseline": BASELINE,
    "correlation": {"X B": 0.6, "U X": -0.4, "B C": 0.5},
    "treatment": {"X": [0, 0.4], "C": [0, -1]},
    "event": {
        "distribution": "lognormal",
        "scale": [1, 1.5],
        "coefficients": {"X": 0.3, "B": [1, -1], "U": -0.5, "C": 0.5},
    },
    "censoring": {"distribution": "lognormal", "scale": 1, "coefficients": {"intercept": 1.5}},
}
METHODS = {
    "cipwr": {"estimator": "cipwr", "population": "ATO", "weights": "U", "interval": "logit"},
    "aipw": {"estimator": "aipw", "population": "ATT", "focal": "b"},
    "km": {"estimator": "ipw_km", "truncate": 0.95},
}
SCENARIO = {"design": DESIGN, "methods": METHODS, "reference": "km", "horizons": [0.5, 1]}
SCENARIO["models"] = dict.fromkeys(("propensity", "censoring", "outcome"), "X + C")


def design(**changes):
    return plan(SCENARIO | {"design": DESIGN | changes}).study.design


def test_the_copula_has_its_margins_and_correlations():
    data = simulate(SCENARIO, n=200_000)
    assert_allclose(data[["X", "B", "U"]].mean(), [0.5, 0.3, 1.25], atol=0.015)
    assert np.corrcoef(data["X"], stats.norm.ppf((data["U"] - 0.5) / 1.5))[0, 1] == pytest.approx(
        -0.4, abs=0.01
    )
    both = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf([stats.norm.ppf(0.3), 0])
    assert (data["B"] * data["C"]).mean() == pytest.approx(both, abs=0.004)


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


def test_targets_are_met_with_correlated_covariates():
    solved = SCENARIO | {"targets": {"risks": [0.2, 0.3], "censored": 0.25}}
    data = simulate(solved, n=200_000)
    assert_allclose(plan(solved).study.design.true_risks(), [0.2, 0.3], atol=2e-4)
    assert ((data["event"] == 0) & (data["time"] < 1)).mean() == pytest.approx(0.25, abs=0.004)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"design": DESIGN | {"correlation": {"X B": 0.9, "X U": 0.9, "B U": -0.9}}},
            "not positive definite",
        ),
        ({"design": DESIGN | {"correlation": {"X Z": 0.1}}}, "Unknown covariate 'Z'"),
        ({"design": DESIGN | {"correlation": {"X B": 0.1, "B X": 0.2}}}, "needs one value"),
        ({"design": DESIGN | {"end_of_follow_up": 1}, "horizons": [2]}, "follow-up ends at 1"),
        ({"horizons": [1, -1]}, "positive number"),
        ({"methods": {"km": {"estimator": "cipw", "population": "ATT"}}}, "needs focal"),
        ({"methods": {"km": {"estimator": "cipw", "cluster": "site"}}}, "Unknown column 'site'"),
        ({"methods": {"km": {"estimator": "cipw", "weights": "X"}}}, "numbers from 0 up"),
        ({"methods": {"km": {"estimator": "naive", "fit_until": "end"}}}, "has no effect"),
    ],
)
def test_refusals(tmp_path, change, message):
    with pytest.raises(StudyError, match=message):
        run_study(SCENARIO | change, output_dir=tmp_path, **SMALL)


def test_a_replicate_is_what_estimate_gives_and_a_new_horizon_computes_only_itself(tmp_path, capsys):
    options = SMALL | {"output_dir": tmp_path, "time_lost": True, "ratios": True}
    first = run_study(SCENARIO | {"horizons": 1}, **options)
    results = run_study(SCENARIO, **options | {"progress": True})
    assert "at time 0.5 alone" in capsys.readouterr().err
    assert results.replicates.query("horizon == 1").reset_index(drop=True).equals(first.replicates)
    assert load_study(results.folder).summary.equals(results.summary)
    data, rows = (
        simulate(SCENARIO, n=400, replicate=2),
        results.replicates.query("replicate == 2 and horizon == 0.5"),
    )
    for label, keys in METHODS.items():
        keys = {"method" if key == "estimator" else key: value for key, value in keys.items()}
        own, direct = (
            rows[rows["method"] == label],
            fit(data, horizon=0.5, covariates="X + C", curves=label != "cipwr", **keys),
        )
        parts = [direct.differences, direct.risks, np.log(direct.ratios[["estimate", "lower", "upper"]])]
        expected = pd.concat([*parts, direct.time_lost_differences, direct.time_lost])
        columns = ["estimate", "lower", "upper"] if label == "cipwr" else ["estimate"]
        assert_allclose(own[columns], expected[columns], atol=1e-9)
        assert set(own["population"]) == {keys.get("population", "ATE")} and own["se"].notna().all()
    assert own["estimand"].tolist()[-3:] == ["time lost b vs a", "time lost a", "time lost b"]
    truths = results.summary.query("estimand == 'risk b' and horizon == 0.5")["truth"]
    targets = Target(0.5, "ATO", weights="U"), Target(0.5, "ATT", "b"), Target(0.5)
    assert_allclose(truths[1:], [design().exact(target)[1] for target in targets[1:]])
    assert truths.nunique() == 3


def test_the_report_has_the_horizon_as_a_factor(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "MEASURES", {"bias": build.MEASURES["bias"]})
    monkeypatch.setattr(build, "OF_OTHER_TOPICS", ("bias",))
    monkeypatch.setattr(build, "MOST_DETAILED", 1)
    results = run_study(
        SCENARIO | {"design": DESIGN | {"correlation": {}}}, output_dir=tmp_path, time_lost=True, **SMALL
    )
    page = build.build_report(results.folder, tmp_path / "report")[0].read_text("utf-8")
    assert {path.stem for path in tmp_path.glob("report/figures/*.png")} == {
        "by_time_bias",
        "by_time_time_lost_bias",
    }
    assert "aipw [ATT of b]" in page and "cipwr [ATO, weighted by U]" in page
    export(results.folder, tmp_path / "tidy.csv")
    for path in (tmp_path / "tidy.csv", tmp_path / "report" / "tables" / "all.csv"):
        assert len(pd.read_csv(path).groupby(["horizon", "population"])) == 6


def test_a_multicentre_design_has_an_honest_truth_and_its_own_intervals(tmp_path):
    @register_design("centres")
    class Centres(Design):
        def covariates(self, n, rng):
            centre = rng.integers(10, size=n)
            return pd.DataFrame({"centre": centre, "effect": rng.normal(size=10)[centre]})

        def propensities(self, x):
            return np.full((len(x), 2), 0.5)

        def event_times(self, x, arm, rng):
            return np.exp(x["effect"] + rng.normal(size=len(x)))

        def censoring_times(self, x, arm, rng):
            return np.full(len(x), np.inf)

    register_estimator("by_t")(lambda s: Risks([0.5, 0.6], se={"b vs a": 0.05}, df=s.cluster.nunique() - 8))
    register_estimator("own")(lambda s: Risks([0.5, 0.6], limits={"b vs a": (0.05, s.level)}))
    methods = {"naive": {"estimator": "naive", "cluster": "centre"}, "own": {"estimator": "own"}}
    methods["by_t"] = {"estimator": "by_t", "cluster": "centre"}
    scenario = {"design": {"kind": "centres", "horizon": 1, "arms": ["a", "b"]}, "methods": methods}
    results = run_study(scenario, output_dir=tmp_path, truth_draws=200_000, **SMALL)
    risk = results.summary.query("estimand == 'risk a'").iloc[0]
    # Each centre's risk is uniform on 0 to 1, so a data set's mean has a variance of about 1/120.
    assert risk["truth_mcse"] == pytest.approx((1 / 120 / 400) ** 0.5, rel=0.15)
    assert abs(risk["truth"] - 0.5) < 4 * risk["truth_mcse"]
    assert results.replicates["df"][:3].between(1, 9).all()  # Satterthwaite's, from ten centres
    table = results.summary.query("estimand == 'b vs a'").set_index("method").loc[["own", "by_t"]]
    assert_allclose(
        table[["coverage", "power", "ci_width"]], [[0, 1, 0.9], [1, 0, 0.1 * stats.t.ppf(0.975, 2)]]
    )


def test_like_cohort_has_horizons_populations_time_lost_and_the_default_analysis(tmp_path):
    data = cohort(step=0.125)
    data.to_excel(tmp_path / "cohort.xlsx", index=False)
    keys = {
        "file": tmp_path / "cohort.xlsx",
        "time": "time",
        "event": "event",
        "treatment": "arm",
        "horizon": 1,
    }
    overrides = [f"scenario.design.{key}={value}" for key, value in (keys | {"covariates": "x"}).items()]
    overrides += ["scenario.horizons=[0.5,1]", "scenario.population=ATO"]
    overrides += ["scenario.design.fit_until=end"]  # so that one model gives the truth at both horizons
    results = run_study("like_cohort", overrides=overrides, output_dir=tmp_path, time_lost=True, **SMALL)
    options = {"covariates": "x", "population": "ATO", "fit_until": "end"}
    model = fit(data, method="gformula", horizon=[0.5, 1], curves=True, **options)
    truths = results.summary.query("method == 'G-formula' and not estimand.str.contains(' vs ')")
    for word, table in (("risk", model.risks), ("time lost", model.time_lost)):
        assert_allclose(
            truths.loc[truths["estimand"].str.startswith(word), "truth"], table["estimate"], atol=1e-9
        )
    direct, ends = (
        fit(simulate("like_cohort", overrides=overrides, n=400), **options),
        ["estimate", "lower", "upper"],
    )
    own = results.replicates.query("method == 'CIPWR' and replicate == 1 and horizon == 1")
    assert_allclose(own[ends][:3], direct.differences[ends], atol=1e-9)


def test_chengs_design_has_the_true_differences_that_were_worked_out_elsewhere():
    study = plan("poor_overlap", config_dir=ROOT / "examples" / "poor_overlap").study
    found = [
        [-np.diff(study.design.exact(Target(h, own)))[0] for h in study.horizons] for own in ("ATE", "ATO")
    ]
    assert_allclose(found, [[0.1317, 0.2250, 0.2837, 0.2982], [0.1140, 0.2098, 0.2837, 0.3183]], atol=3e-4)
