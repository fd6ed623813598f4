"""A user's config folder, and overrides of a scenario's keys."""

from pathlib import Path

import hydra
import pytest
from config_examples import LINKED, own_scenario, saved
from hydra import version
from hydra.core.global_hydra import GlobalHydra

from simstudy import StudyError
from simstudy.config.composition import compose
from simstudy.config.planning import plan


def test_a_users_file_cannot_be_shadowed_by_a_built_in(tmp_path):
    (tmp_path / "scenario").mkdir()
    (tmp_path / "scenario" / "setting1_40pct.yaml").write_text("description: mine\n")
    with pytest.raises(StudyError, match="name of a built-in"):
        plan("setting1_40pct", config_dir=tmp_path)


def test_a_users_scenario_can_extend_a_built_in(tmp_path):
    (tmp_path / "scenario").mkdir()
    text = """
defaults: [setting1_40pct, _self_]
design:
  censoring: {distribution: never, rate: null, shape: null, coefficients: null}
"""
    (tmp_path / "scenario" / "uncensored.yaml").write_text(text)
    study = plan("uncensored", config_dir=tmp_path).study
    assert (study.scenario, len(study.methods)) == ("uncensored", 16)
    assert study.parameters["censoring"] == {"distribution": "never"}


@pytest.mark.parametrize("name", ["competing_risks", "like_cohort"])
def test_a_users_scenario_keeps_a_name_that_is_now_built_in(tmp_path, name):
    (tmp_path / "config.yaml").write_text("unrelated: 1\n")
    assert own_scenario(tmp_path, "description: mine", f"{name}.yaml").description == "mine"


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", ["résultats", "~/runs", r"C:\Users\José\runs", r"\\server\share", "a b,(c)'d\\", "2024"]
)
def test_any_path_is_an_output_dir(path):
    typed, given = (
        plan("setting1_40pct", overrides=[f"output_dir={path}"]),
        plan("setting1_40pct", output_dir=path),
    )
    assert typed.output_dir == given.output_dir == Path(path).expanduser()


def test_slurm_gets_one_kind_of_memory():
    def launcher(*more):
        return compose(["hydra/launcher=slurm", *more]).hydra.launcher

    assert launcher().mem_per_cpu == "1G" and launcher("hydra.launcher.mem_gb=8").mem_per_cpu is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The version_base parameter")
def test_a_callers_hydra_is_left_as_it_was(tmp_path, monkeypatch):
    base = version.VersionBase.instance()
    monkeypatch.setattr(base, "version_base", base.version_base)
    (tmp_path / "theirs.yaml").write_text("key: 1\n")
    with hydra.initialize_config_dir(str(tmp_path), version_base=None):
        theirs = GlobalHydra.instance().hydra
        base.version_base = marker = type(base.version_base)("1.2")
        own_scenario(tmp_path, "description: mine")
        assert GlobalHydra.instance().hydra is theirs and base.version_base is marker
    with hydra.initialize_config_dir(str(tmp_path), version_base=None):
        sources = hydra.compose("theirs", return_hydra_config=True).hydra.runtime.config_sources
        assert "user" not in [source.schema for source in sources]


def linked(folder, *overrides):
    overrides = [line.replace("@", "scenario.design.") for line in overrides]
    return plan("linked", config_dir=saved(folder, linked=LINKED), overrides=overrides).study


@pytest.mark.parametrize(
    "override",
    [
        "+@competing.coefficients.intercept=0",
        "+@competing.coefficients={intercept:0}",
        "++@competing.coefficients.x=0",
        "@competing.coefficients.x=0",
        "~@competing.coefficients.x",
    ],
)
def test_a_part_of_an_interpolation_cannot_be_overridden(tmp_path, override):
    with pytest.raises(StudyError, match=r"competing\.coefficients is the interpolation"):
        linked(tmp_path, override)


@pytest.mark.slow
def test_an_interpolation_is_replaced_whole_or_follows_its_source(tmp_path):
    replaced = linked(tmp_path, "@competing.coefficients={intercept:1}").design
    assert (replaced.event.coefficients, replaced.competing.coefficients) == ({"x": 0.9}, {"intercept": 1})
    following = linked(tmp_path, "+@event.coefficients.intercept=1").design
    assert following.competing.coefficients == {"x": 0.9, "intercept": 1}
    merged = linked(tmp_path, "+@competing={coefficients:{intercept:1}}").design
    assert (merged.event.coefficients, merged.competing.coefficients) == (
        {"x": 0.9},
        {"x": 0.9, "intercept": 1},
    )


@pytest.mark.parametrize("section", ["design", "methods", "models", "targets"])
@pytest.mark.parametrize("addition", ["={a:1}", ".a=1"])
def test_a_section_that_is_null_takes_no_keys(section, addition):
    with pytest.raises(StudyError, match=f"scenario.{section} is null"):
        compose([f"scenario.{section}=null", f"+scenario.{section}{addition}"])


def test_a_file_adds_to_an_interpolation_that_it_inherits(tmp_path):
    child = "defaults: [linked, _self_]\ndesign: {competing: {coefficients: {intercept: 1}}}"
    design = plan("child", config_dir=saved(tmp_path, linked=LINKED, child=child)).study.design
    assert design.competing.coefficients == {"x": 0.9, "intercept": 1}
    assert design.event.coefficients == {"x": 0.9}


def test_a_folder_on_hydras_search_path_has_scenarios_and_groups(tmp_path):
    (tmp_path / "size").mkdir()
    (tmp_path / "size" / "small.yaml").write_text("# @package _global_\nn: 30\n")
    search_path = f"hydra.searchpath=['file://{saved(tmp_path, linked=LINKED).as_posix()}']"
    study = plan("linked", overrides=[search_path, "+size=small", "scenario.design.horizon=2"]).study
    assert (study.n, study.modified) == (30, "horizon=2")


@pytest.mark.slow
@pytest.mark.parametrize("override", ["@event.coefficients={}", "@event={coefficients:{}}"])
def test_an_empty_mapping_is_refused_with_the_way_to_remove_keys(tmp_path, override):
    with pytest.raises(StudyError, match=r"would change nothing.*Write null"):
        linked(tmp_path, override)
    emptied = linked(tmp_path, override.replace("{}", "null"))
    assert emptied.design.true_risks()[0] == pytest.approx(0.2157, abs=5e-5)


@pytest.mark.parametrize(
    ("overrides", "modified"),
    [
        (["@event.shape=1.0", "@arms=[a,b]", "+@event.coefficients={}"], ""),
        (["@event.shape=2", "@event.shape=1"], ""),
        (["@event.shape=1", "@horizon=2"], "horizon=2"),
        (["scenario={design:{horizon:2}}"], "horizon=2"),
        (["~@event.coefficients.x"], "event.coefficients.x=null"),
        (["scenario.targets.risks=[0.1,0.2]"], "targets.risks=[0.1,0.2]"),
    ],
)
def test_the_header_lists_what_differs_from_the_file(tmp_path, overrides, modified):
    assert linked(tmp_path, *overrides).modified == modified
