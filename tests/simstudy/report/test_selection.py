"""A report shows each result once, from the latest run that has it."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import DATA
from small_studies import FEW_METHODS

from simstudy import Risks, StudyError, load_study, load_summaries, register_estimator, run_study
from simstudy.report import build
from simstudy.report.__main__ import main
from simstudy.report.figures import drawing
from simstudy.report.selection.select import select
from simstudy.report.tables import factorial
from simstudy.store.versions import find_versions

pytestmark = pytest.mark.slow

SMALL = {"n": 200, "replicates": 4, "bootstrap": 0, "n_jobs": 1, "progress": False}
FIRST = "estimand == '2 vs 1'"


@pytest.fixture(autouse=True)
def in_a_folder_without_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(drawing.Pictures, "draw", lambda pictures: None)


def run(methods, *overrides, output="out", **options):
    return run_study(
        FEW_METHODS, methods=methods.split(), overrides=overrides, output_dir=output, **SMALL | options
    )


def selected(folder="out", **options):
    runs, _ = build.load_runs([Path(folder)])
    return select(runs, find_versions(runs), **options)


def only_cell(**options):
    (cell,) = selected(**options).runs
    return cell.summary.query(FIRST).set_index("method")


def keep_only_summaries(results):
    shutil.rmtree(results.folder / "chunks")
    (results.folder / "replicates.parquet").unlink()


def test_adding_methods_makes_no_factor(tmp_path):
    overlap = (
        "+scenario.methods.ato={estimator:cipw,population:ATO}",
        "+scenario.methods.ato2={estimator:ipw,population:ATO}",
    )
    for methods, overrides in (
        ("naive cipw", ()),
        ("naive cipw ipw", ()),
        ("naive cipw ipw ato ato2", overlap),
    ):
        for n in (200, 300):
            last = run(methods, *overrides, n=n, truth_draws=10_000)
    page, warnings = build.build_report(tmp_path / "out", tmp_path)
    overall = pd.read_csv("tables/overall.csv").set_index("Method")
    assert warnings == [] and "<p>2 cells." in page.read_text("utf-8")
    assert overall["Runs"].to_dict() == dict.fromkeys(
        ["Naive [ATE]", "IPW [ATE]", "CIPW [ATE]", "ato [ATO]", "ato2 [ATO]"], 2
    )
    assert overall.groupby("Population")["Least RMSE %"].sum().between(99, 101).all()
    assert pd.read_csv("tables/all.csv")["run"].nunique() == 6
    in_overlap = last.summary["population"] == "ATO"
    assert last.summary["rmse_ratio"].isna().equals(in_overlap) and (overall["RMSE ratio"][3:] == "–").all()
    assert (
        last.comparisons["method"].str.startswith("ato") == last.comparisons["versus"].str.startswith("ato")
    ).all()


def test_a_reference_in_an_earlier_run_is_paired_on_the_replicates_that_both_have():
    run("naive cipw", replicates=9)
    run("ipw", replicates=4, ratios=True)
    (cell,) = selected().runs
    shown = cell.summary.set_index(["method", "estimand"])
    fresh = run("ipw cipw", output="fresh", ratios=True)
    together = fresh.summary.set_index(["method", "estimand"])
    pd.testing.assert_frame_equal(shown.loc["IPW"], together.loc["IPW"])
    assert shown.loc["Naive", "paired"].eq(9).all() and not cell.partial
    pd.testing.assert_frame_equal(
        cell.comparisons.query("method == 'IPW' and versus == 'CIPW'").reset_index(drop=True),
        fresh.comparisons.query("method == 'IPW'"),
    )
    page, _ = build.build_report(Path("out"), Path("report"))
    assert "another number of replicates: Naive (9), CIPW (9)" in page.read_text("utf-8")


def test_a_partial_run_does_not_displace_a_fuller_one():
    run("naive cipw", replicates=6)
    run("naive cipw ipw", replicates=6, shards=2, shard=1)
    (cell,) = selected().runs
    table = cell.summary.query(FIRST).set_index("method")
    assert table["replicates"].to_dict() == {"Naive": 6, "IPW": 3, "CIPW": 6}
    assert table["partial"].tolist() == [False, True, False] and table.loc["IPW", "paired"] == 3
    assert cell.partial


def test_labels_follow_their_keys_into_every_cell():
    for n in (200, 300):
        before = run("naive ipw", n=n)
    run("naive ipw", "scenario.methods.naive.label=IPW", "scenario.methods.ipw.label=Naive", n=200)
    selection = selected()
    assert [cell.manifest.labels for cell in selection.runs] == [["IPW", "Naive"]] * 2
    assert selection.runs[1].summary["bias"].equals(before.summary["bias"])
    assert any("Naive is now IPW" in note for note in selection.notes)


def test_a_label_that_goes_with_a_swept_setting_stays_with_it():
    for q in (0.9, 0.99):
        run("ipw", f"+scenario.methods.ipw.truncate={q}", f"scenario.methods.ipw.label=At{q}")
    shown = {cell.settings["scenario.methods.ipw.truncate"]: cell.manifest.labels for cell in selected().runs}
    assert shown == {0.9: ["At0.9"], 0.99: ["At0.99"]}


def test_a_renamed_key_is_one_method_and_a_reused_label_is_two():
    run("old", "+scenario.methods.old={estimator:ipw}")
    run("new", "+scenario.methods.new={estimator:ipw}")
    assert list(only_cell().index) == ["new"]
    run("other", "+scenario.methods.other={estimator:naive,label:new}")
    assert list(only_cell().index) == ["new", "new (new)"]


def test_a_key_is_a_factor_only_where_it_changes_numbers():
    for bootstrap in (0, 2):
        run("cipwr_cc", bootstrap=bootstrap)  # whose SE is analytic
    assert len(selected().runs) == 1
    added = "+scenario.methods.wang={estimator:caipw_wang}"
    for methods in ("cipwr_cc", "wang"):
        for formula in ("X1", "X2"):
            run(methods, added, f"scenario.models.outcome={formula}", output="two")
    (grid,) = factorial.find_grids(selected("two").runs)
    assert grid.levels == {"scenario.models.outcome": ["X1", "X2"]}
    for cell, formula in zip(grid.runs, ("X1", "X2"), strict=True):
        assert [method["outcome"] for method in cell.manifest.methods.values()] == [formula] * 2


def test_a_method_that_a_sweep_left_out_joins_each_of_its_cells():
    for q in (0.9, 0.99):
        run("ipw", f"+scenario.methods.ipw.truncate={q}")
    run("cipw")
    assert [cell.manifest.labels for cell in selected().runs] == [["IPW", "CIPW"]] * 2
    assert len(selected(methods=["cipw"]).runs) == 1


def test_limits_of_another_level_are_not_passed_off_as_the_latest():
    @register_estimator("limited")
    def limited(sample):
        return Risks([0.4, 0.5, 0.6], se={"2 vs 1": 0.1}, limits={"2 vs 1": (-sample.level, sample.level)})

    run("m cipwr_cc", "+scenario.methods.m={estimator:limited}")
    run("naive", level=0.8)
    table = only_cell()
    fresh = run("cipwr_cc", level=0.8, output="fresh").summary
    assert table.loc["CIPWR(c,c)", "ci_width"] == fresh["ci_width"][0] and np.isnan(
        table.loc["m", "coverage"]
    )
    assert "m returned limits at level 0.95" in selected().warnings[0]


def test_summaries_alone_give_what_they_can():
    keep_only_summaries(run("naive ipw cipw cipwr_cc"))
    run(
        "pseudo",
        "+scenario.methods.pseudo={label:Pseudo-IPW,estimator:pseudo_ipw}",
        "scenario.reference=ipw",
        level=0.9,
    )
    table = only_cell()
    fresh = run("naive ipw cipw cipwr_cc", "scenario.reference=ipw", output="fresh").summary.query(FIRST)
    assert table.loc[fresh["method"], "rmse_ratio"].tolist() == pytest.approx(fresh["rmse_ratio"].tolist())
    assert np.isnan(table.loc["Pseudo-IPW", "rmse_ratio"]) and table["coverage"].isna().all()
    assert [
        "at level 0.95" in text or "Pseudo-IPW has no RMSE ratio" in text for text in selected().warnings
    ] == [True] * 2


def test_a_copy_of_the_summaries_does_not_displace_the_replicates():
    results = run("naive")
    shutil.copytree(
        results.folder,
        "out/kept/copy",
        ignore=shutil.ignore_patterns("*.parquet", "chunks", "checked.json"),
        copy_function=shutil.copy,
    )
    (cell,) = selected().runs
    assert cell.replicates is not None


@pytest.mark.parametrize("name", ["format_v1", "format_v2_reusable"])
def test_a_run_of_an_earlier_format_shares_its_cell_with_a_new_one(name):
    old = load_study(shutil.copytree(DATA / name, "out/old"))
    options = {"n": old.manifest.n, "bootstrap": old.manifest.bootstrap, "replicates": old.done}
    run("naive cipwr_cc", **options)
    table = only_cell()
    fresh = run("naive cipw", output="fresh", **options).summary.query(FIRST).set_index("method")
    assert list(table.index) == ["Naive", "CIPW", "CIPWR(c,c)"] and table.loc["Naive", "paired"] > 0
    assert table.loc["CIPW", "bias"] == old.summary["bias"][0]
    assert table.loc["Naive", "bias"] == fresh.loc["Naive", "bias"]


def test_time_lost_comes_from_the_runs_that_have_it():
    added = "+scenario.methods.km={estimator:ipw_km}"
    with_time_lost = run("km cipw", added, "+scenario.horizons=[120,130]", time_lost=True)
    run("km naive", added, replicates=6)
    early, late = selected().runs
    assert early.manifest.labels == ["CIPW", "km"] and late.manifest.labels == ["Naive", "CIPW", "km"]
    shown = late.summary.query("method == 'km'").set_index("estimand")
    assert shown.loc[["2 vs 1", "time lost 2 vs 1"], "replicates"].tolist() == [6, 4]
    stored = with_time_lost.summary.query("horizon == 130 and estimand == 'time lost 2 vs 1'")
    assert shown.loc["time lost 2 vs 1", "bias"] == stored["bias"].item()
    build.build_report(Path("out"), Path("report"))
    assert pd.read_csv("report/tables/overall_time_lost.csv")["Method"].tolist() == ["km"]


def test_a_lost_config_hides_no_difference():
    for formula in ("X1", "X2"):
        (run("ipw", f"scenario.models.propensity={formula}").folder / "config.yaml").unlink()
    (grid,) = factorial.find_grids(selected().runs)
    assert list(grid.levels.values()) == [["X1", "X2"]]


def test_the_command_takes_folders_and_methods(monkeypatch, capsys):
    def command(line):
        monkeypatch.setattr(sys, "argv", ["report", *line.split()])
        main()

    first = run("naive ipw cipw", output="a")
    run("naive ipw cipw", output="b", n=300)
    command(f"a b {first.folder} --methods cipw naive --output both")
    assert pd.read_csv("both/tables/overall.csv")[["Method", "Runs"]].to_numpy().tolist() == [
        ["Naive", 2],
        ["CIPW", 2],
    ]
    assert len(pd.read_csv("both/tables/all.csv")) == 2 * 3 * 6
    assert "Left out by --methods: IPW" in Path("both/report.html").read_text("utf-8")
    with pytest.raises(SystemExit):
        command("a b")
    assert "give --output" in capsys.readouterr().err
    with pytest.raises(StudyError, match="Did you mean 'naive'"):
        selected("a", methods=["Naive"])


BLUNT = """
import numpy as np

