"""Estimands that a user's estimator returns by name, from the replicates to the report."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import fit
from scipy import stats

from simstudy import Design, Risks, StudyError, load_study, register_design, register_estimator, run_study
from simstudy import simulate as draw
from simstudy.config.planning import plan
from simstudy.export import export
from simstudy.report import build
from simstudy.report.figures import drawing
from simstudy.report.selection.select import select
from simstudy.run import pilot
from simstudy.run.replay import replay
from simstudy.status import status
from simstudy.store.versions import find_versions

pytestmark = pytest.mark.slow

RATES = np.array([1.0, 0.5])
LOG_HR = "log hazard ratio"
LOST = "time lost b vs a"
QUICK = {"n": 80, "replicates": 6, "bootstrap": 0, "truth_draws": 40_000, "n_jobs": 1, "progress": False}


def register_trial(log_hr=None):
    @register_design("trial")
    class Trial(Design):
        """Exponential times, which nothing censors."""

        def covariates(self, n, rng):
            return pd.DataFrame({"x": rng.normal(size=n), "site": rng.integers(12, size=n)})

        def propensities(self, x):
            return np.full((len(x), 2), 0.5)

        def event_times(self, x, arm, rng):
            return rng.exponential(1 / RATES[arm])

        def censoring_times(self, x, arm, rng):
            return np.full(len(x), np.inf)

        def true_risks(self):
            return 1 - np.exp(-RATES * self.horizon)

        def true_values(self):
            return {LOG_HR: np.log(0.5) if log_hr is None else log_hr}


def true_time_lost(horizon):
    return np.diff(horizon - (1 - np.exp(-RATES * horizon)) / RATES).item()


def number_of(sample):
    return sample.rng.bit_generator.seed_seq.spawn_key[2]


def shares(sample):
    return sample.outcome.groupby(sample.arm).mean()


def restricted_mean(sample):
    lost = (sample.horizon - sample.time).clip(lower=0).groupby(sample.arm)
    se = (lost.var() / lost.size()).sum() ** 0.5
    return Risks(None, other={LOST: lost.mean()["b"] - lost.mean()["a"]}, se={LOST: se})


def rates(sample):
    times = sample.time.groupby(sample.arm)
    other = {LOG_HR: np.log(times.mean()["a"] / times.mean()["b"]), "iterations": number_of(sample)}
    return Risks(None, other=other, se={LOG_HR: (1 / times.size()).sum() ** 0.5})


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    register_trial()
    register_estimator("rmst")(restricted_mean)
    register_estimator("rates")(rates)


def scenario(*estimators, **keys):
    methods = {name: {"estimator": name} for name in estimators}
    design = {"kind": "trial", "horizon": 1, "arms": ["a", "b"]}
    return {"name": "trial", "design": design, "methods": methods, "reference": estimators[0]} | keys


def run(*estimators, keys=None, **options):
    return run_study(scenario(*estimators, **keys or {}), **{"output_dir": "out"} | QUICK | options)


def rows(results, method):
    return results.summary[results.summary["method"] == method].set_index("estimand")


@pytest.fixture
def report(tmp_path, monkeypatch):
    """The page and its warnings. Each figure is built, and none is rendered."""
    drawn = []

    def build_figures(self):
        for _, (plot, _, name, _), _ in self.calls:
            if plot() is not None:
                drawn.append(name)

    def report(figures=False):
        monkeypatch.setattr(drawing.Pictures, "draw", build_figures if figures else lambda self: None)
        page, warnings = build.build_report(tmp_path / "out", tmp_path / "report")
        return page.read_text("utf-8"), warnings, drawn

    return report


def test_each_method_has_rows_for_what_it_estimates_against_a_known_truth():
    results = run("rmst", "naive", "rates", n=200, replicates=150, ratios=True)
    assert list(rows(results, "rmst").index) == [LOST]
    assert list(rows(results, "rates").index) == [LOG_HR, "iterations"]
    assert results.done == 150 and results.problems.empty and not results.summary["failed"].any()
    lost = rows(results, "rmst").loc[LOST]
    assert lost["truth"] == pytest.approx(true_time_lost(1), abs=4 * lost["truth_mcse"])
    hazards = rows(results, "rates").loc[LOG_HR]
    assert hazards["truth"] == np.log(0.5)
    for row in (lost, hazards):
        assert abs(row["bias"]) < 4 * row["bias_mcse"] and row["coverage"] > 0.88

    counts = rows(results, "rates").loc["iterations"]
    assert counts["mean"] == 75.5 and counts["emp_sd"] == pytest.approx(np.arange(150).std(ddof=1))
    assert counts[["truth", "bias", "rmse", "coverage", "power"]].isna().all()
    assert results.summary.dropna(subset="rmse_ratio")["method"].tolist() == ["rmst"]
    assert results.comparisons.empty
    assert "75.5 (3.5)" in repr(results) and "only described" in repr(results)
    assert load_study(results.folder).summary.equals(results.summary)


def test_a_stated_truth_is_for_the_designs_horizon_and_population_alone():
    methods = {name: {"estimator": name} for name in ("rmst", "rates")}
    methods["treated"] = {"estimator": "rates", "population": "ATT", "focal": "b"}
    results = run("rmst", keys={"methods": methods, "horizons": [0.5, 1]})
    hazards = results.summary[results.summary["estimand"] == LOG_HR]
    assert hazards.dropna(subset="truth")[["method", "horizon"]].to_numpy().tolist() == [["rates", 1.0]]
    assert "holds only at its own horizon, 1," in repr(results)
    assert rows(results, "rmst")["truth"].tolist() == pytest.approx(
        [true_time_lost(0.5), true_time_lost(1)], abs=0.01
    )


def test_an_edit_of_true_values_reaches_the_summary_and_simulates_nothing(computed, report):
    before = rows(run("rates"), "rates").loc[LOG_HR]
    computed.clear()
    register_trial(log_hr=-1.0)
    after = rows(run("rates"), "rates").loc[LOG_HR]
    assert computed == [] and after["bias"] == pytest.approx(before["bias"] + np.log(0.5) + 1)
    assert f"{LOG_HR} = -1." in report()[0]
    register_trial(log_hr="small")
    with pytest.raises(StudyError, match="one finite number"):
        run("rates")


def patchy(sample):
    number = number_of(sample)
    if number == 1:
        raise ValueError("no fit")
    other = {"=even": number} if number % 2 == 0 else {"log ratio b vs a": -0.4, LOST: -0.1}
    return Risks(None, other=other | {"b vs a": np.nan if number == 3 else -0.2})


def test_names_may_differ_between_replicates_and_shards(tmp_path):
    register_estimator("patchy")(patchy)
    whole = run("patchy", "naive", output_dir="whole")
    assert list(rows(run("patchy", "naive", shards=2, shard=1), "patchy").index) == ["b vs a", "=even"]
    sharded = run("patchy", "naive", shards=2, shard=0)
    for name in ("summary.csv", "problems.csv", "comparisons.csv", "replicates.parquet"):
        assert (sharded.folder / name).read_bytes() == (whole.folder / name).read_bytes()
    found = rows(whole, "patchy")
    assert found["replicates"].to_dict() == {"b vs a": 4, "log ratio b vs a": 2, LOST: 2, "=even": 3}
    risks = 1 - np.exp(-RATES)
    assert found.loc["log ratio b vs a", "truth"] == pytest.approx(np.log(risks[1] / risks[0]))
    problems = whole.problems.set_index("reason")["count"]
    assert problems["ValueError: no fit"] == problems["it gave no value for b vs a"] == 1
    assert problems["it gave no value for =even"] == 2
    assert "patchy failed in replicates 1 (" in status(tmp_path / "whole")
    assert whole.comparisons["paired"].unique().tolist() == [4]

    shutil.rmtree(whole.folder / "chunks")
    assert load_study(whole.folder).replicates.equals(whole.replicates)
    (whole.folder / "replicates.parquet").unlink()
    (whole.folder / "truths.json").unlink()
    kept = load_study(whole.folder)
    pd.testing.assert_frame_equal(kept.summary, whole.summary, check_dtype=False)
    assert repr(kept) == repr(whole)


def test_lost_truths_are_missed_aloud_and_restored():
    results = run("rmst", "rates")
    (results.folder / "truths.json").write_text("{")
    assert f"truths.json lacks {LOG_HR}" in repr(load_study(results.folder))
    run("rmst", "rates")
    assert repr(load_study(results.folder)) == repr(results)


def test_they_are_bootstrapped_replayed_exported_and_piloted(tmp_path, monkeypatch):
    register_estimator("bare")(lambda sample: Risks(None, other={"mean x": sample.data["x"].mean()}))
    results = run("bare", "rates", bootstrap=40, replicates=3)
    assert rows(results, "bare").loc["mean x", "mean_se"] == pytest.approx(80**-0.5, rel=0.3)
    job = plan(scenario("bare", "rates"), output_dir="out", **_without_progress(bootstrap=40))
    text = replay(job, 2)
    assert "equals the stored" in text and LOG_HR in text and "risk a" not in text
    export(tmp_path / "out", tmp_path / "tidy.csv")
    tidy = pd.read_csv(tmp_path / "tidy.csv")
    assert tidy["estimand"].tolist() == ["mean x", LOG_HR, "iterations"] * 3
    monkeypatch.setattr(pilot, "MOST", 3)
    text = pilot.dry_run(job)
    assert "failed" not in text and f"The noisiest is rates, {LOG_HR}" in text


def _without_progress(**options):
    return {key: value for key, value in (QUICK | options).items() if key != "progress"}


def test_a_factorial_report_has_each_topic_and_ranks_only_those_who_estimate_it(tmp_path, report):
    for n in (60, 120):
        run("naive", "rmst", n=n)
        run("naive", "rates", n=n, level=0.9)  # so the first run is scored again
    page, warnings, drawn = report(figures=True)
    assert warnings == [] and "only described" in page

    def methods_in(table):
        return pd.read_csv(tmp_path / "report" / "tables" / f"{table}.csv")["Method"].tolist()

    assert methods_in("overall") == ["naive"]
    assert methods_in("overall_time_lost") == ["rmst"]
    assert methods_in("overall_log_hazard_ratio") == ["rates"]
    assert {"facets_log_hazard_ratio_bias", "facets_time_lost_coverage"} <= set(drawn)
    assert sum(name.endswith("_log_hazard_ratio_rmse") for name in drawn) == 4


@pytest.mark.parametrize("horizons", [[1], [0.5, 1], [0.5]])
def test_a_study_without_any_risks_is_reported(report, monkeypatch, horizons):
    monkeypatch.setattr("simstudy.run.outputs.FIGURES", ("rmse_ratio",))
    monkeypatch.setattr("simstudy.report.sections.MAIN_MEASURES", ("bias",))
    results = run("rates", keys={"horizons": horizons})
    page, warnings, drawn = report(figures=True)
    assert warnings == [] and "iterations" in page and "risk a" not in page
    has_truth = 1 in horizons
    assert (results.folder / "figures").exists() == has_truth
    assert any(name.endswith("_zip") for name in drawn) == has_truth


def test_missing_and_one_sided_limits_count_as_they_should():
    @register_estimator("limited")
    def limited(sample):
        limits = [(np.nan, np.nan), (-np.inf, 5.0), (1.0, np.inf)][number_of(sample) % 3]
        other = {LOG_HR: number_of(sample)}
        return Risks(shares(sample), other=other, limits={LOG_HR: limits, "b vs a": limits})

    found = rows(run("limited"), "limited")
    assert found.loc[LOG_HR, "bias"] == pytest.approx(3.5 - np.log(0.5))
    for name in (LOG_HR, "b vs a"):
        assert found.loc[name, ["replicates", "coverage", "ci_width"]].tolist() == [6, 0.5, np.inf]


@pytest.mark.parametrize(
    ("df", "expected"),
    [({"b vs a": 3, LOG_HR: 5, "log ratio b vs a": 7}, [3, 7, np.inf, 5]), (4, [4, 4, 4, 4])],
)
def test_each_estimand_has_its_degrees_of_freedom(df, expected):
    names = ["b vs a", "log ratio b vs a", LOST, LOG_HR]

    @register_estimator("with_t")
    def with_t(sample):
        return Risks(shares(sample), other={LOG_HR: 0, LOST: 0}, se=dict.fromkeys(names, 0.1), df=df)

    table = run("with_t", ratios=True, replicates=1).replicates.set_index("estimand").loc[names]
    assert (table["upper"] - table["estimate"]).tolist() == pytest.approx(0.1 * stats.t.ppf(0.975, expected))


@pytest.mark.parametrize("options", [{"cluster": "site"}, {"cluster": "site", "se": "analytic"}, {}])
def test_logit_intervals_are_those_of_estimate_on_the_same_data(options):
    horizon = 1 if options else 0.04  # by which an arm may have no event, and then has Wilson's limit
    keys = {"methods": {"cipwr": {"estimator": "cipwr", "interval": "logit"} | options}}
    keys["design"] = {"kind": "trial", "horizon": horizon, "arms": ["a", "b"]}
    keys["models"] = dict.fromkeys(["propensity", "censoring", "outcome"], "1")
    table = run("cipwr", keys=keys, ratios=True).replicates
    assert table["df" if options else "effective_size"].notna().any()
    for number, stored in table.groupby("replicate"):
        data = draw(scenario("cipwr", **keys), n=80, replicate=number)
        result = fit(data, horizon=horizon, covariates=[], method="cipwr", **options)
        columns = ["estimate", "lower", "upper"]
        expected = np.vstack(
            [result.differences[columns], result.risks[columns], np.log(result.ratios[columns])]
        )
        assert stored[columns].to_numpy() == pytest.approx(expected, abs=1e-8, nan_ok=True)


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="needs R")
@pytest.mark.r
def test_an_estimator_in_r_gives_the_same_rows(tmp_path):
    (tmp_path / "plugin.R").write_text("""
    register_estimator("in_r", function(sample) {
      means <- tapply(sample$data$time, sample$data$arm, mean)
      list(
        other = list("log hazard ratio" = log(means[["a"]] / means[["b"]]), iterations = 3),
        se = c("log hazard ratio" = sqrt(sum(1 / table(sample$data$arm))))
      )
    })
    """)
    results = run("rates", "in_r", keys={"plugins": ["plugin.R"]})
    measures = ["truth", "bias", "mean_se", "coverage", "rmse_ratio"]
    in_r = rows(results, "in_r")
    assert in_r.loc[LOG_HR, measures].tolist() == pytest.approx(
        rows(results, "rates").loc[LOG_HR, measures].tolist()
    )
    assert list(in_r.index) == [LOG_HR, "iterations"] and in_r.loc["iterations", "mean"] == 3


@pytest.mark.parametrize("horizons", [([1], [2]), ([2], [1])])
def test_a_summary_at_another_horizon_does_not_erase_a_truth(horizons):
    for times in horizons:
        results = run("rates", keys={"horizons": times})
        if times == [2]:
            shutil.rmtree(results.folder / "chunks")
            (results.folder / "replicates.parquet").unlink()
    runs, _ = build.load_runs([results.folder.parent])
    selection = select(runs, find_versions(runs))
    truths = {cell.manifest.horizons[0]: cell.summary["truth"][0] for cell in selection.runs}
    assert truths[1] == np.log(0.5) and np.isnan(truths[2]) and selection.warnings == []


def test_a_method_that_gives_one_arm_alone_has_a_row_in_the_main_table(tmp_path, monkeypatch):
    monkeypatch.setattr(drawing.Pictures, "draw", lambda pictures: None)
    register_estimator("lonely")(lambda sample: Risks(None, other={"time lost a": sample.rng.random()}))
    for n in (60, 80):
        results = run("ipw_km", "lonely", keys={"models": {"propensity": "x"}}, n=n, time_lost=True)
    assert results.problems.empty and "lonely" in repr(results)
    build.build_report(tmp_path / "out", tmp_path)
    assert "| lonely |" in (tmp_path / "tables" / f"{results.folder.name}.md").read_text("utf-8")
    assert "Not scored on these estimands: lonely" in (tmp_path / "tables" / "overall.md").read_text("utf-8")


def test_the_texts_of_a_fit_are_not_copied_for_each_name_that_it_returns():
    other = {f"coefficient {k}": np.nan if k % 2 else k for k in range(40)}
    register_estimator("many")(lambda sample: Risks(None, other=other))
    results = run("many", replicates=3)
    assert len(results.replicates) == 3 * 40
    for column in ("stated", "warnings"):
        texts = list(results.replicates[column])
        assert "coefficient 39" in texts[-1] and len({id(text) for text in texts}) <= 3
    assert len(pd.read_parquet(results.folder / "replicates.parquet")) == 3 * 3
