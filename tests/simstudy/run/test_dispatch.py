"""A backend that the user chooses gets the work, and changes no number."""

import os
import re

import pytest
from helpers import ROOT, python
from joblib import parallel_config
from study_commands import WITHOUT_FIGURES

from simstudy import load_study, register_estimator, run_study

pytestmark = pytest.mark.slow

SMALL = {"n": 200, "replicates": 6, "bootstrap": 3, "progress": False}


@pytest.mark.parametrize(("backend", "here"), [("threading", True), ("loky", False)])
def test_parallel_config_decides(tmp_path, backend, here):
    register_estimator("where")(lambda sample: [os.getpid() / 1e8, sample.rng.random(), 0.5])
    options = SMALL | {"overrides": ["+scenario.methods.w={estimator:where}"], "methods": ["cipw", "w"]}
    alone = run_study("setting1_30pct", output_dir=tmp_path / "a", n_jobs=1, **options).replicates
    with parallel_config(backend, n_jobs=2):
        found = run_study("setting1_30pct", output_dir=tmp_path / "b", **options).replicates
    same = "method == 'CIPW' or estimand == 'risk 2'"
    assert found.query(same).equals(alone.query(same)) and found.equals(alone) == here


FAULTY = """
import ctypes, random, time
from simstudy import register_estimator, run_study

@register_estimator("faulty")
def faulty(sample):
    replicate = sample.rng.bit_generator.seed_seq.spawn_key[2]
    print("what it prints does no harm")
    if replicate == FAULTY_REPLICATE:
        FAULT
    first = random.random()
    time.sleep(0.05)
    return [first, random.random(), 0.5]

def study(**options):
    added = ["+scenario.methods.f={estimator:faulty}"]
    options |= {"n": 100, "replicates": 4, "bootstrap": 0, "methods": ["naive", "f"], "progress": False}
    return run_study("setting1_30pct", overrides=added, **options)
"""


def check_the_faulty_study(folder, reason):
    """Replicate 2 failed for that reason, and all else is as in a plain run without the fault."""
    namespace = {"__name__": "__main__", "FAULTY_REPLICATE": None}
    exec(FAULTY, namespace)
    plain = namespace["study"](n_jobs=1, output_dir=folder / "plain").replicates
    found = load_study(next(folder.glob("results/runs/*"))).replicates
    hit = (found["replicate"] == 2) & (found["method"] == "f")
    assert set(found.loc[hit, "failure"]) == {reason}
    assert found.loc[~hit, "estimate"].equals(plain.loc[~hit, "estimate"])


def script(folder, fault, ending):
    (folder / "script.py").write_text(
        WITHOUT_FIGURES + FAULTY.replace("FAULTY_REPLICATE", "2").replace("FAULT", fault) + ending
    )
    return python("script.py", cwd=folder)


def test_a_crash_under_multiprocessing_is_that_methods_failure(tmp_path):
    ending = """
if __name__ == "__main__":
    from joblib import parallel_config
    with parallel_config("multiprocessing", n_jobs=2):
        study()
"""
    assert "Traceback" not in script(tmp_path, "ctypes.string_at(0)", ending).stderr
    check_the_faulty_study(tmp_path, "it crashed its process (SIGSEGV)")


def test_a_timeout_in_a_daemonic_process_spares_the_caller(tmp_path):
    ending = """
if __name__ == "__main__":
    import multiprocessing
    caller = multiprocessing.Process(target=study, kwargs={"n_jobs": 1, "timeout": 2}, daemon=True)
    caller.start()
    caller.join()
    raise SystemExit(caller.exitcode)
"""
    script(tmp_path, "time.sleep(500)", ending)
    check_the_faulty_study(tmp_path, "it took longer than the timeout of 2 s")


def test_the_manuals_dask_cluster_survives_a_crash_and_gives_the_same_numbers(tmp_path):
    """Dask's own threads draw from `random` now and then. Here one does so all the time."""
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "cluster.md").read_text("utf-8"), re.S)
    code = code.replace("n_workers=2", "n_workers=2, host='127.0.0.1', dashboard_address=None")
    code = code.replace('print(run_study("setting1_40pct"))', "client.run(disturb), study()")
    code += "        print(sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()))\n"
    disturb = """
def disturb():
    import threading
    def draw():
        while True:
            time.sleep(0.01 + 0.01 * random.random())
    threading.Thread(target=draw, daemon=True).start()
"""
    assert int(script(tmp_path, "ctypes.string_at(0)", disturb + code).stdout.split()[-1]) > 0
    check_the_faulty_study(tmp_path, "it crashed its process (SIGSEGV)")


def test_a_ufunc_that_a_script_imports_after_simstudy_reaches_the_workers(tmp_path):
    (tmp_path / "script.py").write_text(f"""
from simstudy import register_estimator, run_study
from scipy.special import expit
{WITHOUT_FIGURES}
register_estimator("mine")(lambda sample: [expit(0.0)] * 3)
added = ["+scenario.methods.m={{estimator:mine}}"]
done = run_study("setting1_30pct", overrides=added, methods=["m"], n_jobs=2, **{SMALL | {"replicates": 1}})
print(done.replicates["estimate"].max())
""")
    assert python("script.py", cwd=tmp_path).stdout.strip() == "0.5"
