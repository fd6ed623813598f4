"""The printed result."""

import numpy as np
import pandas as pd
from helpers import cohort, fit


def test_the_header_says_what_each_method_fitted():
    text = repr(
        fit(cohort(), method=["cipwr_cox", "caipw_wang", "gformula"], censoring_model="km", outcome="x")
    )
    assert (
        "Censoring model: Cox on x + group, in each arm [CIPWR-Cox].\n"
        "Censoring model: Kaplan–Meier [CAIPW-Wang]." in text
    )
    assert "Outcome model: Cox on x, in each arm [G-formula]." in text
    assert "model:" not in repr(fit(cohort(), method="naive"))


def test_small_risks_print_with_the_digits_of_their_ses():
    rows = np.arange(200_000)
    data = pd.DataFrame({"arm": rows % 2, "time": 1.0, "event": rows < np.where(rows % 2, 266, 106)})
    text = repr(fit(data, covariates=None))
    assert " 0.000530 " in text and " 0.001330 " in text
