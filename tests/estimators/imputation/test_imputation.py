"""Multiple imputation: the pooling, tables made elsewhere, and those made here."""

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, fit, risks, warned, with_competing
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from estimators import DataError, FitError, Risks, register_estimator
from estimators.cli import main

IMPUTE = {"missing": "impute", "imputations": 3}


def with_missing_values(data=None, seed=1):
    data = cohort() if data is None else data
    rng = np.random.default_rng(seed)
    chance = 0.1 + 0.3 * (data["event"] == 1)
    return data.assign(
        x=data["x"].mask(rng.random(len(data)) < chance),
        group=data["group"].mask(rng.random(len(data)) < 0.2, ""),
    )


def stacked(tables=4, data=None):
    """As mice's complete(..., "long", include=TRUE) writes them."""
    data = cohort(300) if data is None else data
    data = data.assign(**{".id": data.index})
    absent = data.index % 4 == 0
    rng = np.random.default_rng(0)
    parts = [data.assign(x=data["x"].mask(absent))]
    parts += [data.assign(x=data["x"] + absent * rng.normal(size=len(data))) for _ in range(tables)]
    return pd.concat(parts, keys=range(tables + 1), names=[".imp"]).reset_index(0)


@pytest.mark.parametrize(
    ("df", "expected"),
    [
        (None, [0.2225, 0.00136941666667, 6.26112183166284, 0.75867512162413]),
        (11, [0.2225, 0.00136941666667, 1.98295677323108, 0.81574392740009]),
    ],
)
def test_the_pooling_is_that_of_mices_pool_scalar(df, expected):
    """mice 3.15.0: pool.scalar(Q, U, n = Inf or 12, k = 1) gives these qbar, t, df and fmi."""
    estimates, ses = [0.21, 0.25, 0.19, 0.24], np.array([0.02, 0.021, 0.019, 0.022])

    @register_estimator("mine")
    def mine(sample):
        k = sample.data[".imp"][0] - 1
        covariance = np.diag([0.01, ses[k], 0.01]) ** 2
        return Risks([0.1, estimates[k], 0.1], covariance, {"same": ses[k]}, df, other={"same": estimates[k]})

    result = fit(stacked(), method="mine", imputations=".imp", interval="wald")
    for row in (result.risks.iloc[1], result.other.iloc[0]):
        assert_allclose([row.estimate, row.se**2, row.df, row.fmi], expected, rtol=1e-9)
        assert row.upper == pytest.approx(row.estimate + stats.t.ppf(0.975, row.df) * row.se)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"cluster": "site", "weights": "w"}, {"population": "ATO", "trim": True, "horizon": [0.5, 1]}],
)
def test_stacked_tables_are_m_analyses_and_one_pooling(options):
    data = stacked().assign(site=lambda d: d[".id"] % 12, w=lambda d: 1.5 + d[".id"] % 3)
    result = fit(data, imputations=".imp", **options)
    parts = [fit(table, **options) for _, table in data[data[".imp"] > 0].groupby(".imp")]
    for name in ("risks", "differences"):
        estimates, ses = (
            np.array([getattr(p, name)[column] for p in parts]) for column in ("estimate", "se")
        )
        total = (ses**2).mean(axis=0) + 1.25 * estimates.var(axis=0, ddof=1)
        assert_allclose(getattr(result, name)[["estimate", "se"]], np.c_[estimates.mean(axis=0), total**0.5])
    assert_allclose(
        result.baseline["weighted_mean"], np.mean([p.baseline["weighted_mean"] for p in parts], 0)
    )
    assert_allclose(
        result.diagnostics.balance["after"], np.mean([p.diagnostics.balance["after"] for p in parts], axis=0)
    )
    assert_frame_equal(result.weights.query("imputation == 2").drop(columns="imputation"), parts[1].weights)
    assert "Data set 0, the original, which lacks x in 75 rows, is left out" in repr(result)


@pytest.mark.slow
def test_imputed_values_are_set_beside_the_observed_ones():
    data = stacked()
    result = fit(data, imputations=".imp")
    absent = data[".id"] % 4 == 0
    imputed, observed = data["x"][absent & (data[".imp"] > 0)], data["x"][~absent]
    expected = [75, 0.25, observed.mean(), observed.std(ddof=0), imputed.mean(), imputed.std(ddof=0)]
    assert_allclose(result.diagnostics.missing_values.iloc[0, 2:].astype(float), expected)
    assert list(result.baseline.groupby("variable")["missing_share"].first()) == [0, 0.25]


@pytest.mark.slow
@pytest.mark.parametrize("se", ["analytic", "jackknife"])
def test_pooled_curves_pass_through_the_pooled_risks(se):
    data = stacked(3, with_competing(cohort(150, "AB")))
    options = {"method": "aipw", "competing": 2, "horizon": [0.5, 1], "trim": True, "covariates": "x"}
    result = fit(data, imputations=".imp", curves=True, se=se, simultaneous=True, **options)
    at_horizons = result.curve_differences.query("time in (0.5, 1)")
    limits = ["estimate", "se", "lower", "upper"]
    assert_allclose(at_horizons[limits], result.differences[limits])
    assert (at_horizons["band_upper"] > at_horizons["upper"] + 0.01).all()
    assert result.time_lost["fmi"].between(0.0001, 0.9).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.iloc[:-1], "number 4 has 299"),
        (lambda d: d.assign(**{".id": d[".id"] + (d[".imp"] == 3)}), "numbers 1 and 3 disagree"),
        (lambda d: d.assign(time=d["time"] + (d[".imp"] == 2)).drop(columns=".id"), "disagree in arm, time"),
        (lambda d: d[(d[".imp"] == 0) | (d[".id"] % 4 == 0)], "mi convert flong"),
        (lambda d: d[d[".imp"] < 2], "2 to 1000 imputed data sets"),
        (lambda d: d.rename(columns={".imp": "imp"}), "Did you mean 'imp'"),
    ],
)
def test_tables_that_do_not_belong_together_are_refused(change, words):
    with pytest.raises(DataError, match=words):
        fit(change(stacked()), imputations=".imp")


