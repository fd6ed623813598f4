"""The diagnostic tables."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import OLDER, TIED, cohort, fit
from lifelines import CoxPHFitter
from lifelines.statistics import proportional_hazard_test
from numpy.testing import assert_allclose


def test_weights_have_the_inputs_index_and_give_the_estimate(tied):
    data = tied.sample(frac=1, random_state=0).rename(index="p{}".format)
    result = fit(data, TIED, method="cipw", bootstrap=2)
    weights, y = result.weights, (data["er_visit"] == 1) & (data["days"] <= 182)
    assert weights.index.equals(data.index) and weights["arm"].equals(data["drug"])
    by_hand = (weights["weight"] * y).groupby(data["drug"]).sum() / weights.groupby("arm")["weight"].sum()
    assert_allclose(by_hand, result.risks["estimate"])
    assert_allclose(weights.filter(like="propensity_").sum(axis=1), 1)


def test_coefficient_tables_equal_direct_fits():
    data = cohort().assign(x=lambda frame: 60 + 10 * frame["x"])
    table = (
        fit(data, method=["cipwr", "caipw_zs"], covariates="x", **OLDER)
        .diagnostics.coefficients.set_index(["model", "arm"])
        .sort_index()
    )
    own, columns = data[data["arm"] == "B"], ["estimate", "se"]
    propensity = sm.MNLogit(data["arm"], sm.add_constant(data["x"])).fit(disp=0)
    assert_allclose(
        table.loc[("propensity", "C"), columns], np.c_[propensity.params[1], propensity.bse[1]], rtol=1e-6
    )
    for model, status in (("censoring", 1 - own["event"]), ("Cox outcome", own["event"])):
        cox = sm.PHReg(own["time"], own[["x"]], status).fit()
        assert_allclose(
            table.loc[(model, "B"), columns].to_numpy().ravel(), [cox.params[0], cox.bse[0]], rtol=1e-6
        )
    data = data.assign(event=1, y=1.0 * (data["time"] <= 1))
    table = fit(data, covariates="x", propensity=[]).diagnostics.coefficients
    logistic = smf.logit("y ~ x", data[data["arm"] == "B"]).fit(disp=0, cov_type="HC0")
    rows = table[table["model"].str.startswith("logistic") & (table["arm"] == "B")]
    assert_allclose(rows[columns], np.c_[logistic.params, logistic.bse], rtol=1e-6)


def test_counts_balance_and_weights_on_a_case_worked_on_paper():
    # The propensity for A is 3/4 where x = 0 and 1/4 where x = 1, so each arm's weights are 4/3 thrice and 4.
    data = pd.DataFrame({"arm": list("AAAABBBB"), "x": [0, 0, 0, 1, 0, 1, 1, 1]})
    data = data.assign(time=[0.5, 0.7, 2, 2, 0.5, 1, 2, 2], event=[1, 0, 0, 1, 1, 1, 0, 0])
    checks = fit(data, covariates="x", method="ipw").diagnostics
    assert checks.counts.iloc[:, 2:].to_numpy().tolist() == [[4, 1, 1, 3], [4, 2, 0, 4]]
    assert_allclose(checks.balance[["before", "after"]], [[0.5 / 0.5, 0]], atol=1e-8)
    assert_allclose(checks.weights[["effective_size", "largest", "largest_share"]], [[3, 4, 0.5]] * 2)
    assert_allclose(checks.overlap[["minimum", "maximum"]], [[0.25, 0.75]] * 4)


def test_the_hazards_check_finds_a_censoring_effect_that_reverses():
    data, rng = cohort(1500, "AB"), np.random.default_rng(1)
    early, late = rng.exponential(np.exp(-data["x"])), 0.4 + rng.exponential(np.exp(data["x"]))
    leaves, in_b = np.where(early < 0.4, early, late), data["arm"] == "B"
    data.loc[in_b, "time"], data.loc[in_b, "event"] = leaves[in_b], 1 * (rng.random(in_b.sum()) < 0.2)
    table = fit(data).diagnostics.proportional_hazards
    assert table.loc[table["adjusted_p_value"] < 0.001, ["arm", "term"]].to_numpy().tolist() == [["B", "x"]]


def test_the_hazards_check_is_that_of_lifelines(tied):
    table = fit(tied, TIED, covariates="age + metastatic", **OLDER).diagnostics.proportional_hazards
    for arm, own in tied.groupby("drug"):
        # An event leaves the censoring risk set first.
        own = own.assign(t=own["days"] + 1 - own["er_visit"] / 2, left=1 - own["er_visit"])
        own = own[["age", "metastatic", "t", "left"]]
        test = proportional_hazard_test(CoxPHFitter().fit(own, "t", "left"), own, time_transform="km")
        assert_allclose(
            table.loc[table["arm"] == arm, "statistic"], test.test_statistic, rtol=1e-3, atol=1e-5
        )


def test_pooled_coefficients_equal_a_stratified_fit_with_efrons_ties(tied):
    table = fit(
        tied, TIED, method="gformula", covariates="age + metastatic", pooled=True, **OLDER
    ).diagnostics.coefficients
    cox = sm.PHReg(
        tied["days"], tied[["age", "metastatic"]], tied["er_visit"], strata=tied["drug"], ties="efron"
    ).fit()
    assert_allclose(table[["estimate", "se"]], np.c_[cox.params, cox.bse], rtol=1e-6)


def test_the_hazards_check_ignores_the_order_of_tied_rows(tied):
    shuffled, ordered = (
        fit(data, TIED).diagnostics.proportional_hazards for data in (tied, tied.sort_values("age"))
    )
    assert_allclose(shuffled["statistic"], ordered["statistic"], rtol=1e-6)
