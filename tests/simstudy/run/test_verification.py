"""However a user's code changes, a study gives what a fresh run would, and a report tells the versions apart."""

import functools
import importlib
import sys
from pathlib import Path

import pandas as pd
import pytest

from simstudy import load_study, load_summaries, run_study
from simstudy.export import export
from simstudy.report import build
from simstudy.report.figures import drawing
from simstudy.run.verification import _extremes_first
from simstudy.store.chunks import read_chunks

pytestmark = pytest.mark.slow

BODY = """
import functools, os, pathlib, types
import numpy as np
from simstudy import register_estimator

def capped(sample, cap):
    value = sample.rng.exponential()
    return [0.5, min(value, cap) / 10, 0.5]
"""
FORMS = {
    "a constant": "CAP = 1000\nmine = lambda s: capped(s, CAP)",
    "kwargs": "def make(**kw):\n    return lambda s: capped(s, kw['cap'])\nmine = make(cap=1000)",
    "a decorator": "D = {}\ndef put(f):\n    D['cap'] = 1000\n    return f\n@put\ndef mine(s):\n    return capped(s, D['cap'])",
    "configure": "D = {}\nconfigure = lambda **kw: D.update(kw)\nconfigure(cap=1000)\nmine = lambda s: capped(s, D['cap'])",
    "a partial": "mine = functools.partial(capped, cap=1000)",
    "an object": "class M:\n    def __call__(self, s):\n        return capped(s, self.c.cap)\nmine = M()\nmine.c = types.SimpleNamespace(cap=1000)",
    "a cache": "@functools.cache\ndef cap():\n    return np.array([1000])\nmine = lambda s: capped(s, cap()[0])",
    "globals": "CAP = 1000\nmine = lambda s: capped(s, globals()['CA' + 'P'.upper()])",
    "the environment at import": "CAP = float(os.environ['THE_CAP'])\nmine = lambda s: capped(s, CAP)",
    "the environment when run": "mine = lambda s: capped(s, float(os.getenv('the_cap'.upper())))",
    "a data file": "mine = lambda s: capped(s, float(pathlib.Path('cap.txt').read_text()))",
    "a late import": "def mine(s):\n    from its_settings import CAP\n    return capped(s, CAP)",
}
OPTIONS = {
    "n": 60,
    "replicates": 24,
    "bootstrap": 0,
    "methods": ["naive", "m"],
    "n_jobs": 1,
    "progress": False,
}


def run(output="out", **options):
    added = ["+scenario.methods.m={estimator:mine}"]
    return run_study("setting1_30pct", overrides=added, output_dir=output, **OPTIONS | options)


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(drawing.Pictures, "draw", lambda pictures: None)

    def forget():
        for name in ("its_code", "its_settings"):
            sys.modules.pop(name, None)

    def load(form, cap, reload=True):
        text = f"{BODY}{FORMS.get(form, form)}\nregister_estimator('mine')(mine)\n".replace("1000", str(cap))
        for name, content in {
            "its_code.py": text,
            "its_settings.py": f"CAP = {cap}",
            "cap.txt": str(cap),
        }.items():
            (tmp_path / name).write_text(content)
        monkeypatch.setenv("THE_CAP", str(cap))
        if reload:
            forget()
            importlib.invalidate_caches()
            return importlib.import_module("its_code")

    yield load
    forget()


@functools.cache
def capped_afresh():
    """Every form gives the same numbers, so one fresh run serves them all."""
    return run("fresh").replicates


@pytest.mark.parametrize("form", FORMS)
def test_a_cap_that_few_replicates_reach(load, computed, form):
    load(form, 1000)
    before = run()
    computed.clear()
    assert run().folder == before.folder and computed == []
    load(form, 2.5)
    after = run()
    assert {label for _, labels in computed for label in labels} == {"m"}
    assert 0 < (after.replicates["estimate"] != before.replicates["estimate"]).sum() < 20
    assert after.replicates.equals(capped_afresh())
    assert load_summaries("out").query("method == 'm'").groupby("run")[
        "version"
    ].first().sort_values().tolist() == [1, 2]


def test_a_dict_that_a_script_changes_between_calls(load):
    module = load("configure", 1000)
    run()
    module.configure(cap=2.5)
    assert run().replicates.equals(run("fresh").replicates)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_module_that_is_edited_after_its_import(load, n_jobs):
    load("a constant", 1000)
    load("a constant", 2.5, reload=False)
    assert (
        run(n_jobs=n_jobs).replicates.query("estimand == 'risk 2' and method == 'm'")["estimate"].max() > 0.25
    )
    load("a constant", 2.5)
    assert run(n_jobs=n_jobs).replicates.equals(run("fresh").replicates)


def test_an_edit_that_only_resamples_reach(load):
    form = "mine = lambda s: capped(s, 99 if s.subject.is_unique else 1000)"
    for cap in (1000, 5):
        load(form, cap)
        results = run(bootstrap=10)
    assert results.replicates.equals(run("fresh", bootstrap=10).replicates)


