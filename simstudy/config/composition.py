"""Compose configs with Hydra, and turn its errors into short messages that give the valid choices."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from math import prod
from pathlib import Path
from typing import Any

import yaml
from hydra import compose as hydra_compose
from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from estimators.errors import unknown
from simstudy.config import schema
from simstudy.config.overrides import parse
from simstudy.config.own_files import SUFFIXES, OwnFiles
from simstudy.errors import StudyError

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""The configs: inside the package in a wheel, and beside it in a checkout."""

MOST_RUNS = 10_000

ConfigStore.instance().store(name="schema", node=schema.Config)


OmegaConf.register_new_resolver(
    "simstudy.unless", lambda other, value: None if other else value, replace=True
)

# A user's file may not have one of these names. It wins over any other built-in, which may be newer than it.
_RESERVED = re.compile(
    r"scenario/(setting1_([234]0pct|random|strong)|setting2_scenario[12]|stress_censoring_model)"
    r"|setting/(one|one_censoring|one_methods|two)|hydra/launcher/slurm"
)


def scenario_names(folder: Path = CONF) -> list[str]:
    return sorted(path.stem for path in (folder / "scenario").glob("*") if path.suffix in SUFFIXES)


def _own_folder(config_dir: str | Path) -> Path:
    folder = Path(config_dir).expanduser().resolve()
    if not folder.is_dir():
        raise StudyError(f"The config folder {config_dir} does not exist.")
    for built_in in CONF.glob("*/**/*.yaml"):
        name = built_in.relative_to(CONF).with_suffix("").as_posix()
        for own in (folder / f"{name}{suffix}" for suffix in SUFFIXES if _RESERVED.fullmatch(name)):
            if own.is_file() and own.read_bytes() != built_in.read_bytes():
                raise StudyError(f"{own} has the name of a built-in config. Rename it.")
    return folder


@contextmanager
def started(config_dir: str | Path | None) -> Iterator[Hydra]:
    """Hydra on a user's configs and then ours. A caller's own instance is left as it was."""
    instance, path = GlobalHydra.instance(), create_config_search_path(f"file://{CONF}")
    if config_dir is not None:
        SourcesRegistry.instance().register(OwnFiles)
        path.prepend("command-line", f"own://{_own_folder(config_dir)}", SearchPathQuery(provider="main"))
    previous, instance.hydra = instance.hydra, None
    base = version.VersionBase.instance()
    callers_base = base.getbase()
    version.setbase("1.3")
    try:
        yield Hydra.create_main_hydra2("simstudy", path)
    finally:
        GlobalHydra.instance().hydra = previous
        version.VersionBase.instance().version_base = callers_base


def compose(overrides: Sequence[str], config_dir: str | Path | None = None) -> DictConfig:
    """One run's config, with Hydra's own node."""
    for override in parse(overrides):
        if override.is_sweep_override():
            raise StudyError(f"{override.input_line} gives several values. Add -m to run a sweep.")
    with started(config_dir):
        try:
            return hydra_compose("config", list(overrides), return_hydra_config=True)
        except RecursionError:
            raise StudyError(
                "A config includes itself through its defaults. Give yours another name."
            ) from None
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
            raise StudyError(_explain(error, overrides)) from error


def without_globs(overrides: Sequence[str], config_dir: str | Path | None) -> list[str]:
    """Name the scenarios that a glob matches. like_cohort is not among them, since it needs a file."""
    own = scenario_names(Path(config_dir).expanduser()) if config_dir else []
    names, lines = sorted({*scenario_names()} - {"like_cohort"} | {*own}), list(overrides)
    for position, override in enumerate(parse(overrides)):
        value: Any = override.value()
        if hasattr(value, "filter") and override.key_or_group == "scenario":
            if not (matches := value.filter(names)):
                raise StudyError(unknown("scenario", lines[position].partition("=")[2], names))
            lines[position] = f"scenario={','.join(matches)}"
    return lines


def expand_sweep(overrides: Sequence[str]) -> list[list[str]]:
    """The overrides of each run of a sweep."""
    from hydra._internal.core_plugins.basic_sweeper import BasicSweeper

    parsed = parse(overrides)
    sizes = (
        sum(1 for _ in islice(own.sweep_iterator(), MOST_RUNS + 1))
        for own in parsed
        if own.is_discrete_sweep()
    )
    try:
        if prod(sizes) > MOST_RUNS:
            raise StudyError(f"This sweep has more than {MOST_RUNS:,} runs, which is the limit. Split it.")
        return BasicSweeper.split_arguments(parsed, None)[0]
    except StudyError:
        raise
    except (HydraException, ValueError) as error:
        raise StudyError(f"Cannot expand the sweep: {error}") from error


def configured_sweep(overrides: Sequence[str], config_dir: str | Path | None) -> tuple[bool, list[str]]:
    """Whether a config file sets hydra.mode to MULTIRUN, and its hydra.sweeper.params that are not
    overridden.
    """
    parsed = parse(overrides)
    first = [
        f"{line.partition('=')[0]}={next(own.sweep_string_iterator(), 'null')}"
        if own.is_discrete_sweep()
        else line
        for line, own in zip(overrides, parsed, strict=True)
    ]
    node, given = compose(first, config_dir).hydra, {own.key_or_group for own in parsed}
    params = node.sweeper.get("params") or {}
    return node.mode == RunMode.MULTIRUN, [
        f"{key}={v}" for key, v in params.items() if key.lstrip("+") not in given
    ]


def _explain(error: BaseException, overrides: Sequence[str]) -> str:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and "submitit" in name and "submitit_local" not in error.options:
            return "This launcher needs the slurm extra: pip install hydra-submitit-launcher."
        return unknown(group, name, error.options)
    if match := re.match(r"Could not override '([^']*)'", str(error)):
        return _unknown_key(match[1], overrides)
    return first_cause(error)


def first_cause(error: BaseException) -> str:
    """The message of the error that names the key, from under those that wrap it."""
    cause = error
    while not (isinstance(cause, StudyError) or getattr(cause, "full_key", None)) and (
        deeper := cause.__cause__ or cause.__context__
    ):
        cause = deeper
    if (match := re.match(r"Key '(.*)' not in '(\w+)'", str(cause))) and hasattr(schema, match[2]):
        return unknown("key", match[1], getattr(schema, match[2]).__dataclass_fields__)
    if isinstance(cause, OmegaConfBaseException) and cause.full_key:
        return f"{cause.full_key}: {str(cause).splitlines()[0]}"
    return " ".join(str(cause).split("Config search path")[0].split())


def _unknown_key(key: str, overrides: Sequence[str]) -> str:
    groups = [line for line in overrides if re.match(r"(scenario|hydra/launcher)=", line)]
    node: Any = hydra_compose("config", groups, return_hydra_config=True)
    if "/" in key:
        return unknown("config group", key, ("scenario", "hydra/launcher"))
    path: list[str] = []
    for part in key.split("."):
        if not OmegaConf.is_dict(node) or part not in list(node):
            choices = list(node) if OmegaConf.is_dict(node) else []
            where = f"key in {'.'.join(path)}" if path else "key"
            hint = f" To add a new key, write +{key}=…" if path[:1] == ["scenario"] else ""
            return unknown(where, part, choices) + hint
        node, path = node[part], [*path, part]
    return f"Cannot override {key}."
