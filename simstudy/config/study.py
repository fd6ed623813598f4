"""A study, frozen and checked: everything that decides its numbers, and how this process is to run it."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from estimators.core.cohort import Cohort
from estimators.core.formulas import Terms
from estimators.core.method import OPTIONS, Method
from estimators.core.specification import CENSORING_KINDS
from simstudy.designs.base import BuiltIn, Design, draw, is_built_in, randomness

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
    design_code, method_code : a digest of the user's code and files, or the version of a built-in part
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
    design_code: str
    method_code: dict[str, str]

    @property
    def own_code(self) -> dict[str, Any]:
        """The user's design and estimators, by their digests."""
        own = {self.method_code[m.label]: m.estimator.function for m in self.methods if m.estimator.function}
        return own | ({} if is_built_in(self.design) else {self.design_code: type(self.design)})

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """The design, as plain values."""
        own = (
            self.design.parameters() if isinstance(self.design, BuiltIn) else dataclasses.asdict(self.design)
        )
        return json.loads(json.dumps({"kind": self.kind, **own}, default=repr))

    def _describe(self, method: Method) -> dict[str, Any]:
        """Methods with one `digest` give the same replicates, whatever their labels and companions."""
        estimator, kind = method.estimator, CENSORING_KINDS[method.censoring_model]
        models = {
            "estimator": estimator.name,
            "propensity": _formula(method.propensity),
            "censoring": _formula(method.censoring) if kind.hazard == "cox" else None,
            "censoring_process": kind.process,
            "outcome": _formula(method.outcome),
        }
        options = {
            "ties": method.ties,
            "pooled": method.pooled,
            "se": method.se,
            **(
                {}
                if method.fit_until == "end" or OPTIONS["fit_until"].idle(method)
                else {"fit_until": "horizon"}
            ),
            "options": dict(method.options),
        }
        errors = ("analytic", method.variance * estimator.analytic) if method.analytic else self.bootstrap
        data = VERSION, self.design_code, self.parameters, self.n, self.seed
        own = (method.key, method.se) if estimator.function else None
        computed = digest(
            [data, self.method_code[method.label], models, options | {"se": own}, errors, self.backend]
        )
        return models | options | {"interval": method.interval, "digest": computed}

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Studies that agree in all of this share a folder."""
        names = (
            "scenario",
            "n",
            "seed",
            "bootstrap",
            "variance",
            "backend",
            "reference",
            "truth_draws",
            "level",
            "ratios",
        )
        methods = {method.label: self._describe(method) for method in self.methods}
        own = {"code": self.design_code, "design": self.parameters, "methods": methods}
        return {name: getattr(self, name) for name in names} | own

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
