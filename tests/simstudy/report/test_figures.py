"""What a reader of a printed figure needs: methods apart, honest bars, and full axes."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose
from small_studies import SMALL, only_grid, report, run, shifted_by
from statsmodels.stats.proportion import proportion_confint

from simstudy import Risks, load_study, register_estimator, run_study
from simstudy.report.figures.appearance import line_looks, with_intervals
from simstudy.report.figures.dot_plots import dot_plot
from simstudy.report.figures.factor_plots import facet_plot, facets, nested_loop_plot
from simstudy.report.figures.replicate_plots import zip_plot


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def facet(grid, name):
    layout = facets(grid)
    return facet_plot(grid, name, layout, layout.pages[0])


@pytest.mark.slow
def test_methods_with_the_same_results_do_not_hide_each_other():
    for name in "abc":
        register_estimator(name)(shifted_by(lambda k: 0.05 if k % 4 else -0.16, se=0.08))
    for n in (50, 60):
        run(list("abc"), n=n, replicates=3)
    run(list("abc"), n=70, replicates=4)
    grid = only_grid()
    figure = facet(grid, "bias")
    ax = figure.axes[0]
    x = np.array([line.get_xdata() for line in ax.lines[0:6:2]])
    assert_allclose(x.mean(axis=0), [50, 60, 70])
    assert (np.diff(x.T.ravel()) > 0).all()
    bar_ends = np.concatenate([bars.get_xydata() for bars in ax.lines[1:6:2]])
    assert set(bar_ends[:, 0]) == set(x.ravel())
    assert ax.get_yticks()[0] <= np.nanmin(bar_ends[:, 1]) < 0 < np.nanmax(bar_ends[:, 1])
    assert len(ax.get_yticks()) >= 4
    assert figure.get_suptitle() == "Bias for the risk difference"
    coverage = facet(grid, "coverage").axes[0]
    assert np.nanmax(coverage.lines[1].get_ydata()) == coverage.get_yticks()[-1] == 100


def test_a_dot_plot_writes_out_the_values_that_do_not_fit_on_its_axis():
    stored = load_study(ROOT / "results" / "paper" / "setting1_40pct")
    figure = dot_plot([stored], "rmse_ratio")
    assert figure.get_suptitle() == stored.manifest.description
    ax = figure.axes[0]
    rows = stored.summary[stored.summary["estimand"] == ax.get_title()]
    beyond = rows["rmse_ratio"][rows["rmse_ratio"] + 1.96 * rows["rmse_ratio_mcse"] > ax.get_xlim()[1]]
    assert len(beyond) and [text.get_text() for text in ax.texts] == [f"{x:.2f} →" for x in beyond]


def test_a_coverage_has_wilsons_interval():
    covered = np.array([0, 7, 19, 20])
    share = covered / 20
    rows = pd.DataFrame({"coverage": share, "coverage_mcse": np.sqrt(share * (1 - share) / 20)})
    found = with_intervals(rows.assign(with_se=20, replicates=25, extreme=False), "coverage")
    expected = 100 * np.array(proportion_confint(covered, 20, method="wilson")).T
    assert_allclose(found[["lower", "upper"]], expected, atol=1e-9)


def test_sixteen_methods_have_sixteen_symbols_in_grey():
    looks = line_looks([load_study(ROOT / "results" / "paper" / "setting1_40pct")]).values()
    assert len({(look["marker"], look["fillstyle"]) for look in looks}) == len(looks) == 16


@pytest.mark.slow
def test_figures_name_their_scales_and_tell_methods_apart():
    methods = ["cipwr_cc", "cipwr_cm", "cipwr_mc", "naive"]
    horizons = ["+scenario.horizons=[17,34,68,136]"]
    run_study("setting1_30pct", n=200, replicates=4, methods=methods, overrides=horizons, **SMALL)
    grid = only_grid()
    figure = facet(grid, "bias")
    assert figure.axes[0].get_xlabel() == "horizon (log scale)" and figure.get_supylabel() == "Bias"
    assert_allclose(np.diff(figure.axes[0].get_xticks()), np.log(2))
    looks = line_looks(grid.runs).values()
    assert len({look["color"] for look in looks}) == len({look["marker"] for look in looks}) == 4


@pytest.mark.slow
def test_one_sided_limits_are_tabulated_and_drawn():
    @register_estimator("one_sided")
    def one_sided(sample):
        risk = 0.5 + 0.05 * sample.rng.normal()
        return Risks([0.36, risk, 0.63], limits={"2 vs 1": (risk - 0.36 - 0.08, np.inf)})

    results = run(["one_sided"], n=60, replicates=10)
    assert "infinite limit" in report() and results.summary["ci_width"][0] == np.inf
    figure = zip_plot(results)
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    assert 0 < figure.axes[0].get_xlim()[1] < 1
    run(["one_sided"], n=70, replicates=3)
    grid = only_grid()
    layout = facets(grid)
    for figure in (nested_loop_plot(grid, "ci_width"), facet_plot(grid, "ci_width", layout, layout.pages[0])):
        figure.savefig(io.BytesIO(), format="png", dpi=20)
        assert figure.legends[0].get_title().get_text() == "Off the scale in places: one_sided"
