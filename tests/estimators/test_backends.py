import os

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cohort, fit, python, with_competing
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from estimators import backends
from estimators.backends import backend_class
from estimators.data.cohort import Cohort
from estimators.engine import estimation, resampling
from estimators.fast import cache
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
@pytest.mark.slow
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
@pytest.mark.slow
def test_options_agree(shape, options):
    data = with_competing(cohort(**shape)) if "competing" in options else cohort(**shape)
    assert_same(*(fit(data, method="all", bootstrap=2, backend=b, **options) for b in ("fast", "reference")))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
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


@pytest.mark.parametrize("backend", ["fast", "reference"])
@pytest.mark.slow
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
@pytest.mark.slow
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


@pytest.mark.slow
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
    assert loaded == "False"
    assert "Compiling the estimators" in done.stderr
    assert not list(tmp_path.rglob("*.nbc"))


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


@pytest.mark.parametrize(
    ("options", "first_back_end"),
    [
        ({}, "reference"),
        ({"method": ["cipwr", "aipw"], "se": "analytic", "competing": 2, "horizon": [0.5, 1]}, "reference"),
        ({"by": "half", "weights": "w", "population": "ATO"}, "reference"),
        ({"covariates": ["incomplete", "group"], "missing": "impute", "imputations": 2}, "reference"),
        ({"method": "cipw", "bootstrap": 3}, "fast"),
        ({"cluster": "site"}, "fast"),
        ({"method": "aipw", "se": "analytic", "curves": True}, "fast"),
    ],
)
@pytest.mark.slow
def test_a_first_analysis_agrees_with_a_later_one(monkeypatch, tmp_path, options, first_back_end):
    data = cohort(400, "AB").assign(half=lambda d: d.index % 2, w=lambda d: 1 + d.index % 3)
    data = data.assign(site=data.index % 40, incomplete=data["x"].mask(data.index % 9 == 0))
    if "competing" in options:
        data = with_competing(data)
    chosen = []

    def spy(name, methods):
        chosen.append(name)
        return backend_class(name, methods)

    backend_class("fast")  # so that the kernels are imported with the real cache
    monkeypatch.setattr(backends, "_analyses", 0)
    monkeypatch.setattr(backends, "backend_class", spy)
    monkeypatch.setattr(cache, "CACHE", tmp_path)  # in which nothing is marked as compiled
    first = fit(data, **options)
    later = fit(data, **options)
    assert chosen == [first_back_end, "fast"]
    assert_same(later, first)
    assert str(first) == str(later)
    pd.testing.assert_frame_equal(first.weights, later.weights, atol=1e-6)

    monkeypatch.setattr(backends, "_analyses", 0)  # a new process, which finds the kernels
    fit(data, **options)
    assert chosen[2] == "fast"
