"""Table 1, subgroups, E-values and digits."""

import numpy as np
import pandas as pd
import pytest
from helpers import TIED, cohort, fit, warned
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

from estimators import DataError, __version__
from estimators.inference import heterogeneity
from estimators.inference.tables import e_value
from estimators.report.subgroup_table import subgroup_table

VALUES = ["estimate", "se"]


def test_table_one_is_in_the_users_own_columns(tied):
    result = fit(tied, TIED, covariates="bs(age, df=4) + region + C(metastatic)", population="ATO")
    table, w = result.baseline, result.weights["treatment_weight"]
    assert list(table)[:7] == ["variable", "level", "arm", "mean", "sd", "weighted_mean", "weighted_sd"]
    assert table.groupby("variable")["level"].nunique().to_dict() == {"age": 0, "region": 4, "metastatic": 2}
    age, by_arm = table.query("variable == 'age'"), tied.groupby("drug")["age"]
    assert_allclose(age[["mean", "sd"]], by_arm.agg(["mean", "std"]))
    assert_allclose(age["weighted_sd"] ** 2, [np.cov(own, aweights=w[own.index]) for _, own in by_arm])
    assert_allclose(age["smd"], np.ptp(by_arm.mean()) / by_arm.var().mean() ** 0.5)
    shares = pd.crosstab(tied["region"], tied["drug"], w, aggfunc="sum", normalize="columns")
    assert_allclose(table.query("variable == 'region'")["weighted_mean"], shares.to_numpy().ravel())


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


def test_table_one_with_the_sampling_weights_alone_describes_the_repeated_rows():
    data = cohort().assign(k=lambda d: np.where((d["x"] > 0) & (d["arm"] == "A"), 4, 1))
    result = fit(data, weights="k")
    repeated = data.loc[data.index.repeat(data["k"])].reset_index(drop=True)
    expected = fit(repeated)
    for column, tolerance in {"mean": 1e-9, "q1": 0, "median": 0, "q3": 0, "sd": 0.01, "smd": 0.01}.items():
        found = result.baseline[f"sampling_weighted_{column}"]
        assert_allclose(found, expected.baseline[column], rtol=tolerance)
    assert_allclose(result.baseline["weighted_median"], expected.baseline["weighted_median"])
    balance = result.diagnostics.balance
    assert_allclose(balance["sampling_weighted"], expected.diagnostics.balance["before"], rtol=0.01)
    assert balance["before"].equals(fit(data).diagnostics.balance["before"])
    assert "sampling_weighted_mean" not in expected.baseline


def test_table_ones_quartiles_are_numpys_and_a_category_has_none():
    data = cohort().groupby("arm").head(100)  # so that each quartile lies between two values
    table = fit(data).baseline
    by_arm = [
        np.quantile(x, [0.25, 0.5, 0.75], method="averaged_inverted_cdf") for _, x in data.groupby("arm")["x"]
    ]
    assert_allclose(table.query("variable == 'x'")[["q1", "median", "q3"]], by_arm)
    assert table.query("variable == 'group'")["median"].isna().all()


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


def test_a_subgroup_is_the_same_analysis_and_one_that_fails_is_named():
    data = cohort(1200)
    data.loc[data.query("arm == 'A'").index[:9], "group"] = "tiny"
    options = {"method": ["cipwr", "cipw"], "bootstrap": 20, "covariates": "x", "trim": True}
    result = fit(data, by="group", **options)
    assert result.risks.equals(fit(data, **options).risks) and list(result.subgroups) == [
        "east",
        "north",
        "west",
    ]
    assert warned(result, "group = tiny cannot be estimated", "Arm B has no subjects")
    for value, own in result.subgroups.items():
        assert_allclose(
            own.differences[VALUES], fit(data[data["group"] == value], **options).differences[VALUES]
        )
    estimates, ses = np.array([own.differences[VALUES].iloc[0] for own in result.subgroups.values()]).T
    q = (((estimates - np.average(estimates, weights=ses**-2)) / ses) ** 2).sum()
    assert list(result.heterogeneity) == ["method", "horizon", "arm", "reference", "p_value"]
    assert result.heterogeneity["p_value"][0] == pytest.approx(stats.chi2.sf(q, 2))


def test_subjects_without_a_subgroup():
    data = cohort().assign(half=lambda d: (d["x"] > 0).astype(float).mask(d.index < 5))
    with pytest.raises(DataError, match="'half' is missing in 5 rows"):
        fit(data, by="half")
    result = fit(data, by="half", missing="drop")
    assert result.n == 600 == 5 + result.subgroups[0].n + result.subgroups[1].n


def test_the_tests_are_welchs_and_the_paired_t_test():
    samples = np.random.default_rng(0).normal([[0], [0.5], [1]], [[1], [2], [1]], (3, 8))
    welch = heterogeneity.p_value(samples.mean(axis=1), stats.sem(samples, axis=1), np.full(3, 7))
    assert welch == pytest.approx(anova_oneway(samples).pvalue)
    pair = np.array([samples[0], samples[0] + 0.3 + np.tile([-1, 1], 4)])  # no cluster dominates
    deviations = (pair.T - pair.mean(axis=1)) / np.sqrt(8 * 7)
    paired = heterogeneity.p_value(pair.mean(axis=1), stats.sem(pair, axis=1), np.full(2, 7), [deviations])
    assert paired == pytest.approx(stats.ttest_rel(*pair).pvalue)


def test_clusters_that_span_the_subgroups_are_allowed_for_or_refused():
    """Each site's effect is the same in both halves, so their estimates move together."""
    rng, n = np.random.default_rng(0), 20_000
    site, half, arm = rng.integers(20, size=n), rng.integers(2, size=n), rng.integers(2, size=n)
    event = rng.random(n) < 0.4 + arm * (np.linspace(-0.3, 0.3, 20)[site] + 0.07 * half)
    data = pd.DataFrame({"site": site, "half": half, "arm": arm, "time": 1.0, "event": event})
    options = {"covariates": None, "cluster": "site", "by": "half"}
    for se in (None, "analytic"):
        result = fit(data, se=se, **options)
        estimates, ses = np.array([own.differences[VALUES].iloc[0] for own in result.subgroups.values()]).T
        assert result.heterogeneity["p_value"][0] < 0.01 and np.ptp(estimates) < 1.96 * np.hypot(*ses)
    result = fit(data, se="bootstrap", bootstrap=5, **options)
    assert result.heterogeneity["p_value"].isna().all() and warned(result, "no test of heterogeneity")


def test_e_values(tied):
    """VanderWeele and Ding's example of breastfeeding: a ratio of 3.9, with a lower limit of 1.8."""
    assert_allclose(e_value(np.array([3.9, 1.8, 1 / 1.8, 1])), [7.26, 3, 3, 1], atol=0.005)
    table = fit(tied, TIED).ratios
    holds_one = (table["lower"] < 1) & (table["upper"] > 1)
    assert 0 < holds_one.sum() < 6 and (table["e_value_limit"][holds_one] == 1).all()
    nearer = table["lower"].where(table["estimate"] > 1, table["upper"])
    assert_allclose(table["e_value_limit"][~holds_one], e_value(nearer[~holds_one]))


def test_small_risks_print_with_the_digits_of_their_ses():
    rows = np.arange(200_000)
    data = pd.DataFrame({"arm": rows % 2, "time": 1.0, "event": rows < np.where(rows % 2, 266, 106)})
    text = repr(fit(data, covariates=None))
    assert " 0.000530 " in text and " 0.001330 " in text
