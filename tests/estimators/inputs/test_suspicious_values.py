"""Data that are valid, and yet probably not what the user means."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, TIED, cohort, fit, warned

from estimators import DataError


def test_controls_that_are_reused_in_several_matched_sets():
    data = pd.read_csv(DATA / "files" / "reused_controls.csv")
    options = {"covariates": None, "horizon": 365, "se": "analytic"}
    assert warned(fit(data, cluster="subclass", **options), "cluster='id'", cause="repeated_rows")
    assert not warned(fit(data, cluster="id", **options), cause="repeated_rows")
    nested = data.assign(site=data["id"] % 50)
    assert not warned(fit(nested, cluster="site", **options), cause="repeated_rows")


def test_events_just_beyond_the_horizon_and_a_horizon_in_another_unit(tied):
    assert warned(
        fit(cohort(step=0.5).assign(time=lambda d: 730.5 * d["time"]), horizon=365), "just beyond", "365.25"
    )
    assert warned(
        fit(cohort().assign(time=lambda d: 365 * d["time"]), horizon=5, method="cipw"),
        cause="doubtful_horizon",
    )
    assert not any(
        warned(fit(tied, TIED, horizon=horizon), cause="doubtful_horizon") for horizon in (91, 180, [7, 182])
    )


def test_a_horizon_in_months_on_times_in_days():
    options = {"covariates": "x", "method": "cipw"}
    days = cohort().assign(time=lambda d: np.ceil(300 * d["time"]))
    assert warned(fit(days, horizon=24, **options), "24 months are 730 days")
    for ordinary in (30, 60, [24, 365]):
        assert not warned(fit(days, horizon=ordinary, **options), cause="doubtful_horizon")
    months = cohort().assign(time=lambda d: np.ceil(100 * d["time"]).clip(upper=420))
    assert not warned(fit(months, horizon=12, **options), cause="doubtful_horizon")
    none_so_early = days.assign(time=3 * days["time"] + 40)
    assert warned(fit(none_so_early, horizon=36, **options), "0 of the", "same unit as the times")


@pytest.mark.parametrize("name", [".imp", "_Imputation_", "Imputation_", "_mi_m", "_mj"])
@pytest.mark.parametrize("cluster", [None, "id"])
def test_stacked_imputations_are_named(name, cluster):
    data = cohort(210).assign(id=range(210))
    stacked = pd.concat([data.assign(**{name: number}) for number in (1, 2, 3)])
    result = fit(stacked, cluster=cluster, se="analytic")
    assert warned(result, f"imputations={name!r}")
    assert not warned(result, "cluster='id'")
    assert not warned(fit(data.assign(**{name: 1})), cause="repeated_rows")


def test_long_codes_that_floating_point_merges():
    data = cohort().assign(site=lambda d: 10**17 + d.index % 12)
    assert warned(fit(data.astype({"site": float}), cluster="site", se="analytic"), "may have been merged")
    with pytest.raises(DataError, match="categorical='site'"):
        fit(data, covariates="C(site)")
