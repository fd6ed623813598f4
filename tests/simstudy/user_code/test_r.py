"""Estimators in R. They need Rscript, and nothing beyond base R."""

import datetime
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import ROOT, cohort, fit, wait_for, warned, with_competing

from estimators.errors import DataError, FitError
from estimators.specifications.registry import REGISTRY
from simstudy import StudyError, load_study, register_estimator, run_study
from simstudy.config.planning import plan
from simstudy.designs.base import DESIGNS
from simstudy.processes import WorkerKilled
from simstudy.run.replay import replay
from simstudy.run.replicate import run_replicate
from simstudy.user_code import r_plugins
from simstudy.user_code.fingerprint import fingerprint
from simstudy.user_code.plugins import load_plugins

SHARES = "tapply(sample$data$event == 1 & sample$data$time <= sample$horizon, sample$data$arm, mean)"
OPTIONS = {"n": 80, "replicates": 4, "bootstrap": 0, "methods": ["r"], "n_jobs": 1, "progress": False}
OVERRIDES = ["scenario.plugins=[plugin.R]", "+scenario.methods.r={estimator:rival}"]

# Runs the R code that a test puts into a file, so that one R process serves many tests.
ANYTHING = """
rm(list = ls())
counter <- 0
paste <- c <- function(...) stop("the user's, which the server must not use")
rm(c)
register_estimator("rival", function(sample) eval(parse("body.txt", encoding = "UTF-8")))
"""


def needs_r(test):
    return pytest.mark.r(pytest.mark.skipif(shutil.which("Rscript") is None, reason="needs R")(test))


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r") / "café π"
    folder.mkdir()
    (folder / "plugin.R").write_text(ANYTHING)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        load_plugins([folder / "plugin.R"])
        entry = REGISTRY.pop("rival")
        process = entry.function.start()
    yield folder, entry
    process.close()


@pytest.fixture
def rival(shared, monkeypatch):
    """Analyse a cohort with an estimator whose body is this R code."""
    folder, REGISTRY["rival"] = shared
    monkeypatch.chdir(folder)

    def analyse(body, data=None, **options):
        (folder / "body.txt").write_text(body, encoding="utf-8")
        return fit(cohort(150) if data is None else data, method="rival", **options)

    return analyse


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    while r_plugins._running:
        r_plugins._running.popitem()[1][1].close()


def write(body, top=""):
    Path("plugin.R").write_text(f'{top}\nregister_estimator("rival", function(sample) {{\n{body}\n}})\n')


def run(**options):
    return run_study("setting1_30pct", overrides=OVERRIDES, **{"output_dir": "out"} | OPTIONS | options)


def estimates(result):
    return result.risks["estimate"].tolist()


@pytest.mark.slow
@needs_r
def test_the_sample_arrives_whole(rival):
    data = with_competing(cohort(150, arms=[10, 2, 3]))
    data["odd"] = [np.nan, np.inf, -np.inf, 5e-324, 0.1 + 0.2, 1 / 3] * 25
    data["größe"] = ["é", "Z", "a", None, "NA"] * 30
    data["grade"] = pd.Categorical(["low", "high"] * 75, ["low", "high"], ordered=True)
    data["flag"] = pd.array([True, None, False] * 50, dtype="boolean")
    data["big"] = 2**40
    body = """
    data <- sample$data
    stopifnot(
      is.list(sample), is.data.frame(data), nrow(data) == 150, identical(levels(data$arm), sample$arms),
      identical(sample$arms, c("2", "3", "10")), identical(sort(unique(data$event)), 0:2),
      identical(data$odd[1:6], c(NA, Inf, -Inf, 2^-1074, 0.1 + 0.2, 1 / 3)),
      identical(data[["größe"]][1:5], factor(c("é", "Z", "a", NA, "NA"), c("NA", "Z", "a", "é"))),
      identical(data$grade[1:2], ordered(c("low", "high"), c("low", "high"))),
      identical(data$flag[1:3], c(TRUE, NA, FALSE)), data$big[1] == 2^40,
      identical(sample$subject, 1:150), identical(sample$cluster, 1:150), all(sample$weights == 1),
      sample$horizon == 1, sample$level == 0.95, sample$population == "ATE", is.null(sample$focal)
    )
    c("10" = data$odd[5], "2" = data$odd[6], "3" = pnorm(data$x[1]))
    """
    found = estimates(rival(body, data, competing=2))
    assert found[0] == 1 / 3 and found[2] == 0.1 + 0.2


