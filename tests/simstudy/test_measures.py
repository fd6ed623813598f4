from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DATA

from simstudy import measures
from simstudy.designs.base import Target
from simstudy.designs.truth import Truth
from simstudy.store.chunks import SCHEMA
from simstudy.store.derived import with_intervals
from simstudy.store.run_json import read_manifest

NAN = np.nan


def tables(errors, ses=None, limits=None, truth_mcse=0):
    """Methods A and B, the reference, with the given (R, 2) errors in a difference whose truth is 0.5.

    `limits` are A's own for that difference.
    """
    errors = np.asarray(errors, dtype=float)
    names = ["2 vs 1", "risk 1", "risk 2"]
    manifest = replace(
        read_manifest(DATA / "format_v1"),
        reference="B",
        design={"arms": ["1", "2"]},
        methods={"A": {}, "B": {}},
        requested=len(errors),
        horizons=[1.0],
        truths={Target(1.0): Truth(dict.fromkeys(names, 0.5), dict.fromkeys(names, truth_mcse), 0)},
    )
    columns = {
        "estimate": np.outer(0.5 + errors, [1, 0, 1]).ravel(),
        "se": np.repeat(np.ones_like(errors) if ses is None else ses, 3),
    }
    columns["replicate"] = np.repeat(np.arange(len(errors)) + 1, 6)
    columns["method"] = np.tile(np.repeat(["A", "B"], 3), len(errors))
    columns["estimand"] = np.tile(names, errors.size)
    table = pd.DataFrame(columns).reindex(columns=SCHEMA.names)
    table = table.assign(failed_resamples=0, censored=0.0, horizon=1.0)
    if limits is not None:
        table.loc[::6, ["own_lower", "own_upper"]] = limits
    return with_intervals(table, manifest), manifest


def test_a_case_worked_on_paper():
    # A's errors are 1, 2 and 6, and it fails once. B fails where A has 6, and A has no SE where it has 2.
    errors, ses = [[1, 2], [2, 4], [6, NAN], [NAN, 9]], [[1, 1], [NAN, 1], [3, 1], [NAN, 1]]
    row = measures.summarise(*tables(errors, ses)).iloc[0]
    expected = {
        "replicates": 3,
        "failed": 1,
        "bias": 3,
        "emp_sd": 7**0.5,
        "bias_mcse": (7 / 3) ** 0.5,
        "emp_sd_mcse": 7**0.5 / 2,
        "rmse": (41 / 3) ** 0.5,
        "rmse_mcse": (1129 / 3) ** 0.5 / (2 * 41**0.5),
        "paired": 2,
        "rmse_ratio": 0.5,
        "rmse_ratio_mcse": 0,
        "with_se": 2,
        "mean_se": 2,
        "coverage": 0.5,
        "coverage_mcse": 0.125**0.5,
        # The estimates with SEs are 1.5 ± 1.96 and 6.5 ± 5.88, and the mean of all three is 3.5.
        "power": 0.5,
        "relative_bias": 6,
        "relative_bias_mcse": 2 * (7 / 3) ** 0.5,
        "model_se": 5**0.5,
        "model_se_mcse": (32 / (4 * 2 * 5)) ** 0.5,
        "se_error": 100 * ((5 / 7) ** 0.5 - 1),
        "se_error_mcse": 100 * (5 / 7) ** 0.5 * (32 / (4 * 2 * 25) + 1 / 4) ** 0.5,
        "coverage_bias_eliminated": 0.5,
        "ci_width": 4 * 1.959964,
        "ci_width_mcse": 2 * 1.959964,
        "median_bias": 2,
        "iqr": 2.5,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_paired_monte_carlo_ses_equal_the_spread_over_repeated_studies():
    rng = np.random.default_rng(0)
    studies = [rng.multivariate_normal([0.3, 0], [[1, 0.9], [0.9, 1.3]], 400) for _ in range(400)]

    def ratios(errors):
        x, y = errors[:, :1], errors[:, 1:]
        rmse, variance = (measures.paired_ratio(x, y, centred) for centred in (False, True))
        return rmse.named("rmse_ratio") | variance.named("variance_ratio")

    rows = pd.DataFrame(map(ratios, studies))
    compared = measures.compare(*tables(studies[0]))
    assert compared.loc[0, list(rows)].tolist() == pytest.approx(rows.loc[0].tolist())
    assert rows["variance_ratio"].mean() == pytest.approx(1 / 1.3, rel=0.01)
    for name in ("rmse_ratio", "variance_ratio"):
        assert rows[f"{name}_mcse"].mean() == pytest.approx(rows[name].std(), rel=0.1)


@pytest.mark.filterwarnings("error")
def test_infinite_limits_are_limits_and_missing_ones_leave_the_estimate():
    # The estimates are 0.6, 0.9, 0.2 and 0.7. The first and third intervals hold the truth, and the third 0.
    errors = [[0.1, 0], [0.4, 0], [-0.3, 0], [0.2, 0]]
    limits = [[0.3, np.inf], [0.6, np.inf], [-np.inf, np.inf], [NAN, NAN]]
    replicates, manifest = tables(errors, np.full((4, 2), NAN), limits)
    row = measures.summarise(replicates, manifest).iloc[0]
    expected = {"replicates": 4, "failed": 0, "bias": 0.1, "coverage": 2 / 3, "power": 2 / 3}
    expected |= {"coverage_mcse": (2 / 27) ** 0.5, "ci_width": np.inf}
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    problems = measures.count_problems(replicates, manifest)
    assert dict(zip(problems["kind"], problems["count"], strict=True)) == {
        "missing interval": 1,
        "infinite limit": 3,
    }


def test_half_an_interval_is_none():
    row = measures.summarise(
        *tables([[0.1, 0], [0.2, 0]], np.full((2, 2), NAN), [[0.3, 0.9], [0.4, NAN]])
    ).iloc[0]
    assert row[["coverage", "power", "ci_width"]].tolist() == pytest.approx([1, 1, 0.6])


def test_a_method_that_lacks_a_replicate_has_not_failed_in_it():
    replicates, manifest = tables([[1, 2], [2, 4], [6, 9]])
    replicates = replicates.query("method == 'A' or replicate != 2")
    summary = measures.summarise(replicates, manifest).query("estimand == '2 vs 1'")
    assert summary[["replicates", "failed", "paired"]].to_numpy().tolist() == [[3, 0, 2], [2, 0, 2]]
    assert summary["rmse_ratio"].iloc[0] == pytest.approx((37 / 85) ** 0.5)


def test_a_truth_is_null_if_it_cannot_be_told_from_0():
    truths = pd.Series([0, 1e-16, 0.0004, -0.0044, 0.0046, 0.0004, 0, NAN])
    mcses = pd.Series([0, 0, 0.0015, 0.0015, 0.0015, 0, NAN, NAN])
    expected = [True, True, True, True, False, False, True, False]
    assert measures.is_null(truths, mcses).tolist() == expected
    assert list(map(measures.is_null, truths, mcses)) == expected


def test_a_null_truth_has_no_relative_bias():
    errors = [[0.1, 0], [0.3, 0]]
    assert measures.summarise(*tables(errors, truth_mcse=0.1))["relative_bias"][0] == pytest.approx(0.4)
    assert np.isnan(measures.summarise(*tables(errors, truth_mcse=0.2))["relative_bias"][0])
