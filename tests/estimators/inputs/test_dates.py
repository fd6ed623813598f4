"""Follow-up that is given as dates."""

import numpy as np
import pandas as pd
import pytest
from helpers import TIED, cohort, fit, risks
from numpy.testing import assert_allclose

from estimators import DataError


@pytest.mark.parametrize(
    "typed",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.tz_localize("Europe/Berlin"),
        *(
            lambda dates, f=f: dates.dt.strftime(f)
            for f in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y")
        ),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(int),
    ],
)
def test_dates(tied, typed):
    start = pd.Timestamp("2019-01-01") + pd.to_timedelta(tied.index % 700, "D").to_series(index=tied.index)
    dated = tied.assign(entry=typed(start), exit=typed(start + pd.to_timedelta(tied["days"], "D")))
    assert fit(dated, TIED, start="entry", time="exit").risks.equals(fit(tied, TIED).risks)


@pytest.mark.parametrize(
    ("entry", "ends", "message"),
    [
        ("01/02/2020", "03/04/2021", "ambiguous"),
        ("13/02/2020", "03/14/2021", "day first in '13/02/2020' and second"),
        ("2020-01-02", "2021-02-30", "must hold dates.*'2021-02-30'"),
        ("2020-01-02", 180, "must hold dates"),
        ("2020-01-02", "2019-01-02", "is before 'entry'"),
    ],
)
def test_doubtful_dates_are_errors(entry, ends, message):
    with pytest.raises(DataError, match=message):
        fit(cohort().assign(entry=entry, time=ends), start="entry")


@pytest.mark.parametrize(
    "end", ["9999-12-31", "31DEC9999", "12/31/9999 00:00", np.datetime64("9999-12-31").item()]
)
def test_a_date_that_means_no_end(tied, end):
    start, covered = pd.Timestamp("2019-01-01"), (tied["days"] == 364) & (tied["er_visit"] == 0)
    dates = (start + pd.to_timedelta(tied["days"], "D")).dt.date
    dated = tied.assign(entry=start, exit=dates.mask(covered, end))
    result = fit(dated, TIED, start="entry", time="exit", method="all")
    assert_allclose(result.risks["estimate"], risks(tied, TIED, method="all"), atol=1e-9)
    assert f"{covered.sum()} dates in 'exit'" in repr(result)
    with pytest.raises(DataError, match="An event needs a real date"):
        fit(dated.assign(er_visit=1), TIED, start="entry", time="exit")