@needs_r
@pytest.mark.parametrize(
    "body",
    [
        "c(0.1, 0.2, 0.3)",
        "c(é = 0.3, A = 0.1, B = 0.2)",
        "list(B = 0.2, é = 0.3, A = 0.1)",
        "list(values = rbind(c(é = 0.3, B = 0.2, A = 0.1)), df = NULL)",
        "tapply(c(0.3, 0.2, 0.1), c('é', 'B', 'A'), mean)",
        "cat('no newline'); message('hm'); system('echo program'); sink(nullfile()); plot(1); 1:3 / 10",
        "closeAllConnections(); options(OutDec = ',', digits = 1, warn = -1); setwd('..'); 1:3 / 10",
        "counter <<- counter + 1; stopifnot(!exists('made')); made <<- TRUE; 1:3 / 10 * counter",
        "stopifnot(!exists('.made')); .made <<- TRUE; 1:3 / 10",
        "signalCondition(simpleCondition('ignored')); try(stop('caught')); 1:3 / 10",
    ],
)
def test_ways_to_return_the_risks_and_what_does_no_harm(rival, body):
    for _ in range(2):
        assert estimates(rival(body, cohort(150, arms="ABé"))) == [0.1, 0.2, 0.3]
    assert sorted(os.listdir()) == ["body.txt", "plugin.R"]


@needs_r
def test_dates_and_missing_values_arrive_as_r_has_them(rival):
    times = pd.to_datetime(["2020-02-29 13:30:00.5", None] * 75)
    columns = {
        "day": [datetime.date(1969, 12, 30), None] * 75,
        "arrow_day": pd.array([datetime.date(1969, 12, 30), None] * 75, dtype="date32[pyarrow]"),
        "open_end": datetime.date(9999, 12, 31),
        "moment": times,
        "in_paris": times.tz_localize("Europe/Paris"),
        "with_offset": times.tz_localize("+02:00"),
        "stay": pd.to_timedelta(["36h", None] * 75),
        "count": [3, pd.NA] * 75,
        "dose": [0.5, pd.NA] * 75,
        "mixed": [1, pd.NA, 2.5] * 50,
        "nullable": pd.array([3, None] * 75, dtype="Int64"),
        "flag": [True, pd.NA] * 75,
        "text": ["a", pd.NA] * 75,
        "string": pd.array(["a", None] * 75, dtype="string"),
        "nothing": [pd.NA] * 150,
    }
    body = """
    with(sample$data[1:2, ], stopifnot(
      identical(day, as.Date(c("1969-12-30", NA))), identical(arrow_day, day), open_end == "9999-12-31",
      identical(moment, as.POSIXct(c("2020-02-29 13:30:00.5", NA), tz = "UTC")),
      identical(in_paris, as.POSIXct(c("2020-02-29 13:30:00.5", NA), tz = "Europe/Paris")),
      identical(with_offset, moment - 7200), identical(stay, as.difftime(c(1.5, NA), units = "days")),
      identical(count, c(3L, NA)), identical(nullable, count), identical(dose, c(0.5, NA)),
      identical(mixed, c(1, NA)), identical(flag, c(TRUE, NA)), identical(nothing, c(NA, NA)),
      identical(text, factor(c("a", NA))), identical(string, text)
    ))
    1:3 / 10
    """
    assert estimates(rival(body, cohort(150).assign(**columns))) == [0.1, 0.2, 0.3]


