"""Learned working models: the scores, the models on them, and what must not move the result."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import SIMPLE, cohort, fit, python, warned, with_competing
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from estimators import DataError, register_estimator
from estimators.backends import backend_class
from estimators.cross_fitting import folds
from estimators.cross_fitting.scores import with_learning
from estimators.cross_fitting.subjects import arrange
from estimators.cross_fitting.tasks import follow_up, hazard_task
from estimators.data.cohort import Cohort
from estimators.engine import estimation
from estimators.specifications.method import Method
from estimators.specifications.registry import REGISTRY

TREE = DecisionTreeClassifier(max_depth=2, max_features=2)
QUICK = SIMPLE | {"learners": TREE, "folds": 2}
TERMS = ("x", "group")
SEED = np.random.SeedSequence(1)


def numbers(result):
    return result.risks[["estimate", "se"]].to_numpy()


def as_cohort(data):
    arm = pd.Categorical(data["arm"])
    event = data["event"].to_numpy()
    return Cohort(data, data["time"].to_numpy(), event == 1, arm.codes, arm.categories, competing=event == 2)


def learned(name, **options):
    return Method(name, REGISTRY[name], TERMS, TERMS, TERMS, learners=TREE, folds=2, **options)


class Counted(ClassifierMixin, BaseEstimator):
    """It predicts the shares of the classes, and keeps what each of its fits was given."""

    fits = ()

    def fit(self, x, y, sample_weight=None):
        Counted.fits += ((x, y, sample_weight),)
        self.shares_ = np.bincount(y) / len(y)
        return self

    def predict_proba(self, x):
        return np.tile(self.shares_, (len(x), 1))


@pytest.fixture
def counted(monkeypatch):
    monkeypatch.setattr(Counted, "fits", ())
    return QUICK | {"learners": Counted()}


def test_the_rows_of_a_hazard_worked_on_paper():
    """Events at 1 to 20 make two intervals, with medians of 5 and 15."""
    time = np.r_[1:21, 4.5, 5, 14.5, 15, 30]
    data = pd.DataFrame({"time": time, "event": [1] * 20 + [0] * 5, "arm": np.arange(25) % 2, "x": time})
    whole = as_cohort(data)
    subjects = arrange(whole, whole.design(("x",)), 2, np.random.default_rng(0))
    task = hazard_task(subjects, *follow_up(whole, "event", 25))
    rows = pd.DataFrame({"time": whole.time[subjects.rows][task.subject], "event": task.label})
    by_interval = rows.groupby([task.cells[task.cell, -1], "event"])["time"].agg(sorted)
    assert by_interval[0, 1] == list(range(1, 11)) and by_interval[1, 1] == list(range(11, 21))
    assert by_interval[0, 0] == sorted([5, 14.5, 15, 30, *range(11, 21)]) and by_interval[1, 0] == [15, 30]


def test_folds_are_stratified_at_every_horizon_and_keep_clusters_whole():
    whole = as_cohort(cohort().assign(site=np.arange(600) % 37))
    subjects = arrange(whole, whole.design(TERMS), 5, np.random.default_rng(0))
    for horizon in (0.3, 1, 2):
        counts = pd.crosstab((2 * whole.arm + whole.outcome(horizon))[subjects.rows], subjects.fold)
        assert np.ptp(counts.to_numpy(), axis=1).max() <= 3
    clustered = whole.sampled(None, "site")
    subjects = arrange(clustered, whole.design(TERMS), 5, np.random.default_rng(0))
    assert pd.Series(subjects.fold).groupby(clustered.cluster[subjects.rows]).nunique().max() == 1


def test_a_learner_that_remembers_its_rows_gains_nothing():
    """One neighbour predicts the rows that it has seen without error."""
    table = fit(cohort(), QUICK, learners=KNeighborsClassifier(1)).diagnostics.learners
    assert table.loc[table["learner"] == "KNeighborsClassifier", "weight"].max() < 0.1


def test_a_subject_is_fitted_under_their_own_arm_and_predicted_under_each():
    whole = with_learning(as_cohort(cohort()), SEED)
    models = estimation.whole_sample(whole, backend_class("fast"))
    result = estimation.point_estimate(models, learned("cipwr"), 1.0)
    model = result.method.logistic_spec
    scores = whole.design(model.terms).by_arm
    assert np.ptp(scores - scores.mean(axis=1, keepdims=True), axis=0).max() > 0.1
    weights = whole.known(1) * models.untruncated(model.treatment)
    weights /= models.predict_uncensored(0, model.censoring, 1.0)
    for arm, score in enumerate(scores):
        x = sm.add_constant(score)
        rows = (whole.arm == arm) & whole.known(1)
        glm = sm.GLM(1.0 * whole.outcome(1)[rows], x[rows], sm.families.Binomial(), var_weights=weights[rows])
        assert result.risks[arm] == pytest.approx(glm.fit().predict(x).mean(), abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"pooled": True, "population": "ATO"}])
def test_cipwrs_influence_is_the_derivative_with_the_scores_as_given(options):
    whole = with_learning(as_cohort(cohort(300)), SEED)
    backend = backend_class("fast")
    full = estimation.whole_sample(whole, backend)
    method = learned("cipwr", variance="exact", **options).at(1.0, whole.tied)
    nudges = 1e-4 * np.eye(whole.n)[::30]
    up = backend(whole, 1 + nudges, full).risks(method, 1.0)
    down = backend(whole, 1 - nudges, full).risks(method, 1.0)
    assert_allclose(full.influence(method, 1.0)[::30], whole.n * (up - down) / 2e-4, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "all", "bootstrap": 3},
        {"method": "all", "pooled": True, "competing": 2, "population": "ATO", "truncate": 0.95},
        {"method": ["cipwr", "aipw"], "censor_time": "c", "weights": "w", "trim": True, "fit_until": "end"},
        {
            "method": "aipw",
            "competing": 2,
            "curves": True,
            "horizon": [0.5, 1],
            "learners": {"outcome": TREE},
        },
    ],
)
def test_the_back_ends_agree(options):
    data = cohort(400, step=0.125).assign(w=1 + np.arange(400) % 3)
    if "competing" in options:
        data = with_competing(data)
    if "censor_time" in options:
        data["c"] = data["c"].clip(upper=20)
    fast = fit(data, QUICK, **options)
    reference = fit(data, QUICK, **options, backend="reference")
    assert fast.diagnostics.learners["weight"].notna().any()
    assert_allclose(numbers(fast), numbers(reference), atol=1e-7)
    if "curves" in options:
        assert_allclose(fast.curves[["estimate", "se"]], reference.curves[["estimate", "se"]], atol=1e-7)


@pytest.mark.parametrize("cluster", [None, "pair"])
def test_labels_units_and_the_order_of_rows_do_not_matter(cluster):
    """The data are so coarse that many subjects differ only in what another model sees."""
    data = cohort(700, step=0.25).assign(pair=np.arange(700) // 2, w=1 + np.arange(700) % 2)
    data["x"] = data["x"].round()
    arguments = {"method": ["cipwr", "aipw"], "cluster": cluster, "weights": "w", "censoring": "x"}
    other = data.sample(frac=1, random_state=0)
    other["arm"] = other["arm"].map({"A": "z", "B": "y", "C": "x"})
    other["group"] = other["group"].map({"east": "c", "north": "a", "west": "b"})
    other = other.assign(
        pair=-other["pair"], x=3 * other["x"] + 7, w=0.1 * other["w"], time=2 * other["time"]
    )
    first = numbers(fit(data, QUICK, **arguments))
    second = numbers(fit(other, QUICK, **arguments, covariates=["group", "x"], horizon=2))
    assert_allclose(first, second[[2, 1, 0, 5, 4, 3]], atol=1e-9)


@pytest.mark.slow
def test_only_the_seed_and_the_folds_move_an_estimate(monkeypatch):
    data = cohort().assign(half=np.arange(600) % 2)
    arguments = QUICK | {"method": "aipw"}
    arguments["learners"] = make_pipeline(StandardScaler(), RandomForestClassifier(3, max_depth=2))

    def at_one(**options):
        table = fit(data, arguments, **options).risks
        return table.query("method == 'aipw' and horizon == 1")["estimate"].to_numpy()

    alone = at_one()
    assert_allclose(at_one(method=["cipw", "aipw"], horizon=[0.4, 1], curves=True), alone, atol=1e-12)
    assert_allclose(at_one(se="bootstrap", bootstrap=4, by="half"), alone, atol=1e-12)
    assert abs(at_one(seed=2) - alone).max() > 1e-5 and abs(at_one(folds=3) - alone).max() > 1e-5
    monkeypatch.setattr(folds, "WORTH_WORKERS", 0)
    assert (at_one(n_jobs=2) == alone).all()


def test_methods_and_diagnostics_share_their_fits(counted):
    result = fit(cohort(), counted, method="all", bootstrap=3)
    assert len(Counted.fits) == 3 * 2
    assert len(result.weights) == 600 and len(result.diagnostics.coefficients)
    assert set(result.diagnostics.balance["term"]) == set(fit(cohort()).diagnostics.balance["term"])
    assert len(pickle.loads(pickle.dumps(result)).baseline) and len(Counted.fits) == 3 * 2


def test_the_weights_are_those_of_the_estimate():
    data = cohort()
    result = fit(data, QUICK, method="cipw", seed=5, trim=True)
    table = result.weights.assign(y=(data["event"] == 1) & (data["time"] <= 1))
    risks = (table["weight"] * table["y"]).groupby(table["arm"]).sum() / table.groupby("arm")["weight"].sum()
    assert_allclose(risks, result.risks["estimate"])


@pytest.mark.slow
def test_each_imputed_table_is_learned_once(counted):
    data = cohort()
    data.loc[::7, "x"] = np.nan
    result = fit(data, counted, missing="impute", imputations=2)
    table = result.diagnostics.learners
    assert len(result.weights) == 1200 and len(Counted.fits) == 2 * 3 * 2
    assert len(table) == 3 * 3
    assert_allclose(table.groupby("target")["weight"].sum(), 1)


def test_a_model_without_learners_or_covariates_is_as_before():
    data = cohort()
    plain = fit(data, method="ipw")
    assert_allclose(numbers(fit(data, QUICK, method="ipw", learners={"outcome": TREE})), numbers(plain))
    without = fit(data, QUICK, covariates=None)
    assert_allclose(numbers(without), numbers(fit(data, covariates=None)))
    assert warned(without, "Without effect", "learners") and warned(fit(data, folds=3), "folds")
    header = str(fit(data, QUICK, learners={"outcome": TREE}))
    assert "logistic on a score learned from x + group" in header and "Propensity model: x + group" in header
    assert "DecisionTreeClassifier" in header


def test_sampling_weights_reach_the_learner(counted):
    data = cohort().assign(w=np.where(np.arange(600) % 2, 1, 3))
    search = GridSearchCV(LogisticRegression(), {"max_iter": [100]}, cv=2)
    result = fit(data, counted, weights="w", learners=[make_pipeline(StandardScaler(), Counted()), search])
    assert {frozenset(weights) for _, _, weights in Counted.fits} == {frozenset([0.5, 1.5])}
    assert not warned(result, cause="learners")


class Broken:
    def fit(self, x, y):
        raise RuntimeError("out of order")

    def predict_proba(self, x):
        return np.full((len(x), 2), np.nan)


class Silent(Broken):
    def fit(self, x, y):
        pass


def test_a_learner_that_fails_is_named_and_the_others_go_on():
    result = fit(cohort(), QUICK, learners=[Broken(), Silent(), TREE])
    assert warned(result, "Broken was left out", "out of order", "Silent was left out")
    assert_allclose(numbers(result), numbers(fit(cohort(), QUICK)))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"horizon": 0.01, "method": "gformula"}, "fewer than 20 events by the horizon"),
        ({"cluster": "site", "folds": 5}, "fewer clusters than the 5 folds"),
        ({"cluster": "one_for_a"}, "all of arm A is in one fold"),
    ],
)
def test_the_formula_is_used_where_nothing_can_be_learned(options, reason):
    data = cohort().assign(site=np.arange(600) % 4)
    data["one_for_a"] = np.where(data["arm"] == "A", -1, data["site"])
    result = fit(data, QUICK, **options)
    assert warned(result, reason, "fitted on its formula") and "a score learned" not in str(result)
    assert_allclose(result.risks["estimate"], fit(data, **options).risks["estimate"])


def test_a_formula_that_the_events_cannot_support_is_not_used():
    data = cohort(300)
    kept = data.groupby(["arm", "event"]).cumcount() < 3
    few_censored = data[kept | (data["event"] == 1)]
    result = fit(few_censored, QUICK)
    assert warned(result, "fewer than 20 censorings", "fitted without covariates")
    assert_allclose(numbers(result), numbers(fit(few_censored, QUICK, censoring=[])))
    few_events = data[kept | (data["event"] == 0)]
    assert warned(fit(few_events, QUICK, method="aipw"), "fewer than 20 events", "fitted without covariates")
    with pytest.raises(DataError, match="too few events for learners or for the formula"):
        fit(few_events, QUICK, method="gformula")


def test_subjects_who_never_get_an_arm_are_noticed_although_scores_are_bounded():
    data = cohort(1000, "AB")
    assert not warned(fit(data, QUICK), cause="poor_overlap")
    data["arm"] = data["arm"].mask((data["x"] < 0) | (data.index % 3 > 0), "A")
    assert warned(fit(data, QUICK, learners="default", method="ipw"), "Poor overlap", "arm B")


def test_clusters_that_are_treated_whole_do_not_give_away_their_arm():
    """A fit without a treated cluster has fewer treated subjects, which says nothing about anyone."""
    data = cohort(1200).assign(site=np.arange(1200) % 6)
    data["arm"] = data["site"] % 2
    propensity = fit(data, QUICK, cluster="site", folds=6).weights["propensity_1"]
    assert (propensity - 0.5).abs().max() < 0.25


@pytest.mark.slow
def test_aipws_se_is_analytic_where_the_clusters_allow():
    data = cohort(900, "AB").assign(few=np.arange(900) % 12, many=np.arange(900) // 2)
    arguments = QUICK | {"method": "aipw"}
    assert "Standard errors: formula" in str(fit(data, arguments))
    few = fit(data, arguments, cluster="few")
    assert "jackknife" in str(few)
    assert_allclose(numbers(few), numbers(fit(data, arguments, cluster="few", se="jackknife")))
    many = fit(data, arguments, cluster="many")
    with_curves = fit(data, arguments, cluster="many", curves=True)
    assert "Standard errors: formula" in str(many) and "jackknife" in str(with_curves)
    assert_allclose(numbers(with_curves), numbers(many))
    at_horizon = with_curves.curves.groupby("arm")["se"].last()
    assert_allclose(at_horizon, many.risks["se"], rtol=0.15)


def test_other_methods_get_a_warning_and_a_users_estimator_gets_the_learned_models(monkeypatch):
    monkeypatch.setitem(REGISTRY, "mine", None)
    register_estimator("mine")(lambda sample: sample.outcome_risk("logistic").mean())
    result = fit(cohort(), QUICK, method=["cipwr", "mine", "gformula", "naive"], bootstrap=3)
    assert_allclose(result.risks["estimate"][:3], result.risks["estimate"][3:6])
    assert warned(result, "not to be trusted", "[mine, gformula]")
    assert not warned(fit(cohort(), QUICK, method=["cipwr", "aipw"]), cause="narrow_interval")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learners": "forest"}, "learners must be 'default'"),
        ({"learners": []}, "learners must be"),
        ({"learners": {"outcomes": "default"}}, "outcome"),
        ({"learners": GaussianNB}, r"write GaussianNB\(\)"),
        ({"learners": LinearRegression()}, "no predict_proba"),
        ({"learners": {"_target_": "sklearn.tree.Oak"}}, "Cannot make the learner Oak"),
        ({"folds": 1}, "from 2 to 100"),
        ({"folds": None}, "from 2 to 100"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(DataError, match=message):
        fit(cohort(), QUICK, **options)


@pytest.mark.slow
def test_scikit_learn_is_loaded_only_for_learners(tmp_path):
    code = "import sys, estimators.analysis.estimate, simstudy.run.runner; print('sklearn' in sys.modules)"
    assert python("-c", code, cwd=tmp_path).stdout.strip() == "False"
