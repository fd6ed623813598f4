"""A user's YAML files."""

from pathlib import Path

import numpy as np
import pytest
from config_examples import own_scenario
from omegaconf import OmegaConf

from simstudy import StudyError, simulate
from simstudy.config import yaml_files
from simstudy.config.planning import plan


@pytest.mark.slow
def test_any_key_of_a_scenario_may_be_left_empty(tmp_path):
    whole = own_scenario(tmp_path, "")
    keys = ["name", "description", "provenance", "plugins", "files", "targets", "design", "models", "methods"]
    emptied = own_scenario(tmp_path, "".join(f"{key}:\n" for key in [*keys, "horizons"]))
    assert whole.description and (emptied.description, emptied.id) == ("", whole.id)
    assert own_scenario(tmp_path, "variance:").variance == "hc3"
    scenario = dict.fromkeys(keys) | {"design": whole.parameters, "methods": {"a": {"estimator": "naive"}}}
    assert plan(scenario).study.parameters == whole.parameters
    with pytest.raises(StudyError, match="no methods to run"):
        own_scenario(tmp_path, "methods: null")


@pytest.mark.slow
def test_labels_are_kept_as_typed(tmp_path):
    assert own_scenario(tmp_path, "design: {arms: [1:1, 010, no]}").design.arms == ("1:1", "010", "no")
    assert plan("setting1_40pct", overrides=["scenario.design.arms=[1:1,010,1.10]"]).study.design.arms == (
        "1:1",
        "010",
        "1.10",
    )
    label = (
        plan("setting1_40pct", overrides=["scenario.methods.naive.label=Naïve(c,c)"]).study.methods[0].label
    )
    assert label == "Naïve(c,c)"
    for formula in ("C(X4)", "X1 + I(X2**2)", "bs(X1, df=4)"):
        assert (
            plan("setting1_40pct", overrides=[f"scenario.models.outcome={formula}"]).study.methods[-1].outcome
            == formula
        )
    with pytest.raises(StudyError, match=r"line 3, a comma ends the value after 'CIPWR\(c'"):
        own_scenario(tmp_path, "methods:\n  mine: {label: CIPWR(c,c), estimator: cipwr}")
    with pytest.raises(StudyError, match="horizon must be a number, not '0130'"):
        own_scenario(tmp_path, "design: {horizon: 0130}")


@pytest.mark.slow
def test_files_in_utf_16_or_named_yml_and_numpy_numbers(tmp_path):
    assert own_scenario(tmp_path, "description: Études", "other.yml", "utf-16").description == "Études"
    scenario = {
        "design": plan("setting2_scenario1").study.parameters
        | {"horizon": np.float32(0.5), "arms": np.arange(3)}
    }
    assert simulate(scenario, n=np.int64(50))["arm"].isin(["0", "1", "2"]).sum() == 50


def test_a_users_file_is_read_as_omegaconf_reads_it():
    text = """
numbers: [1e-3, 1E5, -2.5e3, 1_000, .5, 3., .inf, 1e, e5, 0x1F, 1e3x]
others: [2024-01-31, yes, null, ~, '1e3', !!python/object/apply:pathlib.PosixPath [a, b]]
base: &base {a: 1}
merged: {<<: *base, a: 2, b: 3}
"""
    assert repr(yaml_files.load(text, Path())) == repr(OmegaConf.to_container(OmegaConf.create(text)))
    with pytest.raises(StudyError, match="duplicate key a at line 2"):
        yaml_files.load("a: 1\na: 2\n", Path())


def test_too_many_aliases_are_refused_before_they_are_expanded(tmp_path):
    (tmp_path / "scenario").mkdir()
    lines = ["a0: &a0 [1, 2]", *(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}]" for k in range(40))]
    for text, message in (("\n".join(lines), "over 50,000 values"), ("a: &a [*a]", "holds itself")):
        (tmp_path / "scenario" / "mine.yaml").write_text(text)
        with pytest.raises(StudyError, match=message):
            plan("mine", config_dir=tmp_path)
