"""A cohort's file, read for the arguments of `estimate`."""

import pandas as pd
from helpers import cohort, risks
from numpy.testing import assert_allclose

from estimators import cli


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
