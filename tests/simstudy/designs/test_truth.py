"""The truth of a user's design: at the study's size, and checked where the design gives it."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from scipy import stats

from simstudy import Design, StudyError, load_study, register_design, run_study, simulate
from simstudy.config.planning import plan
from simstudy.designs.base import Target
from simstudy.designs.parametric import Parametric
from simstudy.designs.simulation import needed_sizes
from simstudy.designs.truth import find_truths
from simstudy.designs.user_truths import given_true_values

SEED = np.random.SeedSequence(1)
RISK = Target(1.0)


class Plain(Design):
    """Exponential times, with a hazard of 1 in the first arm."""

    def covariates(self, n, rng):
        return pd.DataFrame({"x": rng.normal(size=n), "w": rng.uniform(1, 2, n)})

    def propensities(self, x):
        treated = stats.logistic.cdf(x["x"])
        return np.column_stack([1 - treated, treated])

    def log_hazard(self, x, arm, rng):
        return -0.6 * arm

    def event_times(self, x, arm, rng):
        return rng.exponential(np.exp(-self.log_hazard(x, arm, rng)))

    def censoring_times(self, x, arm, rng):
        return np.full(len(x), np.inf)


def design(**methods):
    return type("Mine", (Plain,), methods)(horizon=1.0, arms=("a", "b"))


def risks(log_ratio):
    return 1 - np.exp(-np.exp([0, log_ratio]))


def local_alternative(self, x, arm, rng):
    return -8 / np.sqrt(len(x)) * arm


def centres(self, x, arm, rng):
    return rng.normal(size=5)[rng.integers(5, size=len(x))] - 0.6 * arm


@pytest.mark.parametrize("n", [200, 2000])
def test_a_local_alternative_has_its_truth_at_each_n(n):
    targets = [RISK, Target(1.0, "ATO"), Target(1.0, weights="w"), Target(1.0, lost=True)]
    truths = find_truths(design(log_hazard=local_alternative), targets, 30_000, SEED, {}, n)
    rates = np.exp([0, -8 / np.sqrt(n)])
    for target, truth in truths.items():
        name = "time lost b vs a" if target.lost else "b vs a"
        first, second = 1 - (1 - np.exp(-rates)) / rates if target.lost else 1 - np.exp(-rates)
        assert abs(truth.values[name] - (second - first)) < 4 * truth.mcse[name] < 0.012
        assert (truth.set_size, truth.draws) == (n, max(30_000, 40 * n))


@pytest.mark.parametrize(
    ("log_hazard", "depends"),
    [
        (lambda self, x, arm, rng: x["x"] * arm, False),
        (lambda self, x, arm, rng: stats.gamma.rvs(2, size=len(x), random_state=rng) * arm, False),
        (centres, False),
        (local_alternative, True),
        (lambda self, x, arm, rng: arm * 1e-2 / len(x), True),
        (lambda self, x, arm, rng: (x["x"] - x["x"].mean()) / x["x"].std(), True),
        (lambda self, x, arm, rng: 1.0 * (x["x"].rank() <= 10), True),
        (lambda self, x, arm, rng: 1.0 * (np.arange(len(x)) > 1000), True),
        (lambda self, x, arm, rng: rng.normal(scale=1 / len(x), size=len(x)), True),
        (lambda self, x, arm, rng: np.repeat(rng.normal(size=10), 20), True),  # which works only at n = 200
    ],
)
def test_which_designs_need_the_studys_size(log_hazard, depends):
    sizes = needed_sizes(design(log_hazard=log_hazard), [RISK], 4_000_000, 200, SEED)
    assert sizes == {RISK: 200 if depends else 0}


def test_propensities_that_depend_on_n_matter_only_to_their_populations():
    def propensities(self, x):
        return Plain.propensities(self, x * np.log(len(x)))

    treated = Target(2.0, "ATT", "b")
    sizes = needed_sizes(design(propensities=propensities), [RISK, treated], 10_000, 100, SEED)
    assert sizes == {RISK: 0, treated: 100}


def test_a_stored_truth_stands_only_if_it_was_simulated_at_the_right_size():
    stored = find_truths(design(), [RISK], 2000, np.random.SeedSequence(2), {}, 100)
    assert find_truths(design(), [RISK], 2000, SEED, stored, 300) == stored
    local = design(log_hazard=local_alternative)
    assert find_truths(local, [RISK], 2000, SEED, stored, 100) == find_truths(
        local, [RISK], 2000, SEED, {}, 100
    )


def warning(given, seed=1, **methods):
    mine = design(true_risks=lambda self: given, **methods)
    truth = find_truths(mine, [RISK], 20_000, np.random.SeedSequence(seed), {}, 200)[RISK]
    assert (truth.values["risk b"], truth.draws) == (given[1], 0)
    return truth.with_ratios(mine.arms, True).warning


def test_a_forgotten_true_risks_is_doubted():
    assert "b vs a is -0.0982 for a simulated -0.2" in warning(risks(-0.27))
    assert "risk a" in warning(risks(-0.6) + 0.03)
    assert warning(risks(-8 / np.sqrt(20_000)), log_hazard=local_alternative)


@pytest.mark.parametrize("seed", range(3))
def test_right_risks_are_not_doubted(seed):
    assert not warning(risks(-0.6).round(3), seed)
    assert not warning(risks(-8 / np.sqrt(200)), seed, log_hazard=local_alternative)
    assert not warning([2e-5, 2e-5], seed, log_hazard=lambda self, x, arm, rng: np.log(2e-5) + 0 * arm)
    effects, masses = np.polynomial.hermite_e.hermegauss(60)
    averaged = [np.average(1 - np.exp(-np.exp(effects + shift)), weights=masses) for shift in (0, -0.6)]
    assert not warning(averaged, seed, log_hazard=centres)


def test_a_user_defined_truth_that_cannot_be_checked_stops_nothing():
    def needs_both_arms(self, x, arm, rng):
        return pd.get_dummies(arm).to_numpy() @ [0, -0.6]

    assert "could not be checked" in warning(risks(-0.6), log_hazard=needs_both_arms)


@pytest.mark.slow
def test_risks_that_depend_on_other_subjects_arms_are_warned_of():
    def by_arm(self, x, arm, rng):
        """Other subjects' arms change the random numbers that a subject gets, and nothing else."""
        times = np.empty(len(x))
        for j, scale in enumerate([1, 2]):
            times[arm == j] = rng.exponential(scale, (arm == j).sum())
        return times

    centred = design(log_hazard=lambda self, x, arm, rng: -0.3 * (arm - arm.mean()))
    assert "other subjects' arms" in find_truths(centred, [RISK], 2000, SEED, {}, 200)[RISK].warning
    assert not find_truths(design(event_times=by_arm), [RISK], 2000, SEED, {}, 200)[RISK].warning


