import numpy as np
import pytest
from helpers import cohort, fit, with_competing
from numpy.testing import assert_allclose
from scipy.special import logit
from scipy.stats import binomtest, norm

from estimators import DataError
from estimators.data import time_grids
from estimators.engine import estimation

CURVES = {"method": ["aipw", "gformula"], "competing": 2, "curves": True}
LIMITS = ["estimate", "se", "lower", "upper"]


@pytest.mark.parametrize("options", [{}, {"se": "analytic"}, {"interval": "logit", "reference": "B"}])
def test_curves_agree_with_the_risks_at_the_horizons(options):
    result = fit(with_competing(cohort()), horizon=[0.5, 1], bootstrap=20, **CURVES, **options)
    assert list(result.curves) == ["method", "time", "arm", *LIMITS, "band_lower", "band_upper"]
    for curves, table in ((result.curves, result.risks), (result.curve_differences, result.differences)):
        keys = [key for key in ("method", "arm", "reference") if key in table]
        found = table[[*keys, "horizon"]].merge(curves, left_on=[*keys, "horizon"], right_on=[*keys, "time"])
        assert_allclose(found[LIMITS], table[LIMITS], atol=1e-10)
        assert (found["band_lower"] < found["lower"]).all() and (found["band_upper"] > found["upper"]).all()


@pytest.mark.parametrize("options", [{"horizon": 1}, {"horizon": [0.6, 1], "fit_until": "end"}])
def test_the_time_lost_is_the_area_under_the_steps(options):
    result = fit(with_competing(cohort(step=0.125)), **options, **CURVES)
    for row in result.time_lost.itertuples():
        steps = result.curves.query("method == @row.method and arm == @row.arm and time <= @row.horizon")
        assert row.estimate == pytest.approx(np.diff(steps["time"]) @ steps["estimate"][:-1])
    assert result.curves.query("time == 0")["estimate"].min() > 0  # events at time 0 count


@pytest.mark.slow
def test_the_time_lost_without_censoring_is_a_mean_with_its_textbook_se():
    data = cohort().assign(event=1)
    result = fit(data, method="aipw", covariates=None, curves=True, se="analytic")
    lost = (1 - data["time"]).clip(lower=0).groupby(data["arm"])
    assert_allclose(result.time_lost[["estimate", "se"]], np.c_[lost.mean(), lost.sem(ddof=0)], atol=1e-10)
    assert result.time_lost_differences["se"][0] == pytest.approx(np.hypot(*lost.sem(ddof=0)[:2]))


@pytest.mark.slow
@pytest.mark.parametrize("se", [None, "analytic"])
def test_the_back_ends_agree(se):
    data = with_competing(cohort(300, step=0.125))
    fast, reference = (fit(data, backend=b, bootstrap=3, se=se, **CURVES) for b in ("fast", "reference"))
    for name in ("curves", "time_lost_differences"):
        assert_allclose(getattr(fast, name)[LIMITS], getattr(reference, name)[LIMITS], atol=1e-6)


@pytest.mark.slow
def test_the_band_of_a_distribution_function_has_the_known_critical_value():
    """The equal-precision band's tail is about c φ(c) log(b(1 − a)/(a(1 − b))), by Miller and Siegmund."""
    data = cohort(4000, "AB").assign(event=1)
    curve = fit(data, method="aipw", covariates=None, curves=True, se="analytic").curves.query("arm == 'A'")
    last, first = curve.iloc[-1], 10 / (data["arm"] == "A").sum()
    odds = last["band_upper"] / (1 - last["band_upper"]) * (1 - last["estimate"]) / last["estimate"]
    c = np.log(odds) * last["estimate"] * (1 - last["estimate"]) / last["se"]
    span, density = (
        np.log(last["estimate"] * (1 - first) / first / (1 - last["estimate"])),
        np.exp(-(c**2) / 2) / 2.5066,
    )
    assert (
        0.045 < density * ((c - 1 / c) * span + 4 / c) < 0.09
    )  # above 0.05, since ours has finitely many steps


