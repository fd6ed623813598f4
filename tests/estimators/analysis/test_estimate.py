import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import METHODS, ROOT, TIED, cohort, fit, python, risks, with_competing
from numpy.testing import assert_allclose

from estimators import DataError, register_estimator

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


def test_reference_arm_and_categorical_order(tied):
    everything, chosen = fit(tied, TIED).differences, fit(tied, TIED, reference="E").differences
    assert chosen["arm"].tolist() == ["A", "D", "S"] and set(chosen["reference"]) == {"E"}
    assert_allclose(chosen["estimate"], everything["estimate"][[1, 3, 5]] * [-1, -1, 1])
    ordered = fit(tied.assign(drug=pd.Categorical(tied["drug"], list("SEXDA"))), TIED)
    assert ordered.risks["arm"].tolist() == list("SEDA") and "categories X" in ordered.warnings[0]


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


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_a_column_name_is_never_code(tmp_path):
    name = f"I(__import__('pathlib').Path(r'{tmp_path}/ran').touch())"
    data = cohort().rename(columns={"x": name})
    for covariates in (name, [name], f"{name} + group", f"`{name}` * group"):
        assert np.isfinite(risks(data, covariates=covariates)).all()
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_estimators_stand_alone():
    code = (
        "import sys, estimators.cli; print([m for m in sys.modules if m.startswith(('hydra', 'simstudy'))])"
    )
    assert python("-c", code, cwd=ROOT).stdout.strip() == "[]"


def test_competing_events_are_seen_everywhere():
    data, seen = with_competing(cohort()), []
    with pytest.raises(DataError, match="competing=CODE"):
        fit(data)

    @register_estimator("mine")
    def mine(sample):
        seen.append((sample.event.sum(), sample.competing.sum(), (sample.known >= sample.competing).all()))
        return sample.outcome_risk("cox").mean()

    result = fit(data, method="all", competing=2)
    assert seen == [((data["event"] == 1).sum(), (data["event"] == 2).sum(), True)]
    table = result.risks.groupby("method")["estimate"]
    assert set(table.groups) == {*METHODS, "mine"} - {"cipw_zs", "caipw_zs"} and "cipw_zs, caipw_zs." in repr(
        result
    )
    assert_allclose(table.get_group("mine"), table.get_group("gformula"))
    assert result.diagnostics.counts["competing"].sum() == len(data.query("event == 2 and time <= 1"))