@pytest.mark.slow
def test_a_study_shows_the_truth_at_its_n_and_any_doubt(tmp_path, capsys):
    def run(name, **methods):
        register_design(name)(type("Mine", (Plain,), methods))
        scenario = {"name": name, "design": {"kind": name, "horizon": 1, "arms": ["a", "b"]}}
        scenario["methods"] = {"naive": {"estimator": "naive"}}
        options = {"n": 200, "replicates": 3, "bootstrap": 0, "truth_draws": 10_000, "n_jobs": 1}
        return run_study(scenario, output_dir=tmp_path, progress=False, **options)

    difference = run("local", log_hazard=local_alternative).summary.iloc[0]
    assert abs(difference["truth"] - np.diff(risks(-8 / np.sqrt(200)))[0]) < 4 * difference["truth_mcse"]
    assert "true_risks" not in capsys.readouterr().err
    folder = run("stale", true_risks=lambda self: risks(-0.27)).folder
    assert "true_risks disagrees" in capsys.readouterr().err
    assert "true_risks disagrees" in repr(load_study(folder))


@pytest.mark.slow
def test_a_subclass_of_a_built_in_design_does_not_inherit_a_wrong_truth():
    @register_design("slower")
    class Slower(Parametric):
        def event_times(self, x, arm, rng):
            return 2 * super().event_times(x, arm, rng)

    slower = plan("competing_risks", overrides=["scenario.design.kind=slower"]).study.design
    slower = dataclasses.replace(slower, competing=plan("setting1_30pct").study.design.competing)
    target = Target(slower.horizon)
    truth = find_truths(slower, [target], 20_000, SEED, {}, 200)[target]
    name = f"risk {slower.arms[0]}"
    assert abs(truth.values[name] - slower.exact(Target(slower.horizon / 2))[0]) < 4 * truth.mcse[name]


