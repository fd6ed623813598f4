import contextlib
import logging
import os
import re
import sys
from pathlib import Path

import hydra
import numpy as np
import pytest
import yaml
from helpers import ROOT, python
from hydra import version
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

from estimators import estimate
from estimators.cli import main
from estimators.fast.compilation import CACHE
from estimators.specifications.method import OPTIONS
from simstudy import StudyError, cli, load_summaries, run_study, simulate
from simstudy.config import yaml_files
from simstudy.config.composition import compose
from simstudy.config.planning import plan
from simstudy.config.sweeps import expand_sweep, find_sweeps, without_globs


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("scenario=setting1_40", "Did you mean 'setting1_40pct'.*setting2_scenario1"),
        ("replicate=5", "Unknown key 'replicate'. Did you mean 'replicates'"),
        ("+replicate=5", "Did you mean 'replicates'"),
        ("senario=setting1_40pct", "Did you mean 'scenario'"),
        ("scenario.design.horizn=5", "Did you mean 'horizon'"),
        ("+scenario.design.event.shape=2", "Unknown key in scenario.design.event 'shape'.*scale"),
        ("+scenario.design.treatment.X9=1", "treatment: Unknown covariate 'X9'.*X1, X2"),
        ("scenario.design.event.distribution=gamma", "Choose from: logistic, weibull"),
        ("scenario.design.event.scale=-1", "scale must be positive"),
        ("scenario.design.event.scale=wide", "scale must be a number"),
        ("scenario.design.treatment.X1=[1,2]", "2 values for 3 arms"),
        ("scenario.design.kind=mine", "Choose from: .*parametric"),
        ("scenario.methods.cipw.estimator=cipww", "Did you mean 'cipw'"),
        ("+scenario.methods.cipw.censoring_model=weibull", "cox, km, observed"),
        ("+scenario.methods.ipw.outcome=X1", "takes no outcome model"),
        ("+scenario.methods.ipw.propensty=X1", "Did you mean 'propensity'"),
        ("scenario.methods.ipw.propensity=X1", r"write \+scenario.methods.ipw.propensity="),
        ("scenario.methods.ipw.label=Naive", "Two methods have the label Naive"),
        ("scenario.models.outcome=X1 + X33", "Unknown column 'X33'. Did you mean 'X3'"),
        ("scenario.models.outcome=time", "Unknown column 'time'"),
        ("scenario.models.outcome=null", "needs a formula for its outcome model"),
        ("scenario.plugins=[absent.py]", "absent.py was not found"),
        ("methods=[cipwr]", "Unknown method 'cipwr'.*cipwr_cc"),
        ("n=many", "n: Value 'many'"),
        ("n=500,600", "Add -m"),
        ("replicates=0", "at least 1"),
        ("variance=exakt", "Did you mean 'exact'"),
        ("backend=slow", "fast, reference"),
        ("shards=4", "shard must be from 0 to 3"),
        ("n=1000000000", "at most 50,000,000"),
        ("n=1e9", "at most|n: Value"),
        ("replicates=1000000000000", "at most 2,000,000"),
        ("level=95", "between 0 and 1"),
        ("timeout=0", "positive number of seconds"),
        ("scenario.files=[absent.csv]", "absent.csv was not found"),
        ("+scenario.methods.ipw.pooled=true", "no censoring or outcome regression"),
        ("+scenario.methods.ipw.se=analytic", "no analytic SE"),
        ("+scenario.methods.cipw_zs.ties=efron", "always has ties=breslow"),
        ("+scenario.methods.cipw.options={a:1}", "takes no options"),
        (
            "+scenario.design.competing={distribution:uniform,low:0,high:300}",
            "CIPW-ZS has no form for competing",
        ),
        ("+scenario.design.event.coefficients={X1*X2:1,X2*X1:1}", "one term twice"),
        ("scenario.targets.risks=[0.2,0.3]", "2 values for 3 arms"),
        ("scenario.targets.risks=1.2", "cannot be 1.2.*between 0.000 and 1.000"),
        ("n", "Write key=value"),
    ],
)
def test_mistakes_are_refused_before_any_work(tmp_path, override, message):
    with pytest.raises(StudyError, match=message) as caught:
        run_study("setting1_30pct", overrides=[override], output_dir=tmp_path)
    assert len(str(caught.value)) < 450 and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scenario=setting1"], "Choose from: competing_risks"),
        (["-m", "variance=exact,papre"], "This is in the run with variance=papre"),
        (["-m", "scenario=glob(nothing*)"], "Choose from: competing_risks"),
        (["hydra/launcher=submitit_local"], "Add -m"),
    ],
)
def test_the_command_gives_one_line(tmp_path, arguments, message):
    done = python("-m", "simstudy", *arguments, cwd=tmp_path, check=False)
    assert done.returncode == 2 and message in done.stderr and len(done.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())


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


