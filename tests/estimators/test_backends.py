import os

import filelock
import numba
import numpy as np
import pytest
from helpers import ROOT, cohort, fit, python, with_competing
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from estimators import backends
from estimators.backends import backend_class
from estimators.data.cohort import Cohort
from estimators.data.counting_process import Process
from estimators.engine import estimation, resampling
from estimators.fast import cache, compilation, lanes
from estimators.specifications.method import Method
from estimators.specifications.registry import REGISTRY
from simstudy.config.planning import plan
from simstudy.run.replicate import run_replicate


def assert_same(fast, reference):
    assert fast.warnings == reference.warnings
    assert_allclose(fast.risks[["estimate", "se"]], reference.risks[["estimate", "se"]], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "scenario", ["setting1_40pct", "setting2_scenario1", "setting2_scenario2", "competing_risks"]
)
def test_whole_replicates_agree(scenario):
    fast, reference = (
        run_replicate(plan(scenario, backend=backend, bootstrap=2).study, 1)
        for backend in ("fast", "reference")
    )
    for ours, theirs in zip(fast.rows.values(), reference.rows.values(), strict=True):
        assert np.isfinite(ours.ses).all()
        assert_allclose(ours[:2], theirs[:2], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ({"arms": "AB"}, {}),
        ({"arms": "ABCDE", "step": 0.25}, {"horizon": [0.5, 1]}),
        ({"step": 0.125}, {"censoring_model": "km"}),
        ({"step": 0.125}, {"censor_time": "c"}),
        ({}, {"censor_time": "c", "censoring_model": "km"}),
        ({"step": 0.125}, {"pooled": True}),
        ({"step": 0.125}, {"competing": 2, "ties": "breslow"}),
        ({}, {"competing": 2, "pooled": True, "censor_time": "c", "se": "analytic", "variance": "paper"}),
        ({}, {"covariates": "bs(x, df=4) + group", "variance": "paper", "trim": True}),
    ],
)
def test_options_agree(shape, options):
    data = with_competing(cohort(**shape)) if "competing" in options else cohort(**shape)
    assert_same(*(fit(data, method="all", bootstrap=2, backend=b, **options) for b in ("fast", "reference")))


@pytest.mark.parametrize("seed", range(3))
def test_risk_scores_that_span_many_bands_agree(seed):
    rng, data = np.random.default_rng(seed), cohort(900, seed=seed)
    event_time, censor_time = (
        rng.exponential(np.exp(-4 * data["x"])),
        rng.exponential(2 * np.exp(-1.5 * data["x"])),
    )
    data = data.assign(time=np.minimum(event_time, censor_time), event=event_time <= censor_time)
    options = {"method": ["cipw_zs", "caipw_zs"], "bootstrap": 2, "covariates": "x"}
    assert_same(*(fit(data, backend=backend, **options) for backend in ("fast", "reference")))


def test_dropped_terms_and_limits_agree():
    data = cohort()
    data.loc[(data["arm"] == "B") & (data["group"] == "west"), "group"] = "east"
    data["twice"] = 2 * data["x"]
    options = {"method": "all", "covariates": ["x", "twice", "group"]}
    assert_same(*(fit(data, backend=backend, **options) for backend in ("fast", "reference")))


def test_vector_functions_match_numpy():
    @numba.njit
    def apply(x, out):
        for i in range(0, len(x), lanes.WIDTH):
            values = lanes.load(x, i)
            lanes.store(out, (0, i), lanes.exp(values))
            lanes.store(out, (1, i), lanes.log(values * values))
            lanes.store(out, (2, i), lanes.others(values))

    x = np.random.default_rng(0).uniform(-690, 690, 1600) * np.logspace(-6, 0, 1600)
    out = np.empty((3, len(x)))
    apply(x, out)
    assert_allclose(out[0], np.exp(x), rtol=1e-13)
    assert_allclose(out[1], np.log(x * x), rtol=1e-13, atol=1e-15)
    assert_allclose(out[2], np.repeat(x.reshape(-1, 16).prod(axis=1), 16) / x, rtol=1e-13)


def test_kernels_stay_within_their_arrays(tmp_path):
    """With numba's bounds checks on, at sizes on both sides of a vector's width, in a new cache folder."""
    script = """
from helpers import cohort, fit, with_competing
from estimators import DataError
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
print(done)
"""
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    assert int(python("-c", script, cwd=ROOT / "tests", env=os.environ | settings).stdout) > 80
    assert list(tmp_path.glob("simstudy/*/complete"))


