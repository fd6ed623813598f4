"""From the overrides and sweep files to the runs of a sweep."""

import re
import sys

import numpy as np
import pytest
import yaml
from config_examples import LINKED, saved
from helpers import ROOT
from study_commands import simstudy_command

from simstudy import StudyError, cli, load_summaries
from simstudy.config.sweeps import expand_sweep


def test_a_glob_leaves_out_the_scenario_that_needs_a_file():
    assert expand_sweep(["scenario=glob(*_co*)"], None) == [["scenario=ozenne_correct"]]


@pytest.mark.slow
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


@pytest.mark.slow
def test_presets_that_each_hold_a_sweep_all_run(tmp_path, monkeypatch, capsys):
    preset(saved(tmp_path, linked=LINKED), "sweep/small", {"n": "100,110", "seed": "1,2"})
    preset(tmp_path, "sweep/large", {"n": "200", "scenario.design.horizon": "2,3"})
    flags = ["-m", "scenario=linked", "+sweep=small,large", "replicates=1", "bootstrap=0", "n_jobs=1"]
    monkeypatch.setattr(sys, "argv", ["", "-cd", str(tmp_path), *flags])
    monkeypatch.chdir(tmp_path)
    cli.main()
    found = load_summaries("results/runs")[["n", "seed", "horizon"]].drop_duplicates()
    expected = [(n, seed, 1) for n in (100, 110) for seed in (1, 2)]
    expected += [(200, 1, 2), (200, 1, 3)]
    assert sorted(found.itertuples(index=False, name=None)) == expected
    printed = capsys.readouterr()
    assert printed.out.count("Results: ") == 6 and "change nothing" not in printed.err


@pytest.mark.slow
def test_a_preset_may_sweep_over_presets(tmp_path):
    preset(tmp_path, "size/small", {"n": "100,110"})
    preset(tmp_path, "size/large", {"n": "200"})
    preset(tmp_path, "sweep/all", {"+size": "small,large"})
    assert expand_sweep(["+sweep=all", "seed=1,2"], str(tmp_path)) == [
        [f"n={n}", f"+size={size}", "+sweep=all", f"seed={seed}"]
        for n, size in ((100, "small"), (110, "small"), (200, "large"))
        for seed in (1, 2)
    ]


@pytest.mark.slow
def test_the_sweep_file_in_the_manual(tmp_path):
    page = (ROOT / "docs" / "studies.md").read_text("utf-8")
    (tmp_path / "sweep").mkdir()
    (tmp_path / "sweep" / "sizes.yaml").write_text(re.search(r"(?s)```yaml\n(# @package.*?)```", page)[1])
    assert len(expand_sweep(["+sweep=sizes"], str(tmp_path))) == 12


def test_too_many_runs_are_refused_before_they_are_expanded():
    with pytest.raises(StudyError, match="more than 10,000 cells"):
        expand_sweep(["seed=range(1000000000)", "n=100,200"], None)


@pytest.fixture
def jobs(monkeypatch, tmp_path):
    """The jobs that commands would run. They are recorded, and not run."""
    recorded = []
    monkeypatch.setattr(cli, "execute", lambda job, *_: recorded.append(job))
    monkeypatch.setattr(cli.StoredRuns, "announce", lambda self: None)
    monkeypatch.chdir(tmp_path)
    return recorded


EVENT = "scenario.design.event"
OVERRIDES = [
    f"+{EVENT}.coefficients={{x**2:0.3}}",
    f"+{EVENT}.coefficients={{intercept:0.5}}",
    f"++{EVENT}.coefficients.x=0.1",
    f"~{EVENT}.coefficients.x",
    f"{EVENT}={{shape:3}}",
    f"{EVENT}={{rate:0.5}}",
    f"{EVENT}.shape=2",
    f"{EVENT}.shape=1",
    "scenario.design.arms=[1:1,010]",
    "+scenario.methods.naive.label=Naïve(c,c)",
    "n=50",
    "n=60",
    "seed=${n}",
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_sweep_of_one_run_is_the_plain_run(tmp_path, jobs, seed):
    overrides = np.random.default_rng(seed).choice(OVERRIDES, 8)
    arguments = ["-cd", saved(tmp_path, linked=LINKED), "scenario=linked", *overrides]
    assert simstudy_command(*arguments) == simstudy_command("-m", *arguments)
    assert jobs[:1] == jobs[1:]


@pytest.mark.slow
def test_every_mapping_for_a_key_counts_in_a_sweep(tmp_path, jobs):
    swept = f"+{EVENT}.coefficients={{intercept:0.5}},{{}}"
    simstudy_command("-m", "-cd", saved(tmp_path, linked=LINKED), "scenario=linked", OVERRIDES[0], swept)
    first, second = (job.study for job in jobs)
    assert first.design.true_risks()[0] == pytest.approx(0.3045, abs=5e-5)
    assert second.modified == "event.coefficients.x**2=0.3"


@pytest.mark.slow
@pytest.mark.parametrize("chosen_by", ["scenario=a,b", "+sweep=both"])
def test_a_sweep_overrides_a_key_that_only_its_own_scenarios_have(tmp_path, jobs, chosen_by):
    preset(saved(tmp_path, a=LINKED, b=LINKED), "sweep/both", {"scenario": "a,b"})
    assert simstudy_command("-m", "-cd", tmp_path, chosen_by, f"{EVENT}.shape=2") == 0
    assert [(job.study.scenario, job.study.design.event.shape) for job in jobs] == [("a", 2), ("b", 2)]


def test_a_sweep_file_may_refer_to_a_key_on_the_command_line(tmp_path):
    preset(tmp_path, "sweep/shards", {"shard": "range(${shards})"})
    assert len(expand_sweep(["+sweep=shards", "shards=3"], str(tmp_path))) == 3
