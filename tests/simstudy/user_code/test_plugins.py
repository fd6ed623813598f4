import re
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, python
from scipy import stats
from study_commands import WITHOUT_FIGURES, simstudy_command

from simstudy import StudyError, load_study, run_study
from simstudy.report.__main__ import main as report_command
from simstudy.status import status

EXAMPLE = ROOT / "examples" / "own_study"
QUICK = {"n": 300, "replicates": 6, "bootstrap": 4, "truth_draws": 1000}
FLAGS = [
    "--config-dir",
    "mine",
    "scenario=frail_patients",
    *(f"{key}={value}" for key, value in QUICK.items()),
]


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(EXAMPLE, tmp_path / "mine")
    with (folder / "my_study.py").open("a") as plugin:
        plugin.write(WITHOUT_FIGURES)
    return folder


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def test_the_docs_show_this_very_example():
    page = (ROOT / "docs" / "own-study.md").read_text("utf-8")
    assert (EXAMPLE / "my_study.py").read_text().split('"""\n', 1)[1].strip() in page
    assert (EXAMPLE / "scenario" / "frail_patients.yaml").read_text() in page


@pytest.mark.slow
def test_the_example_as_the_docs_run_it(mine, tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "own-study.md").read_text("utf-8")
    command = re.search(r"^python -m simstudy (--config-dir .*)$", page, re.MULTILINE)[1]
    shutil.copytree(EXAMPLE, tmp_path / "examples" / "own_study")
    assert simstudy_command(*command.split(), "replicates=40", "bootstrap=3", "n_jobs=2") == 0
    printed = capsys.readouterr().out
    assert "Augmented IPW" in printed and "4,000,000 simulated subjects" in printed
    summary = load_study(next(tmp_path.glob("results/runs/*"))).summary
    augmented = summary.query("method == 'Augmented IPW'")
    risks = summary.tail(3)
    assert (augmented["with_se"] == 40).all() and (augmented["bias"].abs() < 4 * augmented["bias_mcse"]).all()
    # The log time is normal with variance 1.25, given the site.
    exact = stats.norm.cdf(-(np.log([1, 1.2, 1.5])[:, None] + [0, 0.2]) / 1.25**0.5).mean(axis=1)
    assert (np.abs(risks["truth"] - exact) < 4 * risks["truth_mcse"]).all()
    assert risks["truth_mcse"].to_numpy() == pytest.approx(np.sqrt(exact * (1 - exact) / 4e6), rel=0.01)
    monkeypatch.setattr(sys, "argv", ["report", "results/runs", "--figures", "none"])
    report_command()
    for kind in ("csv", "md", "tex"):
        assert "Augmented IPW" in (tmp_path / f"results/runs/tables/frail_patients.{kind}").read_text("utf-8")


@pytest.mark.parametrize("arms", [2, 5])
@pytest.mark.slow
def test_other_numbers_of_arms(mine, tmp_path, arms):
    changes = [f"scenario.design.arms={list(range(arms))}", f"scenario.design.time_ratios={[1] * arms}"]
    results = run_study(
        "frail_patients", config_dir=mine, overrides=changes, output_dir=tmp_path, n_jobs=1, **QUICK
    )
    differences = results.summary[results.summary["estimand"].str.contains("vs")]
    assert len(differences) == 4 * arms * (arms - 1) // 2 and (differences["truth"] == 0).all()
    assert (differences["replicates"] > 0).all()


@pytest.mark.slow
def test_an_estimator_that_raises_fails_only_its_own_rows(mine, tmp_path, capsys):
    sound = run_study("frail_patients", config_dir=mine, output_dir=tmp_path, n_jobs=2, **QUICK)
    fault = """    sample.data['age'] = 0
    if sample.event.sum() % 2:
        raise KeyError('odd')
    risks = {}"""
    edit(mine / "my_study.py", "    risks = {}", fault)
    faulty = run_study("frail_patients", config_dir=mine, output_dir=tmp_path, n_jobs=2, **QUICK)
    assert faulty.folder != sound.folder and load_study(sound.folder).replicates.equals(sound.replicates)
    is_mine = faulty.replicates["method"] == "Augmented IPW"
    assert faulty.replicates[~is_mine].equals(sound.replicates[~is_mine])
    failed = faulty.replicates.dropna(subset="failure")
    assert set(failed["failure"]) == {"KeyError: 'odd'"} and 0 < len(failed) < is_mine.sum()
    number = failed["replicate"].iloc[0]
    assert simstudy_command(*FLAGS, "output_dir=.", f"replay={number}") == 0
    replayed = capsys.readouterr()
    assert "raise KeyError('odd')" in replayed.err and "equals the stored" in replayed.out