@pytest.mark.slow
def test_the_band_of_a_small_risk_reaches_the_exact_binomial_limits():
    """Without censoring or covariates, the curve at its tenth step is a binomial proportion."""
    data = cohort(4000, "AB").assign(event=1)
    curve = fit(data, method="aipw", covariates=None, curves=True, se="analytic").curves.query("arm == 'A'")
    n = (data["arm"] == "A").sum()
    tenth = curve[curve["estimate"] > 9.5 / n].iloc[0]
    c = (logit(tenth["band_upper"]) - logit(10 / n)) * (10 / n) * (1 - 10 / n) / tenth["se"]
    exact = binomtest(10, n).proportion_ci(1 - 2 * norm.sf(c))
    assert 0 < tenth["band_lower"] < exact.low and exact.high < tenth["band_upper"]


@pytest.mark.slow
@pytest.mark.parametrize("step", [None, 0.0001])
def test_a_coarse_grid_is_within_a_hundredth_of_an_se(monkeypatch, step):
    data = with_competing(cohort(14_000, step=step))
    data.loc[(data["time"] > 0.4) & (data.index % 4 == 0), ["time", "event"]] = 0.4, 0  # a heavy time
    options = {"method": "aipw", "competing": 2, "curves": True, "se": "analytic"}
    monkeypatch.setattr(estimation, "SKETCH", 10)  # only the bands depend on it, and they take long
    coarse = fit(data, **options)
    monkeypatch.setattr(time_grids, "MOST_TIMES", 10**9)
    exact = fit(data, **options)
    assert len(coarse.curves) < len(exact.curves) / 3 and "summed in" in repr(coarse)
    for name in ("risks", "time_lost"):
        ours, theirs = getattr(coarse, name), getattr(exact, name)
        assert (
            (ours[["estimate", "se"]] - theirs[["estimate", "se"]]).abs().max(axis=1) < 0.01 * theirs["se"]
        ).all()


@pytest.mark.slow
def test_the_figure(tmp_path):
    data = with_competing(cohort())
    result = fit(data, bootstrap=10, **CURVES)
    top, numbers, bottom = result.curve_plot().axes
    assert_allclose(
        top.lines[1].get_ydata(), result.curves.query("method == 'aipw' and arm == 'B'")["estimate"]
    )
    at_risk = {text.get_position(): int(text.get_text()) for text in numbers.texts}
    assert (
        at_risk[1.0, 2] == ((data["arm"] == "C") & (data["time"] >= 1)).sum() and len(bottom.collections) == 2
    )
    assert 'id="curves"' in result.save(tmp_path).read_text("utf-8")
    assert {"curves.csv", "time_lost.csv", "curves_aipw.pdf"} <= {path.name for path in tmp_path.iterdir()}


def test_curves_need_a_method_that_has_them():
    with pytest.raises(DataError, match="Add gformula or aipw"):
        fit(cohort(), curves=True)


@pytest.mark.slow
def test_resamples_on_a_coarse_grid_keep_every_se_within_a_hundredth(monkeypatch):
    data = with_competing(cohort(5000))
    options = {"method": ["aipw", "gformula"], "competing": 2, "curves": True, "bootstrap": 50}
    coarse = fit(data, **options)
    monkeypatch.setattr(time_grids, "MOST_RESAMPLED_TIMES", 10**9)
    fine = fit(data, **options)
    for name in ("risks", "differences", "curves", "curve_differences", "time_lost"):
        ours, theirs = getattr(coarse, name), getattr(fine, name)
        assert ours["estimate"].equals(theirs["estimate"]) and not ours["se"].equals(theirs["se"])
        assert_allclose(ours["se"], theirs["se"], rtol=0.01, atol=1e-7, err_msg=name)
