"""Check a composed config, and build the `Job` that it describes."""

import inspect
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from estimators.data.cohort import Cohort
from estimators.engine.estimation import check_method
from estimators.errors import DataError, listing, unknown
from estimators.inputs.request import horizons
from estimators.specifications.estimands import built_in
from estimators.specifications.formulas import misread
from estimators.specifications.method import Method
from estimators.specifications.registry import REGISTRY
from estimators.user_estimators.seeding import collected_warnings
from simstudy.config.composition import compose, config_errors
from simstudy.config.fields import choose, convert, errors_in
from simstudy.config.limits import check_limits
from simstudy.config.listed_files import ListedFile
from simstudy.config.methods import build_methods, unused_methods
from simstudy.config.overrides import literal
from simstudy.config.schema import Config, MethodConfig, TargetsConfig
from simstudy.config.study import SETTINGS, Job, Study
from simstudy.designs import like_cohort  # noqa: F401 (it registers itself)
from simstudy.designs.base import DESIGNS, OBSERVED, BuiltIn, Design, explaining_immutability, is_built_in
from simstudy.designs.parametric import Parametric
from simstudy.designs.targets import Targets, solve
from simstudy.errors import StudyError, notify
from simstudy.user_code.fingerprint import Fingerprint, built_in_code, fingerprint
from simstudy.user_code.learners import users_learners
from simstudy.user_code.plugins import find_file, load_plugins

MOST_HORIZONS = 100
# The keys that say where and by which process a study runs.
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
    check_limits(config)
    folders = [*_users_folders(hydra), Path.cwd()]
    load_plugins([find_file(plugin, "plugin", folders) for plugin in scenario.plugins], DESIGNS)
    study = _study(config, folders, _modified(composed, hydra), with_methods)
    _check_estimands(study, with_methods)

    local = {key: getattr(config, key) for key in _LOCAL}
    local["output_dir"] = Path(config.output_dir).expanduser()
    local["shard"] = config.shard or 0
    return Job(study=study, replicates=config.replicates, config=_resolved(config), **local)


def _users_folders(hydra: Any) -> list[Path]:
    folders = []
    for source in hydra.runtime.config_sources:
        if source.schema in ("user", "file") and source.provider != "main":
            folders.append(Path(source.path))
    return folders


def _study(config: Any, folders: list[Path], modified: str, with_methods: bool) -> Study:
    """Build the study, and fill in `config.n` if the design decides it."""
    scenario = config.scenario
    design, solved = _with_targets(_design(scenario.design), scenario.targets)
    kind = scenario.design["kind"]
    provenance = scenario.provenance
    if isinstance(design, BuiltIn):
        config.n = config.n or design.size()
        provenance += f" {design.note()}"
    if config.n is None:
        raise StudyError("n needs a value, since this design has no size of its own.")
    try:
        methods = build_methods(config, design.arms) if with_methods else {}
    except DataError as error:
        raise StudyError(str(error)) from error
    return Study(
        scenario=scenario.name,
        description=scenario.description,
        modified="" if kind == "like_cohort" else modified,
        provenance=provenance.strip(),
        kind=kind,
        design=design,
        solved=solved,
        listed_files=tuple(ListedFile(find_file(name, "file", folders)) for name in scenario.files),
        horizons=_horizons(scenario.horizons, design),
        methods=tuple(methods.values()),
        unused_methods=unused_methods(config) if with_methods else (),
        reference=methods[scenario.reference].label if scenario.reference in methods else None,
        design_code=_design_code(design),
        method_code={method.label: _method_code(method) for method in methods.values()},
        learners={method.label: users_learners(method) for method in methods.values()},
        **{key: getattr(config, key) for key in SETTINGS},
    )


def _design_code(design: Design) -> Fingerprint:
    if is_built_in(design):
        return built_in_code(design.version)
    return fingerprint(type(design))


def _method_code(method: Method) -> Fingerprint:
    function = method.estimator.function
    return built_in_code(method.estimator.version) if function is None else fingerprint(function)


def _check_estimands(study: Study, with_methods: bool) -> None:
    arms = study.design.arms
    names = [estimand.name for estimand in built_in(arms)]
    if len(set(names)) < len(names):
        raise StudyError(f"The arms {listing(arms)} give two estimands the same name. Rename one.")
    has_curves = any(method.estimator.curves for method in study.methods)
    if study.time_lost and with_methods and not has_curves:
        able = listing(name for name, entry in REGISTRY.items() if entry.curves)
        raise StudyError(f"time_lost needs a method that has a curve: {able}.")


