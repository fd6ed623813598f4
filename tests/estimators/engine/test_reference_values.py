import json

import pandas as pd
import pytest
from helpers import DATA, fit
from numpy.testing import assert_allclose

CASES = json.loads((DATA / "expected.json").read_text())
LATER = json.loads((DATA / "expected_competing.json").read_text())
for case in CASES.values():
    case["arguments"]["ties"] = "breslow"
for case in (*CASES.values(), *LATER.values()):
    case["arguments"] |= {"fit_until": "end", "variance": "exact"}
TARGETS = json.loads((DATA / "expected_targets.json").read_text())
each_backend = pytest.mark.parametrize("backend", ["fast", "reference"])


@pytest.mark.slow
@each_backend
@pytest.mark.parametrize("name", CASES)
def test_risks(name, backend):
    case = CASES[name]
    data, arguments = pd.read_csv(DATA / case["file"]), case["arguments"] | {"backend": backend}
    found = dict(list(fit(data, arguments, method="all").risks.groupby("method")))
    found["cipwr_km"] = fit(data, arguments, censoring_model="km").risks
    found["cipwr_observed"] = fit(data, arguments, censor_time=case["censor_time"]).risks
    assert found.keys() - case["risk"].keys() == {"gformula", "aipw", "ipw_km"}
    for method in case["risk"]:
        table = found[method]
        assert table["arm"].tolist() == case["arms"]
        assert_allclose(table["estimate"], case["risk"][method], rtol=1e-6, err_msg=method)


@each_backend
@pytest.mark.parametrize(
    ("name", "key"),
    [(name, key) for name, case in CASES.items() for key in case if key.startswith("cipwr_se")],
)
def test_standard_errors(name, key, backend):
    case, variance = CASES[name], "paper" if key.endswith("paper") else "exact"
    result = fit(pd.read_csv(DATA / case["file"]), case["arguments"], variance=variance, backend=backend)
    assert_allclose(result.risks["se"], case[key]["risks"], rtol=1e-4)
    assert_allclose(result.differences["se"], case[key]["differences"], rtol=1e-4)


def test_named_forms_of_cipwr():
    case, forms = CASES["tied"], ["cipwr_cox", "cipwr_km", "cipwr_observed"]
    result = fit(
        pd.read_csv(DATA / case["file"]), case["arguments"], method=forms, censor_time=case["censor_time"]
    )
    expected = [value for name in ("cipwr", *forms[1:]) for value in case["risk"][name]]
    assert_allclose(result.risks["estimate"], expected, rtol=1e-6)


@each_backend
@pytest.mark.parametrize("name", LATER)
def test_efrons_ties_pooling_and_competing_events(name, backend):
    case = LATER[name]
    data, arguments = pd.read_csv(DATA / case["file"]), case["arguments"] | {"backend": backend}
    found = dict(list(fit(data, arguments, method=list(case["risk"]), se="analytic").risks.groupby("method")))
    for method, expected in case["risk"].items():
        assert_allclose(found[method]["estimate"], expected, rtol=1e-6, err_msg=method)
    assert_allclose(found["cipwr"]["se"], case["cipwr_se"], rtol=1e-4)
    assert_allclose(found["aipw"]["se"], case["aipw_se_analytic"], rtol=1e-4)


@pytest.mark.parametrize("name", LATER)
def test_time_lost(name):
    case = LATER[name]
    result = fit(pd.read_csv(DATA / case["file"]), case["arguments"], method="aipw", curves=True)
    assert_allclose(result.time_lost["estimate"], case["aipw_time_lost"], rtol=1e-6)


def test_aipw_is_close_to_risk_regressions():
    """R's riskRegression::ate 2022.11.28, whose form differs by O(1/n)."""
    case = LATER["competing"]
    table = fit(pd.read_csv(DATA / case["file"]), case["arguments"], method="aipw", se="analytic").risks
    assert_allclose(table["estimate"], [0.38541, 0.49726, 0.43466], atol=3e-4)
    assert_allclose(table["se"], [0.02595, 0.02508, 0.02719], rtol=0.01)


@pytest.mark.slow
@each_backend
@pytest.mark.parametrize("name", TARGETS)
def test_the_defaults_and_targets(name, backend):
    case = TARGETS[name]
    data, arguments = pd.read_csv(DATA / case["file"]), case["arguments"] | {"backend": backend}
    arguments |= {"cluster": None} if backend == "reference" else {}  # its jackknife is compared elsewhere
    for method, expected in case["risk"].items():
        result = fit(data, arguments, method=method)
        assert_allclose(result.risks["estimate"], expected, rtol=1e-6, err_msg=method)
        if arguments.get("cluster"):
            assert_allclose(every_se(result), case["jackknife_se"][method], rtol=1e-4, err_msg=method)
    for variance, expected in case.get("cipwr_se", {}).items():
        assert_allclose(every_se(fit(data, arguments, variance=variance)), expected, rtol=1e-4)


def every_se(result):
    return [*result.risks["se"], *result.differences["se"]]


@each_backend
@pytest.mark.parametrize(
    ("options", "risks", "ses"),
    [
        ({"population": "ATO"}, [0.290036, 0.403598, 0.351340], [0.020284, 0.021348, 0.022918]),
        ({"population": "ATT", "focal": 1}, [0.290581, 0.403375, 0.349064], [0.020325, 0.022166, 0.023469]),
        (
            {"population": "ATT", "focal": 1, "weights": "weight"},
            [0.301939, 0.395422, 0.346545],
            [0.021921, 0.023178, 0.025616],
        ),
        (
            {"population": "ATO", "weights": "weight", "cluster": "site"},
            [0.298415, 0.401266, 0.352846],
            [0.018355, 0.019850, 0.025126],
        ),
        (
            {"weights": "weight", "propensity": [], "censoring_model": "km"},
            [0.381906, 0.485204, 0.439415],
            [0.027079, 0.027954, 0.028264],
        ),
    ],
)
def test_psweight_weightit_and_survfit(options, risks, ses, backend):
    """R's PSweight 1.2.0 and WeightIt 1.4.0 without censoring, and in the last row survival 3.5-3 with it."""
    data, arguments = pd.read_csv(DATA / "survey.csv"), TARGETS["default"]["arguments"] | options
    data = data if "censoring_model" in options else data.replace({"status": {0: 2}})
    table = fit(data, arguments, outcome="1", variance="exact", se="analytic", backend=backend).risks
    assert_allclose(table[["estimate", "se"]].T, [risks, ses], atol=1.5e-6)
