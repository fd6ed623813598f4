"""A quick version of the paired benchmark, and proof that each of its criteria can fail."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import validate
from validation import paired
from validation.real_shapes import MONTH, SHAPES, YEAR

SEED = 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "option", "cohorts"),
    [
        ("identical rows", "learners", 1),
        ("rare count", "learners", 2),
        ("BMI and weight", "imputation", 5),
        ("two binary covariates", "imputation", 5),
        ("rare events", "case-cohort", 5),
    ],
)
def test_an_option_gives_the_answer_of_its_benchmark(shape, option, cohorts):
    assert paired.failures(paired.run_cell(shape, option, SEED, cohorts)) == []


@pytest.mark.parametrize("day", [MONTH, YEAR])
def test_the_true_differences_are_those_of_a_randomised_trial_without_dropout(day):
    shape = SHAPES["early and late effects"]
    trial = replace(
        shape,
        subjects=lambda rng, sex: shape.subjects(rng, sex)._replace(log_odds=0.0, end=YEAR),
        size=400_000,
    )
    cohort = trial.draw(np.random.default_rng(SEED))
    had_event = (cohort.data["event"] == 1) & (cohort.data["time"] <= day)
    by_arm = had_event.groupby(cohort.data["arm"])
    error = np.diff(by_arm.mean()).item() - cohort.true_differences(day).mean()
    assert abs(error) < 3 * np.linalg.norm(by_arm.sem())


def test_the_command_fails_on_an_analysis_that_omits_the_confounder(monkeypatch, tmp_path, capsys):
    unadjusted = paired.Option(paired.unchanged, {"covariates": "sex"}, {}, ("skewed marker",))
    monkeypatch.setitem(paired.OPTIONS, "unadjusted", unadjusted)
    monkeypatch.setattr(paired, "CELLS", [("skewed marker", "unadjusted")])
    status = validate.main(["paired", "--n-jobs=1", f"--work={tmp_path}", f"--output={tmp_path}"])
    assert status == 1
    assert "skewed marker; unadjusted; day 365: the mean gap is" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "paired.csv")["mean gap"].item() > 2


def pairs(changes):
    labels = {"shape": "a shape", "option": "an option", "cohort": range(20), "estimand": "day 365"}
    faultless = {"gap": 0.0, "width ratio": 1.0, "covered": 1.0, "benchmark covered": 1.0, "warnings": ""}
    return pd.DataFrame(labels | faultless | changes).reindex(columns=paired.COLUMNS)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"gap": -0.6}, "the mean gap is -0.60"),
        ({"gap": np.nan}, "the mean gap is nan"),
        ({"width ratio": 1.6}, "1.60 times as wide"),
        ({"width ratio": 0.6}, "0.60 times as wide"),
        ({"covered": [0.0, 1.0] * 10}, "cover 50%"),
        ({"refusal": ["No solution."] * 11 + [None] * 9}, "most cohorts are refused"),
    ],
)
def test_each_criterion_can_fail(changes, words):
    assert paired.failures(pairs({})) == []
    assert words in paired.failures(pairs(changes))[0]


def test_the_largest_gaps_have_either_sign_and_no_warning():
    table = pairs({"gap": [9, -3, 2] + [0] * 17, "warnings": ["poor_overlap"] + [""] * 19})
    assert paired.largest_without_warning(table, "gap", 2)["gap"].tolist() == [-3, 2]
