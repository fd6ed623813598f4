"""When the workers start and end."""

import os
import sys
from pathlib import Path

import psutil
import pytest
from helpers import wait_for

from simstudy import StudyError, register_estimator
from simstudy.config.planning import plan
from simstudy.run import subprocesses
from simstudy.run.dispatch import Workers

pytestmark = pytest.mark.slow

MINE = """
import os, time
from pathlib import Path

def mine(sample):
    if sample.rng.bit_generator.seed_seq.spawn_key[2] == 9:
        Path("hanging.txt").write_text(str(os.getpid()))
        time.sleep(500)
    return [0.5, os.getpid() / 2**32, int(os.environ["OMP_NUM_THREADS"]) / 4]
"""


def results(*numbers, count=1):
    """For each replicate, the estimator's last two risks."""
    added = ["+scenario.methods.m={estimator:mine}"]
    study = plan("setting1_30pct", overrides=added, methods=["m"], n=60, bootstrap=0).study
    for replicate in Workers(count, timeout=400).compute(study, [(k, study.fits) for k in numbers]):
        (row,) = replicate.rows.values()
        yield row.estimates[-2:]


def worker_pid():
    ((pid, _),) = results(1)
    return int(pid * 2**32)


def test_a_worker_is_kept_until_it_has_been_idle_for_long(modules, monkeypatch):
    register_estimator("mine")(modules(its_code=MINE).mine)
    first = worker_pid()
    monkeypatch.setattr(subprocesses, "IDLE_SECONDS", 0)
    assert worker_pid() == first != os.getpid()
    wait_for(lambda: not psutil.pid_exists(first), 20)


def test_a_study_that_stops_ends_the_replicates_under_way(modules):
    register_estimator("mine")(modules(its_code=MINE).mine)
    running = results(9, 1, count=2)
    next(running)
    hanging = Path("hanging.txt")
    wait_for(lambda: hanging.exists() and hanging.read_text())
    running.close()
    wait_for(lambda: not psutil.pid_exists(int(hanging.read_text())), 20)


def test_a_worker_has_one_thread_and_may_print_as_it_starts(modules, tmp_path, monkeypatch):
    register_estimator("mine")(modules(its_code=MINE).mine)
    (tmp_path / "sitecustomize.py").write_text("print('Welcome to the cluster', end='', flush=True)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    subprocesses.end_idle_workers()
    ((_, threads),) = results(1)
    assert threads == 1 / 4


def test_an_installed_estimator_that_changes_gets_a_new_worker(modules, tmp_path):
    library = tmp_path / "site-packages"
    library.mkdir()
    sys.path.append(str(library))
    for risk in (0.25, 0.125):
        (library / "its_library.py").write_text(f"def mine(sample):\n    return [{risk}] * 3")
        sys.modules.pop("its_library", None)
        register_estimator("mine")(modules(its_code="from its_library import mine").mine)
        assert [found[0] for found in results(1)] == [risk]
    del sys.modules["its_library"]


def test_a_worker_that_cannot_start_stops_the_study(modules, monkeypatch):
    register_estimator("mine")(modules(its_code=MINE).mine)
    monkeypatch.setattr(subprocesses, "_SERVE", "raise SystemExit(3)")
    monkeypatch.setattr(subprocesses, "_idle", {os.getpid(): []})
    with pytest.raises(StudyError, match=r"A worker crashed \(exit code 3\) while it loaded the study"):
        worker_pid()
