"""Check a composed config, and build the `Job` that it describes."""

import inspect
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from estimators.core.formulas import as_terms
from estimators.core.method import Method
from estimators.core.registry import BACKENDS, VARIANCES, lookup
from estimators.core.specification import CENSORING_KINDS, MODELS
from estimators.errors import DataError, listing, unknown
from simstudy.config.composition import first_cause
from simstudy.config.fields import convert
from simstudy.config.fingerprint import fingerprint
from simstudy.config.plugins import load_plugin
from simstudy.config.schema import Config, MethodConfig, ModelsConfig
from simstudy.config.study import Job, Study
from simstudy.designs.base import DESIGNS, OBSERVED, Design
from simstudy.designs.parametric import Parametric
from simstudy.errors import StudyError

MINIMA = {"n": 2, "replicates": 1, "bootstrap": 0, "seed": 0, "shards": 1, "truth_draws": 2}


def build_job(composed: DictConfig, hydra: Any) -> Job:
    """`hydra` is Hydra's own node, which knows the scenario's file and the user's config folder."""
    node = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    try:
        config: Any = OmegaConf.to_object(OmegaConf.merge(Config, node))
    except OmegaConfBaseException as error:
        raise StudyError(first_cause(error)) from error
    scenario = config.scenario
    scenario.name = scenario.name or str(hydra.runtime.choices.scenario)
    scenario.methods = convert(dict[str, MethodConfig], scenario.methods, "scenario.methods")
    _check_options(config)
    folders = [
        Path(s.path) for s in hydra.runtime.config_sources if s.schema == "file" and s.provider != "main"
    ]
    for plugin in scenario.plugins:
        load_plugin(plugin, [*folders, Path.cwd()])
    design, methods = _design(scenario.design), _methods(config)
    users = [method.estimator.function for _, method in sorted(methods.items()) if method.estimator.function]
    study = Study(
        scenario=scenario.name,
        description=scenario.description,
        modified=_modified(hydra.overrides.task),
        provenance=scenario.provenance,
        kind=scenario.design["kind"],
        design=design,
        n=config.n,
        seed=config.seed,
        bootstrap=config.bootstrap,
        variance=config.variance,
        backend=config.backend,
        methods=tuple(methods.values()),
        reference=methods[scenario.reference].label if scenario.reference in methods else None,
        truth_draws=config.truth_draws,
        code=fingerprint(config.backend, users if type(design) is Parametric else [type(design), *users]),
    )
    return Job(
        study=study,
        replicates=config.replicates,
        n_jobs=config.n_jobs,
        output_dir=Path(config.output_dir).expanduser(),
        shards=config.shards,
        shard=config.shard or 0,
        replay=config.replay,
        dry_run=config.dry_run,
        target_mcse=config.target_mcse,
        config=_resolved(config),
    )


def check_formulas(study: Study) -> None:
    """Evaluate every formula on the first data set, so that a mistyped column stops the study at once."""
    cohort = study.data_set(1)
    cohort.data = cohort.data.drop(columns=list(OBSERVED))
    for method in study.methods:
        for terms in (method.propensity, method.censoring, method.outcome):
            try:
                cohort.design(terms)
            except DataError as error:
                raise StudyError(f"Method {method.label}: {error}") from error


def _modified(overrides: Sequence[str]) -> str:
    """A description such as "40% censored" may be untrue once the design is overridden."""
    changes = [
        line.replace("scenario.design.", "") for line in overrides if re.match(r"\W*scenario\.design", line)
    ]
    return ", ".join(changes)


def _resolved(config: Config) -> str:
    """Without the keys that say where and by which process the study ran."""
    node = OmegaConf.structured(config)
    local = ("n_jobs", "output_dir", "shards", "shard", "replay", "dry_run", "target_mcse")
    return OmegaConf.to_yaml(OmegaConf.masked_copy(node, [key for key in node if key not in local]))