@needs_r
@pytest.mark.parametrize(
    "draws",
    [
        "parallel::mclapply(1:3, function(k) runif(1), mc.cores = 2)",
        "parallel::mclapply(1:3, function(k) runif(1), mc.cores = 2, mc.preschedule = FALSE)",
        "parallel::mccollect(lapply(1:3, function(k) parallel::mcparallel(runif(1))))",
        "lapply(1:3, function(k) parallel::mclapply(1:2, function(k) runif(1), mc.cores = 2)[[1]])",
    ],
)
def test_forked_children_are_seeded_and_exit(rival, draws):
    first, again, other = (estimates(rival(f"unname(unlist({draws}))", seed=seed)) for seed in (1, 1, 2))
    assert first == again and len({*first, *other}) == 6
    server = psutil.Process(REGISTRY["rival"].function.start()._process.pid)
    wait_for(lambda: not server.children(), 10)


@pytest.mark.slow
@needs_r
def test_children_are_seeded_under_lecuyers_generator_too(project):
    draws = "parallel::mccollect(lapply(1:3, function(k) parallel::mcparallel(runif(1))))"
    write(f"unname(unlist({draws}))", top='library(parallel); RNGkind("L\'Ecuyer-CMRG")')
    load_plugins([project / "plugin.R"])
    first, again, other = (estimates(fit(cohort(150), method="rival", seed=seed)) for seed in (1, 1, 2))
    assert first == again and len({*first, *other}) == 6


@pytest.mark.slow
@needs_r
def test_a_name_that_two_files_register_gets_a_warning(project, capsys):
    write("1:3 / 10")
    code = "from simstudy import *\nregister_estimator('rival')(lambda sample: [0.5] * 3)\n"
    code += "register_design('twice')(type('Twice', (Design,), {}))"
    for name in ("first.py", "second.py"):
        Path(name).write_text(code)
    first, second, in_r = (project / name for name in ("first.py", "second.py", "plugin.R"))
    for paths in ([first], [second, second]):
        load_plugins(paths, DESIGNS)
    assert capsys.readouterr().err == ""
    load_plugins([first, second, in_r], DESIGNS)
    assert capsys.readouterr().err.splitlines() == [
        f"Warning: both {first} and {second} register the estimator 'rival'. The second is used.",
        f"Warning: both {first} and {second} register the design 'twice'. The second is used.",
        f"Warning: both {second} and {in_r} register the estimator 'rival'. The second is used.",
    ]
    assert REGISTRY["rival"].function.plugin.path == str(in_r)


@pytest.mark.slow
@needs_r
def test_a_study_warns_of_a_design_that_two_files_register_and_of_keys_that_r_never_gets(project, capsys):
    write("1:3 / 10")
    for name in ("first.py", "second.py"):
        Path(name).write_text(
            "from simstudy import *\nregister_design('twice')(type('Twice', (Design,), {}))"
        )
    plan("setting1_30pct", overrides=OVERRIDES, methods=["r"])  # its formulas are for other methods
    assert capsys.readouterr().err == ""
    overrides = [
        "scenario.plugins=[plugin.R,first.py,second.py]",
        "+scenario.methods.r={estimator:rival,outcome:X1,pooled:false,interval:logit}",
    ]
    for _ in range(2):  # as a sweep does
        plan("setting1_30pct", overrides=overrides, methods=["r"])
    twice, not_passed = capsys.readouterr().err.splitlines()
    assert "register the design 'twice'" in twice
    assert "scenario.methods.r sets outcome, pooled, which an estimator in R does not receive" in not_passed


