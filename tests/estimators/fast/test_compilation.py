"""Which machine code is compiled, and how it is stored."""

import os
import sys

import numpy as np
import pytest
from helpers import ROOT, cohort, fit, python, with_competing
from joblib import delayed
from numba.core import event
from numba.extending import is_jitted

from estimators.engine.workers import streaming_workers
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
def test_no_kernel_is_compiled_again_for_read_only_arrays():
    """pandas hands out read-only arrays, and so would joblib to its process workers."""
    data = with_competing(cohort()).assign(w=1.0 + np.arange(600) % 3, site=np.arange(600) % 30)
    for options in ({}, {"weights": "w", "cluster": "site", "curves": True}):
        fit(data, method="all", competing=2, bootstrap=4, **options)
    modules = [module for name, module in sys.modules.items() if name.startswith("estimators.fast.")]
    kernels = [value for module in modules for value in vars(module).values() if is_jitted(value)]
    signatures = [str(argument) for kernel in kernels for types in kernel.signatures for argument in types]
    assert len(signatures) > 10 and not any("readonly" in text for text in signatures)
    writable = streaming_workers(2, threads=False)([delayed(lambda x: x.flags.writeable)(np.zeros(10**6))])
    assert list(writable) == [True]


@pytest.mark.slow
def test_kernels_stay_within_their_arrays():
    """With numba's bounds checks on, at sizes on both sides of a vector's width. They are cached apart."""
    script = """
import gc
gc.set_threshold(50_000, 20, 100)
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
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "1"}  # which compiles sooner
    done, folder = python("-c", script, cwd=ROOT / "tests", env=os.environ | settings).stdout.split()
    assert int(done) > 80
    assert folder != compilation.CACHE.name
