"""Warnings about overlap, extreme weights and balance."""

import numpy as np
import pytest
from helpers import cohort, fit, warned


@pytest.mark.parametrize("sign", [1, -1])
def test_a_group_that_never_gets_a_treatment_is_found_by_its_counts(sign):
    """A logit that is linear in the count gives those at 0 a fair chance of arm B."""
    data = cohort(3000, "AB")
    nodes = np.random.default_rng(0).geometric(0.15, 3000) * (data.index % 3 > 0)
    data = data.assign(nodes=sign * nodes, arm=data["arm"].where(nodes > 0, "A"))
    rule = "nodes <= 0" if sign > 0 else "nodes >= 0"
    result = fit(data, covariates="x + nodes")
    assert result.weights["propensity_B"].min() > 0.05
    assert warned(result, f"arm B has 0 of the 1000 subjects with {rule}", cause="poor_overlap")
    for options in ({"population": "ATO"}, {"population": "ATT", "focal": "B"}):
        assert not warned(fit(data, covariates="x + nodes", **options), rule, cause="poor_overlap")
    assert not warned(fit(cohort(3000, "AB")), cause="poor_overlap")
