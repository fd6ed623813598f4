"""The methods text. Its formulas are read back from the Markdown, and simulated by themselves."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ROOT
from scipy import stats

from estimators import Risks
from estimators.specifications.models import MODELS
from simstudy import Design, register_design, register_estimator, run_study, simulate
from simstudy.config.hydra_support import store_config
from simstudy.report import build
from simstudy.report.description.document import as_markdown
from simstudy.report.description.study import describe
from simstudy.report.selection.select import select
from simstudy.store.factors import flatten
from simstudy.store.versions import find_versions

pytestmark = pytest.mark.slow

SMALL = {"n": 60, "replicates": 2, "bootstrap": 0, "n_jobs": 1, "progress": False}
SUBJECTS = 60_000
VARIED = {
    "kind": "parametric",
    "horizon": 1,
    "arms": ["a", "b"],
    "baseline": {
        "X1": {"distribution": "normal", "mean": 0.5, "sd": 2},
        "age_years": {"distribution": "uniform", "low": -1, "high": 3},
    },
    "treatment": {"intercept": [0, -0.4], "X1:age_years": [0, 0.3]},
    "event": {"distribution": "lognormal", "scale": [0.5, 1.5], "coefficients": {"I(X1**2)": -0.1, "X1": -1}},
    "censoring": {"distribution": "uniform", "low": 0.2, "high": [2, 4]},
    "end_of_follow_up": 1.5,
}


# Hydra's composition of a named scenario is kept from test to test, unlike that of a mapping.
store_config("scenario", "varied", {"design": VARIED, "methods": {"naive": {"estimator": "naive"}}})


def run_varied(methods, *overrides, **options):
    added = [f"++scenario.methods.{key}={value}" for key, value in flatten(methods).items()]
    options = SMALL | {"methods": list(methods), "truth_draws": 1000} | options
    return run_study("varied", overrides=[*added, *overrides], **options)


def described(folder):
    """As in a report's description.md."""
    runs, _ = build.load_runs([folder])
    return as_markdown(describe(select(runs, find_versions(runs)).runs))


def as_python(tex):
    """TeX as an expression, with each product written out."""
    tex = re.sub(r"\\text\{(.*?)\}", lambda match: match[1].replace("\\", ""), tex)
    tex = re.sub(r"\^\{(.*?)\}", r"**(\1)", re.sub(r" ?_\{(\w+)\}", r"\1", tex))
    tex = tex.replace(r"\,", "*").replace("\\lambda", "lam").replace("\\", "")
    return re.sub(r"(?<=[\w)]) +(?=[a-zA-Z])", "*", tex)


def paragraph(text, lead):
    found = re.search(rf"\*\*{lead}\.\*\*(.*?)(?=\n\n(?!- ))", text, re.DOTALL)
    return found and found[1]


def values_in(part, arm, names):
    """The symbols that a paragraph sets for one arm."""
    lines = [line for line in part.splitlines() if not line.startswith("- ") or f" arm {arm}:" in line]
    found = re.findall(r"\$\\?(eta|lambda|kappa|sigma|rho|s|a|b)(?: _\{j\})? = (.*?)\$", " ".join(lines))
    return names | {
        symbol.replace("lambda", "lam"): eval(as_python(tex), dict(names)) for symbol, tex in found
    }


def times_from(part, arm, names, rng):
    values = values_in(part, arm, names)
    direct = re.search(r"\$[TCD] = (.*?)\$, with .* standard (\w+)", part)
    if direct:
        values["varepsilon"] = getattr(rng, direct[2])(size=SUBJECTS)
        return eval(as_python(direct[1]), values)
    if "uniform on $(a, b)$" in part:
        return rng.uniform(values["a"], values["b"], SUBJECTS)
    hazards = re.search(r"hazard \$(.*?)\$ up to time \$s\$, and \$(.*?)\$ after", part)
    if hazards:
        early, late = (rng.exponential(1 / eval(as_python(tex), values)) for tex in hazards.groups())
        return np.where(early < values["s"], early, values["s"] + late)
    survival = compile(as_python(re.search(r"\$P\(\w > t\) = (.*?)\$", part)[1]), "formula", "eval")
    chance = rng.random(SUBJECTS)
    log_time = np.zeros(SUBJECTS)
    for step in 8 / 2 ** np.arange(20):  # bisection
        log_time += np.where(eval(survival, values | {"t": np.exp(log_time)}) > chance, step, -step)
    return np.exp(log_time)


