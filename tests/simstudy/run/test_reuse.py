"""Pay only for what changed, and never mix results from before and after."""

import importlib
import json
import random
import shutil
import sys

import numpy as np
import pytest
from helpers import DATA, OLDER, cohort, fit, python, with_competing
from numpy.testing import assert_allclose
from study_commands import WITHOUT_FIGURES

from estimators.specifications.registry import BUILT_IN
from simstudy import load_study, register_estimator, run_study, simulate
from simstudy.config import study
from simstudy.config.planning import plan
from simstudy.designs.base import DESIGNS

pytestmark = pytest.mark.slow

PLUGIN = '''
"""Two estimators and a design."""
from pathlib import Path

import numpy as np
import pandas as pd

from helper import scaled
from simstudy import Design, register_design, register_estimator

HERE = Path(__file__).parent
CAP = 0.9
SHIFTS = {}
SHIFTS["second"] = 0.01


@register_design("mine")
class Mine(Design):
    def covariates(self, n, rng):
        return pd.DataFrame({"x": rng.normal(size=n)})

    def propensities(self, x):
        return np.full((len(x), 2), 0.5)

    def event_times(self, x, arm, rng):
        return rng.exponential(float((HERE / "mean.txt").read_text()), len(x))

    def censoring_times(self, x, arm, rng):
        return rng.exponential(5, len(x))


@register_estimator("first")
def first(sample):
    return scaled(sample.outcome.groupby(sample.arm).mean()).clip(upper=CAP)


@register_estimator("second")
def second(sample):
    noise = sample.rng.normal(0, float((HERE / "noise.txt").read_text()))
    return sample.outcome.groupby(sample.arm).mean() + SHIFTS["second"] + noise
'''
SCENARIO = """
plugins: [plugin.py]
design: {kind: mine, horizon: 1, arms: [a, b]}
methods:
  naive: {estimator: naive}
  first: {estimator: first}
  second: {estimator: second}
reference: naive
"""
HELPER = "def scaled(x):\n    return 1.0 * x\n\n\ndef unused():\n    return 1\n"
EVERY_METHOD = ["first", "naive", "second"]
QUICK = {"n": 80, "replicates": 5, "bootstrap": 2, "truth_draws": 2000, "n_jobs": 1, "progress": False}


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    files = {
        "plugin.py": PLUGIN,
        "helper.py": HELPER,
        "scenario/mine.yaml": SCENARIO,
        "mean.txt": "1",
        "noise.txt": "0.01",
    }
    (tmp_path / "project" / "scenario").mkdir(parents=True)
    for name, text in files.items():
        (tmp_path / "project" / name).write_text(text)
    return tmp_path / "project"


def run(project, output="out", **options):
    return run_study("mine", config_dir=project, output_dir=project / output, **QUICK | options)


@pytest.fixture
def before(project, tmp_path_factory):
    """The project's first run. It is computed once, and copied."""
    kept = tmp_path_factory.getbasetemp() / "first run of the project"
    if not kept.exists():
        run(project, kept)
    (folder,) = shutil.copytree(kept, project / "out").iterdir()
    return load_study(folder)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def methods(computed):
    return sorted({label for _, labels in computed for label in labels})


@pytest.mark.parametrize(
    ("file", "old", "new", "expected"),
    [
        ("plugin.py", "    noise =", "    # A comment.\n\n    noise =", []),
        ("plugin.py", "def first(sample):", 'def first(sample):\n    """A docstring."""', []),
        ("plugin.py", "SHIFTS = {}", "UNRELATED = 1\nSHIFTS = {}", []),
        ("plugin.py", "= 0.01", "= 0.02", ["second"]),
        ("plugin.py", "0.9", "0.99", ["first"]),  # which changes no number here
        ("plugin.py", "rng.exponential(5,", "rng.exponential(6,", EVERY_METHOD),
        ("plugin.py", 'HERE / "mean.txt").read_text())', 'HERE / "mean.txt").read_text()) * 1', []),
        ("helper.py", "return 1\n", "return 2\n", []),
        ("helper.py", "1.0", "0.5", ["first"]),
        ("noise.txt", "0.01", "0.02", ["second"]),
        ("mean.txt", "1", "2", EVERY_METHOD),
        ("scenario/mine.yaml", "{estimator: second}", "{estimator: second, label: Renamed}", []),
        ("scenario/mine.yaml", "reference: naive", "reference: first", []),
        ("scenario/mine.yaml", "  first: {estimator: first}\n", "", []),
        ("scenario/mine.yaml", "methods:", "methods:\n  ipw: {estimator: ipw, propensity: x}", ["ipw"]),
    ],
)
def test_only_what_changed_is_computed_and_equals_a_fresh_run(
    project, before, computed, file, old, new, expected
):
    edit(project / file, old, new)
    computed.clear()
    after = run(project)
    assert methods(computed) == expected and load_study(before.folder).replicates.equals(before.replicates)
    fresh = run(project, "fresh")
    for name in ("summary.csv", "replicates.parquet") if file[-3:] != "txt" else ("summary.csv",):
        assert (after.folder / name).read_bytes() == (fresh.folder / name).read_bytes()


