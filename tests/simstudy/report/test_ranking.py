"""The overall table of a factorial study, and its ranking by RMSE."""

import shutil
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from small_studies import only_grid, report, run, shifted_by

from simstudy import register_estimator
from simstudy.report.figures.factor_plots import nested_loop_plot
from simstudy.report.tables.factorial import overall_table

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def overall(**shifts):
    """Each method is given as its error in each replicate, and its number of replicates."""
    names_with = defaultdict(list)
    for name, (shift, replicates) in shifts.items():
        register_estimator(name)(shifted_by(shift))
        names_with[replicates].append(name)
    for replicates, names in names_with.items():
        for n in (60, 70):
            run(names, n=n, replicates=replicates)
    return overall_table(only_grid()).set_index("Method")


def test_the_least_rmse_is_that_on_the_replicates_that_all_methods_have():
    table = overall(long=(lambda k: 0.01 if k <= 2 else 0.1, 4), short=(lambda k: 0.02, 2))
    assert table["Least RMSE %"].to_dict() == {"long": "100", "short": "0"}
    last = max(Path("out").glob("*n70*"), key=lambda folder: folder.stat().st_mtime_ns)
    shutil.rmtree(last / "chunks")  # so that one cell cannot be ranked
    (last / "replicates.parquet").unlink()
    assert overall()["Least RMSE %"].to_dict() == {"long": "100", "short": "0"}


def test_a_method_that_mostly_fails_does_not_choose_the_replicates_for_a_ranking():
    table = overall(
        steady=(lambda k: 0.03, 4),
        lucky=(lambda k: 0.0 if k == 1 else 0.2, 4),
        frail=(lambda k: 0.0 if k == 1 else np.nan, 4),
    )
    assert table["Least RMSE %"].to_dict() == {"steady": "100", "lucky": "0", "frail": "0"}


def test_a_pilot_is_marked_and_does_not_choose_the_replicates_for_a_ranking():
    table = overall(
        steady=(lambda k: 0.03, 6), lucky=(lambda k: 0.0 if k <= 2 else 0.2, 6), pilot=(lambda k: 0, 2)
    )
    assert table["Least RMSE %"].to_dict() == {"steady": "100", "lucky": "0", "pilot": "–"}
    assert table["Replicates"].to_dict() == {"steady": "6", "lucky": "6", "pilot": "2 †"}
    report()
    for file in [*Path("out/tables").glob("setting1*-????????.md"), Path("out/tables/performance.md")]:
        text = file.read_text("utf-8")
        assert "| pilot † |" in text and "steady †" not in text and "† A pilot" in text
    legend = nested_loop_plot(only_grid(), "bias").legends[0]
    assert {text.get_text().strip() for text in legend.get_texts()} == {"steady", "lucky", "pilot †"}


def test_estimates_that_agree_to_rounding_are_tied():
    table = overall(
        first=(lambda k: 0.03, 2), twin=(lambda k: 0.03 + 1e-15, 2), worse=(lambda k: 0.030001, 2)
    )
    assert table["Least RMSE %"].to_dict() == {"first": "100", "twin": "100", "worse": "0"}


def test_rejections_of_a_simulated_truth_near_0_are_type_i_errors():
    register_estimator("mine")(shifted_by(lambda k: 0.0, se=0.01))
    for n in (60, 70):
        run(["mine"], n=n, replicates=2)
    grid = only_grid()
    assert "Power %" in overall_table(grid)
    runs = [replace(cell, summary=cell.summary.assign(truth=0.0004, truth_mcse=0.0015)) for cell in grid.runs]
    table = overall_table(replace(grid, runs=runs))
    assert "Type I error %" in table and "Power %" not in table


def test_a_failure_that_cells_share_counts_once():
    register_estimator("frail")(shifted_by(lambda k: np.nan if k == 1 else 0.0))
    register_estimator("swept")(lambda sample: [0.3, 0.4, sample.options["k"]])
    for k in (0.5, 0.6):
        run(["frail", "swept"], f"+scenario.methods.swept.options.k={k}", n=60, replicates=3)
    assert overall_table(only_grid()).set_index("Method").loc["frail", ["Runs", "Failed"]].tolist() == [2, 1]
