"""How processes share the compilation, and what an interruption leaves. No kernel is compiled here."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import filelock
import pytest
from helpers import python

from estimators.fast import cache

NAMES = ["ipw", "cipw"]
PRECISIONS = ["double", "single"]
STEPS = [(name, precision) for precision in PRECISIONS for name in NAMES]


@pytest.fixture(autouse=True)
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "CACHE", tmp_path)


def compiled_steps():
    steps = []
    cache.compile_missing(NAMES, PRECISIONS, lambda *step: steps.append(step))
    return steps


def test_each_step_is_compiled_once_and_shows_progress(capsys):
    assert compiled_steps() == STEPS
    assert compiled_steps() == []
    lines = capsys.readouterr().err.splitlines()
    assert [line.partition(": ")[2] for line in lines] == [f"{done} of 4 steps done." for done in range(5)]


def test_two_workers_compile_at_once_and_a_third_waits():
    both_compiling = threading.Barrier(2, timeout=30)
    steps = []

    def run(*step):
        both_compiling.wait()
        steps.append(step)

    def worker(_):
        cache.compile_missing(NAMES, PRECISIONS, run)
        return len(steps)

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(worker, range(3))) == [4, 4, 4]
    assert set(steps) == set(STEPS)


def test_an_interrupted_step_is_compiled_again():
    def run(name, precision):
        if name == "cipw":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cache.compile_missing(NAMES, PRECISIONS, run)
    assert compiled_steps() == STEPS[1:]


def test_a_file_system_without_locks_only_loses_the_sharing(monkeypatch):
    def refuse(lock):
        raise NotImplementedError("no flock")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert compiled_steps() == STEPS


def test_the_wait_for_a_stuck_process_ends(monkeypatch):
    monkeypatch.setattr(cache, "LONGEST_WAIT", 0.1)
    others = []
    cache.compile_missing(["ipw"], ["double"], lambda *step: others.extend(compiled_steps()))
    assert others == STEPS[2:] + STEPS[:2]


WITHOUT_FLOCK = """
import errno, fcntl, os, pathlib, socket, sys
from estimators.fast import cache

def unsupported(*arguments):
    raise OSError(errno.ENOSYS, "no flock")

def run(*step):
    if sys.argv[2] == "killed":
        os._exit(0)
    print(step[1])

fcntl.flock = unsupported
socket.gethostname = lambda: sys.argv[1]
cache.CACHE = pathlib.Path.cwd()
cache.LONGEST_WAIT = 1
cache.compile_missing(["ipw"], ["double", "single"], run)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs fcntl")
@pytest.mark.parametrize("node", ["first", "second"])
def test_without_flock_a_killed_compilation_blocks_no_node(tmp_path, node):
    """A node that had to wait for the killed process's precision would compile that one last."""
    python("-c", WITHOUT_FLOCK, "first", "killed", cwd=tmp_path)
    assert list(tmp_path.glob("*.lock"))
    assert python("-c", WITHOUT_FLOCK, node, "alive", cwd=tmp_path).stdout.split() == ["double", "single"]


def test_folders_of_kernels_that_are_long_unused_are_deleted(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    for name, when in {"a" * 16: (0, 0), "b" * 16: None, "notes": (0, 0)}.items():
        (tmp_path / "simstudy" / name).mkdir(parents=True)
        os.utime(tmp_path / "simstudy" / name, when)
    in_use = cache._cache_folder()
    assert {path.name for path in in_use.parent.iterdir()} == {in_use.name, "b" * 16, "notes"}
