"""What a run is, what it was asked for, and the versions that started it."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import pandas as pd

from estimators.core.estimands import Estimand, EstimandKind, estimands, times_lost
from simstudy.designs.base import Target
from simstudy.designs.truth import Truth


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """The content of run.json.

    Attributes
    ----------
    modified : the overrides of the design, which may make the `description` untrue
    design : the design's parameters, as plain values
    methods : each method's estimator and models, by label, in the order of the tables
    reference : the label that RMSE ratios divide by
    code : the fingerprint of the user's design, or the built-in design's version
    files : a digest of each of the scenario's files
    truths : for each target that a method has
    versions : of Python and its libraries, and of R and the packages that a plugin names
    r_packages : the version of every package that R had loaded
    about_time_lost : in a report, whether the `differences` are those in time lost. It is not stored.
    solved : the design's values that were solved for its targets
    """

    format_version: int
    id: str
    scenario: str
    description: str
    modified: str
    provenance: str
    requested: int
    n: int
    seed: int
    bootstrap: int
    variance: str
    backend: str
    reference: str | None
    truth_draws: int
    level: float = 0.95
    ratios: bool = False
    code: str
    design: dict[str, Any]
    solved: dict[str, Any] = field(default_factory=dict)
    methods: dict[str, dict[str, Any]]
    horizons: list[float]
    time_lost: bool = False
    files: list[str] = field(default_factory=list)
    truths: dict[Target, Truth]
    versions: dict[str, str]
    r_packages: dict[str, str] = field(default_factory=dict)
    about_time_lost: bool = False

    @cached_property
    def estimands(self) -> list[Estimand]:
        arms = self.design["arms"]
        found = list(estimands(arms, self.ratios))
        if self.time_lost:
            found += times_lost(arms)
        return found

    def names(self, *kinds: EstimandKind, lost: bool | None = None) -> list[str]:
        """The names of the estimands of these kinds, or of all.

        `lost` picks those of time lost, or the others.
        """
        chosen = self.estimands
        if kinds:
            chosen = [estimand for estimand in chosen if estimand.kind in kinds]
        if lost is not None:
            chosen = [estimand for estimand in chosen if estimand.lost == lost]
        return [estimand.name for estimand in chosen]

    def target(self, label: str, horizon: float, lost: bool = False) -> Target:
        method = self.methods[label]
        population = method.get("population", "ATE")
        return Target(horizon, population, method.get("focal"), method.get("weights"), lost)

    @property
    def targets(self) -> list[Target]:
        """The different targets of all the methods."""
        found = []
        for label, method in self.methods.items():
            found += [self.target(label, horizon) for horizon in self.horizons]
            if method.get("time_lost"):
                found += [self.target(label, horizon, lost=True) for horizon in self.horizons]
        return list(dict.fromkeys(found))

    @property
    def truth(self) -> Truth:
        """The first method's at the first horizon, which in most studies is the only one."""
        return self.truths[self.target(self.labels[0], self.horizons[0])]

    @property
    def truth_warnings(self) -> list[str]:
        """Why a truth that the design states is in doubt, if any is."""
        return list(dict.fromkeys(truth.warning for truth in self.truths.values() if truth.warning))

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The rows of one replicate, and of the summary.

        Those of log ratios follow from the `stored` ones.
        """
        rows = []
        for label, horizon, estimand in product(self.labels, self.horizons, self.estimands):
            if estimand.lost and not self.methods[label].get("time_lost"):
                continue
            target = self.target(label, horizon, estimand.lost)
            truth = self.truths[target]
            rows.append(
                {
                    "method": label,
                    "horizon": horizon,
                    "estimand": estimand.name,
                    "kind": estimand.kind,
                    "population": target.population,
                    "truth": truth.values[estimand.name],
                    "truth_mcse": truth.mcse[estimand.name],
                    "stored": estimand.kind != "log ratio",
                }
            )
        return pd.DataFrame(rows)

    @property
    def has_populations(self) -> bool:
        """Whether some method describes others than the design's own subjects."""
        return any(target.population != "ATE" or target.weights for target in self.targets)

    @property
    def labels(self) -> list[str]:
        return list(self.methods)

    @property
    def differences(self) -> list[str]:
        return self.names("difference", lost=self.about_time_lost)

    @property
    def full_description(self) -> str:
        parts = [self.description] if self.description else []
        if self.modified:
            parts.append(f"modified by {self.modified}")
        return "; ".join(parts)
