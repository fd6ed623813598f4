"""Learners as keys of a scenario: their identity, their reuse, and the committed results."""

import json

import pandas as pd
import pytest
from helpers import ROOT, SIMPLE, fit
from numpy.testing import assert_allclose

from simstudy import StudyError, run_study, simulate
from simstudy.config.planning import plan
from simstudy.run.replicate import run_replicate
from simstudy.store.chunks import to_table
from simstudy.store.run_json import read_manifest

pytestmark = pytest.mark.slow

TREE = "{_target_:sklearn.tree.DecisionTreeClassifier,max_depth:2,max_features:null}"
KEY = "scenario.methods.cipwr"
SMALL = {"n": 300, "replicates": 2, "methods": ["cipwr"], "n_jobs": 1, "progress": False}
PLUGIN = """
import numpy as np

class Blunt:
    def fit(self, x, y):
        self.shares = np.bincount(y) / len(y)

    def predict_proba(self, x):
        odds = self.shares * np.exp(SLOPE * np.outer(x[:, 0], np.arange(len(self.shares))))
        return odds / odds.sum(axis=1, keepdims=True)
"""


def described(*overrides):
    return plan("nonlinear", overrides=overrides).study.identity["methods"]["CIPWR(linear)"]


def test_learners_remove_the_bias_of_a_linear_formula():
    data = simulate("nonlinear", n=8000)
    arguments = SIMPLE | {"covariates": "X1 + X2 + X3 + X4", "method": ["cipwr", "aipw"], "reference": 1}
    arguments["se"] = "analytic"
    right = fit(data, arguments, covariates="X1 + X2 + X3 + X4 + I(X1**2) + X2:X3").differences["estimate"]
    linear = fit(data, arguments).differences["estimate"]
    found = fit(data, arguments, learners="default")
    assert (linear - right).min() > 0.02
    assert (found.differences["estimate"] - right).abs().max() < 0.01
    losses = found.diagnostics.learners.pivot(index="target", columns="learner", values="loss")
    assert (losses["stack"] < losses["plain regression"]).all()


def test_a_learners_parameters_are_part_of_the_methods_identity():
    tree = f"+{KEY}.learners={TREE}"
    variants = [
        described(),
        described(f"+{KEY}.learners=default"),
        described(f"+{KEY}.learners={{outcome:default}}"),
        described(tree),
        described(tree, f"{KEY}.learners.max_depth=3"),
        described(tree, f"+{KEY}.folds=3"),
    ]
    assert len({variant["digest"] for variant in variants}) == len(variants)
    assert described(f"+scenario.learners={TREE}") == described(tree)
    assert json.loads(json.dumps(variants[4]))["learners"]["max_depth"] == 3


def test_a_study_without_learners_keeps_the_id_that_it_had_before_them():
    assert plan("competing_risks").study.id.startswith("1c0542eadef2")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        (f"+{KEY}.learners=forest", f"{KEY}.learners must be"),
        (f"+{KEY}.learners={{_target_:sklearn.tree.DecisionTreeClassifier,depth:2}}", f"{KEY}: Cannot make"),
        (f"+{KEY}.folds=3", "folds has no effect"),
        ("+scenario.methods.naive={estimator:naive,learners:default}", "learners has no effect"),
    ],
)
def test_mistakes_stop_a_study_at_once(override, message):
    with pytest.raises(StudyError, match=message):
        described(override)


def test_a_pipeline_is_written_as_hydra_does():
    steps = [
        {"_target_": "sklearn.preprocessing.StandardScaler"},
        {"_target_": "sklearn.naive_bayes.GaussianNB"},
    ]
    pipeline = {"_target_": "sklearn.pipeline.make_pipeline", "_args_": steps}
    scenario = {"defaults": ["nonlinear", "_self_"], "learners": {"outcome": [pipeline]}, "folds": 2}
    study = plan(scenario, n=300, methods=["cipwr"]).study
    (learner,) = study.methods[0].chosen_learners
    assert list(learner.classifier.named_steps) == ["standardscaler", "gaussiannb"]
    row = run_replicate(study, 1).rows["CIPWR(linear)", 1]
    assert row.failure is None and row.warnings is None


def test_an_edit_to_a_users_learner_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(slope, **options):
        (tmp_path / "dull.py").write_text(f"SLOPE = {slope}\n{PLUGIN}")
        overrides = ["+scenario.plugins=[dull.py]", f"+{KEY}.learners={{_target_:dull.Blunt}}"]
        return run_study("nonlinear", overrides=overrides, **SMALL | options)

    first = run(0.3)
    assert first.problems.empty and run(0.3).folder == first.folder
    edited = run(-0.3)
    assert edited.folder != first.folder
    assert (edited.replicates["estimate"] != first.replicates["estimate"]).any()
    in_workers = run(-0.3, n_jobs=2, output_dir="elsewhere")
    assert_allclose(in_workers.replicates["estimate"], edited.replicates["estimate"], atol=1e-12)


def test_the_committed_results_are_those_of_todays_code():
    """If the learners' numbers have changed, raise their VERSION and run scripts/learners.py.

    Another release of scikit-learn may move them a little.
    """
    folder = ROOT / "results" / "learners" / "nonlinear"
    first = pd.read_csv(folder / "first_replicate.csv")
    now = to_table([run_replicate(plan("nonlinear").study, 1)], read_manifest(folder))
    assert_allclose(now[["estimate", "se"]], first[["estimate", "se"]], atol=5e-4)


def test_an_edit_to_a_users_function_within_a_pipeline_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function = "{_target_:hydra.utils.get_method,path:bends.bend}"
    bend = f"{{_target_:sklearn.preprocessing.FunctionTransformer,func:{function}}}"
    steps = f"[{bend},{{_target_:sklearn.linear_model.LogisticRegression}}]"
    pipeline = f"{{_target_:sklearn.pipeline.make_pipeline,_args_:{steps}}}"
    overrides = ["+scenario.plugins=[bends.py]", f"+{KEY}.learners={pipeline}"]
    ids = []
    for cap in (50, 60):
        (tmp_path / "bends.py").write_text(f"def bend(x):\n    return x.clip(max={cap})\n")
        ids.append(plan("nonlinear", overrides=overrides).study.id)
    assert ids[0] != ids[1]
