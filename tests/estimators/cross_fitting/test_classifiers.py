"""What a user may give as a learner: ensembles, sampling weights, metadata routing and Hydra's recipes."""

import warnings

import numpy as np
import pytest
import sklearn
from helpers import SIMPLE, cohort, fit
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import StackingClassifier, VotingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from estimators import DataError
from estimators.cross_fitting import folds, library
from estimators.specifications.learners import as_learners

QUICK = SIMPLE | {"folds": 2, "censoring": [], "outcome": "x", "backend": "reference"}
DATA = cohort(200, "AB").assign(w=np.where(np.arange(200) % 2, 1, 3))


class NeedsWeights(ClassifierMixin, BaseEstimator):
    """It fails unless it gets the weights and one thread. As in LightGBM, `n_jobs` defaults to None."""

    def __init__(self, n_jobs=None):
        self.n_jobs = n_jobs

    def fit(self, x, y, sample_weight=None):
        assert set(sample_weight) == {0.5, 1.5}
        assert self.n_jobs == 1
        self.inner_ = GaussianNB().fit(x, y, sample_weight)
        self.classes_ = self.inner_.classes_
        return self

    def predict_proba(self, x):
        return self.inner_.predict_proba(x)

    def predict(self, x):
        return self.inner_.predict(x)


def assert_in_the_stack(learner, **options):
    result = fit(DATA, QUICK, learners={"propensity": learner}, **options)
    assert not [text for text in result.warnings if "the learner " in text]
    assert result.diagnostics.learners["loss"].notna().sum() == 3  # with the plain regression and the stack


@pytest.mark.slow
def test_the_default_learners_give_no_warning():
    result = fit(DATA, QUICK, censoring="x", learners="default")
    assert len(result.diagnostics.learners) == 3 * 5
    assert not [text for text in result.warnings if "the learner " in text]


@pytest.mark.filterwarnings("ignore:.*iprint")
def test_the_ridge_penalty_means_the_same_in_every_version_of_scikit_learn():
    """At the optimum, the score of the likelihood equals the penalty times the slopes."""
    x = DATA[["x"]].to_numpy()
    y = (DATA["x"] + np.sin(np.arange(200)) > 0).to_numpy(int)
    learner = library.Products(1).fit(x, y)
    score = (y - learner.predict_proba(x)[:, 1]) @ learner.basis(x)
    assert_allclose(score, 10 * learner.regression.coef_[0], atol=0.05)


def test_a_learners_warning_is_reported_unless_it_is_meant_for_programmers():
    class Noisy(GaussianNB):
        def fit(self, x, y):
            warnings.warn("an old option", DeprecationWarning, stacklevel=1)
            warnings.warn("no convergence", UserWarning, stacklevel=1)
            return super().fit(x, y)

    text = " ".join(fit(DATA, QUICK, learners=Noisy()).warnings)
    assert "no convergence" in text
    assert "an old option" not in text


@pytest.mark.parametrize(
    "learner",
    [
        NeedsWeights(),
        make_pipeline(StandardScaler(), NeedsWeights(n_jobs=-1)),
        GridSearchCV(NeedsWeights(), {}, cv=2, scoring="neg_log_loss"),
        VotingClassifier([("a", NeedsWeights()), ("b", LogisticRegression()), ("c", "drop")], voting="soft"),
        StackingClassifier([("a", NeedsWeights()), ("b", LogisticRegression())], cv=2),
        make_pipeline(StandardScaler(), StackingClassifier([("a", NeedsWeights())], cv=2)),
    ],
    ids=["alone", "pipeline", "search", "voting", "stacking", "stacking in a pipeline"],
)
def test_a_learner_gets_the_weights_and_one_thread(learner):
    assert_in_the_stack(learner, weights="w")


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(KNeighborsClassifier()),
        VotingClassifier([("a", GaussianNB()), ("b", KNeighborsClassifier())], voting="soft"),
    ],
)
def test_weights_that_a_learner_cannot_take_are_refused(learner):
    with pytest.raises(DataError, match=r"Classifier.* does not accept"):
        fit(DATA, QUICK, weights="w", learners=learner)


def test_hard_voting_is_refused():
    with pytest.raises(DataError, match="no predict_proba"):
        fit(DATA, QUICK, learners=VotingClassifier([("a", GaussianNB())]))


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_metadata_routing_takes_the_weights_to_the_steps_that_request_them(monkeypatch, n_jobs):
    monkeypatch.setattr(folds, "WORTH_WORKERS", 0)
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        requesting = GaussianNB().set_fit_request(sample_weight=True)
        assert_in_the_stack(make_pipeline(scaler, requesting), weights="w", n_jobs=n_jobs)
        assert_in_the_stack(
            make_pipeline(scaler, NeedsWeights().set_fit_request(sample_weight=True)), weights="w"
        )
        assert_in_the_stack(NeedsWeights(), weights="w")
        declining = make_pipeline(scaler, GaussianNB().set_fit_request(sample_weight=False))
        only_scaled = make_pipeline(
            StandardScaler().set_fit_request(sample_weight=True), KNeighborsClassifier()
        )
        for learner in (declining, only_scaled):
            with pytest.raises(DataError, match="does not accept"):
                fit(DATA, QUICK, weights="w", learners=learner)


def test_a_recipe_may_have_hydras_own_keys():
    bayes = {"_target_": "sklearn.naive_bayes.GaussianNB", "_convert_": "all"}
    stacking = {"_target_": "sklearn.ensemble.StackingClassifier", "estimators": [["bayes", bayes]], "cv": 2}
    assert_in_the_stack(stacking | {"_convert_": "object", "_recursive_": True})

    rounding = {"_target_": "numpy.round", "_partial_": True, "decimals": 1}
    transformer = {"_target_": "sklearn.preprocessing.FunctionTransformer", "func": rounding}
    pipeline = {"_target_": "sklearn.pipeline.make_pipeline", "_args_": [transformer, bayes]}
    (learner,) = as_learners(pipeline).of("outcome")
    assert learner.classifier[0].func(1.26) == 1.3
