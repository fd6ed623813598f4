import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import OLDER, ROOT, TIED, cohort, fit, python, risks
from lifelines import CoxPHFitter
from lifelines.statistics import proportional_hazard_test
from numpy.testing import assert_allclose
from scipy import stats

from estimators import DataError, register_estimator
from estimators.inference.simultaneous import largest_statistic
from estimators.specifications.estimands import comparisons

hazards_may_fail = pytest.mark.filterwarnings("ignore::estimators.EstimationWarning")


def test_tables_have_their_columns_and_order(tied):
    result, measures = fit(tied, TIED, horizon=[91, 182]), ["estimate", "se", "lower", "upper"]
    assert list(result.risks) == ["method", "horizon", "arm", *measures]
    assert (
        list(result.differences)
        == list(result.ratios)[:-2]
        == ["method", "horizon", "arm", "reference", *measures, "p_value"]
    )
    assert (result.differences["arm"] + result.differences["reference"]).tolist() == [
        "DA",
        "EA",
        "SA",
        "ED",
        "SD",
        "SE",
    ] * 2
    assert_allclose(result.risks["estimate"][4:], risks(tied, TIED))


def test_intervals_against_the_textbook_for_two_proportions():
    data = cohort(arms="AB").assign(event=1)
    (p, q), (n, m) = (data["time"] <= 1).groupby(data["arm"]).mean(), data.groupby("arm").size()
    result, z = fit(data, covariates=None, level=0.9, **OLDER), stats.norm.ppf(0.95)
    se, log_se = np.sqrt(p * (1 - p) / n + q * (1 - q) / m), np.sqrt((1 - p) / (p * n) + (1 - q) / (q * m))
    difference = [q - p, se, q - p - z * se, q - p + z * se, 2 * stats.norm.sf(abs(q - p) / se)]
    limits = q / p * np.exp([-z * log_se, z * log_se])
    ratio = [q / p, q / p * log_se, *limits, 2 * stats.norm.sf(abs(np.log(q / p)) / log_se)]
    assert_allclose(result.differences.iloc[0, 4:].astype(float), difference, rtol=1e-6)
    assert_allclose(result.ratios.iloc[0, 4:-2].astype(float), ratio, rtol=1e-6)


def test_reference_arm_and_categorical_order(tied):
    everything, chosen = fit(tied, TIED).differences, fit(tied, TIED, reference="E").differences
    assert chosen["arm"].tolist() == ["A", "D", "S"] and set(chosen["reference"]) == {"E"}
    assert_allclose(chosen["estimate"], everything["estimate"][[1, 3, 5]] * [-1, -1, 1])
    ordered = fit(tied.assign(drug=pd.Categorical(tied["drug"], list("SEXDA"))), TIED)
    assert ordered.risks["arm"].tolist() == list("SEDA") and "categories X" in ordered.warnings[0]


@pytest.mark.parametrize("arms", [2, 3, 4, 8])
def test_simultaneous_critical_value_is_tukeys_for_equal_independent_arms(arms):
    pairs = np.array([pair.value(np.eye(arms)) for pair in comparisons(range(arms), "difference")])
    critical, (tail,) = largest_statistic(pairs.T / np.sqrt(2), 0.95, np.array([2.5]))
    assert critical == pytest.approx(stats.studentized_range.ppf(0.95, arms, np.inf) / np.sqrt(2), abs=2e-3)
    assert tail == pytest.approx(stats.studentized_range.sf(2.5 * np.sqrt(2), arms, np.inf), rel=5e-3)


def test_simultaneous_intervals_lie_between_pointwise_and_bonferroni(tied):
    result = fit(tied, TIED, method=["cipwr", "cipw"], bootstrap=20, simultaneous=True)
    table = result.differences
    width = (table["simultaneous_upper"] - table["estimate"]) / table["se"]
    assert width.between(2.4, stats.norm.ppf(1 - 0.025 / 6)).all()
    assert (table["adjusted_p_value"] > table["p_value"]).all()
    assert (result.ratios["simultaneous_lower"].between(0, result.ratios["lower"])).all()


def test_trimming_is_one_refit_on_the_common_support():
    data = cohort()
    design = sm.add_constant(pd.get_dummies(data[["x", "group"]], drop_first=True, dtype=float))
    scores = sm.MNLogit(data["arm"], design).fit(disp=0).predict(design)
    low, high = scores.groupby(data["arm"]).min().max(), scores.groupby(data["arm"]).max().min()
    inside = ((scores >= low) & (scores <= high)).all(axis=1)
    result = fit(data, method="all", trim=True)
    assert result.n_trimmed == (~inside).sum() > 0 and f"removed {result.n_trimmed} of 600" in repr(result)
    assert_allclose(result.risks["estimate"], risks(data[inside], method="all"), atol=1e-8)


