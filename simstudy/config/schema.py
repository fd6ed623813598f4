"""The typed schema of the configs. conf/config.yaml has the default values."""

from dataclasses import dataclass, field, make_dataclass
from typing import Any

from omegaconf import MISSING

from estimators.specifications.method import OPTIONS
from estimators.specifications.options import Option


@dataclass
class ModelsConfig:
    propensity: str | None = None
    censoring: str | None = None
    outcome: str | None = None


def _annotation(option: Option) -> Any:
    return option.kind | None if option.read is None else Any


MethodOptions: Any = make_dataclass(
    "MethodOptions", [(name, _annotation(option), field(default=None)) for name, option in OPTIONS.items()]
)
"""A key for each option of a method. None is a key that is not given."""


@dataclass(kw_only=True)
class MethodConfig(MethodOptions, ModelsConfig):
    estimator: str
    label: str | None = None
    options: dict[str, Any] | None = None


@dataclass
class TargetsConfig:
    risks: Any = None
    censored: float | None = None
    censored_by: str | None = None


@dataclass
class ScenarioConfig(MethodOptions):
    """Its options are those of every method on which they have an effect.

    A key may be left empty, which YAML reads as null. `fill_empty_keys` then gives it its default.
    """

    name: str | None = None  # the file's name, unless it is given
    description: str | None = ""
    provenance: str | None = ""
    plugins: list[str] | None = field(default_factory=list)
    files: list[str] | None = field(default_factory=list)
    n: int | None = 1500  # null is the design's own
    targets: TargetsConfig | None = field(default_factory=TargetsConfig)
    design: dict[str, Any] | None = field(default_factory=dict)  # typed by the class that its `kind` names
    models: ModelsConfig | None = field(default_factory=ModelsConfig)
    # Each is a MethodConfig. Were OmegaConf told so, Hydra could not add one from the command line.
    methods: dict[str, Any] | None = field(default_factory=dict)
    reference: str | None = None
    horizons: Any = None  # one time or several; null is the design's own
    variance: str | None = OPTIONS["variance"].default

    def fill_empty_keys(self) -> None:
        for key, default in vars(ScenarioConfig()).items():
            if getattr(self, key) is None and key != "n":
                setattr(self, key, default)


@dataclass
class Config:
    scenario: ScenarioConfig = field(default_factory=ScenarioConfig)
    n: int | None = MISSING
    replicates: int = MISSING
    bootstrap: int = MISSING
    seed: int = MISSING
    variance: str | None = MISSING  # null is the scenario's
    backend: str = MISSING
    methods: list[str] | None = None
    truth_draws: int = MISSING
    level: float = MISSING
    ratios: bool = MISSING
    timeout: float | None = None
    time_lost: bool = MISSING
    fresh: bool = MISSING
    retry_failed: bool = MISSING
    n_jobs: int = MISSING
    output_dir: str = MISSING
    shards: int = MISSING
    shard: int | None = None
    replay: int | None = None
    dry_run: bool = MISSING
    target_mcse: float = MISSING
