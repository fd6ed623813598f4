"""Warnings as users get them: one for each cause, the gravest first."""

import re

import numpy as np
import pytest
from helpers import ROOT, SIMPLE, cohort, fit, warned

from estimators import EstimationWarning, estimate
from estimators.messages import Cause


def test_one_warning_for_each_cause_with_the_gravest_first():
    data = cohort(240).assign(**{f"rare{k}": lambda d, k=k: d.index % 40 == k for k in range(8)})
    result = fit(
        data, covariates="x + x**2 + " + " + ".join(f"rare{k}" for k in range(8)), method="all", bootstrap=50
    )
    assert len(result.warnings) <= 9 and "I(x**2)" in result.warnings[0]
    assert (
        result.warnings[-1].startswith("Some bootstrap resamples") and max(map(len, result.warnings)) < 1200
    )


@pytest.mark.slow
def test_the_hazards_check_joins_the_warnings_everywhere(tmp_path):
    data, rng = cohort(1500, "AB"), np.random.default_rng(1)
    early, late = rng.exponential(np.exp(-data["x"])), 0.4 + rng.exponential(np.exp(data["x"]))
    result = fit(
        data.assign(time=np.where(early < 0.4, early, late), event=rng.random(1500) < 0.3), horizon=0.5
    )
    page = result.save(tmp_path).read_text("utf-8")
    assert warned(result, "proportional-hazards", "x in arm") and "proportional-hazards" in repr(result)
    assert page.count('class="warning"') == len(result.warnings)


def test_the_manual_lists_every_cause_in_order():
    page = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    table = page.partition("## Causes")[2].partition("\n## ")[0]
    assert re.findall(r"^\| `(\w+)` \|", table, re.MULTILINE) == list(Cause)


def test_a_warning_is_a_string_with_the_cause_of_the_one_that_is_raised():
    with pytest.warns(EstimationWarning) as raised:
        result = estimate(cohort(), **SIMPLE | {"covariates": "x**2"}, bootstrap=0)
    assert isinstance(result.warnings[0], str)
    assert result.warnings[0].cause == raised[0].message.cause == "formula"
