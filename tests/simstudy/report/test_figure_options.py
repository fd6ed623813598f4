"""--figures and --no-titles."""

import re
import sys
from pathlib import Path

import pytest
from small_studies import run, shifted_by

from simstudy import register_estimator
from simstudy.report import build
from simstudy.report.__main__ import main
from simstudy.report.figures import drawing


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def drawn(monkeypatch):
    """Give the command with these flags, and get its figures by name. None of them is rendered."""
    monkeypatch.setattr(drawing, "WORTH_WORKERS", 1000)
    register_estimator("mine")(shifted_by(lambda k: 0.01 * k, se=0.02))

    def command(*flags):
        figures = {}

        def keep(figure, folder, name, dpi):
            figures[name] = figure
            return Path(__file__)

        monkeypatch.setattr(drawing, "save", keep)
        monkeypatch.setattr(sys, "argv", ["report", "out", *flags])
        main()
        assert Path("out/report.html").read_text("utf-8").count("<img") == len(figures)
        return figures

    return command


@pytest.mark.slow
def test_main_draws_bias_rmse_and_coverage_for_the_study_as_a_whole(drawn):
    run(["mine"], n=60, replicates=2)
    assert set(drawn("--figures", "main")) == {
        f"setting1_30pct_{name}" for name in ("bias", "rmse", "coverage")
    }
    run(["mine"], n=70, replicates=2)
    assert set(drawn("--figures", "main")) == {"facets_bias", "facets_rmse", "facets_coverage"}
    page = Path("out/report.html").read_text("utf-8")
    assert page.index("<table") < page.rindex("<img") < page.index("Least RMSE")
    tables = {path: path.read_bytes() for path in Path("out/tables").iterdir()}
    assert drawn("--figures", "none") == {}
    assert tables == {path: path.read_bytes() for path in Path("out/tables").iterdir()}


@pytest.mark.slow
def test_without_titles_the_panels_keep_their_labels_and_the_page_its_captions(drawn, monkeypatch):
    monkeypatch.setattr(build, "MEASURES", {"bias": build.MEASURES["bias"]})
    register_estimator("other")(shifted_by(lambda k: 0.02 * k, se=0.02))
    for n in (60, 70):
        run(["mine", "other"], n=n, replicates=2)
    figures = drawn("--no-titles")
    assert {name.split("_")[-1] for name in figures} >= {"bias", "coverage", "zip", "scatter"}
    assert not any(
        figure.get_suptitle() or any(p.get_suptitle() for p in figure.subfigs) for figure in figures.values()
    )
    assert [ax.get_title() for ax in figures["facets_bias"].axes] == ["2 vs 1", "3 vs 1", "3 vs 2"]
    captions = re.findall("<figcaption>(.*?)</", Path("out/report.html").read_text("utf-8"))
    assert all("2 replicates" in caption for caption in captions)
