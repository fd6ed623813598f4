"""What lies around a user's code: programs, listed files, generators, the environment, and other shards."""

import importlib
import json
import os
import pickle
import shutil
import sys

import numpy as np
import pytest

from estimators.user_estimators.random_generators import generators_of
from estimators.user_estimators.seeding import seeded
from simstudy import StudyError, load_study, load_summaries, register_estimator, run_study, simulate
from simstudy.run import crashes, reuse, runner, verification
from simstudy.store import run_json
from simstudy.user_code.fingerprint import fingerprint
from simstudy.user_code.pickling import by_value

OPTIONS = {"n": 60, "replicates": 4, "bootstrap": 0, "methods": ["m"], "n_jobs": 1, "progress": False}
posix = pytest.mark.skipif(os.name != "posix", reason="runs a shell script")


def run(*overrides, output="out", **options):
    added = ["+scenario.methods.m={estimator:mine}", *overrides]
    return run_study("setting1_30pct", overrides=added, output_dir=output, **OPTIONS | options)


@pytest.fixture
def modules(tmp_path, monkeypatch):
    """Write modules of the user's, and import the last."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    written = set()

    def load(**texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.py").write_text(text)
            sys.modules.pop(name, None)
            written.add(name)
        importlib.invalidate_caches()
        return importlib.import_module(name)

    yield load
    for name in written:
        sys.modules.pop(name, None)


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
    assert fingerprint(modules(its_helper=helper, its_code=code).mine).opaque
    assert not fingerprint(modules(its_code="import os\nmine = lambda: os.getpid()").mine).opaque


@posix
def test_a_program_that_a_library_starts_has_every_estimate_checked(modules, tmp_path):
    """The edit moves one replicate, which is neither extreme nor at an end."""
    library = tmp_path / "site-packages"
    library.mkdir()
    sys.path.append(str(library))
    (library / "its_library.py").write_text(
        "import subprocess\nask = lambda k: float(subprocess.check_output(['sh', 'script.sh', str(k)]))"
    )
    code = "import its_library\n"
    code += "mine = lambda s: [0.5, its_library.ask(s.rng.bit_generator.seed_seq.spawn_key[2]) / 100, 0.5]"
    register_estimator("mine")(modules(its_code=code).mine)
    sys.modules.pop("its_library")
    (tmp_path / "script.sh").write_text("echo $1")
    run(replicates=20)
    (tmp_path / "script.sh").write_text("if [ $1 = 10 ]; then echo 11; else echo $1; fi")
    assert run(replicates=20).replicates.query("replicate == 10")["estimate"].iloc[-2] == 0.11


def test_the_failures_of_code_that_reads_a_file_are_tried_again(modules, tmp_path):
    code = "from pathlib import Path\nmine = lambda s: [float(Path('risk.txt').read_text())] * 3"
    register_estimator("mine")(modules(its_code=code).mine)
    assert run().summary["failed"][0] == 4
    (tmp_path / "risk.txt").write_text("0.5")
    assert run(methods=["naive", "m"]).summary["failed"].iloc[-1] == 0
    assert run().summary["failed"][0] == 0


def test_a_listed_file_is_part_of_the_version(modules, tmp_path):
    code = "from pathlib import Path\nmine = lambda s: [float(Path('risk.txt').read_text())] * 3"
    register_estimator("mine")(modules(its_code=code).mine)
    (tmp_path / "other.txt").touch()
    for n, risk, more in ((60, "0.25", ""), (70, "0.5", ""), (80, "0.25", ",other.txt")):
        (tmp_path / "risk.txt").write_text(risk)
        run(f"scenario.files=[risk.txt{more}]", n=n, methods=["naive", "m"])
    versions = load_summaries("out").groupby(["method", "n"])["version"].first()
    assert versions["m"].tolist() == [1, 2, 1] and versions["Naive"].tolist() == [1, 1, 1]


def test_a_listed_file_that_is_edited_during_a_run_stops_it(modules, tmp_path):
    code = """
from pathlib import Path
def mine(sample):
    if sample.rng.bit_generator.seed_seq.spawn_key[2] == 3:
        Path("risk.txt").write_text("0.5")
    return [float(Path("risk.txt").read_text())] * 3
