import json
import shutil

import pandas as pd
import pyarrow.parquet as pq
import pytest
from helpers import python

from simstudy import StudyError, load_study, run_study
from simstudy.config.planning import plan
from simstudy.export import export
from simstudy.run import dispatch, pilot
from simstudy.run.replay import replay
from simstudy.status import status

pytestmark = pytest.mark.slow

SMALL = {"n": 300, "replicates": 6, "bootstrap": 4, "methods": ["cipw", "cipwr_cc"], "n_jobs": 1}


def run(folder, **options):
    return run_study("setting1_30pct", progress=False, output_dir=folder, **SMALL | options)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return run(tmp_path_factory.mktemp("original"))


@pytest.fixture
def folder(original, tmp_path):
    """A copy of the finished study, inside `tmp_path`."""
    return shutil.copytree(original.folder, tmp_path / original.folder.name)


def test_the_folder_holds_everything(original):
    names = {str(path.relative_to(original.folder)) for path in original.folder.rglob("*.*")}
    assert {
        "config.yaml",
        "run.json",
        "figures/bias.png",
        "figures/rmse_ratio.pdf",
        "figures/coverage.png",
    } <= names
    summary = pd.read_csv(original.folder / "summary.csv")
    fixed = "scenario n method estimand truth replicates failed bias bias_mcse emp_sd mean_se rmse rmse_mcse"
    assert {*fixed.split(), "rmse_ratio", "rmse_ratio_mcse", "coverage", "coverage_mcse"} <= set(summary)
    assert summary["estimand"][:6].tolist() == ["2 vs 1", "3 vs 1", "3 vs 2", "risk 1", "risk 2", "risk 3"]
    table = pq.read_table(original.folder / "replicates.parquet")
    assert (table.num_rows, table.schema.metadata[b"format_version"]) == (6 * 2 * 6, b"5")


def test_only_new_replicates_are_computed(original, folder, tmp_path, computed):
    written = (folder / "figures" / "bias.png").stat().st_mtime_ns
    assert run(tmp_path).summary.equals(original.summary) and computed == []
    assert (folder / "figures" / "bias.png").stat().st_mtime_ns == written
    more = run(tmp_path, replicates=9)
    assert list(dict(computed)) == [7, 8, 9] and more.replicates.head(72).equals(original.replicates)
    assert run(tmp_path).summary.equals(original.summary)
    assert pd.read_parquet(folder / "replicates.parquet")["replicate"].max() == 9


def test_shards_and_workers_give_the_same_bytes(original, tmp_path):
    first = run(tmp_path, shards=2, shard=1, n_jobs=2)
    assert first.partial and "PARTIAL: 3 of 6" in repr(first) and not (first.folder / "summary.csv").exists()
    assert "missing replicates 1, 3, 5" in status(tmp_path)
    run(tmp_path, shards=2, shard=0, n_jobs=2)
    for name in ("summary.csv", "replicates.parquet"):
        assert (first.folder / name).read_bytes() == (original.folder / name).read_bytes()


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[: len(content) // 2],
        lambda content: b"",
        lambda content: content[:300] + bytes([content[300] ^ 1]) + content[301:],
    ],
    ids=["truncated", "empty", "one bit"],
)
def test_a_damaged_chunk_is_reported_kept_and_recomputed(
    original, folder, tmp_path, computed, capsys, damage
):
    chunk = min((folder / "chunks").iterdir())
    chunk.write_bytes(damage(chunk.read_bytes()))
    assert not load_study(folder).partial  # the combined file has it too
    (folder / "replicates.parquet").unlink()
    assert load_study(folder).partial and "is damaged" in status(folder)
    assert run(tmp_path).replicates.equals(original.replicates) and 1 in dict(computed)
    assert (
        f"{chunk.name} is damaged" in capsys.readouterr().err
        and len(list((folder / "damaged").iterdir())) == 1
    )


def test_another_studys_chunk_is_not_mixed_in(original, folder, tmp_path):
    other = run(tmp_path, seed=2, replicates=40, shards=20, shard=0)
    shutil.copytree(other.folder / "chunks", folder / "chunks", dirs_exist_ok=True)
    assert "belongs to another study" in status(folder)
    assert run(tmp_path).replicates.equals(original.replicates)


@pytest.mark.parametrize("name", ["run.json", "summary.csv", "replicates.parquet", "chunks"])
def test_any_other_loss_is_repaired_without_computing(original, folder, tmp_path, computed, name):
    if name == "chunks":
        shutil.rmtree(folder / name)
    else:
        (folder / name).write_bytes((folder / name).read_bytes()[:200])
    run(tmp_path)
    assert computed == [] and load_study(folder).replicates.equals(original.replicates)
    assert name == "chunks" or (folder / name).read_bytes() == (original.folder / name).read_bytes()


