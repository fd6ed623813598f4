"""Sampling weights, populations, truncation and clusters, held to identities and to a known truth."""

import numpy as np
import pandas as pd
import pytest
from helpers import METHODS, cohort, fit, risks, warned, with_competing
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from test_identities import TERMS, as_cohort, weighted

from estimators import DataError, FitError, Risks, register_estimator
from estimators.backends import backend_class
from estimators.engine import estimation
from estimators.specifications.method import Method
from estimators.specifications.registry import REGISTRY

each_backend = pytest.mark.parametrize("backend", ["fast", "reference"])
TARGETS = [{}, {"population": "ATO"}, {"population": "ATT", "focal": "B"}]
VALUES = ["estimate", "se"]


def surveyed(n=300, **shape):
    data, rng = cohort(n, **shape), np.random.default_rng(3)
    return data.assign(
        k=rng.integers(1, 4, n), w=rng.lognormal(0.2 * data["x"], 0.5), site=rng.integers(6, size=n)
    )


@each_backend
@pytest.mark.parametrize("target", TARGETS)
def test_whole_weights_are_repeated_rows_at_any_scale(backend, target):
    data = surveyed(step=0.125)
    options = {"ties": "breslow", "fit_until": "end", "backend": backend, **target}
    options["method"] = [name for name in METHODS if name != "pseudo_ipw"]
    expected = risks(data.loc[data.index.repeat(data["k"])], **options)
    assert_allclose(risks(data.assign(k=data["k"] * 1e-7), weights="k", **options), expected, atol=1e-8)


@pytest.mark.parametrize(
    "options", [{"se": "analytic"}, {"se": "jackknife"}, {"method": "ipw_km", "se": "jackknife"}]
)
def test_each_row_twice_as_its_own_cluster(options):
    data, common = cohort(240), {"ties": "breslow", "fit_until": "end", "variance": "exact", **options}
    once, twice = fit(data, **common), fit(pd.concat([data, data]).reset_index(), cluster="index", **common)
    factor = np.sqrt(240 / 239) if options["se"] == "analytic" else 1
    assert_allclose(twice.differences[VALUES], once.differences[VALUES] * [1, factor], atol=1e-7)


def test_overlap_weights_balance_two_arms_exactly():
    result = fit(surveyed(arms="AB"), population="ATO", weights="w")
    assert result.diagnostics.balance["after"].max() < 1e-8 < 0.1 < result.diagnostics.balance["before"].max()
    assert result.risks["population"].tolist() == ["ATO"] * 2 and "Risks for the overlap population" in repr(
        result
    )


@each_backend
@pytest.mark.parametrize("target", [*TARGETS, {"truncate": 0.83}, {"truncate": 0.83, "population": "ATO"}])
@pytest.mark.parametrize("options", [{}, {"pooled": True}, {"censoring_model": "km"}])
def test_influence_is_the_derivative_in_each_weight(backend, target, options):
    data, nudge = as_cohort(with_competing(surveyed(200, step=0.125))).sampled("w", None), 1e-4
    method = Method(
        "", REGISTRY["cipwr"], TERMS, TERMS, TERMS, variance="exact", horizon=1.0, **target, **options
    )
    up, down = (weighted(data, 1 + sign * nudge * np.eye(data.n), method) for sign in (1, -1))
    influence = estimation.whole_sample(data, backend_class(backend)).influence(method, 1.0)
    assert_allclose(influence, data.n * (up - down) / (2 * nudge), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"population": "ATO", "weights": "w", "truncate": 0.9, "bootstrap": 2},
        {"population": "ATT", "focal": "C", "cluster": "site", "pooled": True},
        {"population": "ATO", "weights": "w", "competing": 2, "se": "analytic", "curves": True, "trim": True},
    ],
)
def test_the_back_ends_agree(options):
    data = with_competing(surveyed(step=0.25)) if "competing" in options else surveyed(step=0.25)
    fast, reference = (fit(data, method="all", backend=own, **options) for own in ("fast", "reference"))
    for name in ("risks", "curves") if "curves" in options else ("risks",):
        assert_allclose(getattr(fast, name)[VALUES], getattr(reference, name)[VALUES], atol=1e-6)
    assert fast.warnings == reference.warnings


@pytest.mark.parametrize("population", ["ATE", "ATO", "ATT"])
def test_each_population_has_its_own_truth_in_a_biased_sample(population):
    rng, x = np.random.default_rng(0), np.random.default_rng(1).normal(size=120_000)
    chance, rates = expit(x - 1), 0.5 * np.exp(np.outer([0.7, -0.5], x))
    tilt, arm = (
        {"ATE": None, "ATO": chance * (1 - chance), "ATT": chance}[population],
        rng.random(len(x)) < chance,
    )
    event_time, leaves = (
        rng.exponential(1 / np.choose(1 * arm, rates)),
        rng.exponential(3 * np.exp(-0.3 * x)).clip(max=1),
    )
    data = pd.DataFrame(
        {"x": x, "arm": 1 * arm, "time": np.minimum(event_time, leaves), "event": event_time <= leaves}
    )
    data = data.assign(w=1 / expit(x / 2))[rng.random(len(x)) < expit(x / 2)]
    methods = ["cipw", "cipw_zs", "caipw_zs", "cipwr", "gformula", "aipw"]
    found = risks(data, covariates="x", method=methods, weights="w", population=population, focal=1)
    assert_allclose(found, np.tile(np.average(-np.expm1(-rates), axis=1, weights=tilt), 6), atol=0.015)