class Blunt:
    def __init__(self, scale):
        self.scale = scale

    def fit(self, x, y):
        self.shares = np.bincount(y) / len(y)

    def predict_proba(self, x):
        odds = self.shares * np.exp(SLOPE * np.outer(x[:, 0] ** self.scale, np.arange(len(self.shares))))
        return odds / odds.sum(axis=1, keepdims=True)
"""


def run_learned(learner, *overrides, **options):
    added = f"+scenario.methods.learned={{estimator:ipw,folds:2,learners:{learner}}}"
    return run("ipw learned", added, *overrides, replicates=2, **options)


def test_a_learners_setting_is_a_factor_and_no_version():
    for depth in (1, 2):
        run_learned(f"{{_target_:sklearn.tree.DecisionTreeClassifier,max_depth:{depth}}}")
    selection = selected()
    (grid,) = factorial.find_grids(selection.runs)
    assert grid.levels == {"scenario.methods.learned.learners.max_depth": [1, 2]}
    assert [cell.manifest.labels for cell in grid.runs] == [["IPW", "learned"]] * 2
    assert selection.warnings == [] and load_summaries("out").filter(like="version").empty


def test_an_edit_to_a_learner_is_a_version_of_that_learner_alone(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for slope, scale in ((0.3, 1), (0.3, 2), (-0.2, 1)):
        Path("blunt.py").write_text(f"SLOPE = {slope}\n{BLUNT}")
        last = run_learned(f"{{_target_:blunt.Blunt,scale:{scale}}}", "+scenario.plugins=[blunt.py]")
    assert only_cell()["bias"].tolist() == last.summary.query(FIRST)["bias"].tolist()
    (warning,) = selected().warnings
    assert "version 1 of the learner blunt.Blunt (the latest is 2)" in warning
    table = load_summaries("out")
    assert "version" not in table and table.query("method == 'IPW'")["learner_version"].isna().all()
    assert set(table["learner_version"].dropna()) == {"blunt.Blunt 1", "blunt.Blunt 2"}
    labels = {label for cell in selected(all_versions=True).runs for label in cell.manifest.labels}
    assert labels == {"IPW", "learned (blunt.Blunt version 1)", "learned (blunt.Blunt version 2)"}


@pytest.mark.parametrize("order", [("naive ipw", "naive"), ("naive", "naive ipw"), ("naive", "ipw")])
def test_a_doubt_about_the_truth_survives_a_run_that_never_checked_it(order):
    for file in [run(methods).folder / "run.json" for methods in order]:
        without_doubt = file.read_text("utf-8")
        stored = json.loads(without_doubt)
        stored["truth"]["warning"] = "true_risks disagrees."
        file.write_text(json.dumps(stored), "utf-8")
        (warning,) = selected().warnings
        assert warning.endswith("true_risks disagrees.")
        file.write_text(without_doubt, "utf-8")


@pytest.mark.parametrize(("rerun", "shown"), [("k1", ["Naive", "k1"]), ("naive", ["Naive"])])
def test_an_edit_to_a_listed_file_outdates_the_code_that_has_not_run_since(rerun, shown):
    keys = ["scenario.files=[risk.txt]"]
    for name in ("k1", "k2"):
        register_estimator(name)(lambda sample: [float(Path("risk.txt").read_text()), 0.5, 0.6])
        keys.append(f"+scenario.methods.{name}={{estimator:{name}}}")
    for risk, methods in ((0.1, "naive k1 k2"), (0.4, rerun)):
        Path("risk.txt").write_text(str(risk))
        run(methods, *keys)
    assert list(only_cell().index) == shown
    assert "Left out: k2 with another version of risk.txt" in " ".join(selected().warnings)


def test_estimators_of_one_name_in_two_files_are_no_versions_of_each_other(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run_scenario(name, file, risk):
        Path(file).write_text(
            f"import simstudy\nsimstudy.register_estimator('mine')(lambda sample: [{risk}, 0.5, 0.6])"
        )
        keys = [f"scenario.name={name}", f"scenario.plugins=[{file}]"]
        run("m", "+scenario.methods.m={estimator:mine}", *keys, replicates=2)
        return [cell.manifest.scenario for cell in selected().runs]

    run_scenario("A", "a.py", 0.1)
    assert run_scenario("B", "b.py", 0.2) == ["A", "B"] and "version" not in load_summaries("out")
    assert selected().warnings == [] and "mine is defined in different files" in selected().notes[0]
    assert run_scenario("C", "a.py", 0.3) == ["B", "C"]  # an edit to the file of A
    assert run_scenario("B", "renamed.py", 0.4) == ["B", "C"]


def test_the_designs_horizon_is_not_named_like_the_studys():
    for horizon in (120, 130):
        run("naive", f"scenario.design.horizon={horizon}", "+scenario.horizons=[120,130]", replicates=2)
    (grid,) = factorial.find_grids(selected().runs)
    assert grid.describe(grid.cells.iloc[1].to_dict()) == "design.horizon = 120, horizon = 130"
    assert list(factorial.cell_tables(grid)[0]) == ["design.horizon", "horizon", "Naive"]


DESIGN = """
from dataclasses import field
from pathlib import Path
import pandas as pd
from simstudy import Design, register_design

