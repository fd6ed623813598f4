"""A study, frozen and checked: everything that decides its numbers, and how this process is to run it."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from estimators.backends import backend_class
from estimators.cross_fitting import scores
from estimators.data.cohort import Cohort
from estimators.engine.resampling import may_be_rough
from estimators.models.working_models import WorkingModels
from estimators.specifications.formulas import Terms
from estimators.specifications.method import OPTIONS, Method
from estimators.specifications.models import CENSORING_KINDS
from simstudy.config.listed_files import ListedFile
from simstudy.designs.base import BuiltIn, Design, draw, is_built_in, randomness
from simstudy.user_code.fingerprint import Fingerprint
from simstudy.user_code.learners import UsersLearner
from simstudy.user_code.r_plugins import REstimator, RPlugin

MethodAtHorizon = tuple[str, float]
"""One method's label, and one horizon."""
SETTINGS = ("n", "seed", "bootstrap", "variance", "backend", "truth_draws", "level", "ratios", "time_lost")
"""The config's keys that a study takes as they are. Each is part of its identity, and of run.json."""
DATA, BOOTSTRAP, METHODS = range(3)  # the streams of random numbers that each replicate has
VERSION = 1  # of the seeds, the resampling and the working models; raised by any change to their numbers


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()


@dataclass(frozen=True)
class Study:
    """What decides the tables of a run.

    Attributes
    ----------
    modified : the overrides of the design
    solved : the design's values that were solved for its targets
    reference : the label that RMSE ratios divide by
    design_code, method_code : the fingerprint of the user's code, or the version of a built-in part
    learners : for each method, those of its learners that are the user's own code
    unused_methods : those that the scenario defines and `methods=` leaves out, as far as they are valid
    timed : the replicates in which each method runs by itself, so that its time is known
    points_only : whether to leave out all resampling, for a check of stored results
    watch_programs : whether such a check notes that a method starts another program
    """

    scenario: str
    description: str
    modified: str
    provenance: str
    kind: str
    design: Design
    solved: dict[str, Any]
    n: int
    seed: int
    bootstrap: int
    variance: str
    backend: str
    methods: tuple[Method, ...]
    reference: str | None
    truth_draws: int
    level: float
    ratios: bool
    horizons: tuple[float, ...]
    time_lost: bool
    design_code: Fingerprint
    method_code: dict[str, Fingerprint]
    learners: dict[str, dict[str, UsersLearner]]
    listed_files: tuple[ListedFile, ...]
    unused_methods: tuple[Method, ...] = ()
    timed: tuple[int, ...] = ()
    points_only: bool = False
    watch_programs: bool = False

    @property
    def files(self) -> list[str]:
        """A digest of each listed file."""
        return [file.digest for file in self.listed_files]

    def check_listed_files(self) -> None:
        """Call this between computing something and keeping it."""
        for file in self.listed_files:
            file.check()

    @property
    def users_methods(self) -> list[Method]:
        """The methods whose estimators, or some of whose learners, are not built in."""
        return [method for method in self.methods if method.estimator.function or method.chosen_learners]

    @property
    def users_code(self) -> dict[str, Any]:
        """The user's estimators, their learners and the class of their design, by their fingerprints."""
        found: dict[str, Any] = {}
        for method in self.users_methods:
            if method.estimator.function is not None:
                found[self.method_code[method.label].code] = method.estimator.function
            for learner in self.learners[method.label].values():
                found[learner.fingerprint.code] = learner.maker
        if not is_built_in(self.design):
            found[self.design_code.code] = type(self.design)
        return found

    def fingerprints(self, label: str) -> list[Fingerprint]:
        """Of a method's estimator, and of any learners of the user's own."""
        of_learners = [learner.fingerprint for learner in self.learners[label].values()]
        return [self.method_code[label], *of_learners]

    @property
    def r_plugins(self) -> list[RPlugin]:
        """The R file behind each method that has one."""
        functions = [method.estimator.function for method in self.methods]
        return [function.plugin for function in functions if isinstance(function, REstimator)]

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """The design, as plain values."""
        design = self.design
        values = design.parameters() if isinstance(design, BuiltIn) else dataclasses.asdict(design)
        return json.loads(json.dumps({"kind": self.kind, **values}, default=repr))

    @property
    def fits(self) -> list[MethodAtHorizon]:
        return [(method.label, horizon) for method in self.methods for horizon in self.horizons]

    def backend_class(self, load: bool = False) -> type[WorkingModels]:
        return backend_class(self.backend, self.methods, may_be_rough(self.bootstrap, self.n), load)

    def method(self, label: str) -> Method:
        return next(method for method in self.methods if method.label == label)

    def settings_of(self, method: Method) -> dict[str, Any]:
        """As plain values."""
        kind = CENSORING_KINDS[method.censoring_model]
        settings = {
            "estimator": method.estimator.name,
            "propensity": _formula(method.propensity),
            "censoring": _formula(method.censoring) if kind.hazard == "cox" else None,
            "censoring_process": kind.process,
            "outcome": _formula(method.outcome),
            **{name: getattr(method, name) for name in OPTIONS if name != "censoring_model"},
            "options": dict(method.options),
            "time_lost": self.time_lost and method.estimator.curves,
        }
        if method.learners is None:  # so that a study from before there were learners keeps its id
            del settings["learners"], settings["folds"]
        else:
            settings["learners"] = method.learners.as_given()
        return settings

    def _describe(self, method: Method) -> dict[str, Any]:
        """The method, as run.json has it."""
        settings = self.settings_of(method)
        learners = self.learners[method.label]
        if learners:
            settings["learner_code"] = {name: learner.fingerprint.code for name, learner in learners.items()}
        code = self.method_code[method.label].code
        return settings | {"code": code, "digest": self._digest(method, settings)}

    def _digest(self, method: Method, settings: dict[str, Any]) -> str:
        """On the same data and with the same code, methods with one digest give the same replicates."""
        deciding = dict(settings)
        del deciding["interval"]  # intervals are not stored, but derived
        for name, option in OPTIONS.items():
            if name in deciding and deciding[name] == option.default:
                del deciding[name]  # so that a new option changes no digest
        resamples = None if method.analytic else self.bootstrap
        # The key seeds a user's estimator, whose code is compared apart. A built-in one has a version.
        origin = method.key if method.estimator.function else self.method_code[method.label].code
        if method.learners is not None:
            deciding["learning"] = scores.VERSION
        return digest(
            [VERSION, self.parameters, self.n, self.seed, deciding, resamples, self.backend, origin]
        )

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Studies that agree in all of this share a folder."""
        return {
            "scenario": self.scenario,
            "reference": self.reference,
            **{name: getattr(self, name) for name in SETTINGS},
            "code": self.design_code.code,
            "design": self.parameters,
            "methods": {method.label: self._describe(method) for method in self.methods},
            "horizons": list(self.horizons),
            "files": self.files,
        }

    @cached_property
    def id(self) -> str:
        return digest(self.identity)

    @property
    def folder_name(self) -> str:
        return f"{self.scenario}-n{self.n}-{self.id[:8]}"

    @cached_property
    def _design_key(self) -> int:
        return int(digest(self.parameters)[:16], 16)

    def stream(self, replicate: int, stream: int) -> np.random.SeedSequence:
        """DATA, BOOTSTRAP or METHODS: a function of the seed, the design, n and the replicate alone."""
        return np.random.SeedSequence(self.seed, spawn_key=(self._design_key, self.n, replicate, stream))

    def data_set(self, number: int) -> Cohort:
        with randomness(self.design, self.stream(number, DATA)) as rng:
            return draw(self.design, self.n, rng)

    @property
    def truth_seed(self) -> np.random.SeedSequence:
        """A simulated truth is the same at every seed."""
        return np.random.SeedSequence(self._design_key)


@dataclass(frozen=True)
class Job:
    """One command's request. `config` is the resolved config, as YAML."""

    study: Study
    replicates: int
    n_jobs: int
    output_dir: Path
    shards: int
    shard: int
    replay: int | None
    dry_run: bool
    target_mcse: float
    timeout: float | None
    retry_failed: bool
    fresh: bool
    config: str

    @property
    def folder(self) -> Path:
        """The study's first folder. A numbered one follows if the results in this one no longer hold."""
        return self.output_dir / self.study.folder_name

    @property
    def share(self) -> range:
        """The numbers of this shard's replicates, which count from 1."""
        return range(self.shard + 1, self.replicates + 1, self.shards)


def _formula(terms: Terms) -> str:
    if isinstance(terms, str):
        return terms
    return " + ".join(terms) or "1"
