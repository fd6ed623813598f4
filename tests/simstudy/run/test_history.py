"""Whatever ordinary steps led to a study, its report has the numbers of a folder that holds only that study.

For a long version, set SIMSTUDY_HISTORIES to a number of histories, such as 30.
"""

import contextlib
import os
import shutil
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from simstudy import run_study
from simstudy.config.study import Study
from simstudy.report.build import load_runs
from simstudy.report.selection.select import select
from simstudy.report.tables.factorial import find_grids, overall_table
from simstudy.store.versions import find_versions

HISTORIES = int(os.environ.get("SIMSTUDY_HISTORIES", 3))
STEPS = 6
DESIGN = {
    "kind": "parametric",
    "horizon": 1,
    "arms": ["a", "b"],
    "baseline": {"x": {"distribution": "normal"}},
    "treatment": {"x": [0, 0.5]},
    "event": {"distribution": "weibull", "rate": [0.6, 0.3], "shape": 1, "coefficients": {"x": 0.7}},
    "censoring": {"distribution": "weibull", "rate": 0.3, "shape": 1},
}
METHODS = {
    "naive": {"estimator": "naive"},
    "ipw": {"estimator": "ipw"},
    "cipwr": {"estimator": "cipwr"},
    "mine": {"estimator": "mine", "options": {"scale": 1}},
    "yours": {"estimator": "mine", "options": {"scale": 2}},
}
STATED = {"kind": "stated", "horizon": 1, "arms": ["a", "b"]}  # whose truth is simulated at other horizons
ABSENT = "absent"
PLUGIN = """
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy import Design, Risks, register_design, register_estimator

RATES = np.array([0.6, 0.3])

@register_design("stated")
class Stated(Design):
    def covariates(self, n, rng):
        return pd.DataFrame({"x": rng.normal(size=n)})

    def propensities(self, x):
        return np.full((len(x), 2), 0.5)

    def event_times(self, x, arm, rng):
        return rng.exponential(1 / RATES[arm])

    def censoring_times(self, x, arm, rng):
        return rng.exponential(3, len(x))

    def true_risks(self):
        return 1 - np.exp(-RATES * self.horizon)

    def true_values(self):
        return {"noise": 0.0}

@register_estimator("mine")
def mine(sample):
    noise = sample.options["scale"] * sample.rng.normal() / 10
    if noise > 0.15:
        raise ValueError("too much noise")
    other = {"noise": noise, "time lost b vs a": noise - 0.1}
    first = {"absent": 0.4, "None": 0.41, "[]": 0.42}[str(sample.options.get("extra", "absent"))]
    se = float(Path(DATA_PATH).read_text())
    return Risks([first, SHIFT + noise], se={"b vs a": se, "noise": 0.1}, other=other)
"""


@dataclass(frozen=True)
class State:
    """The study as the user's files and command now have it.

    `shifts` are the edits of the plugin, and `ses` those of a file that it reads from `data_folder`.
    `extras` are the swept values of an option of `mine`. `keys` has each method's key in the config.
    """

    design: dict
    truth_draws: int = 2000
    sizes: tuple = (40,)
    formulas: tuple = ("x",)
    methods: tuple = ("ipw", "cipwr", "mine")
    horizons: tuple = (1.0,)
    labels: dict = field(default_factory=lambda: {key: key.upper() for key in METHODS})
    keys: dict = field(default_factory=lambda: {key: key for key in METHODS})
    extras: tuple = (ABSENT,)
    shifts: tuple = (0.3,)
    ses: tuple = (0.1,)
    data_folder: str = "first"
    replicates: int = 4
    level: float = 0.95
    reference: str = "ipw"
    ratios: bool = False

    @property
    def cells(self):
        return list(product(self.sizes, self.formulas, self.extras))

    @property
    def chosen_keys(self):
        return [self.keys[name] for name in self.methods]

    def run(self, folder, cells=None, **options):
        data = Path("data", self.data_folder, "se.txt").resolve()
        data.parent.mkdir(parents=True, exist_ok=True)
        data.write_text(str(self.ses[-1] + len(self.data_folder) / 100))
        plugin = Path("plugin.py").resolve()
        plugin.write_text(PLUGIN.replace("SHIFT", str(self.shifts[-1])).replace("DATA_PATH", repr(str(data))))
        for n, formula, extra in cells or self.cells:
            methods = {name: method | {"label": self.labels[name]} for name, method in METHODS.items()}
            if extra != ABSENT:
                methods["mine"]["options"] = {"scale": 1, "extra": extra}
            scenario = {
                "name": "history",
                "plugins": [str(plugin)],
                "design": self.design,
                "models": {"propensity": formula, "censoring": "x", "outcome": "x"},
                "methods": {self.keys[name]: method for name, method in methods.items()},
                "reference": self.keys[self.reference],
                "horizons": list(self.horizons),
            }
            settings = {"n": n, "replicates": self.replicates, "level": self.level, "ratios": self.ratios}
            settings |= {"methods": self.chosen_keys, "bootstrap": 0, "n_jobs": 1, "progress": False}
            run_study(scenario, output_dir=folder, truth_draws=self.truth_draws, **settings, **options)