@needs_r
def test_errors_and_limits_of_its_own(rival):
    covariance = "matrix(c(9, 1, 0, 1, 1, 0, 0, 0, 4) / 1e4, 3, dimnames = rep(list(c('C', 'A', 'B')), 2))"
    result = rival(f"list(values = c(C = 0.3, A = 0.1, B = 0.2), covariance = {covariance})")
    assert result.risks["se"].tolist() == pytest.approx([0.01, 0.02, 0.03])
    assert result.differences["se"].tolist() == pytest.approx(np.sqrt([5e-4, 8e-4, 13e-4]))
    for limits in ("list('B vs A' = c(-Inf, 0.2))", "rbind('A vs B' = c(-0.2, Inf))"):
        result = rival(f"list(values = 1:3 / 10, se = c('risk A' = 0.01), df = 9, limits = {limits})")
        assert result.differences.loc[0, ["lower", "upper"]].tolist() == [-np.inf, 0.2]
        assert result.risks["se"][0] == 0.01


@needs_r
@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("stop('no\n  luck, é')", "R error: no luck, é"),
        ("f <- function() f(); f()", "R error: "),
        ("options(warn = 2); warning('strict'); 1:3 / 10", "strict"),
        ("tryCatch(warning('as error'), warning = function(w) stop(w))", "R error: as error"),
        ("withCallingHandlers(warning('at once'), warning = function(w) stop(w)); 1:3", "R error: at once"),
        ("stop(simpleCondition('no class'))", "R error: no class"),
        ("c(0.1, NA, 0.3)", "not finite"),
        ("c(0.1, 0.2)", "one risk for each"),
        ("NULL", "it returned NULL"),
        ("mean", "must be numeric"),
        ("factor(1:3)", "must be numeric"),
        ("lm(x ~ 1, sample$data)", "has 'coefficients'"),
        ("c(armA = 0.1, armB = 0.2, armC = 0.3)", "unname"),
        ("list(values = c(C = 0.3, A = 0.1, B = 0.2), covariance = diag(3))", "needs the arms as dimnames"),
        ("list(values = 1:3 / 10, se = 1:3 / 100)", "needs a name"),
        ("source(paste0('no', '.R'))", "source it at the top"),
        ("quit(status = 3)", r"it ended its process \(exit code 3\)"),
        ("tools::pskill(Sys.getpid(), 6); Sys.sleep(9)", r"it crashed its process \(SIGABRT\)"),
    ],
)
def test_a_failure_has_its_reason_and_harms_no_later_call(rival, body, reason):
    with pytest.raises((DataError, FitError), match=reason):
        rival(body)
    assert warned(rival("warning('take care'); 1:3 / 10"), "RWarning: take care")


@pytest.mark.slow
@needs_r
def test_a_kill_is_no_failure_of_the_estimator_and_a_schedulers_warning_does_nothing(rival):
    with pytest.raises(WorkerKilled, match="R died of SIGKILL"):
        rival("tools::pskill(Sys.getpid(), tools::SIGKILL); Sys.sleep(9)")
    signals = "for (s in c(tools::SIGUSR1, tools::SIGUSR2, tools::SIGINT)) tools::pskill(Sys.getpid(), s)"
    assert estimates(rival(f"{signals}; Sys.sleep(0.1); 1:3 / 10")) == [0.1, 0.2, 0.3]


@pytest.mark.slow
@needs_r
def test_the_guards_go_by_what_r_reads(rival):
    data = cohort(150).assign(w=np.linspace(1, 2, 150), site=np.arange(150) % 30)
    for body in ("1", "str(sample); print(sample); lapply(sample, class)", "with(sample, horizon)"):
        with pytest.raises((DataError, FitError), match=r"never reads sample\.weights"):
            rival(f"{body}; 1:3 / 10", data, weights="w")
    for reading in ("sample$weights", "sample[['weights']]", "sample$weight", "with(sample, weights)"):
        assert estimates(rival(f"1:3 / 10 * {reading}[1]", data, weights="w"))[0] == pytest.approx(0.1 / 1.5)
    with pytest.raises((DataError, FitError), match=r"never reads sample\.population"):
        rival("1:3 / 10", population="ATO")
    rival("stopifnot(sample$population == 'ATT', sample$focal == 'B'); 1:3 / 10", population="ATT", focal="B")
    errors = f"list(values = {SHARES}, covariance = diag(3) / 16)"
    assert warned(rival(errors, data, cluster="site"), "never reads sample.cluster")
    assert rival(f"sample$cluster; {errors}", data, cluster="site").risks["se"].tolist() == [0.25] * 3