@pytest.mark.slow
def test_a_study_defined_in_a_script_runs_in_workers_and_resumes(tmp_path):
    script = (EXAMPLE / "my_study.py").read_text() + (
        f"{WITHOUT_FIGURES}import yaml, simstudy\n"
        f"scenario = yaml.safe_load(open(r'{EXAMPLE}/scenario/frail_patients.yaml')) | {{'plugins': []}}\n"
        f"results = simstudy.run_study(scenario, n_jobs=2, **{QUICK})\nprint(results.summary['failed'].sum())"
    )
    assert python("-c", script, cwd=tmp_path).stdout == "0\n"
    assert "6 replicates stored" in python("-c", script, cwd=tmp_path).stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("odds / odds.sum(axis=1, keepdims=True)", "odds", "rows sum to 1"),
        ("np.exp(log_time)", "log_time", "event_times must return 300 times, none negative"),
        ('"site": rng', '"time": rng', "column 'time'"),
        ("def censoring_times", "def censoring", "must define: censoring_times"),
        (
            "import pandas as pd",
            "import pandas as pd\n1 / 0",
            "(?s)failed to load.*my_study.py.*ZeroDivisionError",
        ),
        ('@register_estimator("augmented_ipw")', '@register_estimator("cipwr")', "is built in"),
    ],
)
def test_a_faulty_plugin_is_explained(mine, tmp_path, old, new, message):
    edit(mine / "my_study.py", old, new)
    with pytest.raises(StudyError, match=message):
        run_study("frail_patients", config_dir=mine, output_dir=tmp_path, **QUICK)


@pytest.mark.slow
def test_shards_under_submitit_equal_one_process(mine, tmp_path):
    alone = run_study("frail_patients", config_dir=mine, output_dir=tmp_path / "alone", n_jobs=1, **QUICK)
    sweep = [
        "-m",
        "shards=2",
        "shard=range(2)",
        "hydra/launcher=submitit_local",
        "hydra.launcher.cpus_per_task=2",
    ]
    assert simstudy_command(*FLAGS, *sweep, "output_dir=out") == 0
    for name in ("summary.csv", "replicates.parquet"):
        assert (tmp_path / "out" / alone.folder.name / name).read_bytes() == (
            alone.folder / name
        ).read_bytes()


@pytest.mark.parametrize("launcher", ["basic", "submitit_local"])
@pytest.mark.slow
def test_a_failed_job_fails_the_sweep_and_leaves_its_traceback(mine, tmp_path, capsys, launcher):
    fault = """        if n == 301 and rng.bit_generator.seed_seq.spawn_key[2:3] == (4,):
            raise ValueError('no fourth')
"""
    edit(mine / "my_study.py", "        return pd.DataFrame(", fault + "        return pd.DataFrame(")
    sweep = ["-m", "n=301,300", "n_jobs=1", f"hydra/launcher={launcher}", "output_dir=out"]
    assert simstudy_command(*(flag for flag in FLAGS if flag != "n=300"), *sweep) != 0
    assert "Job 0 failed (ValueError: no fourth), with " in capsys.readouterr().err
    logs = [*tmp_path.glob("out/_logs/*/0/simstudy.log"), *tmp_path.glob("out/_logs/*/.submitit/*/*.err")]
    assert sum("raise ValueError('no fourth')" in log.read_text("utf-8") for log in logs) == 1 + (
        launcher != "basic"
    )
    assert re.search(
        r"(?s)n300-\w+ +complete.*n301-\w+ +job failed +6 +3 +3.*replicate 4", status(tmp_path / "out")
    )
    assert len(pd.read_csv(next(tmp_path.glob("out/*n300*/summary.csv")))) == 24


@pytest.mark.slow
def test_the_cross_fitted_example(tmp_path):
    folder, options = ROOT / "examples" / "cross_fitted", {"n": 900, "replicates": 30, "n_jobs": 2}
    summary = run_study(
        "cross_fitted", config_dir=folder, methods=["mine"], output_dir=tmp_path, **options
    ).summary
    assert (summary["with_se"] == 30).all() and (summary["bias"].abs() < 4 * summary["bias_mcse"]).all()
    assert (summary["se_error"].abs() < 4 * summary["se_error_mcse"]).all()