def test_moving_the_project_computes_nothing(project, computed):
    before, moved = run(project), shutil.move(project, project.with_name("moved"))
    computed.clear()
    assert run(moved).replicates.equals(before.replicates) and computed == []


def test_an_edited_data_file_starts_anew_and_says_why(project, computed, capsys):
    before = run(project)
    (project / "mean.txt").write_text("2")
    for shard in (0, 1):
        after = run(project, replicates=8, shards=2, shard=shard)
    assert (
        f"{before.folder.name} are not used, and stay as they are: the design now" in capsys.readouterr().err
    )
    assert (
        after.folder.name == f"{before.folder.name}-2"
        and after.done == 8
        and load_study(before.folder).requested == 5
    )
    assert after.summary["truth"][1] == pytest.approx(1 - np.exp(-0.5), abs=0.04)
    (project / "mean.txt").write_text("1")
    computed.clear()
    assert run(project).folder == before.folder and computed == []


def test_a_listed_file_counts_even_if_no_check_would_notice(project):
    def folder():
        return plan("mine", config_dir=project, overrides=["scenario.files=[noise.txt]"]).folder

    before = folder()
    (project / "noise.txt").write_text("0.010")
    assert folder() != before


@pytest.mark.parametrize("source", ["np.random", "random", "RNG"])
def test_global_random_numbers_are_seeded_and_restored(project, source):
    edit(project / "plugin.py", "SHIFTS = {}", "import random\nRNG = np.random.default_rng()\nSHIFTS = {}")
    edit(
        project / "plugin.py",
        "    noise = sample.rng.normal(0,",
        f"    noise = 0.1 * {source}.random()\n    np.random.seed(1), random.seed(1), max(0,",
    )
    edit(
        project / "plugin.py",
        "rng.exponential(5, len(x))",
        f"np.array([1 + 5 * {source}.random() for _ in arm])",
    )
    edit(project / "plugin.py", "rng.normal(size=n)", "np.random.normal(size=n)")
    states = np.random.get_state()[1].copy(), random.getstate()  # noqa: NPY002
    for shard in (0, 1):
        sharded = run(project, shards=2, shard=shard)
    assert not sharded.partial and sharded.replicates.equals(run(project, "again", n_jobs=2).replicates)
    means = sharded.replicates.query("estimand == 'risk a'").pivot(
        index="replicate", columns="method", values="estimate"
    )
    assert (means["second"] - means["first"]).nunique() == 5
    assert len({simulate("mine", config_dir=project, n=5, replicate=k)["x"][0] for k in (1, 2, 3)}) == 3
    assert (np.random.get_state()[1] == states[0]).all() and random.getstate() == states[1]  # noqa: NPY002


def test_each_resample_and_method_has_its_own_random_numbers():
    seen = []
    for name in ("one", "two"):
        register_estimator(name)(
            lambda sample: seen.append((sample.rng.random(), random.random())) or [0.5] * 3
        )
    state = random.getstate()
    for _ in range(2):
        fit(cohort(), method=["one", "two"], bootstrap=3)
    assert len(set(np.ravel(seen))) == 16 and seen[:8] == seen[8:] and random.getstate() == state


@pytest.mark.parametrize("old", ["sample.rng.normal", "rng.normal(size"])
def test_code_that_never_repeats_is_named_and_still_completes(project, capsys, old):
    edit(project / "plugin.py", old, "np.random.default_rng()." + old.split("rng.")[1])
    for shard in (0, 1):
        results = run(project, shards=2, shard=shard)
    assert not results.partial and "each time" in capsys.readouterr().err