def drawn_from(text, rng):
    names = {
        "exp": np.exp,
        "max": np.maximum,
        "N": lambda mean, variance: rng.normal(mean, variance**0.5, SUBJECTS),
        "Bernoulli": lambda p: rng.binomial(1, p, SUBJECTS),
        "Uniform": lambda low, high: rng.uniform(low, high, SUBJECTS),
    }
    for name, law in re.findall(r"\$([^$]*?) \\sim (.*?)\$", paragraph(text, "Covariates")):
        names[as_python(name)] = eval(as_python(law), dict(names))
    treatment = paragraph(text, "Treatment")
    arms = re.findall(r"for arm (\w+):", treatment)
    etas = [values_in(treatment, arm, names)["eta"] + rng.gumbel(size=SUBJECTS) for arm in arms]
    chosen = np.argmax(etas, axis=0)
    times = np.full((3, SUBJECTS), np.inf)
    for row, lead in enumerate(["Event", "Competing event", "Censoring"]):
        if paragraph(text, lead):
            times[row] = np.choose(
                chosen, [times_from(paragraph(text, lead), arm, names, rng) for arm in arms]
            )
    end = re.search(r"beyond ([\d.]+), the end", text)
    times[2] = np.minimum(times[2], float(end[1]) if end else np.inf)
    event = np.array([1, 2, 0])[times.argmin(axis=0)]
    return pd.DataFrame(
        {"arm": np.array(arms)[chosen], "time": times.min(axis=0), "event": event, "X1": names["X1"]}
    )


@pytest.mark.parametrize("name", ["setting1_40pct", "setting2_scenario1", "competing_risks", "varied"])
def test_the_printed_formulas_give_the_data_that_the_design_draws(tmp_path, name):
    if name == "varied":
        folder = run_varied({"naive": {"estimator": "naive"}}, output_dir=tmp_path).folder
    else:
        folder = ROOT / "results" / "paper" / name
    ours = drawn_from(described(folder), np.random.default_rng(1))
    theirs = simulate(name, n=SUBJECTS).astype({"event": int})
    groups = ours.groupby(["arm", "event"])
    counts = [groups.size(), theirs.groupby(["arm", "event"]).size()]
    assert stats.chi2_contingency(counts).pvalue > 1e-4
    for key, rows in theirs.groupby(["arm", "event"]):
        for column in ("time", "X1"):
            assert stats.ks_2samp(rows[column], groups.get_group(key)[column]).pvalue > 1e-4, (key, column)


def test_a_run_of_the_first_format_is_described_as_it_ran():
    text = described(DATA / "format_v1")
    headings = ["Aims", "Data-generating models", "Estimands", "Methods", "Performance measures"]
    assert re.findall(r"^## (.*)", text, re.MULTILINE) == headings
    for words in (
        "| 0.1400 | 0.2700 | 0.1300 | 0.3600 | 0.5000 | 0.6300 |",
        "| CIPW | CIPW | X1 + X2 + X4 | X1 + X2 + X5 | – | bootstrap, 4 resamples |",
        "Cox models used all follow-up",
        "the variance formula was that of Yu",
        "We simulated 8 data sets",
        "CIPWR(c,c): 2 of 8 fits",
        "The seed was 1.",
        "Python 3.11.7",
    ):
        assert words in text


def test_the_papers_methods_are_told_apart():
    text = described(ROOT / "results" / "paper" / "setting1_40pct")
    assert "For CIPWR-ObsC(c,c), the censoring model was fitted to everyone's censoring time" in text
    assert "| CAIPW-Wang(c,m) | CAIPW-Wang | X1 + X2 + X4 | Kaplan–Meier | X1 + X3 |" in text


