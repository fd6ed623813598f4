import numpy as np
import pandas as pd
import pytest
from helpers import METHODS, cohort, fit, risks, with_competing
from lifelines import KaplanMeierFitter, NelsonAalenFitter
from numpy.testing import assert_allclose

from estimators.backends import backend_class
from estimators.data.cohort import Cohort
from estimators.engine import estimation
from estimators.fast.estimators import leave_one_out
from estimators.specifications.method import Method
from estimators.specifications.models import CENSORING_KINDS
from estimators.specifications.registry import BUILT_IN, REGISTRY

each_backend = pytest.mark.parametrize("backend", ["fast", "reference"])
TERMS = ("x", "group")


def as_cohort(data):
    arm, arms = pd.factorize(data["arm"], sort=True)
    return Cohort(
        data,
        data["time"].to_numpy(),
        data["event"].to_numpy() == 1,
        arm,
        arms,
        data["c"].to_numpy(),
        data["event"].to_numpy() == 2,
    )


def weighted(data, counts, method):
    models = backend_class("fast")(data, counts, estimation.whole_sample(data, backend_class("fast")))
    return estimation.run_one(models, method, 1.0).risks


@each_backend
def test_a_case_worked_on_paper(backend):
    # Arm a: events at 1, 2 and 4, censorings at 2 and 5. The event at 2 leaves the censoring risk set first,
    # so K(2) = 2/3. By time 4 the events weigh 1 + 1 + 3/2 and the survivor 3/2: a risk of 3.5/5.
    # Its Nelson–Aalen sum is 1/5 + 1/4 + 1/2. Arm b has no censoring before 4, and one event in two.
    data = pd.DataFrame(
        {"arm": list("aaaaabb"), "time": [1, 2, 2, 4, 5, 3, 4], "event": [1, 1, 0, 1, 0, 1, 0]}
    )
    expected = dict.fromkeys(METHODS, (0.7, 0.5)) | {"naive": (0.75, 0.5), "ipw": (0.75, 0.5)}
    expected["cipw_zs"] = 1 - np.exp(-0.95), 1 - np.exp(-0.5)
    expected["gformula"] = expected["cipw_zs"]
    # Wang's form averages over both arms with weights R/K, which sum to 7; its residuals sum to 0.
    for method in set(METHODS) - {"caipw_zs"}:
        found = risks(data, covariates=None, horizon=4, method=method, censoring_model="km", backend=backend)
        assert_allclose(found, expected[method], atol=1e-8, err_msg=method)


@each_backend
@pytest.mark.parametrize("step", [None, 0.25])
def test_without_covariates_the_classical_estimators_return(backend, step):
    data = cohort(300, step=step)
    arms = [own for _, own in data.groupby("arm")]
    product_limit = [1 - KaplanMeierFitter().fit(a["time"], a["event"]).predict(1.0) for a in arms]
    smoothing = {"nelson_aalen_smoothing": False}
    hazard = [NelsonAalenFitter(**smoothing).fit(a["time"], a["event"]).predict(1.0) for a in arms]
    common = {"covariates": None, "censoring_model": "km", "backend": backend}
    known = [a[(a["event"] == 1) | (a["time"] >= 1)] for a in arms]
    classical = {
        "complete cases": [((a["event"] == 1) & (a["time"] <= 1)).mean() for a in known],
        "product limit": product_limit,
        "Nelson–Aalen": 1 - np.exp(-np.array(hazard)),
    }
    for entry in (entry for entry in BUILT_IN if entry.classical):
        found = risks(data, method=entry.name, **common)
        assert_allclose(found, classical[entry.classical], atol=1e-8, err_msg=entry.name)


def test_without_censoring_pseudo_values_are_the_outcomes():
    data = as_cohort(cohort(200, step=0.1).assign(event=1))
    values = leave_one_out(estimation.whole_sample(data, backend_class("fast")), 1.0)
    assert_allclose(values[0], data.outcome(1.0), atol=1e-11)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("step", [None, 0.125])
def test_case_weights_equal_repeated_rows(name, step):
    data, counts = cohort(300, step=step), np.random.default_rng(1).poisson(1.0, 300)
    sorted_data, ordered = as_cohort(data), np.empty((1, 300))
    ordered[0, sorted_data.position] = counts
    found = weighted(sorted_data, ordered, Method(name, REGISTRY[name], TERMS, TERMS, TERMS, ties="breslow"))
    assert_allclose(
        found[0],
        risks(data.loc[data.index.repeat(counts)], method=name, ties="breslow", fit_until="end"),
        atol=1e-8,
    )


