"""Random numbers, horizons, populations, time lost and clusters in a study."""

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, fit
from numpy.testing import assert_allclose
from parametric_examples import DESIGN, METHODS, SCENARIO, design
from scipy import stats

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
from simstudy.export import export
from simstudy.report import build
from simstudy.run.replicate import run_replicate

pytestmark = pytest.mark.slow

SMALL = {"n": 400, "replicates": 3, "bootstrap": 4, "n_jobs": 1, "progress": False}
# Without the normal covariate, the integrals of the truths need few nodes.
QUICK = {"correlation": {}, "treatment": {"C": [0, -1]}}
QUICK["event"] = DESIGN["event"] | {"coefficients": {"B": [1, -1], "U": -0.5, "C": 0.5}}
QUICK_SCENARIO = SCENARIO | {"design": DESIGN | QUICK}


def test_random_numbers_depend_on_seed_design_and_replicate_alone():
    def cipw(number=3, **options):
        study = plan("setting1_30pct", **{"n": 300, "bootstrap": 5, "methods": ["cipw"], **options}).study
        row = run_replicate(study, number).rows["CIPW", 130]
        return row.estimates.tolist(), row.ses.tolist()

    assert cipw() == cipw(methods=None, replicates=7, overrides=["scenario.name=other"])
    assert cipw()[0] == cipw(bootstrap=0)[0]
    assert len({cipw(**change)[0][0] for change in ({}, {"seed": 2}, {"number": 4})}) == 3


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
    first = run_study(QUICK_SCENARIO | {"horizons": 1}, **options)
    results = run_study(QUICK_SCENARIO, **options | {"progress": True})
    assert "at time 0.5 alone" in capsys.readouterr().err
    assert results.replicates.query("horizon == 1").reset_index(drop=True).equals(first.replicates)
    assert load_study(results.folder).summary.equals(results.summary)
    data, rows = (
        simulate(QUICK_SCENARIO, n=400, replicate=2),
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
    assert_allclose(truths[1:], [design(**QUICK).exact(target)[1] for target in targets[1:]])
    assert truths.nunique() == 3


def test_the_report_has_the_horizon_as_a_factor(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "MEASURES", {"bias": build.MEASURES["bias"]})
    monkeypatch.setattr(build, "MAIN_MEASURES", ("bias",))
    monkeypatch.setattr(build, "MOST_DETAILED", 1)
    results = run_study(QUICK_SCENARIO, output_dir=tmp_path, time_lost=True, **SMALL)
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