@pytest.mark.parametrize("backend", ["fast", "reference"])
def test_separation_is_reported_exactly_when_a_linear_program_finds_it(backend):
    """Cox's likelihood has no maximum if some direction ranks every event first in its risk set."""
    study, terms, found = plan("setting1_40pct", n=36).study, ("X1", "X2", "X3"), []
    for number in range(1, 41):
        data = study.data_set(number)
        models = estimation.whole_sample(data, backend_class(backend))
        with np.errstate(all="ignore"):
            models.predict_cox(0, Method("", REGISTRY["gformula"], outcome=terms), 1000.0)
        for j, arm in enumerate(data.arms):
            x, time, event = (
                data.design(terms).columns[1:, data.rows(j)].T,
                data.time[data.rows(j)],
                data.event[data.rows(j)],
            )
            texts = [str(problem) for problem, _ in models.problems if problem.arm == arm]
            if event.any() and not any("dropped" in text for text in texts):
                gaps = np.concatenate([x[i] - x[time >= time[i]] for i in np.flatnonzero(event)])
                best = linprog(-gaps.sum(axis=0), A_ub=-gaps, b_ub=np.zeros(len(gaps)), bounds=(-1, 1))
                found.append(-best.fun > 1e-6)
                assert bool(texts) == found[-1], (number, arm)
    assert 10 < sum(found) < len(found) - 10


@pytest.mark.parametrize("n", [80, 1500])
@pytest.mark.parametrize("scenario", ["setting1_40pct", "setting2_scenario2"])
def test_rough_resamples_move_no_estimate_and_hardly_an_se(monkeypatch, scenario, n):
    """At n = 80 many resamples separate, and each must still be found."""
    study = plan(scenario, n=n, bootstrap=60).study
    rough = [run_replicate(study, number) for number in range(1, 5)]
    monkeypatch.setattr(resampling, "ROUGH_RESAMPLES", 10**9)
    exact = [run_replicate(study, number) for number in range(1, 5)]
    pairs = [
        pair
        for a, b in zip(rough, exact, strict=True)
        for pair in zip(a.rows.values(), b.rows.values(), strict=True)
    ]
    for a, b in pairs:
        assert np.array_equal(a.estimates, b.estimates, equal_nan=True)
        assert_allclose(a.ses, b.ses, rtol=1e-4)
        assert (a.resample_failures, a.resample_warnings) == (b.resample_failures, b.resample_warnings)
    assert (
        any(b.failed_resamples for _, b in pairs)
        if n == 80
        else any((a.ses != b.ses).any() for a, b in pairs)
    )


def test_a_file_system_without_locks_names_the_setting(tmp_path, monkeypatch):
    def refuse(lock):
        raise NotImplementedError("no flock")

    monkeypatch.setattr(cache, "CACHE", tmp_path)
    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.raises(OSError, match="Set NUMBA_CACHE_DIR"):
        backend_class("fast", [Method("", REGISTRY["ipw"])])


def test_the_first_small_analysis_compiles_nothing_and_a_study_only_what_it_uses(tmp_path):
    script = """
import sys
from helpers import cohort, risks
from simstudy import run_study
print(*risks(cohort(1500)), "numba" in sys.modules)
run_study("setting1_30pct", methods=["naive"], replicates=2, shards=2, shard=0, output_dir=sys.argv[1])
"""
    done = python(
        "-c", script, tmp_path, cwd=ROOT / "tests", env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    )
    *values, loaded = done.stdout.split()
    assert_allclose(list(map(float, values)), fit(cohort(1500)).risks["estimate"], atol=1e-8, rtol=0)
    assert loaded == "False" and "kernels of naive" in done.stderr and not list(tmp_path.rglob("*.nbc"))


def test_folders_of_kernels_that_are_long_unused_are_deleted(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    for name, when in {"a" * 16: (0, 0), "b" * 16: None, "notes": (0, 0)}.items():
        (tmp_path / "simstudy" / name).mkdir(parents=True)
        os.utime(tmp_path / "simstudy" / name, when)
    in_use = cache._cache_folder()
    assert {path.name for path in in_use.parent.iterdir()} == {in_use.name, "b" * 16, "notes"}


@pytest.mark.parametrize(
    ("n", "names", "work", "chosen"),
    [
        (5000, ["cipwr"], {}, "reference"),
        (500, ["cipwr"], {"horizons": 4, "subgroups": 2}, "reference"),
        (5000, ["cipwr"], {"horizons": 20}, "fast"),
        (5000, ["cipwr", "aipw", "caipw_zs"], {}, "fast"),
        (500, ["cipwr"], {"horizons": 4, "subgroups": 50}, "fast"),
        (1500, ["cipwr"], {"repeats": 20}, "fast"),
        (5001, ["naive"], {}, "fast"),
    ],
)
def test_the_first_analysis_chooses_its_back_end_by_the_work(monkeypatch, n, names, work, chosen):
    monkeypatch.setattr(backends, "_analyses", 0)
    monkeypatch.setattr(backends, "backend_class", lambda name, methods: name)
    monkeypatch.setattr(cache, "is_compiled", lambda name: False)
    data = cohort(n)
    subjects = Cohort(data, data["time"].to_numpy(), data["event"].to_numpy() == 1, np.arange(n) % 2, "AB")
    methods = [Method(name, REGISTRY[name]) for name in names]
    assert backends.backend_for("fast", methods, subjects, 0, False, **work) == chosen
    assert backends.backend_for("fast", methods, subjects, 0, False, **work) == "fast"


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
