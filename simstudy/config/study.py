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
from estimators.core.cohort import Cohort
from estimators.core.formulas import Terms
from estimators.core.method import OPTIONS, Method
from estimators.core.resampling import may_be_rough
from estimators.core.specification import CENSORING_KINDS
from estimators.core.working_models import WorkingModels
from simstudy.designs.base import BuiltIn, Design, draw, is_built_in, randomness
from simstudy.user_code.fingerprint import Fingerprint

MethodAtHorizon = tuple[str, float]
"""One method's label, and one horizon."""
SETTINGS = ("n", "seed", "bootstrap", "variance", "backend", "truth_draws", "level", "ratios", "time_lost")
"""The config's keys that a study takes as they are. Each is part of its identity, and of run.json."""
DATA, BOOTSTRAP, METHODS = 0, 1, 2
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
    points_only : whether to leave out all resampling, for a check of stored results
    files, file_paths : a digest of each of the scenario's `files`, and where it lies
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
    files: tuple[str, ...]
    file_paths: tuple[Path, ...] = ()
    points_only: bool = False

    @property
    def own_code(self) -> dict[str, Any]:
        """The user's design and estimators, by their digests."""
        own = {
            self.method_code[m.label].code: m.estimator.function for m in self.methods if m.estimator.function
        }
        return own | ({} if is_built_in(self.design) else {self.design_code.code: type(self.design)})

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """The design, as plain values."""
        own = (
            self.design.parameters() if isinstance(self.design, BuiltIn) else dataclasses.asdict(self.design)
        )
        return json.loads(json.dumps({"kind": self.kind, **own}, default=repr))

    @property
    def fits(self) -> list[MethodAtHorizon]:
        return [(method.label, horizon) for method in self.methods for horizon in self.horizons]

    def backend_class(self, load: bool = False) -> type[WorkingModels]:
        return backend_class(self.backend, self.methods, may_be_rough(self.bootstrap, self.n), load)

    def method(self, label: str) -> Method:
        return next(method for method in self.methods if method.label == label)

    def _describe(self, method: Method) -> dict[str, Any]:
        """On the same data and with the same `code`, methods with one `digest` give the same replicates."""
        estimator, kind = method.estimator, CENSORING_KINDS[method.censoring_model]
        own = {
            "estimator": estimator.name,
            "propensity": _formula(method.propensity),
            "censoring": _formula(method.censoring) if kind.hazard == "cox" else None,
            "censoring_process": kind.process,
            "outcome": _formula(method.outcome),
            **{name: getattr(method, name) for name in OPTIONS if name != "censoring_model"},
            "options": dict(method.options),
            "time_lost": self.time_lost and estimator.curves,
        }
        # An option at its default is left out, so that a new option changes no digest.
        settings = {
            k: v for k, v in own.items() if k != "interval" and (k not in OPTIONS or v != OPTIONS[k].default)
        }
        code, resamples = self.method_code[method.label].code, None if method.analytic else self.bootstrap
        origin = method.key if estimator.function else code
        computed = digest(
            [VERSION, self.parameters, self.n, self.seed, settings, resamples, self.backend, origin]
        )
        return own | {"code": code, "digest": computed}

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Studies that agree in all of this share a folder."""
        methods = {method.label: self._describe(method) for method in self.methods}
        own: dict[str, Any] = {"code": self.design_code.code, "design": self.parameters, "methods": methods}
        own |= {"horizons": list(self.horizons), "files": list(self.files)}
        return {name: getattr(self, name) for name in ("scenario", "reference", *SETTINGS)} | own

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
        """A simulated truth is the same at every n and seed."""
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
    return terms if isinstance(terms, str) else " + ".join(terms) or "1"