def _typed(composed: DictConfig) -> Any:
    node = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    with config_errors():
        config: Any = OmegaConf.to_object(OmegaConf.unsafe_merge(Config, node))
    config.scenario.fill_empty_keys()
    if config.variance is None:
        config.variance = config.scenario.variance
    return config


def _horizons(given: Any, design: Design) -> tuple[float, ...]:
    with errors_in("scenario.horizons"):
        found = sorted(horizons(design.horizon if given is None else given))
    if len(found) > MOST_HORIZONS:
        raise StudyError(f"scenario.horizons has {len(found)} times; the limit is {MOST_HORIZONS}.")
    if isinstance(design, BuiltIn) and found[-1] > design.last_time():
        raise StudyError(
            f"scenario.horizons has {found[-1]:g}, and follow-up ends at {design.last_time():g}."
        )
    return tuple(found)


def _with_targets(design: Design, given: TargetsConfig) -> tuple[Design, dict[str, Any]]:
    targets = convert(Targets, vars(given), "scenario.targets")
    if targets.risks is None and targets.censored is None:
        return design, {}
    if type(design) is not Parametric:
        raise StudyError("scenario.targets can solve only the parametric design.")
    return solve(design, targets)


def check_on_data(study: Study) -> None:
    """Try every method's formulas on the first data set, so that a mistake stops the study at once."""
    with collected_warnings():  # the replicate itself counts them
        cohort = study.data_set(1)
    competing = cohort.data["event"].dtype != bool
    cohort.data = cohort.data.drop(columns=list(OBSERVED))
    notices = []
    for method in study.methods:
        reason = method.refusal(competing)
        if reason:
            raise StudyError(f"Method {method.label} {reason}.")
        with errors_in(f"Method {method.label}"):
            notices += _notices_for(method, cohort, study.time_lost)
    for notice in dict.fromkeys(notices):
        notify(notice)


def _notices_for(method: Method, cohort: Cohort, time_lost: bool) -> list[str]:
    for column in (method.weights, method.cluster):
        if column and column not in cohort.data:
            raise DataError(unknown("column", column, cohort.data.columns))
    check_method(method, cohort.sampled(method.weights, method.cluster), time_lost)
    notices: list[str] = []
    for terms in method.formulas.values():
        cohort.design(terms)
        notices += misread(terms)
    return notices


def _modified(composed: DictConfig, hydra: Any) -> str:
    """How the design differs from the scenario's file, whose description may then be untrue."""
    overrides = [*hydra.overrides.hydra, *hydra.overrides.task]
    if not re.search("design|targets", " ".join(overrides)):
        return ""
    folders = {source.schema: source.path for source in hydra.runtime.config_sources}
    unmodified = compose(overrides, folders.get("user"), modify_scenario=False)
    before: Any = OmegaConf.to_container(unmodified.scenario)
    after: Any = OmegaConf.to_container(composed.scenario)
    changes = _changes(before["design"], after["design"], "")
    changes += _changes(before["targets"], after["targets"], "targets")
    return ", ".join(changes)


def _changes(before: Any, after: Any, key: str) -> list[str]:
    """A line of the form key=value for each value that differs."""
    if not isinstance(after, dict):
        return [] if after == before else [f"{key}={literal(after)}"]
    if not isinstance(before, dict):
        before = {}
    changes = []
    for name in before | after:
        changes += _changes(before.get(name), after.get(name), f"{key}.{name}".lstrip("."))
    return changes


def _resolved(config: Config) -> str:
    """The config as YAML, without the local keys."""
    return OmegaConf.to_yaml({key: value for key, value in asdict(config).items() if key not in _LOCAL})


def _design(values: dict[str, Any]) -> Design:
    choose("scenario.design.kind", values.get("kind"), list(DESIGNS))
    kind = DESIGNS[values["kind"]]
    if inspect.isabstract(kind):
        raise StudyError(f"{kind.__name__} must define: {listing(sorted(kind.__abstractmethods__))}.")
    fields = {key: value for key, value in values.items() if key != "kind"}
    with explaining_immutability():
        design = convert(kind, fields, "scenario.design")
    if len(design.arms) < 2 or len(set(design.arms)) < len(design.arms):
        raise StudyError(f"scenario.design.arms needs two or more different labels, not {list(design.arms)}.")
    if not 0 < design.horizon < float("inf"):
        raise StudyError(f"scenario.design.horizon must be a positive number, not {design.horizon}.")
    return design
