from functools import partial

import actg175_power
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, cohort, fit, with_competing
from numpy.testing import assert_allclose

from simstudy import StudyError, load_study, run_study, simulate
from simstudy.config.planning import plan
from simstudy.designs.base import Target
from simstudy.designs.simulation import simulate_truths
from simstudy.export import export
from simstudy.report.build import load_runs
from simstudy.report.selection.select import select
from simstudy.store.versions import find_versions

pytestmark = pytest.mark.slow

KEYS = {"time": "time", "event": "event", "treatment": "arm", "horizon": 1, "covariates": "x + group"}


def overrides(file, **keys):
    return [f"scenario.design.{key}={value}" for key, value in (KEYS | {"file": file} | keys).items()]


def saved(data, folder):
    data.to_csv(folder / "cohort.csv", index=False)
    return folder / "cohort.csv"


@pytest.mark.parametrize("step", [None, 0.25])
@pytest.mark.parametrize(
    "keys", [{}, {"competing": 2}, {"competing": 2, "effect": [0.5, 2]}, {"pooled": "true"}]
)
def test_the_truth_is_that_of_the_draws(tmp_path, step, keys):
    data = with_competing(cohort(step=step)) if "competing" in keys else cohort(step=step)
    study = plan("like_cohort", overrides=overrides(saved(data, tmp_path), **keys)).study
    ((simulated, covariance),) = simulate_truths(
        study.design, [Target(study.design.horizon)], 200_000, np.random.default_rng(0)
    )
    assert (
        study.n == 600
        and (np.abs(simulated - study.design.true_risks()) < 4 * np.sqrt(np.diag(covariance))).all()
    )


def test_the_draws_are_like_the_cohort(tmp_path):
    data = cohort(2000)
    given = overrides(saved(data, tmp_path))
    drawn, truth = (
        simulate("like_cohort", overrides=given, n=100_000),
        plan("like_cohort", overrides=given).study.design.true_risks(),
    )
    assert_allclose(truth, fit(data, method="gformula").risks["estimate"], atol=1e-9)
    assert_allclose(fit(drawn).risks["estimate"], truth, atol=0.012)
    assert_allclose(*(own.groupby("arm")[["x", "event"]].mean() for own in (drawn, data)), atol=0.02)


def test_an_effect_can_be_set(tmp_path):
    file = saved(cohort().assign(x=0.0, group="one"), tmp_path)
    none, halved = (
        plan("like_cohort", overrides=overrides(file, effect=e, covariates=1)).study.design.true_risks()
        for e in ("none", 0.5)
    )
    assert none[0] == none[1] == none[2] == halved[0] and halved[1] == pytest.approx(1 - (1 - none[0]) ** 0.5)


def test_labels_stay_text_and_no_row_is_stored(tmp_path):
    data = cohort(arms=["=1+1", "01", "NA "]).assign(
        name=[f"patient{k}" for k in range(600)], extra=lambda d: d["x"] ** 2
    )
    given = [*overrides(saved(data, tmp_path), na_values="[]"), "scenario.models.outcome=x + extra"]
    run = run_study(
        "like_cohort", overrides=given, replicates=3, bootstrap=0, n_jobs=2, output_dir=tmp_path / "out"
    )
    export(run.folder, tmp_path / "tidy.csv")
    for path in (run.folder / "summary.csv", tmp_path / "tidy.csv"):
        assert {"'=1+1 vs 01", "risk 01", "risk NA"} <= set(pd.read_csv(path)["estimand"])
    stored = b"".join(path.read_bytes() for path in run.folder.rglob("*") if path.is_file())
    assert not any(text.encode() in stored for text in ("patient1", *data["x"].astype(str).str[:9]))
    assert "favour the estimators that share them" in repr(run) and run.summary["failed"].sum() == 0
    for path in run.folder.rglob("*.parquet"):
        path.unlink()
    assert load_study(run.folder).summary["estimand"].equals(run.summary["estimand"])


def test_the_files_content_and_not_its_place_is_the_identity(tmp_path):
    (tmp_path / "moved").mkdir()
    data = cohort()
    files = [(data, tmp_path), (data, tmp_path / "moved"), (data[1:], tmp_path)]
    first, moved, edited = (plan("like_cohort", overrides=overrides(saved(*own))).folder for own in files)
    assert first == moved != edited


def test_a_report_does_not_pass_off_an_edited_file_as_a_change_of_a_factor(tmp_path):
    options = {"replicates": 2, "bootstrap": 0, "methods": ["naive"], "n_jobs": 1, "progress": False}
    for n, effect, data in ((100, 0.5, cohort()), (120, 0.7, cohort()[1:])):
        given = [*overrides(saved(data, tmp_path)), f"scenario.design.effect={effect}"]
        run_study("like_cohort", overrides=given, n=n, output_dir=tmp_path / "out", **options)
    runs, _ = load_runs([tmp_path / "out"])
    for all_versions, sizes in ((False, [120]), (True, [100, 120])):
        selection = select(runs, find_versions(runs), all_versions=all_versions)
        assert sorted(cell.manifest.n for cell in selection.runs) == sizes
        assert "n100" in selection.warnings[0] and "earlier version of the data" in selection.warnings[0]


def test_any_file_that_the_command_reads():
    keys = {
        "time": "end_date",
        "start": "index_date",
        "treatment": "drug",
        "horizon": 180,
        "covariates": "age + region",
        "sheet": "cohort",
    }
    design = plan("like_cohort", overrides=overrides(DATA / "files" / "workspace.RData", **keys)).study.design
    assert design.arms == ("Abiraterone", "Docetaxel") and design.size() == 200


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"file": "absent.csv"}, "absent.csv does not exist"),
        ({"time": "days"}, "Unknown column 'days'"),
        ({"horizon": 99}, "beyond the follow-up"),
        ({"effect": -1}, "positive hazard ratio"),
        ({"effect": "nothing"}, "Did you mean 'none'|fitted, none"),
        ({"time": "null"}, "needs a value for: time"),
    ],
)
def test_mistakes(tmp_path, keys, message):
    with pytest.raises(StudyError, match=message):
        plan("like_cohort", overrides=overrides(**{"file": saved(cohort(), tmp_path)} | keys))


def test_the_power_curve_of_actg175(tmp_path, monkeypatch):
    monkeypatch.setattr(actg175_power, "run_study", partial(run_study, n_jobs=1, progress=False))
    table = actg175_power.power_curve(tmp_path, replicates=50, sizes=(300, 1200)).set_index(["effect", "n"])
    assert (table.loc["none", "truth"] == 0).all() and (table.loc["none", "power"] < 0.14).all()
    power = table["power"]
    assert (
        power["0.7", 300] < power["0.7", 1200] < power["0.5", 1200] > 0.9
        and (tmp_path / "power.png").exists()
    )


def test_a_closing_date_is_told():
    keys = {"time": "years", "treatment": "drug", "horizon": 5, "covariates": "age + year"}
    study = plan("like_cohort", overrides=overrides(DATA / "files" / "registry.csv", **keys)).study
    assert "1578 subjects cannot be followed to the horizon, because of year" in study.provenance
