"""Runs of formats 1 to 4 open, report and export whole, and those of format 4 resume."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import DATA

from simstudy import Design, load_study, register_design, register_estimator, run_study
from simstudy.export import export
from simstudy.report.build import build_report, load_runs
from simstudy.report.figures import drawing
from simstudy.report.selection.select import select
from simstudy.store.old_formats import summary_within_populations
from simstudy.store.versions import find_versions

READS_A_FILE = "from pathlib import Path\nmine = lambda s: [float(Path('risk.txt').read_text())] * 3"
SMALL = {"n": 60, "replicates": 2, "bootstrap": 0, "truth_draws": 100, "n_jobs": 1, "output_dir": "out"}


@pytest.fixture
def weighted_design():
    @register_design("weighted")
    class Weighted(Design):
        mean: float | None = 2.0

        def covariates(self, n, rng):
            return pd.DataFrame({"w": rng.uniform(1, 3, n)})

        def propensities(self, x):
            return x.assign(a=0.5, b=0.5)[["a", "b"]].to_numpy()

        def event_times(self, x, arm, rng):
            return rng.exponential(self.mean or 1, len(x))

        def censoring_times(self, x, arm, rng):
            return rng.exponential(5, len(x))


@pytest.fixture(autouse=True)
def in_a_folder_without_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(drawing.Pictures, "draw", lambda pictures: None)


def selected(folder):
    runs, _ = load_runs([Path(folder)])
    return select(runs, find_versions(runs))


def as_format(folder, version, with_sizes=True):
    """Take from a run what that format did not store."""
    shutil.rmtree(folder / "chunks")
    table = pq.read_table(folder / "replicates.parquet")
    if not with_sizes:
        rows = table.to_pandas().assign(effective_size=float("nan"), sizes_known=False)
        table = pa.Table.from_pandas(rows, table.schema).replace_schema_metadata(table.schema.metadata)
    details = table.schema.metadata | {b"format_version": str(version).encode()}
    pq.write_table(table.replace_schema_metadata(details), folder / "replicates.parquet")
    stored = json.loads((folder / "run.json").read_text("utf-8"))
    del stored["keys"]
    (folder / "run.json").write_text(json.dumps(stored | {"format_version": version}), "utf-8")


@pytest.mark.parametrize("name", ["format_v1", "format_v2", "format_v3", "format_v4"])
def test_released_formats_open_whole(name, tmp_path):
    stored = load_study(DATA / name)
    assert export(DATA / name, tmp_path / "tidy.csv") == len(stored.replicates)
    written = summary_within_populations(pd.read_csv(DATA / name / "summary.csv"), stored.manifest)
    assert not stored.partial and stored.replicates["failure"].notna().any()
    pd.testing.assert_frame_equal(stored.summary[list(written)], written)
    combined = pd.read_parquet(DATA / name / "replicates.parquet")
    replicates = stored.replicates
    if name == "format_v4":  # whose file keeps the estimands of the method `rates` as JSON, and not as rows
        assert replicates.query("method == 'rates'")["estimand"].value_counts().tolist() == [8, 8]
        replicates = replicates.query("method != 'rates'").reset_index(drop=True)
        combined = combined.query("method != 'rates'").reset_index(drop=True).drop(columns="sizes_known")
    pd.testing.assert_frame_equal(replicates[list(combined)], combined)


@pytest.mark.slow
def test_a_format_1_run_with_only_summaries_is_reported(tmp_path):
    folder = shutil.copytree(DATA / "format_v1", tmp_path / "old", ignore=shutil.ignore_patterns("*.parquet"))
    page, warnings = build_report(folder, folder)
    stored = load_study(folder)
    assert warnings == [] and f"{stored.summary['rmse'][0]:.4f}" in page.read_text("utf-8")
    assert stored.summary["power"].isna().all() and len(stored.comparisons) == 8


@pytest.mark.parametrize("name", ["format_v1", "format_v2", "format_v3", "format_v4"])
def test_a_report_shows_every_result_of_a_released_format(name):
    stored = load_study(DATA / name).summary
    selection = selected(DATA / name)
    shown = pd.concat([cell.summary for cell in selection.runs]).sort_values(
        ["method", "horizon", "estimand"]
    )
    pd.testing.assert_frame_equal(
        shown.reset_index(drop=True), stored.sort_values(["method", "horizon", "estimand"], ignore_index=True)
    )
    export(DATA / name, Path("tidy.csv"))
    assert pd.read_csv("tidy.csv")["in_report"].all() and selection.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize("version", [3, 4])
def test_format_4_resumes_and_format_3_is_computed_again(modules, run_mine, computed, version):
    register_estimator("mine")(modules(its_code="mine = lambda s: s.rng.random(3)").mine)
    old = run_mine(methods=["naive", "m"])
    as_format(old.folder, version)
    computed.clear()
    again = run_mine(methods=["naive", "m"], replicates=5)
    assert list(dict(computed)) == ([5] if version == 4 else [1, 2, 3, 4, 5])
    assert (again.folder == old.folder) == (version == 4)
    assert again.replicates.head(len(old.replicates)).equals(old.replicates)
    selection = selected("out")
    assert [cell.done for cell in selection.runs] == [5] and selection.warnings == []


@pytest.mark.slow
def test_a_change_that_an_earlier_release_did_not_record_is_warned_of(modules, run_mine):
    register_estimator("mine")(modules(its_code=READS_A_FILE).mine)
    for risk, n in ((0.2, 60), (0.2, 70), (0.3, 60)):
        Path("risk.txt").write_text(str(risk))
        run_mine(n=n, replicates=1)
    for folder in Path("out").iterdir():
        as_format(folder, 4)
    assert len(selected("out").warnings) == 2
    run_mine(n=60, replicates=1)
    (warning,) = selected("out").warnings
    assert "-n70-" in warning and "did not record every change" in warning
    run_mine(n=70, replicates=1)
    run_mine(n=60, replicates=1)
    selection = selected("out")
    assert len(selection.runs) == 2 and not any("did not record" in text for text in selection.warnings)


@pytest.mark.slow
def test_a_wrong_exact_truth_of_an_earlier_release_is_warned_of():
    folder = shutil.copytree(DATA / "format_v3", Path("old"))
    assert load_study(folder).manifest.truth_warnings == []
    stored = json.loads((folder / "run.json").read_text("utf-8"))
    stored["truth"]["values"] = [0.95 * value for value in stored["truth"]["values"]]
    (folder / "run.json").write_text(json.dumps(stored), "utf-8")
    assert "recorded this true value as exact, but it fails" in selected(folder).warnings[0]


@pytest.mark.slow
def test_fits_without_effective_sizes_are_reused_for_wald_intervals_alone(computed):
    def naive(interval, output="out"):
        design = {
            "kind": "parametric",
            "horizon": 1,
            "arms": ["a", "b"],
            "baseline": {"x": {"distribution": "normal"}},
            "treatment": {"x": [0, 0.3]},
            "event": {"distribution": "weibull", "rate": 0.2, "shape": 1},
            "censoring": {"distribution": "never"},
        }
        scenario = {"design": design, "methods": {"naive": {"estimator": "naive", "interval": interval}}}
        options = {"n": 80, "replicates": 6, "bootstrap": 2, "n_jobs": 1, "progress": False}
        return run_study(scenario, output_dir=output, **options)

    old = naive("wald")
    assert old.replicates["effective_size"].notna().any()
    as_format(old.folder, 4, with_sizes=False)
    computed.clear()
    assert naive("wald").folder == old.folder and computed == []
    pd.testing.assert_frame_equal(naive("logit").replicates, naive("logit", "fresh").replicates)


def test_logit_intervals_of_format_4_with_weights_are_warned_of_and_computed_again(weighted_design, computed):
    def run():
        added = "+scenario.methods.w={estimator:naive,weights:w,interval:logit}"
        design = {"kind": "weighted", "horizon": 1, "arms": ["a", "b"]}
        scenario = {"design": design, "methods": {"naive": {"estimator": "naive"}}}
        return run_study(scenario, overrides=[added], **SMALL)

    as_format(run().folder, 4)
    (warning,) = selected("out").warnings
    assert warning.startswith("w in ") and "this one corrects its results" in warning
    computed.clear()
    run()
    assert computed == [(1, ["w"]), (2, ["w"])] and selected("out").warnings == []


def test_a_null_field_that_format_4_took_for_its_default_is_a_factor(weighted_design):
    def run(n, **fields):
        design = {"kind": "weighted", "horizon": 1, "arms": ["a", "b"], **fields}
        return run_study({"design": design, "methods": {"naive": {"estimator": "naive"}}}, **SMALL | {"n": n})

    old = run(60, mean=2.0).folder
    as_format(old, 4)
    config = old / "config.yaml"
    config.write_text(config.read_text().replace("mean: 2.0", "mean: null"))
    run(70, mean=None)
    assert [cell.settings["scenario.design.mean"] for cell in selected("out").runs] == [2.0, "null"]
