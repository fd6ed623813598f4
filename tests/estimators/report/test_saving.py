"""The saved report."""

import pandas as pd
import pytest
from helpers import cohort, fit
from numpy.testing import assert_allclose

from estimators import __version__
from estimators.report.subgroup_table import subgroup_table


@pytest.mark.slow
def test_the_report_counts_the_subjects_and_shows_the_subgroups(tmp_path):
    data = cohort().assign(x=lambda d: d["x"].mask(d.index < 7), k=lambda d: d.index % 50)
    result = fit(data, missing="drop", trim=True, weights="k", by="group", covariates="x")
    page = result.save(tmp_path).read_text("utf-8")
    counts = pd.read_csv(tmp_path / "subjects.csv").iloc[0].to_dict()
    assert counts == {
        "read": 600,
        "dropped": 6,
        "weight_of_0": 12,
        "trimmed": 582 - result.n,
        "analysed": result.n,
    }
    assert (
        page.index("Analysed") < page.index("Table 1") < page.index("<h3>Risks") < page.index("<h3>Subgroups")
    )
    assert "Table 1, weighted by k alone" in page and "x, median (quartiles)" in page
    assert f"simstudy {__version__}" in page
    assert len(pd.read_csv(tmp_path / "baseline.csv")) == 3 and (tmp_path / "subgroups_1.pdf").exists()


def test_the_subgroups_table_has_events_and_risks_and_the_plot_names_each_test():
    data = cohort()
    result = fit(data, by="group", covariates="x", method=["cipwr", "cipw"], horizon=[0.5, 1], bootstrap=5)
    shown = subgroup_table(result._findings, 1.0).set_index(["Subgroup", "Method", "Comparison"])
    row = shown.loc["west", "CIPW", "C vs A"]
    west = data.query("group == 'west'")
    counts = west.eval("event == 1 and time <= 1").groupby(west["arm"]).agg(lambda y: f"{y.sum()}/{len(y)}")
    assert row["Events"] == f"{counts['C']} vs {counts['A']}"
    a, _, c = fit(west, covariates="x", method="cipw").risks["estimate"]
    assert_allclose([float(risk) for risk in row["Risks"].split(" vs ")], [c, a], atol=5e-4)
    tests = result.heterogeneity.query("horizon == 1 and arm == 'B'")["p_value"]
    assert result.subgroup_plot().axes[0].get_xlabel().endswith("CIPWR: {:.3f}\nCIPW: {:.3f}".format(*tests))