def test_the_protocol_is_the_papers():
    job = plan("setting1_40pct")
    assert (job.study.n, job.replicates, job.study.bootstrap, job.study.variance) == (
        1500,
        2000,
        200,
        "paper",
    )
    assert plan("setting1_40pct", variance="exact").study.variance == "exact"


def test_what_makes_a_different_study():
    changes = [
        {},
        {"n": 500},
        {"seed": 2},
        {"bootstrap": 0},
        {"variance": "exact"},
        {"backend": "reference"},
        {"methods": ["cipw"]},
        {"overrides": ["scenario.design.horizon=131"]},
        {"overrides": ["scenario.models.outcome=X1"]},
    ]
    assert len({plan("setting1_40pct", **change).folder for change in changes}) == len(changes)
    same = {
        "replicates": 5,
        "n_jobs": 1,
        "shards": 2,
        "shard": 1,
        "overrides": ["scenario.design.horizon=130.0"],
    }
    assert plan("setting1_40pct", **same).folder == plan("setting1_40pct").folder


def own_scenario(folder, text, name="mine.yaml", encoding="utf-8"):
    (folder / "scenario").mkdir(exist_ok=True)
    (folder / "scenario" / name).write_text("defaults: [setting1_40pct, _self_]\n" + text, encoding)
    return plan(name.split(".")[0], config_dir=folder).study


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


def test_files_in_utf_16_or_named_yml_and_numpy_numbers(tmp_path):
    assert own_scenario(tmp_path, "description: Études", "other.yml", "utf-16").description == "Études"
    scenario = {
        "design": plan("setting2_scenario1").study.parameters
        | {"horizon": np.float32(0.5), "arms": np.arange(3)}
    }
    assert simulate(scenario, n=np.int64(50))["arm"].isin(["0", "1", "2"]).sum() == 50


@pytest.mark.parametrize("name", ["competing_risks", "like_cohort"])
def test_a_users_scenario_keeps_a_name_that_is_now_built_in(tmp_path, name):
    (tmp_path / "config.yaml").write_text("unrelated: 1\n")
    assert own_scenario(tmp_path, "description: mine", f"{name}.yaml").description == "mine"


@pytest.mark.parametrize(
    "path", ["résultats", "~/runs", r"C:\Users\José\runs", r"\\server\share", "a b,(c)'d\\", "2024"]
)
def test_any_path_is_an_output_dir(path):
    typed, given = (
        plan("setting1_40pct", overrides=[f"output_dir={path}"]),
        plan("setting1_40pct", output_dir=path),
    )
    assert typed.output_dir == given.output_dir == Path(path).expanduser()


def test_hydras_flags_run_nothing_in_a_sweep(tmp_path):
    shown = python("-m", "simstudy", "-m", "n=300,400", "--cfg", "job", cwd=tmp_path).stdout
    assert [run["n"] for run in yaml.safe_load_all(shown)] == [300, 400]
    assert (
        "Run a Monte Carlo study"
        in python("-m", "simstudy", "-m", "n=300,400", "--help", cwd=tmp_path).stdout
    )
    assert not list(tmp_path.iterdir())


def test_a_sweep_on_a_windows_console(tmp_path):
    flags = (
        "-m",
        "n=200",
        "replicates=2",
        "bootstrap=0",
        "methods=[naive]",
        "scenario.methods.naive.label=薬",
        "output_dir=~/é",
    )
    done = python(
        "-m",
        "simstudy",
        *flags,
        cwd=tmp_path,
        env=os.environ
        | {"PYTHONIOENCODING": "ascii", "HOME": str(tmp_path), "XDG_CACHE_HOME": str(CACHE.parent.parent)},
    )
    assert r"\u85ac" in done.stdout and [path.name for path in tmp_path.iterdir() if path.name[0] != "."] == [
        "é"
    ]


def test_slurm_gets_one_kind_of_memory():
    def launcher(*more):
        return compose(["hydra/launcher=slurm", *more]).hydra.launcher

    assert launcher().mem_per_cpu == "1G" and launcher("hydra.launcher.mem_gb=8").mem_per_cpu is None


def test_a_glob_leaves_out_the_scenario_that_needs_a_file():
    assert "like_cohort" not in without_globs(["scenario=glob(*)"], None)[0] != "scenario=glob(*)"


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
        assert "own" not in [source.schema for source in sources]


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


@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        (["--version"], "simstudy 0."),
        (["--help"], "like_cohort, mine, nonlinear"),
        (["--hydra-help"], "--config-dir"),
        (["--info", "searchpath"], "own://"),
        (["--cfg", "job", "--resolve", "--package", "n"], "1500"),
        (["--shell-completion", "install=bash"], "complete"),
    ],
)
def test_the_flags_that_only_show(tmp_path, monkeypatch, capsys, flags, shown):
    own_scenario(tmp_path, "description: mine", "mine.yml")
    monkeypatch.setattr(sys, "argv", ["simstudy", "--config-dir", str(tmp_path), *flags])
    monkeypatch.setattr(logging.root, "handlers", [])  # Hydra sets up logging for the whole process
    with contextlib.suppress(SystemExit):
        cli.main()
    logging.root.setLevel(logging.WARNING)
    assert shown in capsys.readouterr().out


