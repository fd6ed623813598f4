"""A version is recorded when code changes or a check fails, and at no other time."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from simstudy import load_summaries, register_estimator, run_study
from simstudy.config.planning import plan
from simstudy.export import export
from simstudy.report.build import load_runs
from simstudy.report.selection.select import select
from simstudy.run.replay import replay
from simstudy.store.versions import find_versions

pytestmark = pytest.mark.slow

READS_A_FILE = """
from pathlib import Path
from simstudy import Risks

def mine(sample):
    risk, se = map(float, Path("numbers.txt").read_text().split())
    return Risks([risk, 0.5, 0.5], se={"2 vs 1": se})
"""


@pytest.fixture
def run_with(modules, run_mine):
    """Run a study whose estimator takes its risk and its SE from a file that is not listed."""
    register_estimator("mine")(modules(its_code=READS_A_FILE).mine)

    def run(numbers, *sizes, **options):
        Path("numbers.txt").write_text(numbers)
        return [run_mine(n=n, replicates=2, **options) for n in sizes][-1]

    return run


def selected():
    runs, _ = load_runs([Path("out")])
    return select(runs, find_versions(runs))


def shown(column="estimate", estimand="risk 1"):
    """By n, the value in the first replicate."""
    found = {}
    for cell in selected().runs:
        found[cell.manifest.n] = cell.replicates.query("estimand == @estimand")[column].iloc[0]
    return found


def test_a_renamed_key_and_another_level_make_no_version(modules):
    code = "mine = lambda s: [s.level * s.rng.random(), 0.5, 0.5]"  # the key seeds its random numbers
    register_estimator("mine")(modules(its_code=code).mine)
    for key, n, level in (("m", 60, 0.95), ("m", 70, 0.95), ("renamed", 60, 0.95), ("renamed", 60, 0.9)):
        small = {"replicates": 2, "bootstrap": 0, "n_jobs": 1, "progress": False, "output_dir": "out"}
        added = [f"+scenario.methods.{key}={{estimator:mine}}"]
        run_study("setting1_30pct", overrides=added, methods=[key], n=n, level=level, **small)
    selection = selected()
    assert [cell.manifest.labels for cell in selection.runs] == [["renamed"]] * 2
    assert selection.warnings == [] and "version" not in load_summaries("out")


def test_a_change_that_moves_only_standard_errors_is_a_version(run_with):
    run_with("0.2 0.1", 60, 70)
    run_with("0.2 0.3", 60)
    assert shown("se", "2 vs 1") == {60: 0.3}
    assert "version 1 of mine" in selected().warnings[0]
    export(Path("out"), Path("tidy.csv"))
    rows = pd.read_csv("tidy.csv").query("estimand == '2 vs 1'")
    assert rows["in_report"].equals(rows["se"] == 0.3) and rows["in_report"].equals(rows["version"] == 2)


def test_two_data_paths_with_one_base_name_are_two_versions(modules, run_mine):
    for folder, risk, n in (("a", 0.2, 60), ("b", 0.3, 70)):
        path = Path("data", folder, "risk.txt").resolve()
        path.parent.mkdir(parents=True)
        path.write_text(str(risk))
        code = f"from pathlib import Path\nmine = lambda s: [float(Path({str(path)!r}).read_text())] * 3"
        register_estimator("mine")(modules(its_code=code).mine)
        run_mine(n=n, replicates=1)
    assert shown() == {70: 0.3}


def test_shards_and_cells_agree_on_the_version_that_a_failed_check_starts(run_with):
    run_with("0.2 0.1", 60, 70)
    for shard in (1, 0):
        run_with("0.3 0.1", 60, 70, shards=2, shard=shard)
    assert shown() == {60: 0.3, 70: 0.3} and set(load_summaries("out")["version"]) == {1, 2}


def test_shards_agree_without_seeing_each_other(run_with):
    run_with("0.2 0.1", 60)
    shutil.copytree("out", "copy")
    first = run_with("0.3 0.1", 60, shards=2, shard=0)
    second = run_with("0.3 0.1", 60, shards=2, shard=1, output="copy")
    assert first.manifest.keys == second.manifest.keys and first.manifest.keys.code["m"][0].revision == 1


def test_a_reverted_file_never_brings_two_versions_together(run_with):
    run_with("0.2 0.1", 60, 70)
    run_with("0.3 0.1", 60)
    run_with("0.2 0.1", 70)
    assert shown() == {70: 0.2}
    run_with("0.2 0.1", 60)
    assert shown() == {60: 0.2, 70: 0.2}


@pytest.mark.parametrize("fresh", [False, True])
def test_a_cell_that_ran_before_the_change_was_seen_joins_when_it_runs_again(run_with, fresh):
    run_with("0.2 0.1", 60)
    run_with("0.3 0.1", 70, 60)
    assert shown() == {60: 0.3}
    run_with("0.3 0.1", 70, fresh=fresh)
    assert shown() == {60: 0.3, 70: 0.3}


def test_a_failed_check_does_not_join_the_version_of_another_edit(run_with):
    run_with("0.1 0.1", 60, 70)
    run_with("0.2 0.1", 60)
    run_with("0.3 0.1", 70)
    assert shown() == {70: 0.3}


def test_a_scenario_that_does_not_list_a_file_joins_the_version_that_was_last_used(run_with, run_mine):
    for numbers in ("0.1 0.1", "0.2 0.1"):
        Path("numbers.txt").write_text(numbers)
        run_mine("scenario.files=[numbers.txt]", replicates=1)
    run_mine("scenario.name=unlisted", n=70, replicates=1)
    assert shown() == {60: 0.2, 70: 0.2}


def test_replay_takes_the_folder_whose_results_hold(run_with):
    first = run_with("0.2 0.1", 60)
    second = run_with("0.3 0.1", 60)
    for numbers, results in (("0.2 0.1", first), ("0.3 0.1", second)):
        Path("numbers.txt").write_text(numbers)
        added = ["+scenario.methods.m={estimator:mine}"]
        job = plan("setting1_30pct", overrides=added, methods=["m"], n=60, bootstrap=0, output_dir="out")
        text = replay(job, 1)
        assert "It equals the stored replicate" in text and text.endswith(str(results.folder / "replay-1"))
