"""From a scenario and its overrides to a checked study."""

import pytest
from helpers import ROOT

from estimators import estimate
from estimators.cli import main
from estimators.specifications.method import OPTIONS
from simstudy import StudyError, register_design, register_estimator, run_study
from simstudy.config.planning import plan
from simstudy.designs.parametric import Parametric

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("scenario=setting1_40", "Did you mean 'setting1_40pct'.*setting2_scenario1"),
        ("replicate=5", "Unknown key 'replicate'. Did you mean 'replicates'"),
        ("+replicate=5", "Did you mean 'replicates'"),
        ("senario=setting1_40pct", "Did you mean 'scenario'"),
        ("scenario.design.horizn=5", "Did you mean 'horizon'"),
        ("+scenario.design.event.shape=2", "Unknown key in scenario.design.event 'shape'.*scale"),
        ("+scenario.design.treatment.X9=1", "treatment: Unknown covariate 'X9'.*X1, X2"),
        ("scenario.design.event.distribution=gamma", "Choose from: logistic, weibull"),
        ("scenario.design.event.scale=-1", "scale must be positive"),
        ("scenario.design.event.scale=wide", "scale must be a number"),
        ("scenario.design.treatment.X1=[1,2]", "2 values for 3 arms"),
        ("scenario.design.kind=mine", "Choose from: .*parametric"),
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
        ("n=1000000000", "at most 50,000,000"),
        ("n=1e9", "at most|n: Value"),
        ("replicates=1000000000000", "at most 2,000,000"),
        ("level=95", "between 0 and 1"),
        ("timeout=0", "positive number of seconds"),
        ("scenario.files=[absent.csv]", "absent.csv was not found"),
        ("+scenario.methods.ipw.pooled=true", "no censoring or outcome regression"),
        ("+scenario.methods.ipw.se=analytic", "no analytic SE"),
        ("+scenario.methods.cipw_zs.ties=efron", "always has ties=breslow"),
        ("+scenario.methods.cipw.options={a:1}", "takes no options"),
        (
            "+scenario.design.competing={distribution:uniform,low:0,high:300}",
            "CIPW-ZS does not support competing",
        ),
        ("+scenario.design.event.coefficients={X1*X2:1,X2*X1:1}", "one term twice"),
        ("scenario.targets.risks=[0.2,0.3]", "2 values for 3 arms"),
        ("scenario.targets.risks=1.2", "cannot be 1.2.*between 0.000 and 1.000"),
        ("n", "Write key=value"),
    ],
)
def test_mistakes_are_refused_before_any_work(tmp_path, override, message):
    with pytest.raises(StudyError, match=message) as caught:
        run_study("setting1_30pct", overrides=[override], output_dir=tmp_path)
    assert len(str(caught.value)) < 450 and not list(tmp_path.iterdir())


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


def test_every_option_is_an_argument_with_the_same_default_and_a_flag(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    shown = capsys.readouterr().out
    for name, option in OPTIONS.items():
        default = None if name == "pooled" else option.default  # only an analysis falls back on pooling
        assert estimate.__kwdefaults__[name] == default and f"--{name}" in shown
        assert f"`{name}`" in (ROOT / "docs" / "cohort.md").read_text("utf-8")


def test_a_null_is_a_value_wherever_none_is_allowed():
    @register_design("capped")
    class Capped(Parametric):
        cap: float | None = 5
        floor: float = 1

    register_estimator("with_cap")(lambda sample: [0.5] * 3)
    overrides = [
        "scenario.design.kind=capped",
        "+scenario.design={cap:null,floor:null}",
        "scenario.design.treatment.X1=null",
        "+scenario.methods.mine={estimator:with_cap,options:{cap:null}}",
        "scenario.methods.naive=null",
    ]
    study = plan("setting1_40pct", overrides=overrides).study
    assert study.method("mine").options == {"cap": None}
    assert (study.design.cap, study.design.floor) == (None, 1)
    assert "X1" not in study.design.treatment and "Naive" not in study.method_code


def test_the_methods_that_are_left_out_are_kept_if_they_are_valid():
    overrides = ["scenario.methods.naive.estimator=unknown", "methods=[cipw]"]
    study = plan("setting1_40pct", overrides=overrides).study
    keys = {method.key for method in plan("setting1_40pct").study.methods}
    assert {method.key for method in study.unused_methods} == keys - {"cipw", "naive"}
