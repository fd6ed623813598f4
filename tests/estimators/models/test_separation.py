"""A maximum at infinity in a column with several values: fitted if it has a limit, or else refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cohort, fit, risks, warned
from numpy.testing import assert_allclose

from estimators import FitError
from estimators.backends import backend_class
from estimators.data.cohort import Cohort
from estimators.engine import estimation
from estimators.specifications.method import Method
from estimators.specifications.registry import REGISTRY

pytestmark = pytest.mark.parametrize("backend", ["fast", "reference"])


def graded():
    data = cohort(500, "AB")
    return data.assign(grade=np.random.default_rng(1).choice([0, 0.5, 1], len(data), p=[0.6, 0.2, 0.2]))


def events_only_at(data, end):
    """In arm A."""
    return data.assign(event=data["event"].mask((data["arm"] == "A") & (data["grade"] != end), 0))


def test_the_pbc_trial_agrees_with_r(backend):
    """Each Cox model has slopes by arm, and uses all follow-up.

    The G-formula is from the hazards of coxph and survfit. AIPW is from riskRegression's `ate`, which takes a
    hazard's jump a as a probability, where we take 1 − exp(−a).
    """
    options = {"time": "time", "event": "status", "event_code": 2, "competing": 1, "treatment": "trt"}
    options |= {"horizon": 1825, "covariates": "age + edema", "backend": backend}
    data = pd.read_csv(DATA / "pbc.csv")
    gformula = risks(data, options, method="gformula", fit_until="end")
    assert_allclose(gformula, [0.286938095, 0.306437937], atol=1e-6)
    aipw = fit(data, options, method="aipw", fit_until="end")
    assert_allclose(aipw.risks["estimate"], [0.2719615, 0.3035998], atol=5e-4)
    assert warned(aipw, "edema", cause="separation")
    assert warned(fit(data, options, method="aipw"), "edema", cause="separation")


@pytest.mark.slow
@pytest.mark.parametrize("end", [0, 1])
@pytest.mark.parametrize("method", ["cipwr", "caipw_wang", "aipw", "caipw_zs"])
def test_an_outcome_model_has_the_limit_of_the_indicator_of_its_end(backend, method, end):
    data = events_only_at(graded(), end)
    data["at_end"] = data["grade"] == end
    options = {"method": method, "backend": backend, "covariates": "x", "bootstrap": 3, "fit_until": "end"}
    result = fit(data, outcome="x + grade", **options)
    expected = fit(data, outcome="x + at_end", **options)
    assert_allclose(result.risks.loc[0, "estimate"], expected.risks.loc[0, "estimate"], atol=1e-6)
    assert_allclose(result.risks.loc[0, "se"], expected.risks.loc[0, "se"], atol=1e-6)
    assert warned(result, "grade", cause="separation")


@pytest.mark.parametrize("grade", [-0.5, 0.05], ids=["beyond the end", "too near to it"])
@pytest.mark.parametrize("method", ["cipwr", "gformula"])
def test_a_subject_of_another_arm_can_leave_the_limit_undefined(backend, method, grade):
    data = events_only_at(graded(), 0)
    data.loc[(data["arm"] == "B").idxmax(), "grade"] = grade
    with pytest.raises(FitError, match="in arm A: separation on grade"):
        fit(data, covariates="x", outcome="x + grade", method=method, backend=backend, pooled=False)


def test_a_resample_is_judged_by_the_subjects_that_it_draws(backend):
    data = events_only_at(graded(), 0)
    data.loc[(data["arm"] == "B").idxmax(), "grade"] = -0.5
    arm = (data["arm"] == "B").to_numpy(dtype=int)
    subjects = Cohort(data, data["time"].to_numpy(), data["event"].to_numpy() == 1, arm, "AB")
    method = Method("", REGISTRY["gformula"], outcome=("grade",), fit_until="end")
    full = estimation.whole_sample(subjects, backend_class(backend))
    without_them = np.array([subjects.data["grade"] >= 0], dtype=float)
    for draws, has_limit in ((without_them, True), (full.draws, False)):
        found = estimation.run_one(type(full)(subjects, draws, full), method, 1.0)
        assert np.isfinite(found.risks).all() == has_limit


def test_a_censoring_model_predicts_for_its_own_arm_alone(backend):
    data = graded()
    data.loc[(data["arm"] == "A") & (data["grade"] > 0), "event"] = 1
    data.loc[(data["arm"] == "B").idxmax(), "grade"] = -0.5
    data["at_end"] = data["grade"] == 0
    options = {"method": ["cipwr", "aipw"], "backend": backend, "covariates": "x"}
    in_arm_a = [risks(data, censoring=f"x + {term}", **options)[::2] for term in ("grade", "at_end")]
    assert_allclose(*in_arm_a, atol=1e-6)


def test_an_arm_that_lies_at_one_end_of_a_column(backend):
    data = graded()
    data.loc[data["arm"] == "A", "grade"] = 0
    options = {"backend": backend, "covariates": "x", "population": "ATT", "focal": "A", "method": "cipw"}
    result = fit(data, propensity="x + grade", **options)
    expected = risks(data.assign(at_end=data["grade"] == 0), propensity="x + at_end", **options)
    assert_allclose(result.risks["estimate"], expected, atol=1e-6)
    assert warned(result, "grade", cause="separation")


def test_an_end_far_from_the_mean_is_refused_before_it_overflows(backend):
    data = events_only_at(graded(), 0)
    data["grade"] = data["grade"].replace(1, 100)
    with pytest.raises(FitError, match="grade"):
        fit(data, covariates="x", outcome="grade", method="gformula", backend=backend, pooled=False)
