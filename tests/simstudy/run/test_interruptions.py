"""Real processes and real signals."""

import contextlib
import os
import re
import signal
import subprocess
import sys
from functools import partial

import psutil
import pytest
from helpers import python, wait_for
from study_commands import WITHOUT_FIGURES, simstudy_command

from simstudy import Sample, load_study, register_estimator, run_study
from simstudy.processes import Death
from simstudy.run import crashes
from simstudy.signals import orderly_stop
from simstudy.status import status

pytestmark = pytest.mark.slow

resource = pytest.importorskip("resource", reason="needs POSIX signals and limits")

PLUGIN = """
import os, time
from pathlib import Path
from simstudy import register_estimator
from simstudy.run import runner

if os.path.exists("hold"):
    runner.STORE_EVERY = 0

@register_estimator("waiting")
def waiting(sample):
    while sample.rng.bit_generator.seed_seq.spawn_key[2] > 6 and os.path.exists("hold"):
        Path(f"{os.getpid()}.waiting").touch()
        time.sleep(0.05)
    return sample.outcome.groupby(sample.arm).mean()
"""
STUDY = ["n=300", "replicates=12", "bootstrap=0", "n_jobs=2", "output_dir=out", "methods=[cipwr_cc,w]"]
STUDY += ["scenario.plugins=[plugin.py]", "+scenario.methods.w={estimator:waiting}"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """While it has a file named "hold", the study stores each replicate, and waits after the sixth."""
    (tmp_path / "plugin.py").write_text(WITHOUT_FIGURES + PLUGIN)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def check_against_an_unbroken_run(folder):
    assert simstudy_command(*STUDY, "n_jobs=1", "output_dir=unbroken") == 0
    for name in ("summary.csv", "replicates.parquet"):
        (found,) = folder.glob(f"out/*/{name}")
        assert found.read_bytes() == (folder / "unbroken" / found.parent.name / name).read_bytes()


def two_are_waiting(folder):
    return len(list(folder.glob("*.waiting"))) == 2 and list(folder.glob("out/*/chunks/*.parquet"))


@contextlib.contextmanager
def started(folder, *extra):
    command = [sys.executable, "-m", "simstudy", *STUDY, *extra]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "encoding": "utf-8"}

    def restore_ctrl_c():  # a shell's background jobs inherit an ignored SIGINT
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        command, cwd=folder, start_new_session=True, preexec_fn=restore_ctrl_c, **pipes
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("blow", "code", "message"),
    [
        (lambda main, workers: os.killpg(main, signal.SIGINT), 130, "Interrupted"),
        (lambda main, workers: os.kill(main, signal.SIGTERM), 130, "Interrupted"),
        (lambda main, workers: os.kill(main, signal.SIGKILL), -9, ""),
        (lambda main, workers: workers[0].kill(), 1, "a worker died"),
    ],
    ids=["Ctrl-C", "SIGTERM", "SIGKILL", "dead worker"],
)
def test_the_same_command_carries_on(folder, capsys, blow, code, message):
    (folder / "hold").touch()
    with started(folder) as process:
        wait_for(lambda: two_are_waiting(folder))
        workers = psutil.Process(process.pid).children()
        blow(process.pid, workers)
        errors = process.communicate(timeout=100)[1]
        wait_for(lambda: all(map(is_gone, workers)))
    assert len(workers) == 2 and process.returncode == code and message in errors
    assert "Traceback" not in errors
    stopped = load_study(next(folder.glob("out/*")))
    assert 0 < stopped.done <= 6
    (folder / "hold").unlink()
    assert simstudy_command(*STUDY) == 0
    assert f"{stopped.done} replicates stored, {12 - stopped.done} to" in capsys.readouterr().err
    assert "complete" in status(folder / "out")
    check_against_an_unbroken_run(folder)


@pytest.mark.parametrize("moment", ["importing", "starting workers"])
def test_ctrl_c_during_start_up_prints_no_traceback(folder, moment):
    with started(folder) as process:
        own = psutil.Process(process.pid)
        if moment == "importing":
            wait_for(lambda: any("numpy" in part.path for part in own.memory_maps()))
        else:
            wait_for(lambda: any("run.worker" in str(child.cmdline()) for child in own.children()))
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=100)[1]
    assert process.returncode == 130 and "Traceback" not in errors