def _check_options(config: Config) -> None:
    for key, least in MINIMA.items():
        if getattr(config, key) < least:
            raise StudyError(f"{key} must be at least {least}, not {getattr(config, key)}.")
    _choose("variance", config.variance, VARIANCES)
    _choose("backend", config.backend, BACKENDS)
    rules = (
        (config.bootstrap != 1, "bootstrap must be 0, or at least 2."),
        (config.n_jobs >= 1 or config.n_jobs == -1, "n_jobs must be at least 1, or -1 for all CPUs."),
        (config.target_mcse > 0, "target_mcse must be positive."),
        (config.replay is None or config.replay >= 1, "replay must be a replicate's number, from 1 up."),
        (config.replay is None or not config.dry_run, "Give replay or dry_run, not both."),
        (
            config.shard in range(config.shards) or (config.shard is None and config.shards == 1),
            f"With shards={config.shards}, shard must be from 0 to {config.shards - 1}. "
            f"To run them all, use -m shard='range({config.shards})'.",
        ),
        (
            re.fullmatch(r"\w[\w.+=-]*", config.scenario.name or ""),
            "scenario.name becomes a folder's name, so use only letters, digits and _ . + = -",
        ),
    )
    for holds, message in rules:
        if not holds:
            raise StudyError(message)


def _choose(what: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        raise StudyError(unknown(what, value, choices))


def _design(values: dict[str, Any]) -> Design:
    _choose("scenario.design.kind", values.get("kind"), list(DESIGNS))
    kind = DESIGNS[values["kind"]]
    if inspect.isabstract(kind):
        raise StudyError(f"{kind.__name__} must define: {listing(sorted(kind.__abstractmethods__))}.")
    design = convert(kind, {key: value for key, value in values.items() if key != "kind"}, "scenario.design")
    if len(design.arms) < 2 or len(set(design.arms)) < len(design.arms):
        raise StudyError(f"scenario.design.arms needs two or more different labels, not {list(design.arms)}.")
    if not 0 < design.horizon < float("inf"):
        raise StudyError(f"scenario.design.horizon must be a positive number, not {design.horizon}.")
    return design


def _methods(config: Config) -> dict[str, Method]:
    scenario = config.scenario
    if not scenario.methods or config.methods == []:
        raise StudyError("There are no methods to run: scenario.methods or methods is empty.")
    for key in config.methods or ():
        _choose("method", key, list(scenario.methods))
    if scenario.reference is not None:
        _choose("scenario.reference", scenario.reference, list(scenario.methods))
    chosen = {key: entry for key, entry in scenario.methods.items() if key in (config.methods or [key])}
    methods = {key: _method(key, entry, scenario.models) for key, entry in chosen.items()}
    labels = [method.label for method in methods.values()]
    if repeated := {label for label in labels if labels.count(label) > 1}:
        raise StudyError(f"Two methods have the label {listing(sorted(repeated))}.")
    return methods


def _method(key: str, entry: MethodConfig, defaults: ModelsConfig) -> Method:
    where = f"scenario.methods.{key}"
    try:
        estimator = lookup(entry.estimator)
    except DataError as error:
        raise StudyError(f"{where}: {error}") from error
    _choose(f"{where}.censoring_model", entry.censoring_model, list(CENSORING_KINDS))
    kind = CENSORING_KINDS[entry.censoring_model]
    terms: dict[str, Any] = dict.fromkeys(MODELS, ())
    for model in MODELS:
        own = getattr(entry, model)
        formula = getattr(defaults, model) if own is None else own
        if model not in estimator.models:
            if own is not None or (model == "censoring" and entry.censoring_model != "cox"):
                raise StudyError(f"{where}: the estimator {estimator.name} takes no {model} model.")
        elif model == "censoring" and kind.hazard != "cox":
            continue
        elif formula is not None:
            terms[model] = as_terms(formula)
        elif estimator.function is None:
            raise StudyError(f"{where} needs a formula for its {model} model, there or in scenario.models.")
    return Method(entry.label or key, estimator, **terms, censoring_kind=kind)