"""
    register_estimator("mine")(modules(its_code=code).mine)
    (tmp_path / "risk.txt").write_text("0.25")
    with pytest.raises(StudyError, match=r"risk\.txt was changed while the study ran"):
        run("scenario.files=[risk.txt]")
    stopped = load_study(next(tmp_path.glob("out/*")))
    assert stopped.done == 2 and stopped.replicates["estimate"].max() == 0.25


HOLDERS = {
    "top level": "RNG = np.random.default_rng(1)\nnoise = lambda: RNG.random()",
    "a bound method": "noise = random.Random(1).random",
    "a dict": "D = {'a': [np.random.RandomState(1)]}\nnoise = lambda: D['a'][0].rand()",
    "a class": "class C:\n    rng = np.random.default_rng(1)\nnoise = lambda: C.rng.random()",
    "an object": "class C:\n    __slots__ = ['rng']\n    __call__ = lambda c: c.rng.random()\n"
    "noise = C()\nnoise.rng = np.random.default_rng(1)",
    "a default": "def noise(rng=np.random.default_rng(1)):\n    return rng.random()",
    "a closure": "noise = (lambda rng: lambda: rng.random())(np.random.default_rng(1))",
    "a distribution": "from scipy.stats import uniform\nU = uniform()\nU.random_state = 1\n"
    "noise = lambda: U.rvs()",
    "numpy's own": "from scipy.stats import uniform\nnoise = lambda: uniform.rvs()",
    "Python's own": "from random import random as noise",
}
IMPORTS = (
    "from its_helper import noise\nmine = lambda s: [noise()] * 3",
    "import functools, its_helper\nmine = functools.partial(lambda h, s: [h.noise()] * 3, its_helper)",
    "def mine(s):\n    import its_helper\n    return [its_helper.noise()] * 3",
)


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("code", IMPORTS, ids=["from", "partial", "late"])
def test_a_generator_in_an_imported_module_is_seeded_alike_here_and_in_a_worker(modules, holder, code):
    def draw(function, seed):
        with seeded(np.random.SeedSequence(seed), generators_of(function)):
            return function(None)[0]

    mine = modules(its_helper=f"import random\nimport numpy as np\n{HOLDERS[holder]}", its_code=code).mine
    sent = pickle.loads(by_value(mine))
    assert draw(mine, 1) == draw(mine, 1) == draw(sent, 1) != draw(sent, 2)


def test_a_study_seeds_the_imported_generators_of_estimators_and_designs(modules):
    code = """
import numpy as np, pandas as pd
from its_helper import noise
from simstudy import Design, register_design, register_estimator

register_estimator("mine")(lambda sample: [noise(), 0.5])

@register_design("mine")
class Mine(Design):
    covariates = lambda self, n, rng: pd.DataFrame({"x": [noise() for _ in range(n)]})
    propensities = lambda self, x: np.full((len(x), 2), 0.5)
    event_times = censoring_times = lambda self, x, arm, rng: rng.exponential(size=len(x))
"""
    scenario = {"design": {"kind": "mine", "horizon": 1, "arms": ["a", "b"]}}
    scenario["methods"] = {"m": {"estimator": "mine"}}
    for shard in (0, 1):
        modules(its_helper=f"import numpy as np\n{HOLDERS['top level']}", its_code=code)
        results = run_study(scenario, shards=2, shard=shard, truth_draws=200, **OPTIONS)
    assert results.replicates.query("estimand == 'risk a'")["estimate"].nunique() == 4
    first, again, second = (simulate(scenario, n=5, replicate=k)["x"] for k in (1, 1, 2))
    assert first.equals(again) and not first.equals(second)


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


@pytest.mark.parametrize(("timeout", "kept"), [(None, False), (60, False), (5, True), (1, True)])
@pytest.mark.parametrize("methods", [["m"], ["naive", "m"]])
def test_timeouts_are_kept_only_while_there_is_no_more_time(modules, monkeypatch, timeout, kept, methods):
    """The estimator itself fails as a timeout of 5 s would, so that no worker is needed."""
    code = f"""
import os
from estimators.errors import FitError
def mine(sample):
    if os.path.exists("slow"):
        raise FitError("{crashes.TIMED_OUT} of 5 s")
    return [0.5] * 3