def test_every_option_is_an_argument_with_the_same_default_and_a_flag(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    shown = capsys.readouterr().out
    for name, option in OPTIONS.items():
        assert estimate.__kwdefaults__[name] == option.default and f"--{name}" in shown
        assert f"`{name}`" in (ROOT / "docs" / "cohort.md").read_text("utf-8")


def test_a_sweep_in_a_config_file_runs_and_is_checked_first(tmp_path, monkeypatch, capsys):
    (tmp_path / "sweep").mkdir()
    text = "# @package _global_\nhydra:\n  mode: MULTIRUN\n"
    text += "  sweeper:\n    params:\n      n: 100,SIZE\n      seed: 1,2\n"
    line = ["", "-cd", str(tmp_path), "+sweep=mine", "seed=3", "replicates=1", "methods=[naive]", "n_jobs=1"]
    monkeypatch.setattr(sys, "argv", line)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sweep" / "mine.yaml").write_text(text.replace("SIZE", "1"))
    with pytest.raises(SystemExit):
        cli.main()
    assert "n must be at least 2" in capsys.readouterr().err and not (tmp_path / "results").exists()
    (tmp_path / "sweep" / "mine.yaml").write_text(text.replace("SIZE", "120"))
    cli.main()
    assert sorted(load_summaries("results/runs")["n"].unique()) == [100, 120]
    assert len(list(tmp_path.glob("results/runs/setting*"))) == 2


def preset(folder, name, params):
    path = folder / f"{name}.yaml"
    path.parent.mkdir(exist_ok=True)
    node = {"hydra": {"mode": "MULTIRUN", "sweeper": {"params": params}}}
    path.write_text("# @package _global_\n" + yaml.safe_dump(node))


def test_presets_that_each_hold_a_sweep_all_run(tmp_path, monkeypatch, capsys):
    preset(tmp_path, "sweep/small", {"n": "100,110", "seed": "1,2"})
    preset(tmp_path, "sweep/large", {"n": "200,210", "scenario.design.horizon": "120,125"})
    flags = ["-m", "+sweep=small,large", "replicates=1", "bootstrap=0", "methods=[naive]", "n_jobs=1"]
    monkeypatch.setattr(sys, "argv", ["", "-cd", str(tmp_path), *flags])
    monkeypatch.chdir(tmp_path)
    cli.main()
    found = load_summaries("results/runs")[["n", "seed", "horizon"]].drop_duplicates()
    expected = [(n, seed, 130) for n in (100, 110) for seed in (1, 2)]
    expected += [(n, 1, horizon) for n in (200, 210) for horizon in (120, 125)]
    assert sorted(found.itertuples(index=False, name=None)) == expected
    printed = capsys.readouterr()
    assert printed.out.count("Results: ") == 8 and "change nothing" not in printed.err


def test_a_preset_may_sweep_over_presets(tmp_path):
    preset(tmp_path, "size/small", {"n": "100,110"})
    preset(tmp_path, "size/large", {"n": "200"})
    preset(tmp_path, "sweep/all", {"+size": "small,large"})
    assert find_sweeps(["+sweep=all", "seed=1,2"], str(tmp_path)) == [
        ["n=100,110", "+size=small", "+sweep=all", "seed=1,2"],
        ["n=200", "+size=large", "+sweep=all", "seed=1,2"],
    ]


def test_the_sweep_file_in_the_manual(tmp_path):
    page = (ROOT / "docs" / "studies.md").read_text("utf-8")
    (tmp_path / "sweep").mkdir()
    (tmp_path / "sweep" / "sizes.yaml").write_text(re.search(r"(?s)```yaml\n(# @package.*?)```", page)[1])
    (sweep,) = find_sweeps(["+sweep=sizes"], str(tmp_path))
    assert len(expand_sweep(sweep)) == 12


def test_sweeps_and_aliases_are_refused_before_they_are_expanded(tmp_path):
    with pytest.raises(StudyError, match="more than 10,000 runs"):
        expand_sweep(["seed=range(1000000000)", "n=100,200"])
    (tmp_path / "scenario").mkdir()
    lines = ["a0: &a0 [1, 2]", *(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}, *a{k}]" for k in range(40))]
    for text, message in (("\n".join(lines), "over 50,000 values"), ("a: &a [*a]", "holds itself")):
        (tmp_path / "scenario" / "mine.yaml").write_text(text)
        with pytest.raises(StudyError, match=message):
            plan("mine", config_dir=tmp_path)