def test_unchanged_code_costs_a_small_share_even_if_it_keeps_a_log(load, capsys):
    module = load("LOG = []\nmine = lambda s: LOG.append(1) or capped(s, 1000)", 1000)
    first = run(replicates=200)
    again = run(replicates=200)
    assert again.folder == first.folder and 202 < len(module.LOG) <= 215
    assert "Checked and reused: the stored results of m" in capsys.readouterr().err


def test_fresh_reuses_nothing_and_leaves_what_is_stored_also_in_shards(load, computed):
    load("a constant", 1000)
    first = run()
    computed.clear()
    parts = [run(fresh=True, shards=2, shard=shard) for shard in (0, 1)]
    assert parts[0].folder == parts[1].folder != first.folder and len(computed) == 24
    assert parts[1].replicates.equals(load_study(first.folder).replicates)
    assert run(fresh=True).folder not in (first.folder, parts[0].folder)


def report(**options):
    page, warnings = build.build_report(Path("out"), Path("report"), **options)
    return (
        pd.read_csv("report/tables/overall.csv").set_index("Method"),
        " ".join(warnings),
        page.read_text("utf-8"),
    )


@pytest.mark.parametrize("again", [(60, 70), (100, 110)])
def test_a_report_never_pools_two_versions(load, again):
    for bias, sizes in ((0.6, (60, 70, 80, 90)), (0.5, again)):
        load("mine = lambda s: [0.36, 1000, 0.63]", bias)
        for n in sizes:
            run(n=n, replicates=3)
    overall, warnings, page = report()
    assert overall.loc["m", "Runs"] == 2 and overall.loc["m", "Absolute bias"] == "0.000 (0.000 to 0.000)"
    assert overall.loc["Naive", "Runs"] == len({60, 70, 80, 90, *again})
    assert "Left out: version 1 of mine (the latest is 2)" in warnings and "different versions" in page
    assert report(all_versions=True)[0].loc[["m (version 1)", "m (version 2)"], "Runs"].tolist() == [4, 2]
    export(Path("out"), Path("tidy.csv"))
    for table in (load_summaries("out"), pd.read_csv("report/tables/all.csv"), pd.read_csv("tidy.csv")):
        own = table.query("method == 'm' and estimand == 'risk 2'")
        value = own["estimate"] if "estimate" in own else own["bias"] + own["truth"]
        assert ((value > 0.55) == (own["version"] == 1)).all()


def test_the_level_is_stated_wherever_coverage_is(load):
    load("a constant", 1000)
    for n in (60, 70):
        run(n=n, replicates=3, level=0.9, bootstrap=2)
    overall, _, page = report()
    assert set(overall["Level %"]) == {90} and "Coverage (%) at the 90% level" in page
    for name in ("overall", "by_run"):
        assert "level = 90%" in Path(f"report/tables/{name}.md").read_text("utf-8")


def versions_by_size():
    table = load_summaries("out").query("method == 'm'").drop_duplicates("run")
    return sorted(zip(table["n"], table["version"], strict=True))


def test_after_an_unlisted_file_is_reverted_new_runs_join_the_version_in_use(load):
    def run_with(cap, n, **options):
        load("a data file", cap)
        run(n=n, replicates=3, **options)

    for cap, n in ((1000, 60), (0.01, 60), (1000, 60), (1000, 70), (1000, 60)):
        run_with(cap, n)
    assert versions_by_size() == [(60, 1), (60, 2), (70, 1)]
    assert report()[0].loc["m", "Runs"] == 2
    run_with(0.01, 60, methods=["m"])  # a new folder, which its numbers place
    assert versions_by_size() == [(60, 1), (60, 2), (60, 2), (70, 1)]


@pytest.mark.parametrize("result", ["Risks([0.4, 0.5, 0.6], other={'shift': CAP})", "[0.4, 0.5, CAP]"])
def test_an_unlisted_file_that_moves_only_a_later_estimand_makes_a_version(load, result):
    result = result.replace("CAP", "float(pathlib.Path('cap.txt').read_text())")
    for cap, n in ((0.7, 60), (0.7, 70), (0.6, 60)):
        load(f"from simstudy import Risks\nmine = lambda s: {result}", cap)
        run(n=n, replicates=2)
    assert versions_by_size() == [(60, 1), (60, 2), (70, 1)]


def test_the_most_extreme_estimate_is_checked_first_also_if_it_was_returned_by_name(load):
    load("from simstudy import Risks\nmine = lambda s: Risks(None, other={'x': s.rng.exponential()})", 0)
    results = run(methods=["m"])
    stored = read_chunks(results.folder, results.manifest).table
    estimates = results.replicates.set_index("replicate")["estimate"]
    assert _extremes_first(stored)[0] == estimates.idxmax() != 1
