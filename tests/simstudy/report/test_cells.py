"""A cell is the set of methods that one config defines, whatever the order of the runs."""

from itertools import permutations
from pathlib import Path

import pandas as pd
import pytest
from small_studies import FEW_METHODS

from simstudy import Design, register_design, register_estimator, run_study
from simstudy.export import export
from simstudy.report.build import load_runs
from simstudy.report.selection.merging import each_result_once
from simstudy.report.selection.select import select
from simstudy.store.versions import find_versions

pytestmark = pytest.mark.slow

SMALL = {"n": 60, "replicates": 2, "bootstrap": 0, "n_jobs": 1, "progress": False}


@pytest.fixture(autouse=True)
def with_an_estimator_that_returns_its_option(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    @register_estimator("given")
    def given(sample):
        risk = sample.options.get("risk", 0.5)
        if risk == "fail":
            raise ValueError("as asked")
        return [{"None": 0.1, "[]": 0.2}.get(str(risk), risk), 0.5, 0.5]


def run(methods, **risks):
    """Each keyword is a method's key, and the text of its option."""
    added = []
    for key, risk in risks.items():
        options = f"risk:{risk}" if risk else ""
        added.append(f"+scenario.methods.{key}={{estimator:given,options:{{{options}}}}}")
    return run_study(FEW_METHODS, methods=list(methods), overrides=added, output_dir="out", **SMALL)


def cells(runs=None):
    runs = runs or load_runs([Path("out")])[0]
    return select(runs, find_versions(runs)).runs


def risks_by_cell(runs=None):
    found = []
    for cell in cells(runs):
        first = cell.replicates.query("estimand == 'risk 1' and replicate == 1")
        found.append(sorted(zip(first["method"], first["estimate"], strict=True)))
    return sorted(found)


def test_an_empty_option_is_not_an_absent_one():
    for risk in ("", "null", "[]"):
        run("p", p=risk)
    assert risks_by_cell() == [[("p", 0.1)], [("p", 0.2)], [("p", 0.5)]]
    assert {cell.settings.get("scenario.methods.p.options.risk") for cell in cells()} == {None, "null", "[]"}


def test_an_empty_field_of_a_design_is_not_an_absent_one():
    @register_design("listed")
    class Listed(Design):
        rates: list[float] | None = None

        def covariates(self, n, rng):
            return pd.DataFrame({"x": rng.normal(size=n)})

        def propensities(self, x):
            return x.assign(a=0.5, b=0.5)[["a", "b"]].to_numpy()

        def event_times(self, x, arm, rng):
            return rng.exponential(1 if self.rates is None else 2, len(x))

        def censoring_times(self, x, arm, rng):
            return rng.exponential(5, len(x))

    for rates in (None, []):
        design = {"kind": "listed", "horizon": 1, "arms": ["a", "b"], "rates": rates}
        scenario = {"design": design, "methods": {"naive": {"estimator": "naive"}}}
        run_study(scenario, output_dir="out", truth_draws=100, **SMALL)
    assert {cell.settings["scenario.design.rates"] for cell in cells()} == {"null", "[]"}


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        pytest.param(
            [("p", 0.1, 0.3), ("p", 0.2, 0.3), ("q", 0.1, 0.3), ("q", 0.1, 0.4)],
            [(0.1, 0.3), (0.1, 0.4), (0.2, 0.3)],
            id="a sweep of each method alone",
        ),
        pytest.param(
            [("pq", 0.1, 0.3), ("pq", 0.2, 0.3), ("pq", 0.1, 0.4)],
            [(0.1, 0.3), (0.1, 0.4), (0.2, 0.3)],
            id="a sweep of each with both",
        ),
        pytest.param(
            [("p", 0.1, 0.3), ("p", 0.2, 0.3), ("q", 0.5, 0.4)],
            [(0.1, None), (0.2, None), (None, 0.4)],
            id="configs that share no result",
        ),
    ],
)
def test_the_order_of_independent_runs_changes_no_cell(runs, expected):
    folders = [run(methods, p=p, q=q).folder for methods, p, q in runs]
    expected = [[pair for pair in zip("pq", risks, strict=True) if pair[1]] for risks in expected]
    stored = {folder: (folder / "checked.json").read_text() for folder in folders}
    loaded, _ = load_runs([Path("out")])
    for order in list(permutations(folders))[:: len(folders) - 2]:
        for folder, history in zip(order, stored.values(), strict=True):  # which has the time of each run
            (folder / "checked.json").write_text(history)
        assert risks_by_cell(loaded) == sorted(expected)


def test_a_failure_that_cells_share_counts_once():
    for risk in (0.1, 0.2, 0.3):
        run("pq", p=risk, q="fail")

    def failures(shown):
        return sum(cell.summary.query("estimand == 'risk 1'")["failed"].sum() for cell in shown)

    shown = cells()
    assert failures(shown) == 3 * SMALL["replicates"]
    assert failures(each_result_once(shown)) == SMALL["replicates"]


def test_the_export_marks_one_copy_of_each_result():
    run("p", p=0.1, q=0.3)
    for risk in (0.1, 0.2):
        run("pq", p=risk, q=0.3)
    export(Path("out"), Path("tidy.csv"))
    rows = pd.read_csv("tidy.csv").query("estimand == 'risk 1' and replicate == 1")
    assert sorted(rows["estimate"]) == [0.1, 0.1, 0.2, 0.3, 0.3]
    assert sorted(rows.query("in_report")["estimate"]) == [0.1, 0.2, 0.3]
