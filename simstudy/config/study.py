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
from estimators.core.method import Method
from simstudy.designs.base import Design, draw

DATA, BOOTSTRAP = 0, 1


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=repr).encode()).hexdigest()


@dataclass(frozen=True)
class Study:
    """What decides the numbers of any one replicate. `reference` is the label that ratios divide by."""

    scenario: str
    description: str
    modified: str
    provenance: str
    kind: str
    design: Design
    n: int
    seed: int
    bootstrap: int
    variance: str
    backend: str
    methods: tuple[Method, ...]
    reference: str | None
    truth_draws: int
    code: str

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """The design, as plain values."""
        return json.loads(json.dumps({"kind": self.kind, **dataclasses.asdict(self.design)}, default=repr))

    @cached_property
    def identity(self) -> dict[str, Any]:
        """Studies that agree in all of this share a folder."""
        methods = {
            method.label: {
                "estimator": method.estimator.name,
                "propensity": _formula(method.propensity),
                "censoring": _formula(method.censoring) if method.censoring_kind.hazard == "cox" else None,
                "censoring_process": method.censoring_kind.process,
                "outcome": _formula(method.outcome),
            }
            for method in self.methods
        }
        names = (
            "scenario",
            "n",
            "seed",
            "bootstrap",
            "variance",
            "backend",
            "reference",
            "truth_draws",
            "code",
        )
        return {name: getattr(self, name) for name in names} | {"design": self.parameters, "methods": methods}

    @cached_property
    def id(self) -> str:
        return _digest(self.identity)

    @property
    def folder_name(self) -> str:
        return f"{self.scenario}-n{self.n}-{self.id[:8]}"

    @cached_property
    def _design_key(self) -> int:
        return int(_digest(self.parameters)[:16], 16)

    def rng(self, replicate: int, stream: int) -> np.random.Generator:
        """The DATA or BOOTSTRAP stream: a function of the seed, the design, n and the replicate alone."""
        key = (self._design_key, self.n, replicate, stream)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def data_set(self, number: int) -> Cohort:
        return draw(self.design, self.n, self.rng(number, DATA))

    def truth_rng(self) -> np.random.Generator:
        """A simulated truth is the same at every n and seed."""
        return np.random.default_rng(self._design_key)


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
    config: str

    @property
    def folder(self) -> Path:
        return self.output_dir / self.study.folder_name

    @property
    def share(self) -> range:
        """The numbers of this shard's replicates, which count from 1."""
        return range(self.shard + 1, self.replicates + 1, self.shards)


def _formula(terms: Any) -> str:
    return terms if isinstance(terms, str) else " + ".join(terms) or "1"
