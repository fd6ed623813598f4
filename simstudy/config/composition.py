"""Compose configs with Hydra, and turn its errors into short messages that give the valid choices."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from estimators.errors import unknown
from simstudy.config import schema
from simstudy.config.hydra_support import (
    PRIMARY,
    apply_override,
    initialized,
    register_resolver,
    selects_file,
)
from simstudy.config.overrides import parse
from simstudy.config.search_path import SUFFIXES, searched_first
from simstudy.errors import StudyError

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""The configs: inside the package in a wheel, and beside it in a checkout."""

# A user's file may not have one of these names. It wins over any other built-in, which may be newer than it.
_RESERVED = re.compile(
    r"scenario/(setting1_([234]0pct|random|strong)|setting2_scenario[12]|stress_censoring_model)"
    r"|setting/(one|one_censoring|one_methods|two)|hydra/launcher/slurm"
)
_SECTIONS = ("scenario.design", "scenario.methods", "scenario.models", "scenario.targets")


def _unless(other: Any, value: Any) -> Any:
    """${simstudy.unless:OTHER,VALUE} in a config is null if OTHER is set."""
    return None if other else value


register_resolver("simstudy.unless", _unless)
ConfigStore.instance().store(name="schema", node=schema.Config)


def scenario_names(folder: Path = CONF) -> list[str]:
    return sorted(path.stem for path in (folder / "scenario").glob("*") if path.suffix in SUFFIXES)


def _user_folder(config_dir: str | Path) -> Path:
    folder = Path(config_dir).expanduser().resolve()
    if not folder.is_dir():
        raise StudyError(f"The config folder {config_dir} does not exist.")
    for built_in in CONF.glob("*/**/*.yaml"):
        name = built_in.relative_to(CONF).with_suffix("").as_posix()
        if not _RESERVED.fullmatch(name):
            continue
        for suffix in SUFFIXES:
            users_file = folder / f"{name}{suffix}"
            if users_file.is_file() and users_file.read_bytes() != built_in.read_bytes():
                raise StudyError(f"{users_file} has the name of a built-in config. Rename it.")
    return folder


@contextmanager
def running_hydra(config_dir: str | Path | None) -> Iterator[None]:
    """Start Hydra on a user's configs and the built-in ones, and report its errors as `StudyError`."""
    folder = None if config_dir is None else _user_folder(config_dir)
    with searched_first(folder), initialized(CONF), config_errors(yaml.YAMLError, ValueError):
        try:
            yield
        except RecursionError:
            raise StudyError(
                "A config includes itself through its defaults. Give yours another name."
            ) from None


@contextmanager
def config_errors(*others: type[Exception]) -> Iterator[None]:
    """Report Hydra's and OmegaConf's errors, and any `others`, as a short `StudyError`."""
    kinds: tuple[type[Exception], ...] = (HydraException, OmegaConfBaseException, *others)
    try:
        yield
    except kinds as error:
        raise StudyError(_explain(error)) from error


def compose(
    overrides: Sequence[str], config_dir: str | Path | None = None, modify_scenario: bool = True
) -> DictConfig:
    """One run's config, with Hydra's own node. Without `modify_scenario`, the scenario is as in its file."""
    with running_hydra(config_dir):
        choices = []
        changes = []
        for line, override in zip(overrides, parse(overrides), strict=True):
            if override.is_sweep_override():
                raise StudyError(f"{line} gives several values. Add -m to run a sweep.")
            if selects_file(override) or override.key_or_group == "hydra.searchpath":
                choices.append(line)
            elif modify_scenario or not override.key_or_group.startswith("scenario"):
                changes.append(override)
        config = hydra.compose(PRIMARY, choices, return_hydra_config=True)
        for override in changes:
            _check_override(config, override)
            apply_override(config, override)
        return config


def _check_override(config: DictConfig, override: Override) -> None:
    """Refuse an unknown key, and any override with which Hydra would not do what it seems to ask."""
    key = override.key_or_group
    value = override.value()
    if key.isidentifier() and not isinstance(value, dict):  # such as n=500, which the schema checks
        return
    found, rest, current = _look_up(config, key)
    adds = override.is_add() or override.is_force_add()
    is_interpolation = isinstance(current, str) and "${" in current
    if is_interpolation and (rest or (adds and isinstance(value, dict))):
        raise StudyError(
            f"{found} is the interpolation {current}, so a part of it cannot be overridden. Give its whole "
            f'value, without a +, as in "{found}={{a:1,b:2}}". Or override the key that it refers to.'
        )
    if not override.is_add() and _tries_to_empty(value, current) and not rest:
        raise StudyError(
            f"In {override.input_line}, {{}} would change nothing, since a mapping is merged with the keys "
            f'that are already there. Write null for {{}}, or remove one key with "~{key}.NAME".'
        )
    if current is None and found in _SECTIONS and (rest or isinstance(value, dict)):
        raise StudyError(f'{found} is null, so it takes no keys. Remove single keys with "~{found}.NAME".')
    if rest and isinstance(current, dict) and not adds:
        message = unknown(f"key in {found}", rest[0], current)
        raise StudyError(f"{message} To add a new key, write +{key}=…")


def _look_up(config: DictConfig, key: str) -> tuple[str, list[str], Any]:
    """Follow a dotted key: the part that exists, the names that remain, and that part's unresolved value."""
    value: Any = OmegaConf.to_container(config)
    found = []
    rest = re.findall(r"[^.\[\]]+", key)
    while rest and isinstance(value, dict):
        by_name = {str(name): item for name, item in value.items()}
        if rest[0] not in by_name:
            break
        found.append(rest.pop(0))
        value = by_name[found[-1]]
    return ".".join(found), rest, value


def _tries_to_empty(value: Any, current: Any) -> bool:
    """Whether `value` has an empty mapping where `current` has keys with values."""
    if not (isinstance(value, dict) and isinstance(current, dict)):
        return False
    if not value:
        return any(item is not None for item in current.values())
    return any(_tries_to_empty(item, current.get(name)) for name, item in value.items())


def _explain(error: BaseException) -> str:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and "submitit" in name and "submitit_local" not in error.options:
            return "This launcher needs the slurm extra: pip install hydra-submitit-launcher."
        return unknown(group, name, error.options)
    cause = _unwrapped(error)
    not_in_schema = re.match(r"Key '(.*)' not in '(\w+)'", str(cause))
    if not_in_schema:
        key, section = not_in_schema.groups()
        if "/" in key:
            return unknown("config group", key, ("scenario", "hydra/launcher"))
        if hasattr(schema, section):
            return unknown("key", key, getattr(schema, section).__dataclass_fields__)
    if isinstance(cause, OmegaConfBaseException) and cause.full_key:
        return f"{cause.full_key}: {str(cause).splitlines()[0]}"
    message = str(cause).partition("Config search path")[0]
    return " ".join(message.split())


def _unwrapped(error: BaseException) -> BaseException:
    """The outermost error that is a `StudyError` or names a key, or else the innermost."""
    deeper = error.__cause__ or error.__context__
    if deeper is None or isinstance(error, StudyError) or getattr(error, "full_key", None):
        return error
    return _unwrapped(deeper)