def pick(rng, values):
    return values[rng.integers(len(values))]


def toggled(values, value):
    """With the value added, or dropped unless it is the only one."""
    if value not in values:
        return (*values, value)
    return tuple(other for other in values if other != value) or values


def swap_labels(state, rng):
    first, second = (str(key) for key in rng.choice(list(METHODS), 2, replace=False))
    return {"labels": state.labels | {first: state.labels[second], second: state.labels[first]}}


def relabel(state, rng):
    key = pick(rng, state.methods)
    return {"labels": state.labels | {key: state.labels[key] + "+"}}


def rename(state, rng):
    name = pick(rng, state.methods)
    return {"keys": state.keys | {name: state.keys[name] + "_"}}


CHANGES = {
    "rename a key": rename,
    "sweep empty options": lambda state, rng: {"extras": (ABSENT, None, [])},
    "read another file of the same name": lambda state, rng: {"data_folder": state.data_folder + "+"},
    "change only the SEs": lambda state, rng: {"ses": (*state.ses, state.ses[-1] + 0.1)},
    "revert the SEs": lambda state, rng: {"ses": state.ses[:-1] or state.ses},
    "sweep n": lambda state, rng: {"sizes": (40, 60)},
    "sweep a formula": lambda state, rng: {"formulas": ("x", "I(x**2)")},
    "add or drop a method": lambda state, rng: {"methods": toggled(state.methods, pick(rng, list(METHODS)))},
    "run one method alone": lambda state, rng: {"methods": (pick(rng, list(METHODS)),)},
    "add or drop a horizon": lambda state, rng: {"horizons": toggled(state.horizons, pick(rng, [0.5, 1.0]))},
    "relabel": relabel,
    "swap labels": swap_labels,
    "edit": lambda state, rng: {"shifts": (*state.shifts, round(rng.uniform(0.2, 0.4), 3))},
    "revert": lambda state, rng: {"shifts": state.shifts[:-1] or state.shifts},
    "raise replicates": lambda state, rng: {"replicates": state.replicates + 2},
    "change the level": lambda state, rng: {"level": pick(rng, [0.8, 0.9, 0.95])},
    "change the reference": lambda state, rng: {"reference": pick(rng, list(METHODS))},
    "raise truth_draws": lambda state, rng: {"truth_draws": state.truth_draws + 1000},
    "add or drop ratios": lambda state, rng: {"ratios": not state.ratios},
}


@contextlib.contextmanager
def interrupted_at(last):
    """As by Ctrl-C, when that replicate's data are to be drawn."""
    draw = Study.data_set

    def draw_or_stop(study, number):
        if number == last:
            raise KeyboardInterrupt
        return draw(study, number)

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setattr(Study, "data_set", draw_or_stop)
        yield


def live_through(rng, design):
    """Take random steps in the folder `history`, and finish the last study. Returns each state."""
    states = [State(design)]
    states[0].run("history")
    for _ in range(STEPS):
        change = pick(rng, list(CHANGES))
        state = replace(states[-1], **CHANGES[change](states[-1], rng))
        if state.ses != states[-1].ses:  # a change to an unlisted file is seen only against stored results
            for edited in (states[-1], state):
                replace(edited, methods=("mine",)).run("history", state.cells[:1])
        states.append(state)
        how = pick(rng, ["whole", "whole", "one cell", "one shard", "interrupted"])
        print(f"{change}, {how}: {state}")
        if how == "whole":
            state.run("history")
        elif how == "one cell":
            state.run("history", [pick(rng, state.cells)])
        elif how == "one shard":
            state.run("history", shards=2, shard=int(rng.integers(2)))
        else:
            with interrupted_at(state.replicates):
                state.run("history")
    states[-1].run("history")
    return states


def report_on(folder, methods=()):
    runs, _ = load_runs([Path(folder)])
    return select(runs, find_versions(runs), methods=methods)


