"""Check a composed config, and build the `Job` that it describes."""

import hashlib
import inspect
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from estimators.core.estimands import estimands, times_lost
from estimators.core.formulas import misread
from estimators.core.method import OPTIONS
from estimators.core.registry import BACKENDS, REGISTRY
from estimators.core.users_code import collected_warnings
from estimators.errors import DataError, listing, unknown
from estimators.inputs.request import horizons
from simstudy.config.composition import first_cause
from simstudy.config.fields import choose, convert
from simstudy.config.methods import build_methods
from simstudy.config.schema import Config, MethodConfig, TargetsConfig
from simstudy.config.study import SETTINGS, Job, Study
from simstudy.designs import like_cohort  # noqa: F401 (it registers itself)
from simstudy.designs.base import DESIGNS, OBSERVED, BuiltIn, Design, is_built_in
from simstudy.designs.parametric import Parametric
from simstudy.designs.targets import Targets, solve
from simstudy.errors import StudyError
from simstudy.user_code.fingerprint import Fingerprint, fingerprint
from simstudy.user_code.plugins import find_file, load_plugins

MINIMA = {"n": 2, "replicates": 1, "bootstrap": 0, "seed": 0, "shards": 1, "truth_draws": 2}
MAXIMA = {"n": 50_000_000, "replicates": 2_000_000, "bootstrap": 100_000, "truth_draws": 10**10}
MOST_HORIZONS = 100
_LOCAL = (
    "n_jobs",
    "output_dir",
    "shards",
    "shard",
    "replay",
    "dry_run",
    "target_mcse",
    "timeout",
    "retry_failed",
    "fresh",
)


def build_job(composed: DictConfig, hydra: Any, with_methods: bool = True) -> Job:
    """`hydra` is Hydra's own node, which knows the scenario's file and the user's config folder."""
    config = _typed(composed)
    scenario = config.scenario
    scenario.name = scenario.name or str(hydra.runtime.choices.scenario)
    scenario.methods = convert(dict[str, MethodConfig], scenario.methods, "scenario.methods")
    _check_options(config)
    sources = (
        s for s in hydra.runtime.config_sources if s.schema in ("own", "file") and s.provider != "main"
    )
    folders = [*(Path(source.path) for source in sources), Path.cwd()]
    load_plugins([find_file(plugin, "plugin", folders) for plugin in scenario.plugins])
    design, solved = _with_targets(_design(scenario.design), scenario.targets)
    size, note, version = (
        (design.size(), design.note(), design.version) if isinstance(design, BuiltIn) else (None, "", 0)
    )
    config.n = config.n or size
    if config.n is None:
        raise StudyError("n needs a value, since this design has no size of its own.")
    try:
        methods = build_methods(config, design.arms) if with_methods else {}
    except DataError as error:
        raise StudyError(str(error)) from error
    files = tuple(_file_digest(find_file(name, "file", folders)) for name in scenario.files)

    def code(own: Any, version: int) -> Fingerprint:
        return fingerprint(own) if own else Fingerprint(f"version {version}", "", False)

    study = Study(
        scenario=scenario.name,
        description=scenario.description,
        modified=_modified(hydra.overrides.task) if scenario.design["kind"] != "like_cohort" else "",
        provenance=f"{scenario.provenance} {note}".strip(),
        kind=scenario.design["kind"],
        design=design,
        solved=solved,
        files=files,
        horizons=_horizons(scenario.horizons, design),
        methods=tuple(methods.values()),
        reference=methods[scenario.reference].label if scenario.reference in methods else None,
        design_code=code(None if is_built_in(design) else type(design), version),
        method_code={m.label: code(m.estimator.function, m.estimator.version) for m in methods.values()},
        **{key: getattr(config, key) for key in SETTINGS},
    )
    if len(set(names := [e.name for e in (*estimands(design.arms, True), *times_lost(design.arms))])) < len(
        names
    ):
        raise StudyError(f"The arms {listing(design.arms)} give two estimands the same name. Rename one.")
    if study.time_lost and with_methods and not any(method.estimator.curves for method in study.methods):
        able = listing(name for name, entry in REGISTRY.items() if entry.curves)
        raise StudyError(f"time_lost needs a method that has a curve: {able}.")
    local = {key: getattr(config, key) for key in _LOCAL}
    local |= {"output_dir": Path(config.output_dir).expanduser(), "shard": config.shard or 0}
    return Job(study=study, replicates=config.replicates, config=_resolved(config), **local)


def _typed(composed: DictConfig) -> Any:
    node = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    try:
        return OmegaConf.to_object(OmegaConf.merge(Config, node))
    except OmegaConfBaseException as error:
        raise StudyError(first_cause(error)) from error


