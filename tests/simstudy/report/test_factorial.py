import numpy as np
import pandas as pd
import pytest
from helpers import fit
from numpy.testing import assert_allclose
from small_studies import FEW_METHODS

from estimators.specifications.registry import REGISTRY
from simstudy import load_study, load_summaries, register_estimator, run_study, simulate
from simstudy.export import export
from simstudy.report import build
from simstudy.report.figures import drawing, factor_plots
from simstudy.report.selection.select import select
from simstudy.report.tables import factorial
from simstudy.run import outputs
from simstudy.store.versions import find_versions

pytestmark = pytest.mark.slow

SMALL = {"replicates": 6, "bootstrap": 0, "n_jobs": 1, "progress": False}
FORMULA, OPTION = "scenario.models.outcome", "scenario.methods.mine.options.shift"


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """2 × 2 × 2, with one run absent and one partial."""
    folder = tmp_path_factory.mktemp("grid")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(outputs, "FIGURES", ())
        register_estimator("shifted")(lambda sample: [0.5, 0.5 + sample.options["shift"], 0.5])
        cells = [
            (n, formula, shift) for n in (1000, 300) for formula in ("X1", "X1 + X2") for shift in (0.1, 0.2)
        ]
        for k, (n, formula, shift) in enumerate(cells[:-1]):
            mine = f"+scenario.methods.mine={{label:'<i>_$x^$',estimator:shifted,options:{{shift:{shift}}}}}"
            options = {"shards": 2, "shard": 0} if k == 0 else {}
            overrides = [mine, f"{FORMULA}={formula}"]
            run_study(
                FEW_METHODS,
                n=n,
                overrides=overrides,
                methods=["cipw", "cipwr_cc", "mine"],
                output_dir=folder,
                **SMALL,
                **options,
            )
    del REGISTRY["shifted"]
    return folder


def test_one_table_has_every_run_with_its_factors(grid, tmp_path):
    table = load_summaries(grid)
    assert list(table)[:6] == ["run", "scenario", "n", FORMULA, OPTION, "method"] and len(table) == 7 * 3 * 6
    mine = table.query("method == '<i>_$x^$' and estimand == '2 vs 1'")
    assert_allclose(mine["bias"] + mine["truth"], mine[OPTION])
    export(grid, tmp_path / "tidy.csv")
    tidy = pd.read_csv(tmp_path / "tidy.csv")
    assert len(tidy.groupby(["n", FORMULA, OPTION])) == 7 == tidy["run"].nunique()


def test_the_report(grid, tmp_path, monkeypatch):
    monkeypatch.setattr(build, "MEASURES", {name: build.MEASURES[name] for name in ("bias", "power")})
    monkeypatch.setattr(drawing, "WORTH_WORKERS", 4)  # so that workers draw them, as in a full report
    page, warnings = build.build_report(grid, tmp_path)
    text = page.read_text("utf-8")
    assert (
        "partial: 3 of 6" in warnings[0]
        and warnings[0] in text
        and "<i>_$x" not in text
        and "&lt;i&gt;_$x" in text
    )
    assert "7 cells of 8 combinations" in text and text.index("mine.options.shift") < text.index(
        "<img"
    ) < text.index(OPTION)
    assert {path.stem for path in tmp_path.glob("figures/*.pdf")} == {
        f"{kind}_{m}" for kind in ("nested_loop", "facets") for m in ("bias", "power")
    }
    written = pd.read_csv(tmp_path / "tables" / "all.csv")
    pd.testing.assert_frame_equal(
        *(t.sort_values("run", kind="stable", ignore_index=True) for t in (written, load_summaries(grid)))
    )
    assert "Least RMSE" in (tmp_path / "tables" / "overall.tex").read_text("utf-8")


def test_the_plots_put_each_run_in_its_place(grid):
    runs = [load_study(path) for path in grid.iterdir()]
    (found,) = factorial.find_grids(select(runs, find_versions(runs)).runs)
    assert found.levels == {FORMULA: ["X1", "X1 + X2"], OPTION: [0.1, 0.2], "n": [300, 1000]}
    truth = found.runs[0].summary["truth"][0]
    line = factor_plots.nested_loop_plot(found, "bias").axes[0].lines[4]
    assert_allclose(line.get_ydata()[::2] + truth, [0.1, 0.1, 0.2, 0.2, 0.1, 0.1, np.nan, 0.2])
    layout = factor_plots.Facets("difference", [FORMULA], [{OPTION: 1}], 6)
    figure = factor_plots.facet_plot(found, "bias", layout, {OPTION: 1})
    assert factor_plots.describe(found, {OPTION: 1}) == "mine.options.shift = 0.2"
    assert_allclose(figure.axes[3].lines[4].get_ydata() + truth, [np.nan, 0.2])


def test_ratios_levels_and_logit_intervals_need_no_simulation(tmp_path, computed):
    options = SMALL | {"methods": ["cipwr_cc"], "n": 400, "output_dir": tmp_path}
    run_study(FEW_METHODS, **options)
    computed.clear()
    results = run_study(
        FEW_METHODS,
        ratios=True,
        level=0.8,
        overrides=["+scenario.methods.cipwr_cc.interval=logit"],
        **options,
    )
    models = {
        "propensity": "X1 + X2 + X4",
        "censoring": "X1 + X2 + X5",
        "outcome": "X1 + X2 + X3",
        "covariates": None,
    }
    direct = fit(
        simulate(FEW_METHODS, n=400, replicate=2),
        horizon=130,
        variance="paper",
        fit_until="end",
        level=0.8,
        interval="logit",
        **models,
    )
    second = results.replicates.query("replicate == 2")
    ends = ["estimate", "lower", "upper"]
    assert computed == [] and second["estimand"].iloc[6] == "log ratio 2 vs 1"
    assert_allclose(
        second[ends],
        np.vstack([direct.differences[ends], direct.risks[ends], np.log(direct.ratios[ends])]),
        atol=1e-9,
    )
    assert results.summary["truth"][6] == pytest.approx(np.log(0.5 / 0.36), abs=1e-5) and "80% Wald" in repr(
        results
    )
