"""A quick version of the coverage study, and proof that its criteria can fail."""

import pandas as pd
import pytest
from validation import coverage


@pytest.mark.slow
def test_random_settings_do_not_crash_and_their_intervals_hold_the_truth():
    trials = pd.DataFrame([coverage.trial(1, number) for number in range(20)])
    assert set(trials["crash"]) == {""}
    assert trials["differences"].count() >= 15
    assert trials["differences"].mean() > 0.8  # three Monte Carlo SEs below 95%


def test_a_crash_and_a_level_below_93_percent_are_failures():
    trials = pd.DataFrame({"number": [0, 1], "crash": ["", "KeyError: 'x'"]})
    table = pd.DataFrame(
        {"cell": "level", "first": ["arms: 2", "arms: 3"], "differences": [0.93, 0.929], "scored": 1000}
    )
    assert coverage.failures(trials, table) == [
        "Setting 1 crashed with KeyError: 'x'",
        "arms: 3: differences cover 92.9% in 1000 cohorts.",
    ]