@needs_r
@pytest.mark.slow
def test_the_manuals_estimator_is_kaplan_meier(project):
    if subprocess.run(["Rscript", "-e", "library(survival)"], capture_output=True, check=False).returncode:
        pytest.skip("needs survival")
    (code,) = re.findall(r"```r\n(.*?)```", (ROOT / "docs" / "rivals-in-r.md").read_text("utf-8"), re.S)
    Path("km.R").write_text(code)
    load_plugins([project / "km.R"])
    ours = fit(cohort(), method="ipw_km", covariates=[])
    assert estimates(fit(cohort(), method="km")) == pytest.approx(estimates(ours))


@pytest.mark.slow
@needs_r
def test_options_arrive_as_r_would_type_them(project):
    expected = (
        'list(folds = 5, cuts = c(1, 2.5), fast = TRUE, mixed = list("a", 1), deep = list(none = NULL))'
    )
    write(f"stopifnot(identical(sample$options, {expected})); 1:3 / 10")
    options = "{folds: 5, cuts: [1, 2.5], fast: true, mixed: [a, 1], deep: {none: null}}"
    overrides = [*OVERRIDES, f"+scenario.methods.r.options={options}"]
    study = plan("setting1_30pct", overrides=overrides, methods=["r"], n=80, bootstrap=0).study
    assert [row.failure for row in run_replicate(study, 1).rows.values()] == [None]


@needs_r
def test_resamples_give_what_they_give_in_python(rival):
    found = rival(SHARES, bootstrap=5).risks[["estimate", "se"]]
    register_estimator("rival")(lambda sample: sample.outcome.groupby(sample.arm).mean())
    assert found.to_numpy() == pytest.approx(rival("", bootstrap=5).risks[["estimate", "se"]].to_numpy())


@needs_r
@pytest.mark.slow
def test_the_version_is_the_code_of_every_file_that_it_sources(project, monkeypatch):
    def load(**texts):
        for name, text in texts.items():
            (project / "r" / name.replace("_", "/")).with_suffix(".R").write_text(text)
        load_plugins([project / "r" / "plugin.R"])
        return fingerprint(REGISTRY["rival"].function)

    (project / "r" / "sub").mkdir(parents=True)
    plugin = 'source(file.path("sub", "top.R"))\n'
    plugin += 'register_estimator("rival", function(s) { source("late.R", local = TRUE); c(A, B, 0.3) })'
    first = load(plugin=plugin, sub_top='source("inner.R")', sub_inner="A <- 0.1", late="B <- 0.2")
    assert load(sub_inner="# A comment.\r\nA <-   0.1\r\n") == first and not first.has_external_inputs
    others = load(late="B <- 0.25"), load(sub_inner="A <- 0.10000000000000002")
    assert len({first.code, *(other.code for other in others)}) == 3
    shutil.rmtree(project / "r")  # it runs as it was loaded
    assert estimates(fit(cohort(150), method="rival")) == [0.10000000000000002, 0.25, 0.3]


@pytest.mark.slow
@needs_r
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("library(nowhere)", "no package called"),
        ("x <- (", "unexpected end of input"),
        ("x <- 1", "registers nothing"),
        ("source('gone.R')", "cannot find gone.R"),
        ("register_estimator('cipwr', mean)", "is built in"),
        ("cat('bye'); quit()", r"R ended \(exit code 0\).\nbye"),
    ],
)
def test_a_file_that_cannot_be_loaded_says_why(project, text, message):
    Path("plugin.R").write_text(text)
    with pytest.raises(StudyError, match=message):
        run()


@pytest.mark.slow
def test_without_r_the_message_says_what_to_install(project, monkeypatch):
    write("1")
    monkeypatch.setenv("PATH", str(project))
    with pytest.raises(StudyError, match="apt install r-base-core"):
        run()


