"""The paper's scenarios against an independent implementation, and the committed results."""

import pandas as pd
import pytest
import reproduce
from helpers import ROOT
from numpy.testing import assert_allclose

from simstudy import measures
from simstudy.config.planning import plan
from simstudy.published.paper import is_unmodified
from simstudy.run.replicate import run_replicate
from simstudy.store.chunks import to_table
from simstudy.store.derived import with_intervals
from simstudy.store.run_json import new_manifest, read_manifest


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["setting1_random", "setting2_scenario2"])
def test_a_short_run_agrees_with_the_independent_implementation(scenario):
    """The next two tests make the precise comparison, through the 2000 committed replicates."""
    job = plan(scenario, bootstrap=0)
    manifest = new_manifest(job, {})
    table = to_table([run_replicate(job.study, number) for number in range(1, 101)], manifest)
    z = reproduce.agreement(measures.summarise(with_intervals(table, manifest), manifest))
    assert table["failure"].isna().all() and z.loc[z["measure"] == "bias", "z"].abs().max() < 4


def test_the_committed_reproduction():
    folder = ROOT / "results" / "paper"
    summary = pd.concat(pd.read_csv(folder / name / "summary.csv") for name in reproduce.SCENARIOS)
    z = reproduce.agreement(summary)
    assert len(z) == 3 * 279 and (z["z"].abs() < 4).all()
    assert (summary["with_se"] > 0.999 * 2000).all()
    assert sum(path.stat().st_size for path in folder.parent.glob("[ps]*/**/*") if path.is_file()) < 15e6


@pytest.mark.slow
@pytest.mark.parametrize("scenario", reproduce.SCENARIOS)
def test_the_committed_results_are_those_of_todays_code(scenario):
    """If a built-in part's numbers have changed, raise its version and run scripts/reproduce.py."""
    folder, study = ROOT / "results" / "paper" / scenario, plan(scenario).study
    manifest, first = read_manifest(folder), pd.read_csv(folder / reproduce.SAMPLE)
    now = to_table([run_replicate(study, 1)], manifest)
    assert is_unmodified(manifest) and manifest.labels == [method.label for method in study.methods]
    assert_allclose(now["estimate"], first["estimate"], atol=1e-9)
    assert_allclose(now["se"], first["se"], rtol=1e-4)
