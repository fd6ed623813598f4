"""An option that has no effect is named."""

import numpy as np
import pytest
from helpers import cohort, fit, risks, warned


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cipwr_cox", "censoring_model": "km"},
        {"method": "caipw_wang", "censor_time": "holed"},
        {"method": "cipw", "outcome": "holed"},
        {"method": "cipw", "variance": "paper"},
        {"method": "cipw_zs", "ties": "breslow"},
        {"method": "ipw", "pooled": True},
        {"method": "ipw", "se": "analytic"},
        {"method": "cipwr", "seed": 3},
    ],
)
def test_an_option_without_effect_is_named_and_drops_no_rows(options):
    data = cohort().assign(holed=lambda d: d["x"].mask(d.index < 50))
    result = fit(data, missing="drop", **options)
    assert (
        result.n == 600
        and len(result.warnings) == 1
        and f"Without effect: {list(options)[1]} (" in result.warnings[0]
    )
    assert result.risks.equals(fit(data, method=options["method"]).risks)


def test_overridden_covariates_and_a_bootstrap_of_none_are_named():
    assert warned(fit(cohort(), propensity="x", censoring="x", outcome="x"), "Without effect: covariates")
    assert warned(fit(cohort(), se="bootstrap"), "bootstrap is 0, so there are no SEs")


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{}, {"propensity": "x"}, {"censoring": "x"}, {"outcome": "x"}])
@pytest.mark.parametrize(
    "option",
    [
        {"population": "ATT", "focal": "B"},
        {"population": "ATO"},
        {"trim": True},
        {"truncate": 0.9},
        {"pooled": True},
        {"fit_until": "end"},
    ],
    ids=str,
)
def test_an_option_moves_the_risks_or_is_named_as_without_effect(option, terms):
    data = cohort()
    for method in ("naive", "cipw", "caipw_wang", "caipw_zs", "cipwr", "gformula", "aipw", "ipw_km"):
        common = {"covariates": None, "method": method, **terms}
        result = fit(data, **common, **option)
        unmoved = np.allclose(result.risks["estimate"], risks(data, **common), rtol=0, atol=1e-8)
        assert warned(result, "Without effect", f" {next(iter(option))} (") == unmoved, method
