"""A cohort's file, read for the arguments of `estimate`."""

import pandas as pd
import pyreadstat
import pytest
from helpers import DATA, SIMPLE, cohort, fit, risks, warned
from numpy.testing import assert_allclose

from estimators import cli
from estimators.file_formats.formats import FileOptions
from estimators.inputs.cohort_file import read_cohort
from estimators.messages import Record


def read(path, options=FileOptions(), **arguments):  # noqa: B008
    return read_cohort(path, SIMPLE | {"covariates": "x"} | arguments, options, Record())


def save(data, path):
    if path.suffix == ".parquet":
        data.to_parquet(path)
    elif path.suffix == ".xlsx":
        data.astype({"site": "string"}).to_excel(path, index=False)
    else:
        data.to_csv(path, index=False)
    return path


@pytest.mark.slow
def test_a_name_in_another_case_means_the_only_such_column(tmp_path, capsys):
    cohort().rename(columns=str.upper).to_csv(tmp_path / "upper.csv", index=False)
    flags = ["--time", "time", "--event", "event", "--treatment", "arm", "--horizon", "1"]
    flags += ["--covariates", "x", "GROUP", "--output", str(tmp_path)]
    assert cli.main([str(tmp_path / "upper.csv"), *flags]) == 0
    assert "time is taken to mean the column TIME." in capsys.readouterr().out
    assert_allclose(pd.read_csv(tmp_path / "risks.csv")["estimate"], risks(cohort()))

    cohort().assign(Time=1).rename(columns={"time": "TIME"}).to_csv(tmp_path / "two.csv", index=False)
    assert cli.main([str(tmp_path / "two.csv"), *flags]) == 2
    assert "Unknown column 'time'" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", ["parquet", "csv", "xlsx"])
@pytest.mark.parametrize("gap", [None, 999])
@pytest.mark.parametrize("role", ["cluster", "by", "categorical", "covariates"])
def test_long_codes_with_a_gap_stay_apart(tmp_path, suffix, gap, role):
    short = cohort(240, "AB").assign(site=lambda d: pd.array(d.index % 3, dtype="Int64"))
    long = short.assign(site=short["site"] + 10**17)
    short.loc[5, "site"] = None
    long.loc[5, "site"] = gap
    keys = {role: "site", "missing": "drop", "se": "analytic"}
    if role == "categorical":
        keys["covariates"] = "x + site"
    data, arguments = read(save(long, tmp_path / f"a.{suffix}"), FileOptions(na_values=["999"]), **keys)
    assert data["site"].nunique() == 3
    if role != "covariates":
        result = fit(data, arguments)
        expected = fit(short, arguments)
        assert_allclose(result.risks[["estimate", "se"]], expected.risks[["estimate", "se"]])
        assert not warned(result, cause="spelling")
        if role == "by":
            assert len(result.subgroups) == len(expected.subgroups)


def test_long_codes_with_a_gap_in_r():
    data, _ = read(DATA / "misread" / "labelled_arms.rds", cluster="site")
    assert data["site"].nunique() == 3
    assert data["site"].isna().sum() == 1


@pytest.mark.parametrize("suffix", ["sav", "dta", "rds"])
@pytest.mark.parametrize("focal", ["2", "Drug"])
def test_labelled_weights_are_numbers_and_arms_go_by_code_or_label(tmp_path, suffix, focal):
    """The R file holds the same table, with labels as haven keeps them."""
    plain = cohort(120, "AB").drop(columns=["group", "c"])
    plain = plain.assign(arm=plain["arm"].map({"A": 1, "B": 2}), w=1 + 4 * (plain.index % 2))
    labels = {"arm": {1: "Placebo", 2: "Drug"}, "w": {1: "WarningPart", 5: "Sampled"}}
    path = DATA / "misread" / "labelled_arms.rds"
    if suffix != "rds":
        path = tmp_path / f"a.{suffix}"
        getattr(pyreadstat, f"write_{suffix}")(plain, str(path), variable_value_labels=labels)
    data, arguments = read(path, weights="w", population="ATT", focal=focal, reference=focal)
    assert arguments["reference"] == "Drug"
    expected = risks(plain, covariates="x", weights="w", population="ATT", focal=2)
    assert_allclose(risks(data, arguments), expected)


def test_a_label_wins_over_a_code_that_is_spelled_the_same(tmp_path):
    data = cohort(60, "AB").assign(arm=lambda d: d["arm"].map({"A": 1, "B": 2}))
    pyreadstat.write_sav(data, str(tmp_path / "a.sav"), variable_value_labels={"arm": {1: "2", 2: "4"}})
    assert read(tmp_path / "a.sav", focal="2")[1]["focal"] == "2"


@pytest.mark.parametrize(("number", "subject"), [(".imp", ".id"), ("_mi_m", "_mi_id"), ("_mj", "_mi")])
def test_the_columns_of_stacked_imputations_are_read_unasked(tmp_path, number, subject):
    tables = [cohort(100).assign(**{number: k, subject: range(100)}) for k in (1, 2)]
    data, arguments = read(save(pd.concat(tables), tmp_path / "a.csv"))
    assert data[subject].tolist() == [*range(100), *range(100)]
    assert warned(fit(data, arguments), f"imputations={number!r}")


def test_the_column_that_imputations_names_keeps_its_numbers(tmp_path):
    stacked = pd.concat([cohort(50).assign(copy=k) for k in (0, 1)])
    labels = {"copy": {0: "Original data", 1: "First"}}
    pyreadstat.write_sav(stacked, str(tmp_path / "a.sav"), variable_value_labels=labels)
    data, _ = read(tmp_path / "a.sav", imputations="copy")
    assert data["copy"].tolist() == stacked["copy"].tolist()
