import io
import shutil
import subprocess

import actg175
import numpy as np
import pandas as pd
import pytest
import synthetic_claims
from helpers import METHODS, TIED, cohort, fit, warned
from lifelines import KaplanMeierFitter
from matplotlib.figure import Figure
from PIL import Image

from estimators.formatting import style
from estimators.formatting.style import VERMILION
from estimators.formatting.text import to_latex, to_markdown
from simstudy.report.tables.writing import Tables

HOSTILE = ["<script>alert(1)</script>", "=1+1", r"$\frac{$ 50% & _#"]


@pytest.mark.slow
def test_text_from_the_data_stays_text(tmp_path):
    result = fit(cohort(arms=HOSTILE).rename(columns={"x": "@<b>x"}), covariates=["@<b>x"])
    page = result.save(tmp_path).read_text("utf-8")
    for html in (page, result._repr_html_()):
        assert "<script" not in html and "<b>x" not in html and "&lt;script&gt;" in html
    assert "'=1+1" in pd.read_csv(tmp_path / "risks.csv")["arm"].tolist()
    assert pd.read_csv(tmp_path / "diagnostics" / "balance.csv")["term"].tolist() == ["'@<b>x"]
    assert not any(ax.title.get_parse_math() for ax in result.forest_plot().axes)


def test_markdown_and_latex_escapes():
    table = pd.DataFrame({"a|b": ["*c*", r"\input{x} 5% $"]})
    assert to_markdown(table).splitlines()[::2] == [r"| a\|b |", r"| \*c\* |"]
    assert r"\textbackslash{}input\{x\} 5\% \$ \\" in to_latex(table, "")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(tmp_path):
    tables = Tables(tmp_path)
    tables.add("one", pd.DataFrame({"é λ": [*HOSTILE, "[1] ~^|", "-0.5 – ± †"]}), "50% of A_1", widths=[5])
    tables.write_document()
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "tables.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout


def test_the_forest_plot_highlights_intervals_that_exclude_zero(tied):
    result = fit(tied, TIED)
    excludes = ((result.differences["lower"] > 0) | (result.differences["upper"] < 0)).tolist()
    assert set(excludes) == {True, False}
    lines = [ax.lines[-1] for ax in result.forest_plot().axes]
    assert [line.get_color() == VERMILION for line in lines] == excludes
    assert np.array_equal(
        [line.get_xdata() for line in lines], result.differences[["lower", "estimate", "upper"]]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({"covariates": None}, {"Intercept"}),
        ({"censoring_model": "km"}, {"Intercept", "x", "group[T.north]", "group[T.west]"}),
    ],
)
def test_reports_with_little_to_diagnose(tmp_path, options, terms):
    result = fit(cohort(200, "AB").assign(event=1), **options)
    page, written = result.save(tmp_path).read_text("utf-8"), tmp_path / "diagnostics"
    assert set(pd.read_csv(written / "coefficients.csv")["term"]) == terms
    assert pd.read_csv(written / "proportional_hazards.csv").empty and 'id="hazards"' not in page
    assert all(f">{value:.3f}<" in page for value in result.risks["estimate"])
    assert ("<h3>Balance" in page) == (len(terms) > 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::estimators.EstimationWarning")
def test_actg175_example(tmp_path):
    """In a randomised trial, adjustment should leave the Kaplan–Meier risks much as they are."""
    trial = actg175.load()
    result = actg175.analyse(trial)
    for row in result.risks.query("method != 'naive'").itertuples():
        in_arm = trial[trial["regimen"] == row.arm]
        unadjusted = 1 - KaplanMeierFitter().fit(in_arm["days"], in_arm["cens"]).predict(row.horizon)
        assert abs(row.estimate - unadjusted) < row.se
    assert not warned(result, cause="unreachable_horizon")
    assert result.n == 2139 and "ZDV+ddI vs ZDV" in result.save(tmp_path).read_text("utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::estimators.EstimationWarning")
def test_synthetic_claims_example(tmp_path):
    result = synthetic_claims.analyse(synthetic_claims.generate())
    table = result.risks.merge(synthetic_claims.true_risks())
    z = ((table["estimate"] - table["truth"]) / table["se"]).abs().groupby(table["method"]).max()
    assert set(z.index) == {*METHODS, "cipwr_cox"} and table["se"].notna().all()
    assert z[["cipw", "cipw_zs", "caipw_zs", "cipwr", "cipwr_cox", "aipw"]].max() < 4 < z["naive"]
    assert not warned(result, cause="unreachable_horizon")
    assert "synthetic" in result.save(tmp_path).read_text("utf-8")


def test_a_png_keeps_every_colour():
    figure, colours = (
        Figure(figsize=(3, 1)),
        np.random.default_rng(0).integers(256, size=(1, 300, 3), dtype=np.uint8),
    )
    figure.figimage(colours.repeat(100, axis=0))
    assert (np.asarray(Image.open(io.BytesIO(style.render(figure, "png", 100))))[50] == colours[0]).all()