def test_formulas_equal_columns_made_by_hand():
    data = cohort().assign(stage=np.arange(600) % 3)
    made = data.assign(square=data["x"] ** 2, one=data["stage"] == 1, two=data["stage"] == 2)
    made = made.assign(x1=made["x"] * made["one"], x2=made["x"] * made["two"], cube=data["x"] ** 3)
    assert_allclose(
        risks(data, covariates="x * C(stage) + I(x**2)"),
        risks(made, covariates=["x", "square", "one", "two", "x1", "x2"]),
        atol=1e-8,
    )
    assert_allclose(
        risks(data, covariates="bs(x, df=3)"), risks(made, covariates="x + square + cube"), atol=1e-7
    )
    assert_allclose(risks(data, covariates="stage", categorical="stage"), risks(made, covariates="one + two"))


def test_the_bootstrap_depends_on_the_seed_and_not_on_the_workers(tied):
    def se(**options):
        return fit(tied, TIED, method=["cipw", "caipw_zs"], bootstrap=250, **options).risks["se"]

    assert se(n_jobs=1).equals(se(n_jobs=2)) and not se(seed=2).equals(se())


def test_failed_resamples_are_counted():
    data = cohort(arms="AB")
    horizon = (
        data.groupby("arm")["time"].max().min()
    )  # one subject is left, and about 1/e of resamples lack them
    result = fit(data, method="ipw", horizon=horizon, bootstrap=100)
    (failed,) = result.resamples["failed"]
    assert 20 < failed < 55 and any(
        f"{failed} of 100 bootstrap resamples failed" in text for text in result.warnings
    )


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_users_estimator_gets_the_shared_models_and_a_bootstrap(n_jobs):
    @register_estimator("my_cipw")
    def my_cipw(sample):
        weights = (
            sample.propensity()
            .rdiv(pd.get_dummies(sample.arm))
            .mul(sample.known / sample.censoring_survival(), axis=0)
        )
        return weights.mul(sample.outcome, axis=0).sum() / weights.sum()

    register_estimator("my_cipwr")(lambda sample: sample.outcome_risk().mean())
    table = fit(cohort(), method=["my_cipw", "my_cipwr", "cipw", "cipwr"], bootstrap=8, n_jobs=n_jobs).risks
    assert_allclose(table["estimate"][:6], table["estimate"][6:], atol=1e-12)
    assert_allclose(table["se"][:3], table["se"][6:9], atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": "Days"}, "Unknown column 'Days'. Did you mean 'days'"),
        ({"covariates": "age + I(regoin == 'West')"}, "Did you mean 'region'"),
        ({"method": "cipwrr"}, "Did you mean 'cipwr'"),
        ({"reference": "Z"}, "reference arm 'Z'.*A, D, E, S"),
        ({"horizon": -1}, "horizon must be a positive number"),
        ({"horizon": "180"}, "horizon must be a positive number"),
        ({"level": 95}, "level must be between 0 and 1"),
        ({"bootstrap": 1}, "bootstrap must be 0, or"),
        ({"variance": "robust"}, "exact, paper"),
        ({"method": "cipwr_observed"}, "needs censor_time"),
        ({"covariates": "age + drug"}, "'drug' is the treatment column"),
        ({"covariates": "y ~ age"}, "only the right-hand side"),
        ({"covariates": "age +* region"}, "Cannot read the formula"),
        ({"covariates": "log(age - 60)"}, "missing or infinite in rows"),
        ({"event_code": 3}, "event code 3 is not in column"),
        ({"treatment": "patient_id"}, "the limit is 20 arms"),
        ({"covariates": "age + patient_id"}, "looks like an identifier"),
        ({"covariates": "age + name"}, "'name' has .* categories.*identifier"),
        ({"covariates": "C(cost)"}, "the limit is 300"),
        ({"covariates": "when"}, "holds datetime"),
        ({"censor_time": "later"}, "must equal 'days' for a censored subject"),
    ],
)
def test_bad_arguments(tied, arguments, message):
    rows = np.arange(len(tied))
    extra = {"patient_id": rows, "name": [f"P{k}" for k in rows], "cost": rows / 7, "later": tied["days"] + 1}
    with pytest.raises(DataError, match=message):
        fit(tied.assign(**extra, when=pd.Timestamp("2020-01-01")), TIED, **arguments)


def test_a_column_name_is_never_code(tmp_path):
    name = f"I(__import__('pathlib').Path(r'{tmp_path}/ran').touch())"
    data = cohort().rename(columns={"x": name})
    for covariates in (name, [name], f"{name} + group", f"`{name}` * group"):
        assert np.isfinite(risks(data, covariates=covariates)).all()
    assert not (tmp_path / "ran").exists()


