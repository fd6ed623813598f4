"""Which machine code is compiled, and how it is stored."""

import os

import numba
import numpy as np
import pytest
from helpers import ROOT, python
from numba.core import event

from estimators.data.counting_process import Process
from estimators.fast import compilation


def doubled(values):
    return 2 * values[0]


@pytest.mark.slow
def test_two_writers_of_one_kernel_share_no_file(monkeypatch, tmp_path):
    """Each writer starts from an empty folder, as when neither has seen the other's work."""
    inputs = {"single": np.array([1.5], "f4"), "double": np.array([2.5])}
    for folder, values in inputs.items():
        monkeypatch.setattr(compilation, "CACHE", tmp_path / folder)
        compilation.kernel(doubled)(values)
    for path in (tmp_path / "single").iterdir():
        path.replace(tmp_path / "double" / path.name)
    with event.install_recorder("numba:compile") as compilations:
        loaded = compilation.kernel(doubled)
        assert [loaded(values) for values in inputs.values()] == [3, 5]
    assert not compilations.buffer


@pytest.mark.slow
def test_the_two_precisions_divide_all_the_kernels_of_a_study(tmp_path):
    script = """
from estimators import backends
from estimators.fast import compilation
from estimators.fast.backend import FastBackend
from simstudy.config.planning import plan
from simstudy.run.replicate import run_replicate

needed = []
load = compilation._Cache.load_overload

def spy(cache, signature, context):
    needed.append(f"{cache.name} {'single' if 'float32' in str(signature) else 'double'}")
    return load(cache, signature, context)

compilation._Cache.load_overload = spy
study = plan("setting1_40pct", bootstrap=50).study
for precision in ("single", "double"):
    for method in backends._examples(study.methods).values():
        FastBackend.warm_up(method, precision)
    print(needed)
    needed.clear()
run_replicate(study, 1)
print(needed)
"""
    single, double, replicate = python("-c", script, cwd=tmp_path).stdout.splitlines()
    for kernel in ("fit_logit", "fit_cox", "weighted_sums", "add_augmentation"):
        assert f"{kernel} single" in single
        assert f"{kernel} double" in double
    assert replicate == "[]"


@pytest.mark.slow
def test_read_only_arrays_compile_no_second_kernel(monkeypatch, tmp_path):
    """joblib gives its process workers memory maps."""
    compiled = []
    njit = numba.njit

    def spy(**options):
        def compile_and_keep(function):
            compiled.append(njit(**options)(function))
            return compiled[-1]

        return compile_and_keep

    monkeypatch.setattr(compilation, "CACHE", None)
    monkeypatch.setattr(numba, "njit", spy)

    @compilation.kernel
    def add(counts, process, outputs):
        outputs[0][0] += counts[1] + process.times[2]

    monkeypatch.undo()
    np.save(tmp_path / "counts.npy", np.arange(3.0))
    out = np.zeros(1)
    for values in (np.arange(3.0), np.load(tmp_path / "counts.npy", mmap_mode="r")):
        add(values, Process(*[values] * 5), (out,))
    assert out[0] == 6
    assert len(compiled[0].signatures) == 1


@pytest.mark.slow
def test_kernels_stay_within_their_arrays():
    """With numba's bounds checks on, at sizes on both sides of a vector's width. They are cached apart."""
    script = """
from helpers import cohort, fit, with_competing
from estimators import DataError
from estimators.fast.cache import CACHE
done = 0
for n in range(24, 72):
    for step in (None, 0.25):
        try:
            fit(cohort(n, "AB", n, step), method="all", covariates="x", horizon=0.5, bootstrap=8)
            data = with_competing(cohort(n, "AB", n, step))
            for se in ("analytic", None):
                fit(data, method=["aipw", "cipwr", "pseudo_ipw"], covariates="x", horizon=0.5, bootstrap=4,
                    competing=2, pooled=True, curves=True, se=se)
            done += 1
        except DataError:
            pass
print(done, CACHE.name)
"""
    settings = {"NUMBA_BOUNDSCHECK": "1"}
    done, folder = python("-c", script, cwd=ROOT / "tests", env=os.environ | settings).stdout.split()
    assert int(done) > 80
    assert folder != compilation.CACHE.name
