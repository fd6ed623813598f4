"""A user's own estimators.py, beside the package of that name."""

import pytest
from helpers import python
from study_commands import WITHOUT_FIGURES

from simstudy import load_summaries

PLUGIN = """
from estimators import Risks
from simstudy import register_estimator

@register_estimator("constant")
def constant(sample):
    return Risks([0.25, 0.5, 0.75])
"""
SCENARIO = (
    "defaults: [setting1_40pct, _self_]\nplugins: [estimators.py]\nmethods: {mine: {estimator: constant}}"
)


@pytest.mark.slow
def test_the_commands_and_their_workers_with_it_as_a_plugin(tmp_path):
    (tmp_path / "estimators.py").write_text(PLUGIN + WITHOUT_FIGURES)
    (tmp_path / "scenario").mkdir()
    (tmp_path / "scenario" / "mine.yaml").write_text(SCENARIO)
    flags = ["scenario=mine", "n=100", "replicates=4", "bootstrap=0", "methods=[mine]"]
    python("-m", "simstudy", "--config-dir", ".", *flags, "n_jobs=2", "timeout=200", cwd=tmp_path)
    summary = load_summaries(tmp_path / "results" / "runs").set_index("estimand")
    assert summary.loc["risk 1", "truth"] + summary.loc["risk 1", "bias"] == pytest.approx(0.25)
    assert "complete" in python("-m", "simstudy.status", cwd=tmp_path).stdout


@pytest.mark.parametrize(
    ("first_line", "imports"),
    [
        ("", "import simstudy; from estimators import helper"),
        ("", "from estimators import helper; import simstudy"),
        ("import simstudy", "from estimators import helper"),
    ],
)
def test_a_script_imports_from_both_in_any_order(tmp_path, first_line, imports):
    (tmp_path / "estimators.py").write_text(f"{first_line}\nprint('ran')\ndef helper(): return 7\n")
    ending = "from estimators import DataError, errors; print(helper(), helper.__module__, errors.__name__)"
    (tmp_path / "script.py").write_text(f"{imports}\n{ending}")
    assert python("script.py", cwd=tmp_path).stdout == "ran\n7 users_estimators estimators.errors\n"


def test_it_is_not_run_unasked(tmp_path):
    (tmp_path / "estimators.py").write_text("import os\nraise SystemExit('ran')\n")
    code = "import simstudy, estimators; print(hasattr(estimators, 'os'), hasattr(estimators, 'absent'))"
    assert python("-c", code, cwd=tmp_path).stdout == "False False\n"


SCRIPT = """
import simstudy
import estimators

@simstudy.register_estimator("mine")
def mine(sample):
    return [0.25, min(sample.rng.random(), estimators.helper()), 0.75]

from simstudy.user_code.fingerprint import fingerprint
print(fingerprint(mine).code)
"""


@pytest.mark.slow
def test_an_edit_to_a_helper_in_it_changes_the_estimators_version(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    codes = []
    for cap, unused in ((0.99, 1), (0.99, 22), (0.999, 22)):
        (tmp_path / "estimators.py").write_text(f"CAP = {cap}\nUNUSED = {unused}\ndef helper(): return CAP\n")
        codes.append(python("script.py", cwd=tmp_path).stdout)
    assert codes[0] == codes[1] != codes[2]