def test_a_disk_that_fills_up(folder):
    def limit():  # room for the history and a traceback, but not for a chunk
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))

    assert simstudy_command(*STUDY, "n_jobs=1", "shards=2", "shard=0") == 0
    failed = python("-m", "simstudy", *STUDY, "n_jobs=1", cwd=folder, check=False, preexec_fn=limit)
    assert failed.returncode == 1 and "Traceback" not in failed.stderr
    assert re.search("cannot write .*chunks", failed.stderr)
    assert not list(folder.rglob("*.tmp")) and load_study(next(folder.glob("out/*"))).done == 6
    assert simstudy_command(*STUDY, "n_jobs=1") == 0
    check_against_an_unbroken_run(folder)


def test_two_processes_on_one_study(folder):
    (folder / "hold").touch()
    with started(folder, "n_jobs=1") as first, started(folder, "n_jobs=1") as second:
        wait_for(lambda: two_are_waiting(folder))
        (folder / "hold").unlink()
        assert (first.wait(200), second.wait(200)) == (0, 0)
    check_against_an_unbroken_run(folder)


def test_a_time_limit_is_not_an_estimators_failure(tmp_path):
    """submitit raises its timeout from a signal handler, wherever the job happens to be."""
    marker = tmp_path / "calls"

    def time_is_up(number, frame):
        raise RuntimeError("Job timed out")

    @register_estimator("unlucky")
    def unlucky(sample: Sample):
        with marker.open("a") as file:
            file.write("x")
        if marker.stat().st_size == 3:
            signal.raise_signal(signal.SIGUSR2)
        return [0.5] * 3

    previous = signal.signal(signal.SIGUSR2, time_is_up)
    options = {"overrides": ["+scenario.methods.u={estimator:unlucky}"], "methods": ["u"], "bootstrap": 0}
    try:
        with pytest.raises(RuntimeError, match="timed out"):
            run_study("setting1_30pct", output_dir=tmp_path, n_jobs=1, progress=False, **options)
    finally:
        signal.signal(signal.SIGUSR2, previous)
    stopped = load_study(next(tmp_path.glob("setting*")))
    assert stopped.done == 2 and stopped.summary["failed"].sum() == 0


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_request_to_stop_acts_like_ctrl_c_unless_it_is_ignored(name):
    number = getattr(signal, name)
    previous = signal.signal(number, signal.SIG_DFL)
    try:
        with pytest.raises(KeyboardInterrupt), orderly_stop():
            assert callable(signal.getsignal(number))
            signal.raise_signal(number)
        signal.signal(number, signal.SIG_IGN)  # as under nohup
        with orderly_stop():
            assert signal.getsignal(number) == signal.SIG_IGN
    finally:
        signal.signal(number, previous)


def test_any_workers_can_be_tied_to_their_parent(tmp_path):
    (tmp_path / "script.py").write_text("""
import os, joblib
from simstudy.processes import workers_tied_to_this_process
with workers_tied_to_this_process():
    print(*joblib.Parallel(2)(joblib.delayed(os.getpid)() for _ in range(2)), flush=True)
    os.kill(os.getpid(), 9)
""")
    pids = python("script.py", cwd=tmp_path, check=False).stdout.split()
    assert len(pids) == 2
    for pid in map(int, pids):
        with contextlib.suppress(psutil.NoSuchProcess):
            wait_for(partial(is_gone, psutil.Process(pid)), 20)


def test_on_windows_a_death_is_a_methods_failure_only_if_it_repeats(monkeypatch):
    """There an exit code does not tell whether the system killed the worker."""
    monkeypatch.setattr(crashes, "EXIT_CODES_SHOW_KILLS", False)
    step = (("Naive", 130.0),)
    pending = crashes.Pending(1, [step])
    pending.died(0, Death(1))
    assert pending.steps and not pending.failures
    pending.died(0, Death(1))
    assert pending.failures == {step: "it ended its process (exit code 1)"}
