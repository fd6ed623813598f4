"""Each method's time for a replicate, on a clock that moves only when the test says so."""

import shutil

import pandas as pd
import pytest

from estimators.fast.backend import FastBackend
from simstudy import register_estimator, run_study
from simstudy.report import build
from simstudy.report.figures import drawing
from simstudy.run import replicate, runner

pytestmark = pytest.mark.slow

PROPENSITY = 1.0
METHODS = {
    "naive": {"estimator": "naive"},
    "ipw": {"estimator": "ipw"},
    "pseudo": {"estimator": "pseudo_ipw"},
    "mine": {"estimator": "mine"},
}


@pytest.fixture(autouse=True)
def clock(monkeypatch, tmp_path):
    """Each batch of propensity fits takes a second, and nothing else takes any time."""
    now = [0.0]

    def compute(self, name, work):
        if name == "propensity_model":
            now[0] += PROPENSITY
        return work()

    monkeypatch.setattr(replicate, "perf_counter", lambda: now[0])
    monkeypatch.setattr(FastBackend, "compute", compute)
    monkeypatch.setattr(replicate, "_have_run", set())
    monkeypatch.chdir(tmp_path)

    @register_estimator("mine")
    def mine(sample):
        sample.propensity()
        return sample.outcome.groupby(sample.arm).mean()


def run(keys, **options):
    design = {
        "kind": "parametric",
        "horizon": 1,
        "arms": ["a", "b"],
        "baseline": {"x": {"distribution": "normal"}},
        "treatment": {"x": [0, 0.3]},
        "event": {"distribution": "weibull", "rate": 1, "shape": 1},
        "censoring": {"distribution": "never"},
    }
    scenario = {
        "design": design,
        "models": {"propensity": "x"},
        "methods": {key: METHODS[key] for key in keys},
    }
    small = {"n": 60, "replicates": 4, "bootstrap": 3, "n_jobs": 1, "progress": False, "output_dir": "out"}
    return run_study(scenario, **small | options).folder


def timings(folder):
    return pd.read_csv(folder / "timings.csv", index_col="method")


@pytest.mark.parametrize("keys", [list(METHODS), list(METHODS)[::-1], ["pseudo"]])
def test_a_shared_fit_is_charged_in_full_to_each_method_that_uses_it(keys):
    table = timings(run(keys))
    # One fit is of the whole sample, and one of the batch of resamples.
    assert table["seconds"].to_dict() == {key: 0 if key == "naive" else 2 * PROPENSITY for key in keys}
    assert (table["timed"] == 3).all()


def test_times_survive_shards_reuse_and_deleting_the_replicates(tmp_path, monkeypatch):
    run(["ipw"], shards=2, shard=0)
    assert timings(run(["ipw"], shards=2, shard=1)).loc["ipw"].tolist() == [2, 3]
    folder = run(["naive", "ipw"])
    assert timings(folder).loc["ipw"].tolist() == [2, 3]
    for name in ("chunks", "timings"):
        shutil.rmtree(folder / name)
    (folder / "replicates.parquet").unlink()
    monkeypatch.setattr(drawing.Pictures, "draw", lambda self: None)
    page, _ = build.build_report(folder, tmp_path / "report")
    assert '<td class="n">2.0</td>' in page.read_text("utf-8").partition("Time for a replicate")[2]


def test_a_time_that_was_not_taken_is_unknown():
    table = timings(run(["ipw"], replicates=1))
    assert table["seconds"].isna().all() and table["timed"].tolist() == [0]


def test_a_time_at_some_of_the_horizons_is_not_given_for_all():
    run(["ipw"])
    assert timings(run(["ipw"], overrides=["+scenario.horizons=[0.5,1]"]))["timed"].item() == 0


def test_only_a_few_replicates_are_timed_and_timing_changes_no_number(monkeypatch):
    some = run(list(METHODS), replicates=8)
    assert (timings(some)["timed"] == runner.TIMED).all()
    monkeypatch.setattr(runner, "TIMED", -1)
    none = run(list(METHODS), replicates=8, output_dir="untimed")
    assert not timings(none)["timed"].any()
    assert (some / "replicates.parquet").read_bytes() == (none / "replicates.parquet").read_bytes()