@register_design("shifted")
class Shifted(Design):
    scale: float = {default}

    def covariates(self, n, rng):
        return pd.DataFrame({{"x": rng.normal(size=n)}})

    def propensities(self, x):
        return [[0.5, 0.5]] * len(x)

    def event_times(self, x, arm, rng):
        return rng.exponential(self.scale, len(x))

    def censoring_times(self, x, arm, rng):
        return rng.exponential(5, len(x))
"""


def run_design(n, default, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("design.py").write_text(DESIGN.format(default=default))
    design = {"kind": "shifted", "horizon": 1, "arms": ["a", "b"]}
    scenario = {"plugins": ["design.py"], "design": design, "methods": {"naive": {"estimator": "naive"}}}
    run_study(scenario, output_dir="out", truth_draws=1000, **SMALL | {"n": n})


def test_a_default_that_comes_from_an_edited_file_is_no_effect_of_n(monkeypatch):
    for n, scale in ((60, "1"), (80, "2")):
        Path("scale.txt").write_text(scale)
        run_design(n, "field(default_factory=lambda: float(Path('scale.txt').read_text()))", monkeypatch)
    selection = selected()
    assert [cell.manifest.n for cell in selection.runs] == [80]
    assert "n60" in selection.warnings[0]


def test_an_edited_default_of_a_design_leaves_the_other_cells_empty(monkeypatch):
    for n, default in ((60, 1.0), (70, 1.0), (60, 2.0)):
        run_design(n, default, monkeypatch)
    selection = selected()
    assert [cell.manifest.n for cell in selection.runs] == [60] and selection.empty_cells


def test_the_main_table_of_a_sweep_is_removed_when_one_cell_remains(tmp_path):
    _, second = (run("naive", n=n) for n in (200, 300))
    build.build_report(tmp_path / "out", tmp_path)
    assert Path("tables/performance.csv").exists()
    shutil.rmtree(second.folder)
    build.build_report(tmp_path / "out", tmp_path)
    assert not [*Path("tables").glob("performance*"), *Path("tables").glob("overall*")]
