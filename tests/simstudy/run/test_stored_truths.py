"""When a stored truth is taken again."""

import json

import numpy as np
import pytest

from simstudy import load_study, run_study

OPTIONS = {"n": 60, "replicates": 4, "bootstrap": 0, "methods": ["m"], "n_jobs": 1, "progress": False}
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


@pytest.mark.slow
def test_a_truth_that_depends_on_n_is_taken_neither_from_another_n_nor_from_format_3(modules):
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
    assert run_local(100).replicates.equals(results.replicates)


@pytest.mark.slow
def test_a_doubtful_truth_is_stored_and_shown_in_each_run(modules, capsys):
    modules(its_code=f"{LOCAL_DESIGN}    true_risks = lambda self: [0.63, 0.1]")
    for _ in range(2):
        folder = run_local(100).folder
        assert "Warning: Local.true_risks disagrees" in capsys.readouterr().err
    assert "Warning: Local.true_risks disagrees" in repr(load_study(folder))
