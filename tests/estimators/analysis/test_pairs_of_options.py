"""Properties that hold whichever two options meet. Every pair is tried."""

from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, fit
from numpy.testing import assert_allclose
from sklearn.tree import DecisionTreeClassifier
from validation.known_cohorts import Kind

from estimators import DataError
from estimators.analysis.estimate import DEFAULTS

BASE = {"time": "time", "event": "ended", "treatment": "arm", "horizon": 1, "covariates": "x + group"}
BASE |= {"method": ["cipwr", "aipw"], "event_code": 1, "bootstrap": 8}
MOVING = {  # these change the estimates
    "competing": {"event": "event", "competing": 2},
    "weights": {"weights": "weight"},
    "ATT": {"population": "ATT", "focal": "B"},
    "ATO": {"population": "ATO"},
    "trim": {"trim": True},
    "truncate": {"truncate": 0.9},
    "no propensity": {"propensity": []},
    "pooled": {"pooled": True},
    "km": {"censoring_model": "km"},
    "censor_time": {"censor_time": "leaves"},
    "end": {"fit_until": "end"},
    "breslow": {"ties": "breslow"},
    "drop": {"covariates": "incomplete + group", "missing": "drop"},
    "impute": {"covariates": "incomplete + group", "missing": "impute", "imputations": 2},
    "learners": {"learners": DecisionTreeClassifier(max_depth=2), "folds": 2},
}
STILL = {  # these must not
    "curves": {"curves": True},
    "by": {"by": "half"},
    "cluster": {"cluster": "site"},
    "bootstrap": {"se": "bootstrap"},
    "analytic": {"se": "analytic", "variance": "exact"},
    "wald": {"interval": "wald", "level": 0.9},
    "simultaneous": {"simultaneous": True, "reference": "B"},
    "more methods": {"method": ["cipw", "aipw", "ipw_km", "cipwr"], "errors": "skip"},
    "more horizons": {"horizon": [0.5, 1]},
}
OPTIONS = MOVING | STILL
PAIRS = [pair for pair in combinations(OPTIONS, 2) if not OPTIONS[pair[0]].keys() & OPTIONS[pair[1]].keys()]
ALLOWED_TO_MOVE = {
    ("learners", "cluster"),  # a cluster is kept in one fold
    ("impute", "more horizons"),  # the outcome at each horizon is a predictor
    ("impute", "curves"),  # and so is the outcome along a curve
}


@cache
def data():
    kind = Kind(500, 3, ties="12 visits", competing=True, sampling="survey", clusters="12 even")
    drawn = kind.draw(np.random.default_rng(0))
    return drawn.assign(incomplete=drawn["x"].mask(drawn.index % 7 == 0), ended=drawn["event"].clip(upper=1))


def arguments(names):
    found = dict(BASE)
    for name in names:
        found |= OPTIONS[name]
    return found


@cache
def analysis(*names):
    return fit(data(), {}, **arguments(names))


def estimates(result):
    risks = result.risks.query("horizon == 1 and method in ('cipwr', 'aipw')")
    return risks.sort_values(["method", "arm"])["estimate"].to_numpy()


def test_every_argument_is_tried():
    about_the_file = {"start", "categorical", "censoring", "outcome"}  # the last two are set by covariates
    about_computing = {"seed", "n_jobs", "progress", "backend"}
    assert DEFAULTS.keys() - arguments(OPTIONS).keys() == about_the_file | about_computing


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=" and ".join)
def test_a_pair(pair):
    result = analysis(*pair)
    for name, other in (pair, pair[::-1]):
        moved = np.abs(estimates(result) - estimates(analysis(other))).max()
        if name in STILL and pair not in ALLOWED_TO_MOVE:
            assert moved < 1e-9, f"{name} moves the estimates"
        elif name in MOVING and moved < 1e-9:
            told = [text for text in result.warnings if "effect" in text or "decide the population" in text]
            assert any(key in text for key in OPTIONS[name] for text in told), f"{name} silently does nothing"

    alpha = 1 - arguments(pair).get("level", 0.95)
    tables = [(result.differences, 0), (result.ratios, 1), (result.time_lost_differences, 0)]
    for table, nothing in (entry for entry in tables if entry[0] is not None):
        assert table[["estimate", "se", "lower", "upper", "p_value"]].notna().all(axis=None)
        assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
        for prefix, p_value in (("", "p_value"), ("simultaneous_", "adjusted_p_value")):
            if p_value in table:
                excludes = (table[f"{prefix}lower"] > nothing) | (table[f"{prefix}upper"] < nothing)
                assert list(excludes) == list(table[p_value] < alpha)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_p_value_is_the_level_at_which_the_interval_reaches_0(name):
    row = analysis(name).differences.iloc[-1]
    at_that_level = fit(data(), {}, **arguments([name]) | {"level": 1 - row.p_value}).differences.iloc[-1]
    assert min(abs(at_that_level.lower), abs(at_that_level.upper)) < 1e-7


@pytest.mark.parametrize("name", OPTIONS)
def test_labels_and_the_order_of_rows_move_nothing(name):
    shuffled = data().sample(frac=1, random_state=0)
    relabelled = shuffled.assign(
        arm=shuffled["arm"].replace({"A": "A drug", "C": "Ω"}),
        group=shuffled["group"] + " region",
        site=shuffled["site"] + 100,
    )
    expected, found = analysis(name), fit(relabelled, {}, **arguments([name]))
    assert_allclose(found.risks[["estimate", "se"]], expected.risks[["estimate", "se"]], atol=1e-9)


@pytest.mark.parametrize("name", [name for name in STILL if name != "more horizons"])
def test_a_failure_stays_a_failure(name):
    failing = pd.read_csv(DATA / "files" / "failed_horizon.csv")
    failing = failing.assign(half=failing.index % 2, site=failing.index % 10)
    options = OPTIONS[name] | {"method": "aipw", "errors": "raise", "horizon": [0.1, 2], "reference": None}
    with pytest.raises(DataError, match="Cannot estimate aipw at horizon 2"):
        fit(failing, covariates="x", bootstrap=4, **options)