def table_of(runs, part="summary"):
    """All that is shown, by the study's true factors. No result may be there twice."""
    tables = []
    for run in runs:
        formula = run.settings.get("scenario.models.propensity", "")
        extra = "".join(value for key, value in run.settings.items() if key.endswith(".extra"))
        tables.append(getattr(run, part).assign(n=run.manifest.n, formula=formula, extra=extra))
    keys = ["n", "formula", "extra", "horizon", "method", "estimand"]
    if part == "replicates":
        keys.append("replicate")
    return pd.concat(tables).set_index(keys, verify_integrity=True).sort_index()


def check_the_final_study(final):
    """Cut down to its methods and horizons, the history's report is a fresh folder's."""
    final.run("fresh")
    fresh = report_on("fresh").runs
    shown = [
        run
        for run in report_on("history", final.chosen_keys).runs
        if run.manifest.horizons[0] in final.horizons
    ]
    assert len(shown) == len(fresh)
    expected = table_of(fresh)
    table = table_of(shown)
    assert table.drop(expected.index).reset_index()["estimand"].str.startswith("log ratio").all()
    pd.testing.assert_frame_equal(table.loc[expected.index], expected, rtol=1e-9)
    for grid, fresh_grid in zip(find_grids(shown), find_grids(fresh), strict=True):
        assert grid.levels == fresh_grid.levels
        pd.testing.assert_frame_equal(overall_table(grid), overall_table(fresh_grid))


def check_what_was_dropped(final):
    """It is named, makes no factor, and has the estimates that today's code gives."""
    selection = report_on("history")
    factors = {factor for grid in find_grids(selection.runs) for factor in grid.levels}
    assert factors <= {
        "n",
        "scenario.models.propensity",
        "horizon",
        f"scenario.methods.{final.keys['mine']}.options.extra",
    }
    notes = " ".join(note for note in selection.notes if "only earlier runs have" in note)
    table = table_of(selection.runs).reset_index()
    assert set(table["level"]) == {final.level}
    dropped_labels = set(table["method"]) - {final.labels[key] for key in final.methods}
    dropped_horizons = set(table["horizon"]) - set(final.horizons)
    assert all(label in notes for label in dropped_labels)
    assert all(f"horizon {horizon:g}" in notes for horizon in dropped_horizons)
    if dropped_horizons:
        replace(final, horizons=(0.5, 1.0)).run("fresh")
        today = table_of(report_on("fresh").runs, "replicates")
        shown = table_of(report_on("history", final.chosen_keys).runs, "replicates").query(
            "estimand == 'b vs a'"
        )
        columns = ["estimate", "se", "lower", "upper"]
        if final.truth_draws == State.truth_draws:  # a dropped horizon keeps the last truth that it had
            columns.append("truth")
        pd.testing.assert_frame_equal(shown[columns], today.loc[shown.index, columns], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(HISTORIES))
def test_a_report_shows_the_study_as_it_now_stands(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    states = live_through(np.random.default_rng(seed), STATED if seed % 2 else DESIGN)
    check_the_final_study(states[-1])
    check_what_was_dropped(states[-1])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 1 + max(HISTORIES // 3, 1)))
def test_the_order_of_independent_runs_does_not_matter(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(seed)
    state = State(DESIGN, formulas=("x", "I(x**2)"), extras=(ABSENT, None, []), replicates=2)
    runs = []
    for _ in range(STEPS):
        methods = tuple(map(str, rng.choice(list(METHODS), rng.integers(1, 4), replace=False)))
        runs.append((replace(state, methods=methods), pick(rng, state.cells)))
    tables = []
    for _ in range(2):
        shutil.rmtree("history", ignore_errors=True)
        for k in rng.permutation(len(runs)):
            runs[k][0].run("history", [runs[k][1]])
        tables.append(table_of(report_on("history").runs))
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.slow
def test_a_simulated_truth_beside_a_stated_one_makes_no_factor(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = State(STATED, methods=("ipw", "mine", "yours"))
    first.run("history")
    replace(first, horizons=(0.5, 1.0)).run("history")
    final = replace(first, horizons=(0.5, 1.0), methods=("ipw", "mine"), truth_draws=4000)
    final.run("history")
    check_the_final_study(final)
    check_what_was_dropped(final)
    selection = report_on("history")
    truths = table_of(selection.runs)["truth"].dropna().groupby(["horizon", "estimand"])
    assert len(selection.runs) == 2 and (truths.nunique() == 1).all()
    assert truths.size()[1.0, "time lost b vs a"] == 2 and "other truth_draws" in " ".join(selection.notes)
    assert "less precise" not in " ".join(selection.notes)
    replace(final, truth_draws=1000).run("history")
    assert "the truth is now less precise" in " ".join(report_on("history").notes)
