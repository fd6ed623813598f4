"""What counts as a user's code, and what does not."""

import sys

import numpy as np
import pytest

from simstudy.user_code.fingerprint import fingerprint
from simstudy.user_code.modules import is_user_module


@pytest.mark.parametrize(
    "code",
    [
        "import subprocess\nmine = lambda: subprocess.run('x')",
        "from subprocess import check_output as ask\nmine = lambda: ask('x')",
        "def mine():\n    from subprocess import call\n    call('x')",
        "from os import system as shell\nmine = lambda: shell('x')",
        "import os\nmine = lambda: os.popen('x')",
        "import os\nmine = lambda: os.spawnlp(0, 'x')",
        "import os\nmine = lambda: os.execv('x', [])",
        "import its_helper\nmine = lambda: its_helper.start()",
        "mine = lambda: next(open('x'))",
        "from pandas import read_csv as table\nmine = lambda: table('x')",
    ],
)
def test_code_that_leads_outside_is_known_by_its_text(modules, code):
    helper = "import os\nstart = lambda: os.system('x')"
    assert fingerprint(modules(its_helper=helper, its_code=code).mine).has_external_inputs
    assert not fingerprint(modules(its_code="import os\nmine = lambda: os.getpid()").mine).has_external_inputs


@pytest.mark.parametrize(
    "code",
    [
        "def mine():\n    for _ in range(2):\n        SHLVL = '_'.join('AGE')",
        "import os\nmine = lambda: ['_'.join(os.environ.get('SLURM_JOB_ID')) for _ in os.getenv('PWD')]",
        "import os\nENV = {**os.environ, 'R_LIBS': 'here'}\nmine = lambda: ENV",
        "from sys import argv\nmine = lambda: argv",
    ],
)
def test_how_python_was_started_is_no_part_of_a_fingerprint(modules, monkeypatch, code):
    found = set()
    for start in ("python", "nice"):
        for name in ("_", "SHLVL", "SLURM_JOB_ID", "PWD", "AGE"):
            monkeypatch.setenv(name, start)
        monkeypatch.setattr(sys, "argv", [start])
        found.add(fingerprint(modules(its_code=code).mine))
    assert len(found) == 1


@pytest.mark.parametrize(
    "code",
    [
        "import estimators\nmine = lambda: estimators.helper(estimators.Risks)",
        "def mine():\n    from estimators import helper",
    ],
)
def test_a_users_own_estimators_file_is_part_of_the_version(modules, tmp_path, code):
    found = set()
    for value in (1, 2):
        (tmp_path / "estimators.py").write_text(f"helper = lambda _: {value}")
        found.add(fingerprint(modules(its_code=code).mine).code)
        del sys.modules["users_estimators"]
    assert len(found) == 2


def test_notebook_code_counts_with_the_values_and_helpers_that_it_reads():
    def digest(cell):
        namespace = {"__name__": "__main__"}
        exec(cell, namespace)
        return fingerprint(namespace["mine"]).code

    cell = """
CAP = [10]
def helper(x, power=1):
    return min(x, *CAP) ** power
def mine(sample):
    return helper(2)
"""
    edits = [("[10]", "[20]"), ("min(", "max("), ("power=1", "power=2"), ("(2)", "(3)"), ("**", "*")]
    assert digest(cell) == digest("replicates = 5\n\n" + cell)
    assert len({digest(cell), *(digest(cell.replace(*change)) for change in edits)}) == 6


def test_a_library_is_not_the_users_code_wherever_it_lies(tmp_path):
    def module(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        return type("Module", (), {"__file__": str(path)})

    (tmp_path / "lib-1.0.dist-info").mkdir()
    (tmp_path / "lib-1.0.dist-info" / "RECORD").write_text("lib/__init__.py,,\n")
    assert is_user_module("mine.part", module(tmp_path / "mine" / "part.py"))
    assert not is_user_module("lib", module(tmp_path / "lib" / "__init__.py"))
    assert not is_user_module("other", module(tmp_path / "site-packages" / "other" / "__init__.py"))
    assert not is_user_module("numpy", np)