"""
    register_estimator("mine")(modules(its_code=code).mine)
    monkeypatch.setattr(runner.Workers, "apart", lambda *_: False)
    os.mkdir("slow")
    run(timeout=5)
    os.rmdir("slow")
    assert run(timeout=timeout, methods=methods).summary["failed"].iloc[-1] == (4 if kept else 0)


@pytest.mark.parametrize("fresh", [False, True])
def test_two_shards_that_start_at_once_share_a_new_folder(tmp_path, monkeypatch, fresh):
    def shard(number):
        return run(output=tmp_path, methods=["naive"], replicates=2, shards=2, shard=number, fresh=fresh)

    def meanwhile(*arguments, **options):
        monkeypatch.setattr(reuse.StoredRuns, "_begin", begin)
        shard(1)
        return begin(*arguments, **options)

    register_estimator("mine")(print)
    old = run(output=tmp_path, methods=["naive"]).folder
    shutil.rmtree(old / "chunks")
    (old / "replicates.parquet").unlink()
    begin = reuse.StoredRuns._begin
    monkeypatch.setattr(reuse.StoredRuns, "_begin", meanwhile)
    assert not shard(0).partial and len(list(tmp_path.iterdir())) == 2


def test_a_new_release_alone_has_every_estimate_checked_and_reuses_them(modules, monkeypatch, computed):
    """It may also take its fingerprints otherwise, which the change of `UNSEEN` stands for."""
    code = "CALLS = []\nUNSEEN = 1\nmine = lambda s: CALLS.append(UNSEEN) or [s.rng.random()] * 3"
    module = modules(its_code=code)
    register_estimator("mine")(module.mine)
    earlier = run_json.versions() | {"simstudy": "0.1.0"}
    with monkeypatch.context() as patch:
        for user in (run_json, verification):
            patch.setattr(user, "versions", lambda: earlier)
        run(replicates=20)
    module.UNSEEN = 2
    module.CALLS.clear()
    computed.clear()
    assert run(replicates=20).done == 20 and computed == [] and len(module.CALLS) == 20


def test_format_3_is_reused_except_for_the_fits_that_were_corrected(tmp_path, computed):
    options = {"output": tmp_path, "n": 40, "replicates": 8, "methods": ["naive", "cipwr_cc"]}
    register_estimator("mine")(print)
    old = run(**options)
    path = old.folder / "run.json"
    path.write_text(json.dumps(json.loads(path.read_text("utf-8")) | {"format_version": 3}))
    risks = old.replicates[old.replicates["estimand"].str.startswith("risk")]
    separated = risks["warnings"].fillna("").str.contains("separation|all follow-up")
    corrected = risks[separated | ~risks["estimate"].between(1e-7, 1 - 1e-7)]
    computed.clear()
    assert run(**options).replicates.equals(old.replicates)
    again = {(number, label) for number, labels in computed for label in labels}
    assert again == set(zip(corrected["replicate"], corrected["method"], strict=True)) and 0 < len(again) < 16


def test_an_edit_that_moves_only_another_estimand_is_noticed(modules, tmp_path):
    code = "from pathlib import Path\nfrom simstudy import Risks\n"
    code += "mine = lambda s: Risks(None, other={'slope': float(Path('slope.txt').read_text())})"
    register_estimator("mine")(modules(its_code=code).mine)
    folders = []
    for slope in ("1", "1.0", "2"):
        (tmp_path / "slope.txt").write_text(slope)
        folders.append(run().folder)
    assert folders[0] == folders[1] != folders[2]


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


LOCAL_DESIGN = """
import numpy as np, pandas as pd
from simstudy import Design, register_design

@register_design("local")
class Local(Design):
    covariates = lambda self, n, rng: pd.DataFrame({"x": rng.normal(size=n)})
    propensities = lambda self, x: np.full((len(x), 2), 0.5)
    censoring_times = lambda self, x, arm, rng: np.full(len(x), 9.0)
    event_times = lambda self, x, arm, rng: rng.exponential(np.exp(arm * 8 / np.sqrt(len(x))))
"""


def run_local(n):
    scenario = {"design": {"kind": "local", "horizon": 1, "arms": ["a", "b"]}}
    scenario["methods"] = {"m": {"estimator": "naive"}}
    return run_study(scenario, truth_draws=20_000, output_dir="out", **OPTIONS | {"n": n})


def test_a_truth_that_depends_on_n_is_taken_neither_from_another_n_nor_from_format_3(modules, computed):
    modules(its_code=LOCAL_DESIGN)
    for n in (400, 100):
        results = run_local(n)
        assert results.summary["truth"][0] == pytest.approx(
            np.exp(-1) - np.exp(-np.exp(-8 / n**0.5)), abs=0.015
        )
    assert "in data sets of 100" in repr(load_study(results.folder))
    stored = json.loads((results.folder / "run.json").read_text("utf-8")) | {"format_version": 3}
    del stored["truth"]["set_size"]
    stored["truth"]["values"] = [-0.02, 0.63, 0.61]
    (results.folder / "run.json").write_text(json.dumps(stored))
    computed.clear()
    assert run_local(100).replicates.equals(results.replicates) and computed == []


def test_a_doubtful_truth_is_stored_and_shown_in_each_run(modules, capsys):
    modules(its_code=f"{LOCAL_DESIGN}    true_risks = lambda self: [0.63, 0.1]")
    for _ in range(2):
        folder = run_local(100).folder
        assert "Warning: Local.true_risks disagrees" in capsys.readouterr().err
    assert "Warning: Local.true_risks disagrees" in repr(load_study(folder))
