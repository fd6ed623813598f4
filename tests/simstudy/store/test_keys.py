"""The keys that a run stores."""

import pytest

from simstudy import register_estimator
from simstudy.config.planning import plan
from simstudy.store.run_json import new_manifest, read_manifest, write_manifest

pytestmark = pytest.mark.slow

TREE = "{_target_:sklearn.tree.DecisionTreeClassifier,max_depth:2}"
ADDED = [
    "+scenario.methods.mine={estimator:mine,options:{cap:null,terms:[]}}",
    "+scenario.methods.trimmed={estimator:ipw,truncate:0.9,interval:logit}",
    "+scenario.methods.curve={estimator:ipw_km}",
    f"+scenario.methods.learned={{estimator:cipwr,folds:2,learners:{TREE}}}",
    f"+scenario.methods.augmented={{estimator:aipw,folds:2,learners:{TREE}}}",
]


def planned(**options):
    register_estimator("mine")(lambda sample: [0.5] * 3)
    return new_manifest(plan("setting1_30pct", overrides=ADDED, n=60, **options), {})


def test_a_method_has_the_same_settings_whether_it_runs_or_not():
    every = planned().keys.definitions
    one = planned(methods=["naive"]).keys.definitions
    assert {key: one[key].settings for key in one} == {key: every[key].settings for key in every}
    assert [key for key in one if one[key].label] == ["naive"]
    assert '"options": {"cap": null, "terms": []}' in one["mine"].settings


def test_the_keys_are_read_as_they_were_written(tmp_path):
    manifest = planned(methods=["naive", "mine"])
    write_manifest(tmp_path, manifest, "")
    stored = read_manifest(tmp_path)
    assert stored.keys == manifest.keys and stored.competing_event is False


def test_a_study_keeps_the_folder_that_release_0_4_0_gave_it():
    """Otherwise its stored runs would not resume."""
    options = {"n": 150, "bootstrap": 2, "truth_draws": 2000, "backend": "reference"}
    assert plan("setting1_30pct", methods=["naive", "ipw"], **options).folder.name.endswith("-809ab85c")
    assert plan("setting1_30pct").folder.name.endswith("-c8153f27")
