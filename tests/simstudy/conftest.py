import importlib
import sys

import pytest

from simstudy import run_study
from simstudy.run import runner


@pytest.fixture
def computed(monkeypatch):
    """The replicates and methods that studies go on to compute, apart from their checks."""
    tasks = []
    original = runner._compute_and_store

    def spy(job, workers, wanted, *rest):
        tasks.extend((number, [label for label, _ in fits]) for number, fits in wanted)
        return original(job, workers, wanted, *rest)

    monkeypatch.setattr(runner, "_compute_and_store", spy)
    return tasks


@pytest.fixture
def modules(tmp_path, monkeypatch):
    """Write modules of the user's, and import the last."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    written = set()

    def load(**texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.py").write_text(text)
            sys.modules.pop(name, None)
            written.add(name)
        importlib.invalidate_caches()
        return importlib.import_module(name)

    yield load
    for name in written:
        sys.modules.pop(name, None)


@pytest.fixture
def run_mine():
    """Run a small study whose method `m` is the estimator that the test has registered as "mine"."""

    def run(*overrides, output="out", **options):
        added = ["+scenario.methods.m={estimator:mine}", *overrides]
        small = {"n": 60, "replicates": 4, "bootstrap": 0, "methods": ["m"], "n_jobs": 1, "progress": False}
        return run_study("setting1_30pct", overrides=added, output_dir=output, **small | options)

    return run