def test_a_newer_format_is_refused_and_left_alone(folder, tmp_path):
    newer = json.dumps(json.loads((folder / "run.json").read_text("utf-8")) | {"format_version": 6})
    (folder / "run.json").write_text(newer)
    for action in (lambda: load_study(folder), lambda: run(tmp_path)):
        with pytest.raises(StudyError, match="format version 6"):
            action()
    assert (folder / "run.json").read_text() == newer


def test_failures_are_recorded_with_reasons_and_never_redrawn(tmp_path):
    results = run(tmp_path, n=12, replicates=30, methods=["naive", "cipwr_cc"])
    study, naive = plan("setting1_30pct", n=12).study, results.replicates.query("method == 'Naive'")
    lasts = {k: study.data_set(k).data.drop_duplicates("arm", keep="last") for k in range(1, 31)}
    short = {k for k, last in lasts.items() if len(last.query("time >= 130 or event")) < 3}
    assert set(naive.loc[naive["estimate"].isna(), "replicate"]) == short and 0 < len(short) < 30
    assert results.summary["failed"][0] == len(short) and results.summary["failed_resamples"][0] > 0
    assert results.replicates["failure"].notna().equals(results.replicates["estimate"].isna())
    assert results.problems["reason"].str.contains("separation").any()
    assert f"Naive failed in replicates {min(short)}" in status(tmp_path)


def test_replay_writes_the_data_that_gave_the_estimates(original, folder, tmp_path):
    assert "equals the stored" in replay(plan("setting1_30pct", output_dir=tmp_path, **SMALL), 4)
    flags = "--time time --event event --treatment arm --horizon 130 --variance paper --propensity X1 X2 X4"
    flags += " --fit-until end --censoring X1 X2 X5 --outcome X1 X2 X3"
    python("-m", "estimators", folder / "replay-4" / "data.csv", *flags.split(), cwd=tmp_path)
    again = pd.read_csv(tmp_path / "analysis" / "differences.csv")[["estimate", "se"]]
    stored = original.replicates.query("replicate == 4 and method == 'CIPWR(c,c)'")[["estimate", "se"]][:3]
    assert again.to_numpy() == pytest.approx(stored.to_numpy(), abs=1e-10)


def test_the_export_is_tidy(original, tmp_path):
    assert export(original.folder, tmp_path / "tidy.csv") == 72
    tidy = pd.read_csv(tmp_path / "tidy.csv")
    assert not tidy.duplicated(["replicate", "method", "estimand"]).any() and tidy["se"].notna().all()
    bias = (tidy["estimate"] - tidy["truth"]).groupby([tidy["method"], tidy["estimand"]]).mean()
    assert bias.to_numpy() == pytest.approx(original.summary["bias"].to_numpy())
    with pytest.raises(StudyError, match="a run's own"):
        export(original.folder, original.folder / "summary.csv")


def test_a_dry_run_plans_and_stores_nothing(original, tmp_path, monkeypatch):
    monkeypatch.setattr(pilot, "MOST", 6)
    text = pilot.dry_run(plan("setting1_30pct", output_dir=tmp_path, target_mcse=0.01, **SMALL))
    needed = int(original.summary["emp_sd"].max() ** 2 / 0.01**2) + 1
    assert (
        f"about {needed} replicates" in text and "would take about" in text and not list(tmp_path.iterdir())
    )


def test_workers_keep_to_the_allocation(monkeypatch):
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert (dispatch.worker_count(8), dispatch.worker_count(8, launcher_cpus=3)) == (8, 3)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert dispatch.worker_count(8) == dispatch.worker_count(-1) == 1
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "16")  # a local launcher's job within an allocation
    assert dispatch.worker_count(8, launcher_cpus=2) == 2


def test_nothing_that_holds_results_is_replaced_by_less(original, folder, tmp_path, computed):
    whole = (folder / "replicates.parquet").read_bytes()
    for chunk in (folder / "chunks").iterdir():
        chunk.unlink()
    assert run(tmp_path, replicates=2).done == 2 and (folder / "replicates.parquet").read_bytes() == whole
    assert run(tmp_path).replicates.equals(original.replicates) and computed == []
    shutil.rmtree(folder / "chunks")
    (folder / "replicates.parquet").unlink()
    assert run(tmp_path, replicates=2).folder != folder and load_study(folder).summary.equals(
        original.summary
    )