def test_true_values_by_name():
    assert given_true_values(design(), ["log hazard ratio"], SEED) == design().true_values() == {}
    mine = design(true_values=lambda self: {"log hazard ratio": np.float32(-0.5), "unused": 1})
    assert given_true_values(mine, ["log hazard ratio", "iterations"], SEED) == {"log hazard ratio": -0.5}


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ([0.1, 0.2], "must return a dict"),
        ({1: 0.1}, "names as its keys"),
        ({"ratio": np.nan}, "one finite number for 'ratio'"),
        ({"ratio": [1, 2]}, "one finite number"),
        ({"b vs a": 0.1}, "truth is built in"),
    ],
)
def test_faulty_true_values_matter_only_when_they_are_needed(returned, message):
    mine = design(true_values=lambda self: returned)
    assert given_true_values(mine, [], SEED) == {}
    with pytest.raises(StudyError, match=message):
        given_true_values(mine, ["ratio"], SEED)


def test_a_design_may_use_the_name_true_values_for_something_else():
    @dataclasses.dataclass(frozen=True)
    class WithField(Plain):
        true_values: tuple[float, ...]
        later: float

    class Mixin:
        true_values = (0.1, 0.2)

    class WithMixin(Plain, Mixin):
        pass

    shared = {"horizon": 1.0, "arms": ("a", "b")}
    with pytest.raises(TypeError, match="true_values"):
        WithField(later=1, **shared)
    designs = [WithField((0.1, 0.2), 1, **shared), WithMixin(**shared)]
    assert [mine.true_values for mine in designs] == [(0.1, 0.2), (0.1, 0.2)]
    for mine in (*designs, design(true_values=lambda self, x: x)):
        assert given_true_values(mine, ["ratio"], SEED) == {}


@pytest.mark.parametrize("method", ["__post_init__", "covariates", "event_times", "true_risks"])
def test_a_design_is_told_why_it_cannot_store_on_self(method, tmp_path):
    def store(self, *arguments):
        self.cause = 1

    register_design("storing")(type("Storing", (Plain,), {method: store}))
    scenario = {"design": {"kind": "storing", "horizon": 1, "arms": ["a", "b"]}}
    scenario["methods"] = {"naive": {"estimator": "naive"}}
    with pytest.raises(StudyError, match=r"cannot store anything on self .*'cause'.* column from covariates"):
        run_study(scenario, n=50, replicates=1, bootstrap=0, n_jobs=1, output_dir=tmp_path, progress=False)


@pytest.mark.slow
def test_the_manuals_design_draws_a_cause_and_then_its_time():
    page = (ROOT / "docs" / "own-study.md").read_text("utf-8")
    code = re.search(r'(?s)```python\n(@register_design\("cause_first"\).*?)```', page)[1]
    exec(code, dict(globals()))
    keys = {"kind": "cause_first", "horizon": 1, "arms": ["a", "b"], "event_probabilities": [0.6, 0.3]}
    scenario = {"design": keys, "methods": {"naive": {"estimator": "naive"}}}
    assert set(simulate(scenario, n=200)["event"]) == {0, 1, 2}
    truth = find_truths(plan(scenario).study.design, [RISK], 40_000, SEED, {}, 200)[RISK]
    assert not truth.warning
    for name, probability in (("risk a", 0.6), ("risk b", 0.3)):
        assert abs(truth.values[name] - probability * (1 - np.exp(-1))) < 4 * truth.mcse[name]