def test_a_sweep_of_the_users_own_code_is_described_and_compiles(tmp_path):
    @register_design("two_rates")
    class TwoRates(Design):
        """Times cost $5 & <b>100%</b> of {x}_1."""

        rate: float

        def covariates(self, n, rng):
            return pd.DataFrame({"x": rng.normal(size=n)})

        def propensities(self, x):
            return np.full((len(x), 2), 0.5)

        def event_times(self, x, arm, rng):
            return rng.exponential(1 / self.rate, len(x))

        def censoring_times(self, x, arm, rng):
            return np.full(len(x), np.inf)

    @register_estimator("shares")
    def shares(sample):
        """The share of events."""
        return sample.outcome.groupby(sample.arm).mean() + sample.options["shift"]

    for rate, shift in [(1, 0), (2, 0), (2, 0.01)]:
        design = {"kind": "two_rates", "horizon": 1, "arms": ["a", "b"], "rate": rate}
        methods = {"mine": {"estimator": "shares", "options": {"shift": shift}}}
        run_study(
            {"name": "mine", "design": design, "methods": methods},
            output_dir=tmp_path / "out",
            truth_draws=1000,
            **SMALL,
        )
    methods = {"naive": {"estimator": "naive"}}
    correlated = VARIED | {"correlation": {"X1 age_years": -0.3}}
    run_study(
        {"design": correlated, "methods": methods}, output_dir=tmp_path / "out", truth_draws=1000, **SMALL
    )
    build.build_report(tmp_path / "out", tmp_path / "report", figures="none")
    text = (tmp_path / "report" / "description.md").read_text("utf-8")
    for words in (
        "in 3 of their 4 combinations",
        "Design 2: rate = 2",
        "shares: our own code. The share of events.",
        "where mine.options.shift is 0.01",
        "option shift was 0.01",
        r"Times cost \$5",
        "a correlation of $-0.3$",
    ):
        assert words in text
    page = (tmp_path / "report" / "report.html").read_text("utf-8")
    assert "&lt;b&gt;100%" in page and "<i>X</i><sub>1</sub>" in page
    if shutil.which("pdflatex"):
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "description.tex"]
        done = subprocess.run(command, cwd=tmp_path / "report", capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stdout


def test_methods_in_different_shards_and_one_that_always_fails(tmp_path):
    register_estimator("never")(lambda sample: 1 / 0)
    options = {"replicates": 4, "shards": 2, "output_dir": tmp_path / "out"}
    for shard, name in enumerate(["naive", "never"]):
        run_varied({name: {"estimator": name}}, shard=shard, **options)
    text = described(tmp_path / "out")
    assert "2 data sets, which were not the same ones" in text and "every method to the same" not in text
    assert "Standard error" in text and "returned by" not in text and "bootstrap" not in text


def shares(sample):
    return sample.outcome.groupby(sample.arm).mean()


@pytest.fixture
def methods_text(tmp_path):
    """The section on the methods, for a study of one method."""

    def methods_text(method, bootstrap=4):
        models = [f"++scenario.models.{model}=X1" for model in MODELS]
        text = described(run_varied({"m": method}, *models, bootstrap=bootstrap, output_dir=tmp_path).folder)
        return text.partition("## Methods")[2].partition("## Performance")[0]

    return methods_text


def fails_in_resamples(sample):
    assert sample.subject.is_unique
    return shares(sample)


@pytest.mark.parametrize(
    ("function", "method", "bootstrap", "source"),
    [
        (None, {"estimator": "naive"}, 4, "bootstrap, 4 resamples"),
        (None, {"estimator": "naive"}, 0, "none"),
        (shares, {"se": "bootstrap"}, 4, "bootstrap, 4 resamples"),
        (shares, {}, 4, "returned by the estimator, or else bootstrap, 4 resamples"),
        (fails_in_resamples, {}, 4, "none"),
        (lambda sample: Risks(shares(sample), np.eye(2)), {}, 0, "returned by the estimator"),
        (lambda sample: Risks(shares(sample), limits={"b vs a": (-1, 1)}), {}, 4, "none"),
    ],
)
def test_the_source_of_the_standard_errors_follows_from_the_results(
    methods_text, function, method, bootstrap, source
):
    register_estimator("mine")(function or shares)
    text = methods_text({"estimator": "mine"} | method, bootstrap)
    assert f"| {source} |" in text
    assert ("each bootstrap resample" in text) == source.startswith("bootstrap")
    assert ("Wald intervals" in text) == (source != "none")


def test_an_se_for_one_estimand_only_is_not_taken_for_a_bootstrap(methods_text):
    register_estimator("mine")(lambda sample: Risks(shares(sample), other={"k": 1.0}, se={"k": 0.1}))
    text = methods_text({"estimator": "mine"})
    assert "| returned by the estimator |" in text and "bootstrap" not in text
    assert "no standard error for b vs a, risk a, risk b." in text


@pytest.mark.parametrize(("estimator", "has_cox"), [("cipw", True), ("caipw_wang", False), ("mine", False)])
def test_a_cox_censoring_model_is_claimed_only_where_one_is_known_to_be_fitted(
    methods_text, estimator, has_cox
):
    register_estimator("mine")(shares)
    text = methods_text({"estimator": estimator}, bootstrap=0)
    assert ("Cox" in text) == has_cox
    assert ("multinomial logit" in text) == (estimator != "mine")


def test_options_of_the_working_models_are_conditional_for_a_users_estimator(methods_text):
    register_estimator("mine")(shares)
    text = methods_text({"estimator": "mine", "ties": "breslow"}, bootstrap=0)
    assert "could request; if requested, Cox models used Breslow's rule" in text


def test_whether_a_users_design_has_a_competing_event_is_stated(tmp_path):
    @register_design("optional_death")
    class OptionalDeath(Design):
        death_rate: float

        def covariates(self, n, rng):
            return pd.DataFrame({"x": rng.normal(size=n)})

        def propensities(self, x):
            return np.full((len(x), 2), 0.5)

        def event_times(self, x, arm, rng):
            return rng.exponential(size=len(x))

        censoring_times = event_times

        def competing_times(self, x, arm, rng):
            return rng.exponential(1 / self.death_rate, len(x)) if self.death_rate else None

    def text_after_running(death_rate):
        design = {"kind": "optional_death", "horizon": 1, "arms": ["a", "b"], "death_rate": death_rate}
        scenario = {"name": "mine", "design": design, "methods": {"naive": {"estimator": "naive"}}}
        run_study(scenario, output_dir=tmp_path / "out", truth_draws=1000, **SMALL)
        return described(tmp_path / "out")

    text = text_after_running(0)
    assert "had no competing event" in text and "cumulative incidence" not in text
    text = text_after_running(0.5)
    assert "**Competing event.** The design had no competing event." in text
    assert "**Competing event, in design 2.** The design had a competing event." in text
    assert "cumulative incidence" in text


def test_a_failure_that_two_cells_share_counts_once(tmp_path):
    register_estimator("never")(lambda sample: 1 / 0)
    for formula in ("X1", "age_years"):
        methods = {"never": {"estimator": "never"}, "ipw": {"estimator": "ipw", "propensity": formula}}
        run_varied(methods, output_dir=tmp_path / "out")
    assert "never: 2 of 2 fits" in described(tmp_path / "out")


@pytest.mark.r
@pytest.mark.skipif(shutil.which("Rscript") is None, reason="needs R")
def test_an_estimator_in_r_is_described_without_the_models_that_it_never_gets(tmp_path):
    plugin = tmp_path / "rival.R"
    plugin.write_text('register_estimator("rival", function(sample) c(0.1, 0.2))')
    scenario = {"design": VARIED, "plugins": [str(plugin)], "methods": {"rival": {"estimator": "rival"}}}
    scenario |= {"models": {"propensity": "X1", "outcome": "X1"}, "fit_until": "end"}
    text = described(run_study(scenario, output_dir=tmp_path / "out", truth_draws=1000, **SMALL).folder)
    methods = text.partition("## Methods")[2].partition("## Performance")[0]
    assert "rival" in methods and not re.search("X1|request|Cox|propensity model", methods)


@pytest.mark.parametrize("bootstrap", [0, 4])
def test_logit_intervals_are_claimed_only_where_there_are_some(methods_text, bootstrap):
    text = methods_text({"estimator": "naive", "interval": "logit"}, bootstrap)
    assert ("logit scale" in text) == (bootstrap > 0)
    assert "Wald" not in text
