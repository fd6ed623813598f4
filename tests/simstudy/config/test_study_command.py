"""python -m simstudy: its flags and its errors."""

import os

import pytest
import yaml
from helpers import python
from study_commands import WITHOUT_FIGURES, simstudy_command

from estimators.fast.cache import CACHE

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scenario=setting1"], "Choose from: competing_risks"),
        (["-m", "variance=exact,papre"], "This is in the cell with variance=papre"),
        (["-m", "scenario=glob(nothing*)"], "Choose from: competing_risks"),
        (["hydra/launcher=submitit_local"], "Add -m"),
        (["hydra/launche=slurm"], "Did you mean 'hydra/launcher'"),
        (["-m", "hydra/launcher=slurm", "hydra.launcher.partitoin=a"], "Did you mean 'partition'"),
        (["n=${size}"], "size"),
        (["scenario.design.horizon=${size}"], "size"),
        (["scenario.design.horizon='${size'"], "size"),
        (["scenario.design.horizon=${unknown:1}"], "unknown"),
        (["scenario.design.horizon=${.horizon}"], "horizon"),
        (["scenario.design=${size}"], "size"),
        (["scenario=${size}"], "size"),
        (["-m", "output_dir=${size}"], "size"),
        (["-m", "n=100,${size}"], "size"),
        (["hydra.mode=${size}"], "size"),
        (["hydra.launcher=${size}"], "size"),
        (["n=${size}", "--cfg", "job", "--resolve"], "size"),
    ],
)
def test_the_command_gives_one_line(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert simstudy_command("methods=[naive]", "replicates=1", *arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_a_broken_interpolation_in_the_folder_for_logs(tmp_path, capsys):
    assert simstudy_command("-m", "methods=[naive]", f"output_dir={tmp_path}", "hydra.sweep.dir=${size}") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "size" in line


def test_hydras_flags_run_nothing_in_a_sweep(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    simstudy_command("-m", "n=300,400", "--cfg", "job")
    assert [run["n"] for run in yaml.safe_load_all(capsys.readouterr().out)] == [300, 400]
    simstudy_command("-m", "n=300,400", "--help")
    assert "Run a Monte Carlo study" in capsys.readouterr().out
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
        "scenario.plugins=[.plugin.py]",
    )
    (tmp_path / ".plugin.py").write_text(WITHOUT_FIGURES)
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


@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        (["--version"], "simstudy 0."),
        (["--help"], "like_cohort, mine, nonlinear"),
        (["--hydra-help"], "--config-dir"),
        (["--info", "searchpath"], "user://"),
        (["--cfg", "job", "--resolve", "--package", "n"], "1500"),
        (["--cfg", "hydra", "--resolve"], "dir: results/runs/_logs/2"),
        (["--cfg", "all", "--resolve"], "dir: results/runs/_logs/2"),
        (["--cfg", "hydra", "--resolve", "hydra/launcher=slurm"], "mem_per_cpu: 1G"),
        (["--shell-completion", "install=bash"], "complete"),
    ],
)
def test_the_flags_that_only_show(tmp_path, capsys, flags, shown):
    (tmp_path / "scenario").mkdir()
    (tmp_path / "scenario" / "mine.yml").write_text("defaults: [setting1_40pct, _self_]")
    assert simstudy_command("--config-dir", tmp_path, *flags) == 0
    assert shown in capsys.readouterr().out


@pytest.mark.skipif(os.name == "nt", reason="needs shell scripts")
def test_a_refusal_by_sbatch_is_reported_without_a_traceback(tmp_path, monkeypatch, capsys):
    for name in ("sbatch", "srun"):
        (tmp_path / name).write_text("#!/bin/sh\necho 'sbatch: error: invalid partition' >&2\nexit 1\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    assert simstudy_command("-m", "n=100", "methods=[naive]", "hydra/launcher=slurm") == 2
    errors = capsys.readouterr().err
    assert "The launcher failed: sbatch: error: invalid partition" in errors and "Traceback" not in errors
