"""Data that are valid, and yet probably not what the user means."""

import pandas as pd
from helpers import DATA, fit, warned


def test_controls_that_are_reused_in_several_matched_sets():
    data = pd.read_csv(DATA / "files" / "reused_controls.csv")
    options = {"covariates": None, "horizon": 365, "se": "analytic"}
    assert warned(fit(data, cluster="subclass", **options), "cluster='id'", cause="repeated_rows")
    assert not warned(fit(data, cluster="id", **options), cause="repeated_rows")
    nested = data.assign(site=data["id"] % 50)
    assert not warned(fit(nested, cluster="site", **options), cause="repeated_rows")