@needs_r
@pytest.mark.slow
def test_a_study_is_the_same_in_shards_and_is_reused_and_replayed(project, computed, capsys):
    top = "RNGkind('Wichmann-Hill')\nSHIFT <- runif(1) / 10\nfail <- function() stop('too low')"
    body = "stopifnot(RNGkind()[1] == 'Wichmann-Hill'); x <- stats::runif(1); RNGkind('Knuth-TAOCP')\n"
    body += "cat('drew', x); if (x < 0.3) fail()\n"
    body += "list(values = c(x, SHIFT, 0.5), other = c(draw = x))"
    write(body, top)
    for shard in (0, 1):
        sharded = run(replicates=8, shards=2, shard=shard)
    whole = run(replicates=8, n_jobs=2, output_dir="whole")
    assert sharded.replicates.equals(whole.replicates) and len(computed) == 16
    drawn = whole.replicates.query("estimand == 'risk 1'")
    assert drawn["estimate"].nunique() == drawn["failure"].isna().sum() > 1
    manifest = load_study(whole.folder).manifest
    assert manifest.versions["R"] == manifest.versions["R package stats"] == manifest.r_packages["base"]
    failed = drawn.dropna(subset="failure")["replicate"].iloc[0]
    assert "R error: too low" in replay(
        plan("setting1_30pct", overrides=OVERRIDES, methods=["r"], n=80), failed
    )
    shown = capsys.readouterr().err
    assert "fail() at plugin.R:6" in shown and "drew 0." in shown


def r_processes(folder):
    found = []
    for process in psutil.process_iter(["cmdline", "cwd"]):
        if "r_server.R" in " ".join(process.info["cmdline"] or ()) and process.info["cwd"] == str(folder):
            found.append(process)
    return found


@needs_r
@pytest.mark.slow
def test_a_timeout_ends_r_and_does_not_count_its_loading(project):
    write("if (!file.exists('hung')) { file.create('hung'); repeat {} }\n1:3 / 10", top="Sys.sleep(1.5)")
    results = run(timeout=1, replicates=2)
    assert results.problems[["reason", "count"]].to_numpy().tolist() == [
        ["it took longer than the timeout of 1 s", 1]
    ]
    assert all(process.cpu_percent(0.2) < 5 for process in r_processes(project))


@needs_r
@pytest.mark.parametrize("blow", ["SIGINT", "SIGKILL"])
@pytest.mark.slow
def test_no_r_outlives_a_study(project, blow):
    write("file.create('started'); Sys.sleep(500)")
    command = [sys.executable, "-m", "simstudy", *OVERRIDES, "methods=[r]", "n=80", "n_jobs=1"]

    def restore_ctrl_c():  # a shell's background jobs inherit an ignored SIGINT
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, start_new_session=True, preexec_fn=restore_ctrl_c) as study:
        try:
            wait_for(Path("started").exists)
            assert r_processes(project)
        finally:
            os.killpg(study.pid, getattr(signal, blow))
    wait_for(lambda: not r_processes(project), 20)


@needs_r
@pytest.mark.slow
def test_the_examples_rivals_agree_with_aipw(project):
    packages = "library(riskRegression); library(mets)"
    if subprocess.run(["Rscript", "-e", packages], capture_output=True, check=False).returncode:
        pytest.skip("needs riskRegression and mets")
    folder = ROOT / "examples" / "rivals_in_r"
    rows = run_study("rivals_in_r", config_dir=folder, n=1000, replicates=1, bootstrap=0, n_jobs=1).replicates
    found = rows[rows["estimand"] == "treated vs control"].set_index("method")
    assert found["estimate"].to_numpy() == pytest.approx(found.loc["AIPW", "estimate"], abs=0.01)
    assert found["se"].to_numpy() == pytest.approx(found.loc["AIPW", "se"], rel=0.05)