def test_a_failure_in_one_table_is_not_averaged_away():
    @register_estimator("mine")
    def mine(sample):
        return [0.1, 0.2, 0.3 if sample.data[".imp"][0] != 3 else np.nan]

    arguments = {"method": ["mine", "cipwr"], "imputations": ".imp"}
    with pytest.raises(FitError, match="In imputed data set 3 of 4: Cannot estimate mine"):
        fit(stacked(), **arguments)
    result = fit(stacked(), errors="skip", **arguments)
    assert set(result.risks["method"]) == {"cipwr"}
    assert warned(result, "Skipped mine", "in 1 of 4 imputed data sets")


def test_a_warning_is_given_once_with_its_number_of_tables():
    data = stacked()
    data.loc[(data[".imp"] == 2) & (data["arm"] == "A"), "group"] = "east"
    result = fit(data, imputations=".imp")
    assert sum("no one in arm A" in text.lower().replace("arm a", "arm A") for text in result.warnings) == 1
    assert warned(result, "group = north", "In 1 of 4 imputed data sets")
    assert warned(fit(data.dropna()), "imputations='.imp'")
    nameless = data[data[".imp"] > 0].drop(columns=[".imp", ".id"])
    assert warned(fit(nameless), "Every time occurs in 4 rows", "imputations=COLUMN")


def test_without_a_missing_value_nothing_changes():
    arguments = {"method": ["cipwr", "cipw"], "bootstrap": 10}
    assert repr(fit(cohort(), missing="impute", **arguments)) == repr(fit(cohort(), **arguments))


@pytest.mark.slow
def test_imputation_is_seeded_and_ignores_the_order_of_rows_and_the_workers():
    data = with_missing_values()
    arguments = IMPUTE | {"method": ["cipwr", "cipw"], "bootstrap": 6, "covariates": "bs(x, df=4) + group:x"}
    first = fit(data, **arguments)
    assert_frame_equal(first.risks, fit(data.sample(frac=1, random_state=0), n_jobs=2, **arguments).risks)
    assert not np.allclose(first.risks["estimate"], risks(data, seed=2, **arguments))
    assert f"x in {data['x'].isna().sum()} rows" in repr(first) and "missing at random" in repr(first)
    assert len(first.weights) == 3 * len(data) and first.n == len(data)


def test_only_covariates_are_imputed_and_thin_data_are_named():
    data = with_missing_values()
    with pytest.raises(DataError, match="missing='impute' imputes the covariates"):
        fit(data)
    result = fit(data.assign(time=data["time"].mask(data.index < 4)), **IMPUTE)
    assert result.n_dropped == 4 and warned(result, "Only covariates are imputed", "'time' has 4")
    assert warned(result, "With 3 imputations", "Use imputations=")

    result = fit(data.assign(x=data["x"].mask((data["arm"] == "B") & (data.index > 30))), **IMPUTE)
    assert "Arm B has too few observed values of x" in repr(result) and warned(result, "'x' is missing in")
    for values, words in ((np.nan, "no observed value"), (data["x"] * 0 + 1, "only the value 1")):
        with pytest.raises(DataError, match=words):
            fit(data.assign(x=values), **IMPUTE)
    with pytest.raises(DataError, match="missing in all of arm B"):
        fit(data.assign(x=data["x"].mask(data["arm"] == "B")), **IMPUTE)
    assert warned(fit(cohort(), imputations=5), "Without effect", "imputations")


@pytest.mark.slow
def test_subgroups_are_imputed_by_themselves_unless_they_are_imputed():
    data = with_missing_values().assign(half=lambda d: d.index % 2, site=lambda d: d.index // 30)
    result = fit(data, by="half", cluster="site", **IMPUTE)
    alone = fit(data.query("half == 1"), cluster="site", **IMPUTE)
    assert_frame_equal(result.subgroups[1].risks, alone.risks)
    assert result.heterogeneity["p_value"].notna().all()
    by_imputed = fit(data, by="group", method="ipw_km", curves=True, **IMPUTE)
    assert sum(part.n for part in by_imputed.subgroups.values()) == len(data)


@pytest.mark.slow
def test_the_command_imputes_and_reports(tmp_path, capsys):
    with_missing_values().to_csv(tmp_path / "incomplete.csv", index=False)
    stacked().to_csv(tmp_path / "long.csv", index=False)
    flags = ["--time", "time", "--event", "event", "--treatment", "arm", "--horizon", "1"]
    flags += ["--covariates", "x", "group", "--output", str(tmp_path)]
    for name, more in (
        ("incomplete", ["--missing", "impute", "--imputations", "2"]),
        ("long", ["--imputations", ".imp"]),
    ):
        assert main([str(tmp_path / f"{name}.csv"), *flags, *more]) == 0
        assert "Imputed values" in (tmp_path / "report.html").read_text("utf-8")
        assert pd.read_csv(tmp_path / "diagnostics" / "missing_values.csv")["variable"][0] == "x"
    assert "Use --imputations " in " ".join(capsys.readouterr().out.split())