def test_the_jackknife_of_a_proportion_and_intervals_from_t():
    data = surveyed().assign(event=1)
    result = fit(data, method="naive", cluster="site", interval="wald", simultaneous=True, reference="A")
    y = data["time"] <= 1
    left = np.array([y[data["site"] != k].groupby(data["arm"]).mean() for k in range(6)])
    assert_allclose(result.risks["se"], np.sqrt(5 * left.var(axis=0)))
    table = result.differences
    gaps = left[:, 1:] - left[:, :1]
    squares = (gaps - gaps.mean(axis=0)) ** 2
    df = np.minimum(3 * squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0) - 2, 5)
    assert_allclose(table["df"], df)
    assert df.min() < 5
    assert_allclose(table["upper"] - table["estimate"], stats.t.ppf(0.975, df) * table["se"])
    assert_allclose(table["p_value"], 2 * stats.t.sf(table["estimate"].abs() / table["se"], df))
    critical = (table["simultaneous_upper"] - table["estimate"]) / table["se"]
    assert critical.between(stats.t.ppf(0.975, df), stats.t.ppf(0.9875, df)).all()
    assert warned(result, "Few clusters", "only 6") and "jackknife of the 6 clusters of site" in repr(result)


def test_many_clusters_keep_each_methods_own_se_and_failed_deletions_are_counted():
    data = cohort(900).assign(site=np.arange(900) // 3)
    text = repr(fit(data, method=["cipwr", "cipw"], cluster="site", bootstrap=5))
    assert "summed in the 300 clusters" in text and "5 bootstrap resamples of the 300 clusters" in text
    result = fit(data.assign(site=np.where(data["arm"] == "A", -1, data["site"] % 20)), cluster="site")
    assert result.resamples[["requested", "failed"]].to_numpy().tolist() == [[21, 1]]
    assert warned(result, "arm A lies in one cluster") and warned(
        result, "1 of 21 jackknife deletions failed"
    )


def test_truncation_is_counted_and_shows_in_the_weights():
    data = surveyed()
    whole, result = (fit(data, method="cipw", truncate=own) for own in (None, 0.9))
    own = whole.weights.query("arm == 'A'")["treatment_weight"]
    assert f"{(own > own.quantile(0.9)).sum()} in arm A" in repr(result)
    assert_allclose(result.weights.loc[own.index, "treatment_weight"], own.clip(upper=own.quantile(0.9)))


def test_a_weight_of_zero_drops_its_row_and_the_weights_give_the_estimate():
    data = surveyed().assign(w=lambda d: d["w"] * (d.index >= 10))
    result = fit(data, method="cipw", weights="w", population="ATO")
    assert result.n == 290 and "10 rows have a weight of 0" in repr(result)
    weights, y = result.weights["weight"], (data["event"] == 1) & (data["time"] <= 1)
    assert_allclose(
        (weights * y).groupby(data["arm"]).sum() / weights.groupby(data["arm"]).sum(),
        result.risks["estimate"],
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "x"}, "numbers from 0 up, not -"),
        ({"weights": "holed", "missing": "drop"}, "numbers from 0 up, not nan"),
        ({"weights": "w", "method": "pseudo_ipw"}, "does not support weights"),
        ({"population": "ATT"}, "needs focal"),
        ({"population": "ATT", "focal": "Z"}, "Unknown focal arm"),
        ({"truncate": 99}, "a quantile from 0.5 to 1"),
        ({"cluster": "one"}, "only one cluster"),
        ({"se": "jackknife"}, "the limit is 5000"),
        (
            {"cluster": "site", "method": "aipw", "se": "analytic", "curves": True},
            "no analytic SE",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(DataError, match=message):
        fit(surveyed(5001).assign(holed=lambda d: d["w"].mask(d.index == 3), one=1), **options)


def test_a_users_estimator_cannot_ignore_weights_a_population_or_clusters():
    data = surveyed()
    register_estimator("old")(lambda s: Risks(s.outcome.groupby(s.arm).mean(), 1e-8 * np.eye(3)))
    register_estimator("new")(
        lambda s: (s.weights * s.outcome).groupby(s.arm).sum() / (s.weights * s.known).groupby(s.arm).sum()
    )
    for name, value in {"weights": "w", "population": "ATO"}.items():
        with pytest.raises(FitError, match=f"never reads sample.{name}"):
            fit(data, method="old", **{name: value})
    result = fit(data, method="old", cluster="site")
    assert warned(result, "never reads sample.cluster") and (result.risks["se"] > 0.01).all()
    mine, naive = (
        fit(data, method=own, weights="w", cluster="site").risks[VALUES] for own in ("new", "naive")
    )
    assert_allclose(mine, naive)


def test_a_users_own_degrees_of_freedom_and_limits():
    register_estimator("mine")(
        lambda s: Risks([0.2, 0.4, 0.5], se={"B vs A": 0.1}, df=4, limits={"A vs C": (-s.level, 0.1)})
    )
    table = fit(cohort(), method="mine", level=0.9).differences
    margin = 0.1 * stats.t.ppf(0.95, 4)
    assert_allclose(table[["lower", "upper"]], [[0.2 - margin, 0.2 + margin], [-0.1, 0.9], [np.nan] * 2])