def test_cross_fitting_with_unshuffled_folds_sees_the_drawn_order(tmp_path):
    seen = []
    register_estimator("mine")(lambda sample: seen.append(sample.data) or [0.5] * 3)
    options = QUICK | {"replicates": 1, "bootstrap": 0, "methods": ["m"]}
    run_study(
        "setting1_30pct", overrides=["+scenario.methods.m={estimator:mine}"], output_dir=tmp_path, **options
    )
    drawn = simulate("setting1_30pct", n=80)
    assert seen[0]["time"].equals(drawn["time"]) and not drawn["arm"].is_monotonic_increasing


def test_a_script_may_raise_its_replicates_but_not_change_its_model_unseen(project):
    script = (
        WITHOUT_FIGURES
        + PLUGIN
        + """
if __name__ == "__main__":
    import simstudy, yaml
    scenario = yaml.safe_load((HERE / "scenario/mine.yaml").read_text()) | {"plugins": []}
    for CAP in (0.9,):
        simstudy.run_study(scenario, n=80, replicates=4, bootstrap=0, truth_draws=100, n_jobs=1)
"""
    )
    (project / "script.py").write_text(script)
    python("script.py", cwd=project)
    (project / "script.py").write_text(script.replace("replicates=4", "replicates=6"))
    assert "4 replicates stored, 2 to compute" in python("script.py", cwd=project).stderr
    (project / "script.py").write_text(script.replace("(0.9,)", "(0.99,)"))
    assert "for first alone" in python("script.py", cwd=project).stderr


def numbers_of_the_built_in_parts():
    """On tied data with a competing event, pooled or not, which the committed results do not cover."""
    found = {}
    for entry in BUILT_IN:
        data = cohort(300, step=0.125)
        options = {} if entry.no_competing else {"competing": 2}
        data = with_competing(data) if options else data
        tables = [
            fit(data, method=entry.name, bootstrap=3, pooled=pooled, **options, **OLDER).risks
            for pooled in (False, True)
        ]
        defaults = fit(data, method=entry.name, bootstrap=3, horizon=0.5, **options).risks
        found[f"{entry.name} {entry.version}.{study.VERSION} by default"] = np.ravel(
            defaults[["estimate", "se"]]
        ).tolist()
        found[f"{entry.name} {entry.version}.{study.VERSION}"] = np.ravel(
            [t[["estimate", "se"]] for t in tables]
        ).tolist()
    keys = {
        "file": DATA / "tied.csv",
        "time": "days",
        "event": "er_visit",
        "treatment": "drug",
        "horizon": 182,
        "covariates": "age",
        "fit_until": "end",
    }
    for kind, scenario, overrides in (
        ("parametric", "competing_risks", []),
        ("like_cohort", "like_cohort", [f"scenario.design.{key}={value}" for key, value in keys.items()]),
    ):
        drawn = simulate(scenario, n=50, overrides=overrides)[["time", "event"]].mean().tolist()
        truth = plan(scenario, overrides=overrides).study.design.true_risks()
        found[f"{kind} {DESIGNS[kind].version}.{study.VERSION}"] = [*drawn, *truth]
    return found


def test_a_built_in_part_keeps_its_numbers_until_its_version_is_raised():
    """Add the new version's numbers to the file. Never edit those of a released version."""
    recorded = json.loads((DATA / "versions.json").read_text())
    for part, numbers in numbers_of_the_built_in_parts().items():
        assert_allclose(numbers, recorded[part], atol=1e-8, err_msg=part)


def test_a_reloaded_module_from_elsewhere_is_not_run_stale_by_a_waiting_worker(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    options = QUICK | {"n_jobs": 2, "replicates": 1, "methods": ["m"], "output_dir": tmp_path / "out"}
    for risk in (0.25, 0.125):
        text = "import simstudy\n@simstudy.register_estimator('far')\n"
        text += f"def far(sample):\n    return [{risk}] * 3\n"
        (tmp_path / "elsewhere.py").write_text(text)
        monkeypatch.delitem(sys.modules, "elsewhere", raising=False)
        importlib.import_module("elsewhere")
        results = run_study("setting1_30pct", overrides=["+scenario.methods.m={estimator:far}"], **options)
        assert results.replicates["estimate"].iloc[-1] == risk
