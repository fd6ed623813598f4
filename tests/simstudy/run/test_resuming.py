"""What a study computes again when it resumes, although the user's code is unchanged."""

import os
import shutil
import sys

import pytest

from simstudy import register_estimator
from simstudy.run import crashes, reuse, runner, verification
from simstudy.store import run_json

pytestmark = pytest.mark.slow

posix = pytest.mark.skipif(os.name != "posix", reason="runs a shell script")


@posix
def test_a_program_that_a_library_starts_has_every_estimate_checked(run_mine, modules, tmp_path):
    """The edit moves one replicate, which is neither extreme nor at an end."""
    library = tmp_path / "site-packages"
    library.mkdir()
    sys.path.append(str(library))
    (library / "its_library.py").write_text(
        "import subprocess\nask = lambda k: float(subprocess.check_output(['sh', 'script.sh', str(k)]))"
    )
    code = "import its_library\n"
    code += "mine = lambda s: [0.5, its_library.ask(s.rng.bit_generator.seed_seq.spawn_key[2]) / 100, 0.5]"
    register_estimator("mine")(modules(its_code=code).mine)
    sys.modules.pop("its_library")
    (tmp_path / "script.sh").write_text("echo $1")
    run_mine(replicates=20)
    (tmp_path / "script.sh").write_text("if [ $1 = 10 ]; then echo 11; else echo $1; fi")
    assert run_mine(replicates=20).replicates.query("replicate == 10")["estimate"].iloc[-2] == 0.11


def test_the_failures_of_code_that_reads_a_file_are_tried_again(run_mine, modules, tmp_path):
    code = "from pathlib import Path\nmine = lambda s: [float(Path('risk.txt').read_text())] * 3"
    register_estimator("mine")(modules(its_code=code).mine)
    assert run_mine().summary["failed"][0] == 4
    (tmp_path / "risk.txt").write_text("0.5")
    assert run_mine(methods=["naive", "m"]).summary["failed"].iloc[-1] == 0
    assert run_mine().summary["failed"][0] == 0


def test_an_edit_that_moves_only_another_estimand_is_noticed(run_mine, modules, tmp_path):
    code = "from pathlib import Path\nfrom simstudy import Risks\n"
    code += "mine = lambda s: Risks(None, other={'slope': float(Path('slope.txt').read_text())})"
    register_estimator("mine")(modules(its_code=code).mine)
    folders = []
    for slope in ("1", "1.0", "2"):
        (tmp_path / "slope.txt").write_text(slope)
        folders.append(run_mine().folder)
    assert folders[0] == folders[1] != folders[2]


@pytest.mark.parametrize(("timeout", "kept"), [(None, False), (60, False), (5, True), (1, True)])
@pytest.mark.parametrize("methods", [["m"], ["naive", "m"]])
def test_timeouts_are_kept_only_while_there_is_no_more_time(
    run_mine, modules, monkeypatch, timeout, kept, methods
):
    """The estimator itself fails as a timeout of 5 s would, so that no worker is needed."""
    code = f"""
import os
from estimators.errors import FitError
def mine(sample):
    if os.path.exists("slow"):
        raise FitError("{crashes.TIMED_OUT} of 5 s")
    return [0.5] * 3
"""
    register_estimator("mine")(modules(its_code=code).mine)
    monkeypatch.setattr(runner.Workers, "apart", lambda *_: False)
    os.mkdir("slow")
    run_mine(timeout=5)
    os.rmdir("slow")
    assert run_mine(timeout=timeout, methods=methods).summary["failed"].iloc[-1] == (4 if kept else 0)


def test_a_new_release_alone_has_every_estimate_checked_and_reuses_them(
    run_mine, modules, monkeypatch, computed
):
    code = "CALLS = []\nmine = lambda s: CALLS.append(1) or [s.rng.random()] * 3"
    module = modules(its_code=code)
    register_estimator("mine")(module.mine)
    earlier = run_json.versions() | {"simstudy": "0.1.0"}
    with monkeypatch.context() as patch:
        for user in (run_json, verification):
            patch.setattr(user, "versions", lambda: earlier)
        run_mine(replicates=20)
    module.CALLS.clear()
    computed.clear()
    assert run_mine(replicates=20).done == 20 and computed == [] and len(module.CALLS) == 20


@pytest.mark.parametrize("fresh", [False, True])
def test_two_shards_that_start_at_once_share_a_new_folder(run_mine, tmp_path, monkeypatch, fresh):
    def shard(number):
        return run_mine(output=tmp_path, methods=["naive"], replicates=2, shards=2, shard=number, fresh=fresh)

    def meanwhile(*arguments, **options):
        monkeypatch.setattr(reuse.StoredRuns, "_next_folder", begin)
        shard(1)
        return begin(*arguments, **options)

    register_estimator("mine")(print)
    old = run_mine(output=tmp_path, methods=["naive"]).folder
    shutil.rmtree(old / "chunks")
    (old / "replicates.parquet").unlink()
    begin = reuse.StoredRuns._next_folder
    monkeypatch.setattr(reuse.StoredRuns, "_next_folder", meanwhile)
    assert not shard(0).partial and len(list(tmp_path.iterdir())) == 2
