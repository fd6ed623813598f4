"""Estimators that warn, crash, exit or hang."""

import signal
import sys

import psutil
import pytest
from helpers import python, wait_for
from study_commands import WITHOUT_FIGURES

from simstudy import load_study, register_estimator, run_study
from simstudy.run.subprocesses import end_idle_workers

pytestmark = pytest.mark.slow

PLUGIN = """
import ctypes, os, subprocess, time, warnings
from pathlib import Path
from simstudy import register_estimator

@register_estimator("faulty")
def faulty(sample):
    replicate = sample.rng.bit_generator.seed_seq.spawn_key[2]
    if replicate == 3 and not Path(__file__).with_name("mended").exists():
        {fault}
    return sample.outcome.groupby(sample.arm).mean()

@register_estimator("sound")
def sound(sample):
    return sample.outcome.groupby(sample.arm).mean()
"""
METHODS = ["+scenario.methods.faulty={estimator:faulty}", "+scenario.methods.sound={estimator:sound}"]
OPTIONS = {
    "n": 200,
    "replicates": 5,
    "bootstrap": 2,
    "methods": ["cipw", "faulty", "sound"],
    "progress": False,
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)

    def run(fault, **options):
        (tmp_path / "plugin.py").write_text(PLUGIN.format(fault=fault))
        return run_study(
            "setting1_30pct", overrides=["scenario.plugins=[plugin.py]", *METHODS], **OPTIONS | options
        )

    return run


@pytest.mark.parametrize(
    ("fault", "options", "reason"),
    [
        ("ctypes.string_at(0)", {"n_jobs": 1}, "it crashed its process (SIGSEGV)"),
        ("os.abort()", {"n_jobs": 2}, "it crashed its process (SIGABRT)"),
        ("os._exit(0)", {"n_jobs": 1}, "it ended its process (exit code 0)"),
        ("raise SystemExit(3)", {"n_jobs": 1}, "SystemExit: 3"),
        ("time.sleep(500)", {"n_jobs": 1, "timeout": 2}, "it took longer than the timeout of 2 s"),
        (
            "ctypes.PyDLL(None).sleep(500)",
            {"n_jobs": 2, "timeout": 2},
            "it took longer than the timeout of 2 s",
        ),
    ],
)
def test_it_fails_for_that_replicate_alone_and_can_be_tried_again(
    run, tmp_path, computed, fault, options, reason
):
    results = run(fault, **options)
    failed = results.replicates.dropna(subset="failure")[["replicate", "method", "failure"]].drop_duplicates()
    assert results.done == 5 and failed.to_numpy().tolist() == [[3, "faulty", reason]]
    (tmp_path / "mended").touch()
    computed.clear()
    assert run(fault, **options).summary["failed"].sum() == 6 and computed == []
    mended = run(fault, retry_failed=True, **options)
    assert computed == [(3, ["faulty"])] and load_study(mended.folder).problems.empty
    assert mended.replicates.equals(run(fault, output_dir="fresh", **options).replicates)


def test_a_subprocess_can_be_terminated_and_ends_with_its_timed_out_worker(run, tmp_path):
    fault = "a, b = (subprocess.Popen(['sleep', '500']) for _ in 'ab'); a.terminate(); a.wait(); "
    results = run(fault + "Path('pid').write_text(str(b.pid)); b.wait()", n_jobs=1, timeout=2)
    assert "longer than the timeout" in results.problems["reason"].item()
    pid = int((tmp_path / "pid").read_text())
    wait_for(lambda: not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE, 20)


def test_what_an_estimator_prints_before_it_crashes_is_shown(run, capfd, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    end_idle_workers()  # which write to an earlier test's stream
    run("print('last words'); os._exit(3)", n_jobs=1)
    assert "last words" in capfd.readouterr().err


def test_a_pause_of_the_study_does_not_count_towards_the_timeout(tmp_path):
    """The estimator suspends the command for longer than the timeout, as Ctrl-Z would."""
    pause = "sleep 0.3; kill -STOP $0; sleep 2; kill -CONT $0"
    fault = f"subprocess.run(['sh', '-c', {pause!r}, str(os.getppid())]); time.sleep(0.2)"
    (tmp_path / "plugin.py").write_text(WITHOUT_FIGURES + PLUGIN.format(fault=fault))
    flags = ["n=60", "replicates=3", "bootstrap=0", "n_jobs=1", "timeout=1.5", "methods=[faulty]"]
    flags += ["scenario.plugins=[plugin.py]", *METHODS, "output_dir=out"]
    python("-m", "simstudy", *flags, cwd=tmp_path)
    (folder,) = (tmp_path / "out").glob("setting*")
    assert load_study(folder).problems.empty


def test_a_retry_shows_its_new_reason(run, tmp_path):
    fault = "raise RuntimeError(Path('reason.txt').read_text())"
    assert "FileNotFoundError" in run(fault, n_jobs=1).problems["reason"].item()
    (tmp_path / "reason.txt").write_text("the next fault")
    assert run(fault, n_jobs=1, retry_failed=True).problems["reason"].item() == "RuntimeError: the next fault"


def test_warnings_are_counted_and_not_printed(run, capfd):
    problems = run("warnings.warn('did not converge\\nDetails.', RuntimeWarning)", n_jobs=2).problems
    text = "RuntimeWarning: did not converge"
    assert problems.to_numpy().tolist() == [
        ["faulty", "warning", text, 1],
        ["faulty", "warning in a resample", text, 2],
    ]
    assert "converge" not in capfd.readouterr().err


def test_a_scripts_own_estimator_that_takes_the_script_down_is_kept_apart_the_next_time(tmp_path):
    call = "from simstudy import run_study\n"
    call += f"print(run_study('setting1_30pct', overrides={METHODS}, n_jobs=1, **{OPTIONS}).problems)"
    (tmp_path / "script.py").write_text(WITHOUT_FIGURES + PLUGIN.format(fault="os._exit(7)") + call)
    assert python("script.py", cwd=tmp_path, check=False).returncode == 7
    assert "exit code 7" in python("script.py", cwd=tmp_path).stdout


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_that_an_estimator_catches_still_stops_the_study(run_mine, tmp_path, number):
    @register_estimator("mine")
    def mine(sample):
        try:
            if sample.rng.bit_generator.seed_seq.spawn_key[2] == 3:
                signal.raise_signal(number)
            return [0.1] * 3
        except BaseException:
            return [0.9] * 3

    with pytest.raises(KeyboardInterrupt):
        run_mine(output=tmp_path / "out")
    (folder,) = (tmp_path / "out").glob("setting*")
    stored = load_study(folder)
    assert stored.done == 2 and stored.replicates["estimate"].max() == 0.1


def test_an_interruption_that_is_caught_during_a_check_changes_no_stored_file(run_mine, tmp_path):
    @register_estimator("mine")
    def mine(sample):
        try:
            signal.raise_signal(signal.SIGUSR1)
            return [0.1] * 3
        except BaseException:
            return [0.9] * 3

    def stored():
        return {path: path.read_bytes() for path in tmp_path.glob("out/*/*.json")}

    previous = signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    try:
        run_mine(output=tmp_path / "out")
        before = stored()
        signal.signal(signal.SIGUSR1, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            run_mine(output=tmp_path / "out")
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert before and stored() == before
