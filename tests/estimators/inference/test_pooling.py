"""Rubin's rules, along a curve."""

import numpy as np
from helpers import cohort, fit

from estimators.analysis import review


def test_a_curve_has_no_band_if_one_data_set_has_no_resamples_at_one_horizon(monkeypatch):
    fit_methods = review.fit_methods
    fitted = []

    def losing_resamples(*arguments, **options):
        fitted.append(fit_methods(*arguments, **options))
        if len(fitted) == 2:
            fitted[-1].curves[0].deviations = None
        return fitted[-1]

    monkeypatch.setattr(review, "fit_methods", losing_resamples)
    data = cohort(300, "AB").assign(x=lambda d: d["x"].mask(d.index < 30))
    options = {"method": "ipw_km", "horizon": [0.5, 1], "curves": True, "bootstrap": 20}
    curves = fit(data, missing="impute", imputations=3, **options).curves
    assert curves["band_upper"].isna().all() and np.isfinite(curves["estimate"]).all()