def _horizons(given: Any, design: Design) -> tuple[float, ...]:
    try:
        found = sorted(horizons(design.horizon if given is None else given))
    except DataError as error:
        raise StudyError(f"scenario.horizons: {error}") from error
    if len(found) > MOST_HORIZONS:
        raise StudyError(f"scenario.horizons has {len(found)} times; the limit is {MOST_HORIZONS}.")
    if isinstance(design, BuiltIn) and found[-1] > design.last_time():
        raise StudyError(
            f"scenario.horizons has {found[-1]:g}, and follow-up ends at {design.last_time():g}."
        )
    return tuple(found)


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _with_targets(design: Design, given: TargetsConfig) -> tuple[Design, dict[str, Any]]:
    targets = convert(Targets, vars(given), "scenario.targets")
    if targets.risks is None and targets.censored is None:
        return design, {}
    if type(design) is not Parametric:
        raise StudyError("scenario.targets can solve only the parametric design.")
    return solve(design, targets)


def check_on_data(study: Study) -> list[str]:
    """Try every method's formulas on the first data set, so that a mistake stops the study at once.

    Returns what the user should hear about them.
    """
    with collected_warnings():  # the replicate itself counts them
        cohort = study.data_set(1)
    competing = cohort.data["event"].dtype != bool
    cohort.data, notices = cohort.data.drop(columns=list(OBSERVED)), []
    for method in study.methods:
        if reason := method.refusal(competing):
            raise StudyError(f"Method {method.label} {reason}.")
        try:
            for name in (own for own in (method.weights, method.cluster) if own and own not in cohort.data):
                raise DataError(unknown("column", name, cohort.data.columns))
            method.check_on(cohort.sampled(method.weights, method.cluster), study.time_lost)
            for terms in method.formulas.values():
                cohort.design(terms)
                notices += misread(terms)
        except DataError as error:
            raise StudyError(f"Method {method.label}: {error}") from error
    return list(dict.fromkeys(notices))


def _modified(overrides: Sequence[str]) -> str:
    """A description such as "40% censored" may be untrue once the design is overridden."""
    changes = [
        re.sub(r"\+*scenario\.(design\.)?", "", line)
        for line in overrides
        if re.match(r"\W*scenario\.(design|targets)", line)
    ]
    return ", ".join(changes)


def _resolved(config: Config) -> str:
    """Without the keys that say where and by which process the study ran."""
    node = OmegaConf.structured(config)
    return OmegaConf.to_yaml(OmegaConf.masked_copy(node, [key for key in node if key not in _LOCAL]))


def _check_options(config: Config) -> None:
    for key, least in MINIMA.items():
        if (value := getattr(config, key)) is not None and not least <= value <= MAXIMA.get(key, value):
            limit = f"at least {least}" if value < least else f"at most {MAXIMA[key]:,}"
            raise StudyError(f"{key} must be {limit}, not {value:,}.")
    choose("variance", config.variance, OPTIONS["variance"].choices)
    choose("backend", config.backend, BACKENDS)
    rules = (
        (config.bootstrap != 1, "bootstrap must be 0, or at least 2."),
        (config.n_jobs >= 1 or config.n_jobs == -1, "n_jobs must be at least 1, or -1 for all CPUs."),
        (0 < config.level < 1, "level must be between 0 and 1, such as 0.95."),
        (
            config.timeout is None or 0 < config.timeout < 1e7,
            "timeout must be a positive number of seconds, below 1e7.",
        ),
        (config.target_mcse > 0, "target_mcse must be positive."),
        (config.replay is None or config.replay >= 1, "replay must be a replicate's number, from 1 up."),
        (config.replay is None or not config.dry_run, "Give replay or dry_run, not both."),
        (
            config.shard in range(config.shards) or (config.shard is None and config.shards == 1),
            f"With shards={config.shards}, shard must be from 0 to {config.shards - 1}. "
            f'To run them all, use -m "shard=range({config.shards})".',
        ),
        (
            re.fullmatch(r"\w[\w.+=-]*", config.scenario.name or ""),
            "scenario.name becomes a folder's name, so use only letters, digits and _ . + = -",
        ),
    )
    for holds, message in rules:
        if not holds:
            raise StudyError(message)


def _design(values: dict[str, Any]) -> Design:
    choose("scenario.design.kind", values.get("kind"), list(DESIGNS))
    kind = DESIGNS[values["kind"]]
    if inspect.isabstract(kind):
        raise StudyError(f"{kind.__name__} must define: {listing(sorted(kind.__abstractmethods__))}.")
    design = convert(kind, {key: value for key, value in values.items() if key != "kind"}, "scenario.design")
    if len(design.arms) < 2 or len(set(design.arms)) < len(design.arms):
        raise StudyError(f"scenario.design.arms needs two or more different labels, not {list(design.arms)}.")
    if not 0 < design.horizon < float("inf"):
        raise StudyError(f"scenario.design.horizon must be a positive number, not {design.horizon}.")
    return design
