"""Small studies of made-up estimators, stored in the folder `out`, for the tests of reports."""

from pathlib import Path

import numpy as np

from simstudy import Risks, run_study
from simstudy.config.hydra_support import store_config
from simstudy.report.build import build_report, load_runs
from simstudy.report.selection.select import select
from simstudy.report.tables.factorial import find_grids
from simstudy.store.versions import find_versions

SMALL = {"bootstrap": 0, "n_jobs": 1, "progress": False, "output_dir": "out"}
TRUE_RISKS = np.array([0.36, 0.5, 0.63])

# The design of setting1_30pct with few of its methods. Planning them all takes longer than a tiny study does.
FEW_METHODS = "few_methods"
store_config(
    "scenario",
    FEW_METHODS,
    {
        "defaults": ["/setting/one", "/setting/one_censoring", "_self_"],
        "name": "setting1_30pct",
        "design": {"censoring": {"coefficients": {"intercept": -30.288}}},
        "methods": {
            "naive": {"label": "Naive", "estimator": "naive"},
            "ipw": {"label": "IPW", "estimator": "ipw"},
            "cipw": {"label": "CIPW", "estimator": "cipw"},
            "cipwr_cc": {"label": "CIPWR(c,c)", "estimator": "cipwr"},
        },
    },
)


def run(keys, *overrides, **options):
    added = [f"+scenario.methods.{key}={{estimator:{key}}}" for key in keys]
    return run_study(FEW_METHODS, methods=keys, overrides=[*added, *overrides], **SMALL | options)


def shifted_by(shift, se=None):
    """An estimator whose error in 2 vs 1 is `shift` of the replicate's number."""

    def estimator(sample):
        number = sample.rng.bit_generator.seed_seq.spawn_key[2]
        risks = TRUE_RISKS + np.arange(3) * shift(number)
        return risks if se is None else Risks(risks, se=dict.fromkeys(["2 vs 1", "3 vs 1", "3 vs 2"], se))

    return estimator


def report(figures="none"):
    return build_report(Path("out"), Path("out"), figures=figures)[0].read_text("utf-8")


def only_grid():
    runs, _ = load_runs([Path("out")])
    (grid,) = find_grids(select(runs, find_versions(runs)).runs)
    return grid
