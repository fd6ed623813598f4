"""The error that tied times cause in some estimators."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, risks


@pytest.mark.parametrize(
    ("method", "tied_causes"), [("gformula", True), ("cipw_zs", False), ("caipw_zs", False)]
)
def test_the_warning_of_coarse_time_has_the_size_of_the_error(method, tied_causes):
    rng, n = np.random.default_rng(0), 60_000
    x = rng.normal(size=n)
    event, rival, leaves = (rng.exponential(1 / (rate * np.exp(0.7 * x))) for rate in (0.18, 0.3, 0.25))
    first = np.ceil(np.minimum(event, rival)) if tied_causes else event
    code, time = np.where((event < rival) | (not tied_causes), 1, 2), np.minimum(first, np.ceil(leaves))
    data = pd.DataFrame({"x": x, "arm": np.arange(n) % 2, "time": time, "event": code * (first == time)})
    options, truth = (
        {"covariates": "x", "horizon": 3, "competing": 2 if tied_causes else None},
        ((first <= 3) & (code == 1)).mean(),
    )
    result = fit(data, method=method, **options)
    (text,) = (text for text in result.warnings if "aipw' do not" in text)
    said = float(text.split("by about ")[1].split()[0]) / 100
    assert truth - result.risks["estimate"].mean() == pytest.approx(said, rel=0.35) and "understate" in text
    assert risks(data, method="aipw", **options).mean() == pytest.approx(truth, abs=0.004)
