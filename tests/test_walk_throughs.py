import re

import pytest
from helpers import ROOT, python

NUMBER = re.compile(r"-?\d+\.\d+")


def blocks(page, language):
    found = re.findall(r"^```(\w*)\n(.*?)^```$", (ROOT / "docs" / page).read_text("utf-8"), re.S | re.M)
    return [text for kind, text in found if kind == language]


def assert_shown(shown, printed):
    """Another processor may round a last digit the other way."""
    assert NUMBER.sub("#", shown).strip() in re.sub(r" +\n", "\n", NUMBER.sub("#", printed))
    for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        assert float(ours) == pytest.approx(float(theirs), abs=1.01 * 10.0 ** -len(theirs.partition(".")[2]))


@pytest.mark.slow
def test_the_first_analysis(tmp_path):
    done = python("-c", "".join(blocks("first-analysis.md", "python")), cwd=tmp_path)
    assert_shown("".join(blocks("first-analysis.md", "text")), done.stdout)
    assert "separation (symptom)" in done.stderr
    assert (tmp_path / "analysis" / "curves_aipw.png").exists()


@pytest.mark.slow
def test_the_first_study(tmp_path):
    (tmp_path / "my_study" / "scenario").mkdir(parents=True)
    (tmp_path / "my_study" / "scenario" / "dropout.yaml").write_text(*blocks("first-study.md", "yaml"))
    study, _ = (python(*line.split()[1:], cwd=tmp_path) for line in blocks("first-study.md", ""))
    assert_shown(*blocks("first-study.md", "text"), study.stdout)
    assert (tmp_path / "results" / "runs" / "figures" / "by_time_bias.png").exists()


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_every_link_in_the_manual_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)$", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in headings], (
                anchor
            )
