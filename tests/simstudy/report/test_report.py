import dataclasses
import re
import shutil
import sys

import pytest
import reproduce
from helpers import ROOT

from estimators.files import write_atomically
from estimators.formatting.style import save
from simstudy import StudyError, load_study, run_study
from simstudy.published import claims, paper
from simstudy.report.__main__ import main
from simstudy.report.build import build_report
from simstudy.report.figures import drawing
from simstudy.report.figures.dot_plots import dot_plot

PAPER = ROOT / "results" / "paper"
SMALL = {"replicates": 2, "bootstrap": 0, "methods": ["cipw"], "n_jobs": 1, "progress": False}


@pytest.fixture(scope="module")
def runs():
    return paper.paper_runs([load_study(PAPER / scenario) for scenario in paper.SCENARIOS])


def verdict(runs, claim):
    (found,) = [each for each in claims.claims() if claim in each.text]
    return found.judge(runs).verdict


def with_value(runs, scenario, table, method, column, value):
    changed, field = getattr(runs[scenario], table).copy(), {"comparisons": "_comparisons"}.get(table, table)
    changed.loc[changed["method"] == method, column] = value
    return runs | {scenario: dataclasses.replace(runs[scenario], **{field: changed})}


@pytest.mark.slow
def test_the_committed_report_is_rebuilt_from_summaries_alone(tmp_path, monkeypatch):
    def save_one(figure, folder, name, dpi):
        """Every figure is built. Rendering is slow, and is the same for all of them."""
        if name == "rmse_by_censoring":
            return save(figure, folder, name, dpi)
        write_atomically(folder / f"{name}.png", name)
        return folder / f"{name}.png"

    folder = shutil.copytree(
        PAPER, tmp_path / "paper", ignore=shutil.ignore_patterns("tables", "*.html", "figures")
    )
    monkeypatch.setattr(drawing, "save", save_one)
    monkeypatch.setattr(drawing, "WORTH_WORKERS", 1000)
    monkeypatch.setattr(sys, "argv", ["report", str(folder)])
    main()
    for table in (PAPER / "tables").iterdir():
        assert (folder / "tables" / table.name).read_text("utf-8") == table.read_text("utf-8"), table.name
    page = (folder / "report.html").read_text("utf-8")
    assert page.count("<img") == len(list((folder / "figures").glob("*.png")))
    assert page.count("<img") == (PAPER / "report.html").read_text("utf-8").count("<img")
    assert {figure.name for figure in (PAPER / "figures").iterdir()} == reproduce.linked_figures()
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.{,6})', page))
    assert (folder / "figures" / "rmse_by_censoring.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("claim", "change"),
    [
        ("CIPWR(c,c) is unbiased", ("setting1_strong", "summary", "CIPWR(c,c)", "bias", 0.01)),
        ("Naive is biased", ("setting1_random", "summary", "Naive", "bias", 0.0)),
        ("CIPWR covers", ("setting1_20pct", "summary", "CIPWR(c,m)", "coverage", 0.9)),
        ("relative bias", ("setting1_40pct", "summary", "Pseudo-IPW", "bias", 0.001)),
        ("share of setting1_20pct", ("setting1_20pct", "summary", "CIPW", "censored", 0.25)),
        (
            "CIPWR(c,c) cuts CIPW's RMSE under a weak",
            ("setting1_30pct", "comparisons", "CIPWR(c,c)", "rmse_ratio", 1.0),
        ),
        ("CAIPW-ZS(c,c*)'s gain", ("setting1_40pct", "comparisons", "CAIPW-ZS(c,c*)", "rmse_ratio", 1.0)),
        ("Cox and KM", ("setting1_random", "comparisons", "CIPWR-KM(c,c)", "rmse_ratio", 1.1)),
        ("Observed-C", ("setting1_40pct", "comparisons", "CIPWR-ObsC(c,c)", "rmse_ratio", 0.9)),
        (
            "CIPWR in setting2_scenario1",
            ("setting2_scenario1", "comparisons", "CAIPW-ZS(c,m)", "variance_ratio", 0.8),
        ),
    ],
)
def test_verdicts_follow_the_results(runs, claim, change):
    assert verdict(runs, claim) != claims.FAILS
    assert verdict(with_value(runs, *change), claim) == claims.FAILS
    assert verdict({name: run for name, run in runs.items() if name != change[0]}, claim) == claims.ABSENT


def test_a_value_off_the_axis_is_labelled(runs):
    run = runs["setting1_40pct"]
    ratio = run.summary.query("method == 'Naive' and estimand == '2 vs 1'")["rmse_ratio"].item()
    ax = dot_plot([run], "rmse_ratio").axes[0]
    assert ratio > ax.get_xlim()[1] and f"{ratio:.2f} →" in [text.get_text() for text in ax.texts]


@pytest.mark.slow
def test_the_ranking_follows_the_results(runs):
    claim, changed = "smallest RMSE in Setting II", runs
    assert verdict(runs, claim) == claims.FAILS
    for scenario in paper.CROSSING:
        changed = with_value(changed, scenario, "comparisons", "CAIPW-Wang(c,m)", "rmse_ratio", 1.1)
        changed = with_value(changed, scenario, "comparisons", "Pseudo-IPW", "rmse_ratio", 1.1)
        changed = with_value(changed, scenario, "comparisons", "CIPW-ZS", "rmse_ratio", 1.1)
    assert verdict(changed, claim) == claims.HOLDS


@pytest.mark.slow
def test_a_modified_design_is_not_judged_as_the_papers(tmp_path):
    options = SMALL | {"output_dir": tmp_path, "shards": 2, "shard": 0}
    modified = run_study("setting1_30pct", overrides=["scenario.design.horizon=125"], **options)
    assert paper.paper_runs([modified]) == {} and "modified by horizon=125" in repr(modified)
    assert list(paper.paper_runs([run_study("setting1_30pct", **options)])) == ["setting1_30pct"]


def test_a_cut_summary_is_not_reported(tmp_path):
    folder = shutil.copytree(PAPER / "setting2_scenario1", tmp_path / "run")
    whole = (folder / "summary.csv").read_bytes()
    for cut in (whole[:-3], whole[: whole.rindex(b"\n", 0, -1) + 1]):
        (folder / "summary.csv").write_bytes(cut)
        with pytest.raises(StudyError, match=r"nothing to report.*summary\.csv"):
            build_report(tmp_path, tmp_path)


def test_unusual_coverage_is_listed_with_its_explanation(runs):
    changed = runs
    for column, value in {"coverage": 0.83, "bias": 0.04, "emp_sd": 0.04, "mean_se": 0.04}.items():
        changed = with_value(changed, "setting1_20pct", "summary", "CIPW", column, value)
    table = claims.unusual_coverage(changed).query("Scenario == 'setting1_20pct' and Method == 'CIPW'")
    # A bias of one SD leaves Φ(0.96) − Φ(−2.96) = 83.0%.
    assert table.iloc[:, 4:].to_numpy().tolist() == [["1.00", "1.000", "83.0"]] * 6
