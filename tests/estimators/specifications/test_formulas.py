"""Formulas: what they compute, and how they are commonly mistyped."""

import numpy as np
import pytest
from helpers import cohort, fit, risks, warned
from numpy.testing import assert_allclose

from estimators import DataError


@pytest.mark.parametrize("function", ["log1p", "expm1", "sqrt"])
def test_common_functions_need_no_prefix(function):
    data = cohort().assign(cost=lambda d: d["x"].abs())
    assert_allclose(
        risks(data, covariates=f"{function}(cost)"), risks(data, covariates=f"np.{function}(cost)")
    )


@pytest.mark.parametrize(
    ("term", "by_pandas"),
    [
        ("I(age**10)", lambda d: d["age"].astype(float) ** 10),
        ("I(age**12 / 10**18)", lambda d: d["age"].astype(float) ** 12),
        ("I(small * small)", lambda d: d["age"].astype(float) ** 2),
        ("I(age**-1)", lambda d: 1 / d["age"]),
        ("I(~flag * x)", lambda d: ~d["flag"] * d["x"]),
        ("I(flag + other)", lambda d: d["flag"] + d["other"]),
        ("I(zero_one & flag)", lambda d: d["other"] & d["flag"]),
        ("I(zero_one.astype(str) == '1')", lambda d: d["other"]),
    ],
)
def test_a_formula_gives_what_pandas_gives(term, by_pandas):
    data = cohort()
    data = data.assign(
        age=(60 + 10 * data["x"]).astype(int), flag=data["group"] == "east", other=data.index % 3 == 0
    )
    data = data.assign(small=data["age"].astype(np.int8), zero_one=data["other"].astype("Int64"))
    options = {"method": "ipw"}
    assert_allclose(
        risks(data, covariates=term, **options),
        risks(data.assign(made=by_pandas(data)), covariates="made", **options),
    )


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("x + x**2", "I(x**2)"),
        ("x^2", "I(x**2)"),
        ("x + np.abs(x) ** 3", "I(np.abs(x)**3)"),
        ("I(k^2)", "I(k**2)"),
        ("x + I(x**2) + {x**3}", None),
        ("(x + k)**2", None),
    ],
)
def test_a_power_that_is_not_one(formula, named):
    result = fit(cohort().assign(k=np.arange(600) % 5), covariates=formula)
    assert [named in text for text in result.warnings if "In a formula" in text] == ([True] if named else [])


def test_a_dotted_name_suggests_backticks():
    data = cohort().assign(**{"ph.ecog": np.arange(600) % 3})
    with pytest.raises(DataError, match=r"in backticks: `ph\.ecog`"):
        fit(data, covariates="x + C(ph.ecog)")
    assert (
        "C(`ph.ecog`)[T.1]" in fit(data, covariates="x + C(`ph.ecog`)").diagnostics.balance["term"].tolist()
    )


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("x*x", "I(x**2)"),
        ("k + x:x", "I(x**2)"),
        ("(x + k)*np.abs(k)*x", "I(x**2)"),
        ("x - k", "I(a - k)"),
        ("x**(2)", "I(x**(2))"),
        ("k + x ^ ((2))", "I(x**((2)))"),
        ("x**(1/2)", "I(x**(1/2))"),
        ("x + I(k^(2))", "I(k**(2))"),
        ("k + 1/x", "I(1/x)"),
        ("(x + k)**(2) + I(x**(2))", None),
        ("x*k - k - 1", None),
    ],
)
def test_an_operator_without_effect(formula, named):
    result = fit(cohort().assign(k=np.arange(600) % 5), covariates=formula, method="ipw")
    assert [named in text for text in result.warnings if "In a formula" in text] == ([True] if named else [])


@pytest.mark.parametrize(
    "term", ["C(group.map({'east': 1, 'west': 2}))", "group.map({'east': 'e', 'west': 'w'})"]
)
def test_rows_that_a_term_leaves_missing(term):
    data, formula = cohort().set_axis(np.arange(600) // 2), f"x + {term}"
    with pytest.raises(DataError, match=r"The term .*group\.map.* is missing .*missing='drop'"):
        fit(data, covariates=formula)
    result, kept = (
        fit(data, covariates=formula, missing="drop", method="cipw", bootstrap=2),
        data.query("group != 'north'"),
    )
    assert result.n_dropped == 600 - len(kept) and warned(result, f"dropped {600 - len(kept)} rows")
    assert_allclose(result.risks["estimate"], risks(kept, method="cipw"))
    with pytest.raises(DataError, match="outside of the nominated levels"):
        fit(data, covariates="C(group, levels=['east', 'west'])")


@pytest.mark.parametrize(
    "formula", ["(x + k)**40", " * ".join(f"v{k}" for k in range(25)), "bs(x, df=1000000)", "poly(x, 10**6)"]
)
def test_a_formula_is_refused_before_it_is_expanded(formula):
    with pytest.raises(DataError, match="the limit is 300"):
        fit(cohort().assign(k=1), covariates=formula)
