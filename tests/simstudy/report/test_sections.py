"""A cell's further tables."""

import pandas as pd
import pytest
from small_studies import report, run

from simstudy import register_estimator


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_measures_are_given_again_where_every_method_has_an_estimate():
    def share(sample):
        return [0.36, sample.outcome.mean(), 0.63]

    def picky(sample):
        if sample.data["X1"].mean() > 0:
            raise ValueError("too hard")
        return share(sample)

    register_estimator("steady")(share)
    register_estimator("picky")(picky)
    register_estimator("never")(lambda sample: 1 / 0)
    results = run(["steady", "picky", "never"], n=60, replicates=12)
    run(["steady", "picky", "never"], n=70, replicates=2)  # so that the overall table has `never` too
    assert "without any estimate is left out: never" in report()
    common = pd.read_csv(f"out/tables/{results.folder.name}_common.csv").query("estimand == '2 vs 1'")
    steady, of_picky, _ = results.summary.query("estimand == '2 vs 1'").itertuples()
    assert 0 < of_picky.replicates < 12 and steady.bias != pytest.approx(of_picky.bias)
    assert common["replicates"].tolist() == [of_picky.replicates] * 2
    assert common["bias"].tolist() == pytest.approx([of_picky.bias] * 2)
