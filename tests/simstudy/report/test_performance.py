"""The main table of a factorial study."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from small_studies import report, run, shifted_by

from simstudy import Risks, register_estimator

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_table_has_each_cells_summary_with_decimals_from_the_monte_carlo_ses():
    register_estimator("mine")(shifted_by(lambda k: [0.01, 0.03, 0.05, 0.07][k - 1], se=0.02))
    summaries = [run(["mine"], n=n, replicates=4).summary for n in (60, 70)]
    page = report()
    written = pd.read_csv("out/tables/performance.csv")
    expected = pd.concat(summaries, ignore_index=True)
    pd.testing.assert_frame_equal(written, expected[["n", *expected.columns.drop("n")]], check_dtype=False)
    caption, _, header, _, first, *_ = Path("out/tables/performance.md").read_text("utf-8").splitlines()
    assert caption.startswith("Performance for the risk difference,")
    assert header == "| n | Estimand | Method | Truth | Bias | Empirical SD | Mean SE | RMSE | Coverage % |"
    # The errors have a mean of 0.04, an SD of 0.0258 and a root mean square of 0.0458. Two intervals cover.
    assert first == (
        "| 60 | 2 vs 1 | mine | 0.14 | 0.04 (0.01) | 0.03 (0.01) | 0.020 (0.000) | 0.05 (0.01) | 50 (25) |"
    )
    assert page.index("0.04 (0.01)") < page.index("Least RMSE") < page.index('id="the-cells"')


def test_each_scale_has_its_own_table_and_caption():
    register_estimator("lost")(
        lambda sample: Risks(None, other={"time lost 2 vs 1": 20 * sample.rng.random()})
    )
    for n in (60, 70):
        run(["lost"], n=n, replicates=3)
    page = report()
    assert "<h1>Monte Carlo study of the difference in restricted mean time lost</h1>" in page
    for name in ("performance", "overall_time_lost", "by_run_time_lost"):
        text = Path(f"out/tables/{name}.md").read_text("utf-8")
        assert "for the difference in restricted mean time lost" in text and "risk" not in text
    register_estimator("mine")(shifted_by(lambda k: 0.01 * k))
    for n in (60, 70):
        run(["mine"], n=n, replicates=3)
    report()
    captions = re.findall(
        "^Performance for the ([a-z ]+[a-z])", Path("out/tables/performance.md").read_text("utf-8"), re.M
    )
    assert captions == ["risk difference", "difference in restricted mean time lost"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_fits_a_narrow_page_and_continues_on_the_next():
    keys = list("abcde")
    for k, key in enumerate(keys):
        register_estimator(key)(
            shifted_by(lambda r, k=k: np.nan if r == k else 10.0 ** (3 * k - 4) * r, se=0.01)
        )
    label = "+scenario.methods.a.label='A label with 50% & more words than fit in a column'"
    for n in (60, 70):
        run(keys, label, "scenario.reference=b", n=n, replicates=4)
    report()
    Path("paper.tex").write_text(
        r"\documentclass{article}\usepackage{array,booktabs,longtable}"
        r"\begin{document}\input{out/tables/performance}\end{document}"
    )
    for _ in range(2):
        log = subprocess.run(["pdflatex", "-halt-on-error", "paper"], capture_output=True, input=b"").stdout
    assert re.search(rb"Output written on paper.pdf \([2-9] pages", log) and b"Overfull" not in log, log