def test_coefficient_tables_equal_direct_fits():
    data = cohort().assign(x=lambda frame: 60 + 10 * frame["x"])
    table = (
        fit(data, method=["cipwr", "caipw_zs"], covariates="x", **OLDER)
        .diagnostics.coefficients.set_index(["model", "arm"])
        .sort_index()
    )
    own, columns = data[data["arm"] == "B"], ["estimate", "se"]
    propensity = sm.MNLogit(data["arm"], sm.add_constant(data["x"])).fit(disp=0)
    assert_allclose(
        table.loc[("propensity", "C"), columns], np.c_[propensity.params[1], propensity.bse[1]], rtol=1e-6
    )
    for model, status in (("censoring", 1 - own["event"]), ("Cox outcome", own["event"])):
        cox = sm.PHReg(own["time"], own[["x"]], status).fit()
        assert_allclose(
            table.loc[(model, "B"), columns].to_numpy().ravel(), [cox.params[0], cox.bse[0]], rtol=1e-6
        )
    data = data.assign(event=1, y=1.0 * (data["time"] <= 1))
    table = fit(data, covariates="x", propensity=[]).diagnostics.coefficients
    logistic = smf.logit("y ~ x", data[data["arm"] == "B"]).fit(disp=0, cov_type="HC0")
    rows = table[table["model"].str.startswith("logistic") & (table["arm"] == "B")]
    assert_allclose(rows[columns], np.c_[logistic.params, logistic.bse], rtol=1e-6)


def test_counts_balance_and_weights_on_a_case_worked_on_paper():
    # The propensity for A is 3/4 where x = 0 and 1/4 where x = 1, so each arm's weights are 4/3 thrice and 4.
    data = pd.DataFrame({"arm": list("AAAABBBB"), "x": [0, 0, 0, 1, 0, 1, 1, 1]})
    data = data.assign(time=[0.5, 0.7, 2, 2, 0.5, 1, 2, 2], event=[1, 0, 0, 1, 1, 1, 0, 0])
    checks = fit(data, covariates="x", method="ipw").diagnostics
    assert checks.counts.iloc[:, 2:].to_numpy().tolist() == [[4, 1, 1, 3], [4, 2, 0, 4]]
    assert_allclose(checks.balance[["before", "after"]], [[0.5 / 0.5, 0]], atol=1e-8)
    assert_allclose(checks.weights[["effective_size", "largest", "largest_share"]], [[3, 4, 0.5]] * 2)
    assert_allclose(checks.overlap[["minimum", "maximum"]], [[0.25, 0.75]] * 4)


@hazards_may_fail
def test_the_hazards_check_finds_a_censoring_effect_that_reverses():
    data, rng = cohort(1500, "AB"), np.random.default_rng(1)
    early, late = rng.exponential(np.exp(-data["x"])), 0.4 + rng.exponential(np.exp(data["x"]))
    leaves, in_b = np.where(early < 0.4, early, late), data["arm"] == "B"
    data.loc[in_b, "time"], data.loc[in_b, "event"] = leaves[in_b], 1 * (rng.random(in_b.sum()) < 0.2)
    table = fit(data).diagnostics.proportional_hazards
    assert table.loc[table["adjusted_p_value"] < 0.001, ["arm", "term"]].to_numpy().tolist() == [["B", "x"]]


@hazards_may_fail
def test_the_hazards_check_is_that_of_lifelines(tied):
    table = fit(tied, TIED, covariates="age + metastatic", **OLDER).diagnostics.proportional_hazards
    for arm, own in tied.groupby("drug"):
        # An event leaves the censoring risk set first.
        own = own.assign(t=own["days"] + 1 - own["er_visit"] / 2, left=1 - own["er_visit"])
        own = own[["age", "metastatic", "t", "left"]]
        test = proportional_hazard_test(CoxPHFitter().fit(own, "t", "left"), own, time_transform="km")
        assert_allclose(
            table.loc[table["arm"] == arm, "statistic"], test.test_statistic, rtol=1e-3, atol=1e-5
        )


@hazards_may_fail
def test_pooled_coefficients_equal_a_stratified_fit_with_efrons_ties(tied):
    table = fit(
        tied, TIED, method="gformula", covariates="age + metastatic", pooled=True, **OLDER
    ).diagnostics.coefficients
    cox = sm.PHReg(
        tied["days"], tied[["age", "metastatic"]], tied["er_visit"], strata=tied["drug"], ties="efron"
    ).fit()
    assert_allclose(table[["estimate", "se"]], np.c_[cox.params, cox.bse], rtol=1e-6)


@hazards_may_fail
def test_the_hazards_check_ignores_the_order_of_tied_rows(tied):
    shuffled, ordered = (
        fit(data, TIED).diagnostics.proportional_hazards for data in (tied, tied.sort_values("age"))
    )
    assert_allclose(shuffled["statistic"], ordered["statistic"], rtol=1e-6)


def test_estimators_stand_alone():
    code = (
        "import sys, estimators.cli; print([m for m in sys.modules if m.startswith(('hydra', 'simstudy'))])"
    )
    assert python("-c", code, cwd=ROOT).stdout.strip() == "[]"
