"""A backend that the user chooses gets the work, and changes no number."""

import os
import re

import pytest
from helpers import ROOT, python
from joblib import parallel_config

from simstudy import StudyError, load_study, register_estimator, run_study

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


def test_a_timeout_is_refused_where_no_worker_can_be_ended(tmp_path):
    with parallel_config("threading"), pytest.raises(StudyError, match="default backend"):
        run_study("setting1_30pct", output_dir=tmp_path, timeout=5, **SMALL)


def test_the_manuals_dask_cluster_gives_the_same_numbers(tmp_path):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "cluster.md").read_text("utf-8"), re.S)
    code = code.replace('"setting1_40pct"', f'"setting1_40pct", **{SMALL}')
    code = code.replace("n_workers=2", "n_workers=2, host='127.0.0.1', dashboard_address=None")
    count = "        print(sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()))\n"
    (tmp_path / "script.py").write_text(code + count)
    assert int(python("script.py", cwd=tmp_path).stdout.split()[-1]) > 0
    local = run_study("setting1_40pct", output_dir=tmp_path / "local", n_jobs=1, **SMALL)
    assert load_study(tmp_path / "results" / "runs" / local.folder.name).replicates.equals(local.replicates)


def test_a_ufunc_that_a_script_imports_after_simstudy_reaches_the_workers(tmp_path):
    (tmp_path / "script.py").write_text(f"""
from simstudy import register_estimator, run_study
from scipy.special import expit
register_estimator("mine")(lambda sample: [expit(0.0)] * 3)
added = ["+scenario.methods.m={{estimator:mine}}"]
done = run_study("setting1_30pct", overrides=added, methods=["m"], n_jobs=2, **{SMALL})
print(done.replicates["estimate"].max())
""")
    assert python("script.py", cwd=tmp_path).stdout.strip() == "0.5"
