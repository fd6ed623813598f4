"""Files whose types, codes or shape are easy to get wrong. Each holds the cohort of clean.csv."""

import gzip

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, warned
from numpy.testing import assert_allclose

from estimators.file_formats import containers
from estimators.file_formats.formats import FileOptions, read_table
from simstudy import StudyError
from simstudy.config.planning import plan

FILES = DATA / "misread"
KEYS = {
    "time": "days",
    "event": "event",
    "treatment": "drug",
    "horizon": "180",
    "covariates": "age + region + bmi",
}
DATES = {"start": "start_date", "time": "end_date"}
SAME = {
    name: {}
    for name in (
        "unused_surv.rds",
        "unused_infinite_date.rds",
        "with_model.RData",
        "latin1.rds",
        "integer64.rds",
    )
}
SAME |= dict.fromkeys(("new_york.rds", "iso_z.csv", "date_format.dta", "sas_datetime.csv"), DATES)
SAME |= {"labelled_event.rds": {"event_code": "1"}}


@pytest.fixture
def run(command):
    def run(file, **keys):
        return command(
            FILES / file, *[part for key, value in (KEYS | keys).items() for part in (f"--{key}", value)]
        )

    return run


def assert_same(result, other):
    assert_allclose(
        *(np.sort(found.risks[["estimate", "se"]], axis=0) for found in (result, other)), atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("file", SAME)
def test_the_command_and_like_cohort_read_the_same_cohort(run, file):
    assert_same(run(file, **SAME[file]), run("clean.csv"))
    truths = []
    for name, keys in ((file, SAME[file]), ("clean.csv", {})):
        overrides = [
            f"scenario.design.{key}={value}" for key, value in (KEYS | keys | {"file": FILES / name}).items()
        ]
        truths.append(sorted(plan("like_cohort", overrides=overrides).study.design.true_risks()))
    assert_allclose(*truths, atol=1e-8)


def test_labels_and_encodings(run):
    assert "Placébo" in run("latin1.rds").risks["arm"].tolist() and "Windows-1252" in repr(run("latin1.rds"))
    assert run("labelled_event.rds").risks["arm"][0] == "Placebo"


def test_codes_for_missing_values(run):
    assert "'age' has 7" in run("user_missing.rds") and run("user_missing.rds", missing="drop").n == 393
    assert warned(run("age999.dta"), "'age' has 999", "--na-values")
    assert run("age999.dta", na_values="999", missing="drop").differences["estimate"].abs()[
        0
    ] == pytest.approx(0.2, abs=0.02)


def test_a_numeric_cell_is_never_parsed_again():
    roles = {"time": "time", "event": "event", "treatment": "arm"}
    table = read_table(FILES / "three_decimals.xlsx", roles, lambda names: names, FileOptions()).data
    assert table[["time", "dose"]][:3].to_numpy().tolist() == [[1.234, 1.5], [2.125, 2.25], [3.375, 0.5]]


def test_repeated_subjects_endpoints_and_a_censoring_flag(run):
    assert warned(run("rows_twice.csv"), "'id' has only 400", "--cluster")
    assert not warned(run("rows_twice.csv", cluster="id"), cause="repeated_rows")
    adam = {"time": "AVAL", "treatment": "TRT01P"}
    assert warned(run("adtte.xpt", event="CNSR", event_code="0", **adam), "USUBJID", "PARAMCD")
    assert warned(run("os_cnsr.csv", event="OS_CNSR", **adam), "If it means censored")


@pytest.mark.slow
def test_units_and_a_date_on_the_day_of_the_start(run):
    assert "'days' is in hours" in repr(run("hours.rds")) and warned(run("hours.rds"), "Is ")
    assert_same(run("same_day.csv", **DATES), run("same_day.csv"))


@pytest.mark.slow
def test_a_stray_cell_far_away(run):
    assert_same(run("far_cell.xlsx", **DATES), run("clean.csv"))


def test_a_scenario_in_a_code_page_is_refused_with_its_name(tmp_path):
    (tmp_path / "scenario").mkdir()
    (tmp_path / "scenario" / "mine.yaml").write_bytes((FILES / "cp1252.yaml").read_bytes())
    with pytest.raises(StudyError, match=r"mine\.yaml is neither UTF-8"):
        plan("mine", config_dir=tmp_path)


def test_a_file_that_expands_too_far_and_a_lack_of_memory(run, tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "MOST_BYTES", 10**6)
    (tmp_path / "large.gz").write_bytes(gzip.compress(b"1,2\n" * 10**6))
    assert "expands to over 1 MB" in run(tmp_path / "large.gz")
    monkeypatch.setattr(pd, "factorize", lambda *_: np.empty(2**60, dtype=np.uint8))
    assert "out of memory" in run("clean.csv")
