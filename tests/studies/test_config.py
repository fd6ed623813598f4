import pytest
from helpers import python

from simstudy import StudyError, run_study
from simstudy.config.planning import plan


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("scenario=setting1_40", "Did you mean 'setting1_40pct'.*setting2_scenario1"),
        ("replicate=5", "Unknown key 'replicate'. Did you mean 'replicates'"),
        ("+replicate=5", "Did you mean 'replicates'"),
        ("senario=setting1_40pct", "Did you mean 'scenario'"),
        ("scenario.design.horizn=5", "Did you mean 'horizon'"),
        ("+scenario.design.event.shape=2", "Unknown key in scenario.design.event 'shape'.*scale"),
        ("+scenario.design.treatment.X9=1", "covariate in treatment 'X9'.*X1, X2"),
        ("scenario.design.event.distribution=gamma", "Choose from: logistic, weibull"),
        ("scenario.design.event.scale=-1", "scale must be positive"),
        ("scenario.design.event.scale=wide", "scale must be a number"),
        ("scenario.design.treatment.X1=[1,2]", "2 values for 3 arms"),
        ("scenario.design.kind=mine", "Choose from: parametric"),
        ("scenario.methods.cipw.estimator=cipww", "Did you mean 'cipw'"),
        ("+scenario.methods.cipw.censoring_model=weibull", "cox, km, observed"),
        ("+scenario.methods.ipw.outcome=X1", "takes no outcome model"),
        ("+scenario.methods.ipw.propensty=X1", "Did you mean 'propensity'"),
        ("scenario.methods.ipw.propensity=X1", r"write \+scenario.methods.ipw.propensity="),
        ("scenario.methods.ipw.label=Naive", "Two methods have the label Naive"),
        ("scenario.models.outcome=X1 + X33", "Unknown column 'X33'. Did you mean 'X3'"),
        ("scenario.models.outcome=time", "Unknown column 'time'"),
        ("scenario.models.outcome=null", "needs a formula for its outcome model"),
        ("scenario.plugins=[absent.py]", "absent.py was not found"),
        ("methods=[cipwr]", "Unknown method 'cipwr'.*cipwr_cc"),
        ("n=many", "n: Value 'many'"),
        ("n=500,600", "Add -m"),
        ("replicates=0", "at least 1"),
        ("variance=exakt", "Did you mean 'exact'"),
        ("backend=slow", "fast, reference"),
        ("shards=4", "shard must be from 0 to 3"),
        ("n", "Write key=value"),
    ],
)
def test_mistakes_are_refused_before_any_work(tmp_path, override, message):
    with pytest.raises(StudyError, match=message) as caught:
        run_study("setting1_30pct", overrides=[override], output_dir=tmp_path)
    assert len(str(caught.value)) < 450 and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["scenario=setting1"], "Choose from: setting1_20pct"),
        (["-m", "variance=exact,papre"], "Did you mean 'paper'"),
        (["-m", "scenario=glob(nothing*)"], "Choose from: setting1_20pct"),
        (["hydra/launcher=submitit_local"], "Add -m"),
    ],
)
def test_the_command_gives_one_line(tmp_path, arguments, message):
    done = python("-m", "simstudy", *arguments, cwd=tmp_path, check=False)
    assert done.returncode == 2 and message in done.stderr and len(done.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_a_users_file_cannot_be_shadowed_by_a_built_in(tmp_path):
    (tmp_path / "scenario").mkdir()
    (tmp_path / "scenario" / "setting1_40pct.yaml").write_text("description: mine\n")
    with pytest.raises(StudyError, match="name of a built-in"):
        plan("setting1_40pct", config_dir=tmp_path)


def test_a_users_scenario_can_extend_a_built_in(tmp_path):
    (tmp_path / "scenario").mkdir()
    text = """
defaults: [setting1_40pct, _self_]
design:
  censoring: {distribution: never, rate: null, shape: null, coefficients: null}
"""
    (tmp_path / "scenario" / "uncensored.yaml").write_text(text)
    study = plan("uncensored", config_dir=tmp_path).study
    assert (study.scenario, len(study.methods)) == ("uncensored", 16)
    assert study.parameters["censoring"] == {"distribution": "never"}


def test_the_protocol_is_the_papers():
    job = plan("setting1_40pct")
    assert (job.study.n, job.replicates, job.study.bootstrap, job.study.variance) == (
        1500,
        2000,
        200,
        "paper",
    )
    assert plan("setting1_40pct", variance="exact").study.variance == "exact"


def test_what_makes_a_different_study():
    changes = [
        {},
        {"n": 500},
        {"seed": 2},
        {"bootstrap": 0},
        {"variance": "exact"},
        {"backend": "reference"},
        {"methods": ["cipw"]},
        {"overrides": ["scenario.design.horizon=131"]},
        {"overrides": ["scenario.models.outcome=X1"]},
    ]
    assert len({plan("setting1_40pct", **change).folder for change in changes}) == len(changes)
    same = {
        "replicates": 5,
        "n_jobs": 1,
        "shards": 2,
        "shard": 1,
        "overrides": ["scenario.design.horizon=130.0"],
    }
    assert plan("setting1_40pct", **same).folder == plan("setting1_40pct").folder
