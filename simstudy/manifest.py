"""What a run is, what it was asked for, and the versions that started it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from estimators.core.estimands import Estimand, EstimandKind, estimands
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
    code : a digest of the user's design and files, or the built-in design's version
    solved : the design's values that were solved for its targets
    sample_sums : a few numbers from the design's draws, which show whether it still draws the same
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
    truth: Truth
    sample_sums: list[float] | None = None
    versions: dict[str, str]

    @cached_property
    def estimands(self) -> list[Estimand]:
        return estimands(self.design["arms"], self.ratios)

    def names(self, *kinds: EstimandKind) -> list[str]:
        """The names of the estimands of these kinds, or of all."""
        return [estimand.name for estimand in self.estimands if estimand.kind in kinds or not kinds]

    @property
    def labels(self) -> list[str]:
        return list(self.methods)

    @property
    def differences(self) -> list[str]:
        return self.names("difference")

    @property
    def full_description(self) -> str:
        return "; ".join(filter(None, [self.description, self.modified and f"modified by {self.modified}"]))

    @property
    def simulated(self) -> list[str]:
        """The estimands that a replicate stores. The ratios follow from them."""
        return self.names("difference", "risk")
