"""What a run is, what it was asked for, and the versions that started it."""

from dataclasses import dataclass, field
from functools import cached_property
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
    about_time_lost: bool = False

    @cached_property
    def estimands(self) -> list[Estimand]:
        arms = self.design["arms"]
        return [*estimands(arms, self.ratios), *(times_lost(arms) if self.time_lost else ())]

    def names(self, *kinds: EstimandKind, lost: bool | None = None) -> list[str]:
        """The names of the estimands of these kinds, or of all.

        `lost` picks those of time lost, or the others.
        """
        return [e.name for e in self.estimands if (e.kind in kinds or not kinds) and lost in (None, e.lost)]

    def target(self, label: str, horizon: float, lost: bool = False) -> Target:
        own = self.methods[label]
        return Target(horizon, own.get("population", "ATE"), own.get("focal"), own.get("weights"), lost)

    @property
    def targets(self) -> list[Target]:
        kinds = (
            (label, lost)
            for label, own in self.methods.items()
            for lost in {False, own.get("time_lost", False)}
        )
        return list(
            dict.fromkeys(self.target(label, h, lost) for label, lost in kinds for h in self.horizons)
        )

    @property
    def truth(self) -> Truth:
        """The first method's at the first horizon, which in most studies is the only one."""
        return self.truths[self.target(self.labels[0], self.horizons[0])]

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The rows of one replicate, and of the summary.

        Those of log ratios follow from the `stored` ones.
        """
        rows = []
        for label, own in self.methods.items():
            for horizon in self.horizons:
                for e in (e for e in self.estimands if own.get("time_lost") or not e.lost):
                    target = self.target(label, horizon, e.lost)
                    truth = self.truths[target].values[e.name], self.truths[target].mcse[e.name]
                    rows.append(
                        (label, horizon, e.name, e.kind, target.population, *truth, e.kind != "log ratio")
                    )
        return pd.DataFrame(
            rows,
            columns=["method", "horizon", "estimand", "kind", "population", "truth", "truth_mcse", "stored"],
        )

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
        return "; ".join(filter(None, [self.description, self.modified and f"modified by {self.modified}"]))