def test_row_order_arm_labels_and_units_change_nothing():
    data = cohort(step=0.125)
    changed = data.sample(frac=1, random_state=0)
    changed = changed.assign(arm=changed["arm"].map({"A": 30, "B": 20, "C": 10}), x=5e6 + 1e6 * changed["x"])
    before = fit(data, method="all", bootstrap=10).risks
    after = fit(changed.assign(time=changed["time"] * 8), method="all", bootstrap=10, horizon=8).risks
    for column in ("estimate", "se"):
        assert_allclose(after[column].to_numpy().reshape(-1, 3)[:, ::-1].ravel(), before[column], atol=1e-7)


@each_backend
@pytest.mark.parametrize("kind", CENSORING_KINDS)
@pytest.mark.parametrize(
    ("step", "options"),
    [
        (None, {}),
        (0.125, {}),
        (0.125, {"ties": "breslow"}),
        (None, {"pooled": True}),
        (0.125, {"pooled": True}),
    ],
)
def test_influence_is_the_derivative_in_each_case_weight(backend, kind, step, options):
    data, nudge = as_cohort(with_competing(cohort(240, step=step))), 1e-3
    method = Method(
        "cipwr", REGISTRY["cipwr"], TERMS, TERMS, TERMS, kind, variance="exact", horizon=1.0, **options
    )
    up, down = (weighted(data, 1 + sign * nudge * np.eye(data.n), method) for sign in (1, -1))
    influence = estimation.whole_sample(data, backend_class(backend)).influence(method, 1.0)
    assert_allclose(influence, data.n * (up - down) / (2 * nudge), atol=2e-4)


def test_the_bootstrap_se_is_the_sd_over_refitted_resamples():
    data = cohort(200).sort_values("time", ignore_index=True)
    drawn = np.random.default_rng(5).integers(200, size=(6, 200), dtype=np.int32)
    by_hand = np.array([risks(data.iloc[rows], method="caipw_zs", fit_until="end") for rows in drawn])
    result = fit(data, method="caipw_zs", bootstrap=6, seed=5, fit_until="end")
    assert_allclose(result.risks["se"], by_hand.std(axis=0, ddof=1), atol=1e-7)
    assert_allclose(result.differences["se"][0], (by_hand[:, 1] - by_hand[:, 0]).std(ddof=1), atol=1e-7)


def aalen_johansen(own, horizon):
    risk, free = 0.0, 1.0
    for time, now in own[own["time"] <= horizon].groupby("time"):
        at_risk = (own["time"] >= time).sum()
        risk += free * (now["event"] == 1).sum() / at_risk
        free *= 1 - (now["event"] > 0).sum() / at_risk
    return risk


@each_backend
@pytest.mark.parametrize("step", [None, 0.25])
def test_without_covariates_aalen_johansen_returns(backend, step):
    data = with_competing(cohort(300, step=step))
    expected = [aalen_johansen(own, 1.0) for _, own in data.groupby("arm")]
    options = {"covariates": None, "censoring_model": "km", "competing": 2, "backend": backend}
    for entry in (entry for entry in BUILT_IN if entry.classical == "product limit"):
        assert_allclose(risks(data, method=entry.name, **options), expected, atol=1e-8, err_msg=entry.name)


def test_without_a_competing_event_in_the_data_nothing_changes():
    data, able = cohort(step=0.125), [entry.name for entry in BUILT_IN if not entry.no_competing]
    before, after = (fit(data, method=able, bootstrap=4, **own) for own in ({}, {"competing": 2}))
    assert after.risks.equals(before.risks) and "No subject has the competing event 2" in after.warnings[0]


def test_the_two_incidences_add_up_to_the_risk_of_either():
    data, options = (
        with_competing(cohort(step=0.125)),
        {"method": "gformula", "covariates": None, "ties": "breslow"},
    )
    first, second = (risks(data, event_code=k, competing=3 - k, **options) for k in (1, 2))
    assert_allclose(first + second, risks(data, event_code=[1, 2], **options), atol=1e-12)


@each_backend
def test_aipws_influence_is_the_derivative_when_there_is_nothing_to_estimate(backend):
    """Without covariates or censoring AIPW is a proportion, so taking the models as known loses nothing."""
    data, nudge = as_cohort(with_competing(cohort(120, step=0.125).assign(event=1))), 1e-4
    method = Method("aipw", REGISTRY["aipw"])
    up, down = (weighted(data, 1 + sign * nudge * np.eye(data.n), method) for sign in (1, -1))
    influence = estimation.whole_sample(data, backend_class(backend)).influence(method, 1.0)
    assert_allclose(influence, data.n * (up - down) / (2 * nudge), atol=1e-6)
