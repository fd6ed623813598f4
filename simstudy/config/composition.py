"""Compose configs with Hydra, and turn its errors into short messages that give the valid choices."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from estimators.errors import unknown
from simstudy.config import schema
from simstudy.config.hydra_support import PRIMARY, initialized, register_resolver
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


def _unless(other: Any, value: Any) -> Any:
    """${simstudy.unless:OTHER,VALUE} in a config is null if OTHER is set."""
    return None if other else value


register_resolver("simstudy.unless", _unless)
ConfigStore.instance().store(name="schema", node=schema.Config)


def scenario_names(folder: Path = CONF) -> list[str]:
    return sorted(path.stem for path in (folder / "scenario").glob("*") if path.suffix in SUFFIXES)


def _own_folder(config_dir: str | Path) -> Path:
    folder = Path(config_dir).expanduser().resolve()
    if not folder.is_dir():
        raise StudyError(f"The config folder {config_dir} does not exist.")
    for built_in in CONF.glob("*/**/*.yaml"):
        name = built_in.relative_to(CONF).with_suffix("").as_posix()
        if not _RESERVED.fullmatch(name):
            continue
        for suffix in SUFFIXES:
            namesake = folder / f"{name}{suffix}"
            if namesake.is_file() and namesake.read_bytes() != built_in.read_bytes():
                raise StudyError(f"{namesake} has the name of a built-in config. Rename it.")
    return folder


@contextmanager
def started(config_dir: str | Path | None) -> Iterator[None]:
    """Hydra on a user's configs and then ours."""
    folder = None if config_dir is None else _own_folder(config_dir)
    with searched_first(folder), initialized(CONF):
        yield


def compose(overrides: Sequence[str], config_dir: str | Path | None = None) -> DictConfig:
    """One run's config, with Hydra's own node."""
    for override in parse(overrides):
        if override.is_sweep_override():
            raise StudyError(f"{override.input_line} gives several values. Add -m to run a sweep.")
    with started(config_dir):
        try:
            return hydra.compose(PRIMARY, list(overrides), return_hydra_config=True)
        except RecursionError:
            raise StudyError(
                "A config includes itself through its defaults. Give yours another name."
            ) from None
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
            raise StudyError(_explain(error, overrides)) from error


def _explain(error: BaseException, overrides: Sequence[str]) -> str:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and "submitit" in name and "submitit_local" not in error.options:
            return "This launcher needs the slurm extra: pip install hydra-submitit-launcher."
        return unknown(group, name, error.options)
    refused = re.match(r"Could not override '([^']*)'", str(error))
    if refused:
        return _unknown_key(refused[1], overrides)
    return first_cause(error)


def first_cause(error: BaseException) -> str:
    """The message of the error that names the key, from under those that wrap it."""
    cause = _unwrapped(error)
    not_in_schema = re.match(r"Key '(.*)' not in '(\w+)'", str(cause))
    if not_in_schema:
        key, section = not_in_schema.groups()
        if hasattr(schema, section):
            return unknown("key", key, getattr(schema, section).__dataclass_fields__)
    if isinstance(cause, OmegaConfBaseException) and cause.full_key:
        return f"{cause.full_key}: {str(cause).splitlines()[0]}"
    message = str(cause).partition("Config search path")[0]
    return " ".join(message.split())


def _unwrapped(error: BaseException) -> BaseException:
    """The outermost error that is ours or that names a key, or else the innermost."""
    deeper = error.__cause__ or error.__context__
    if deeper is None or isinstance(error, StudyError) or getattr(error, "full_key", None):
        return error
    return _unwrapped(deeper)


def _unknown_key(key: str, overrides: Sequence[str]) -> str:
    """Follow a dotted key through the config, to the first part of it that is not there."""
    if "/" in key:
        return unknown("config group", key, ("scenario", "hydra/launcher"))
    groups = [line for line in overrides if re.match(r"(scenario|hydra/launcher)=", line)]
    node: Any = hydra.compose(PRIMARY, groups, return_hydra_config=True)
    path: list[str] = []
    for part in key.split("."):
        choices = list(node) if OmegaConf.is_dict(node) else []
        if part not in choices:
            where = f"key in {'.'.join(path)}" if path else "key"
            message = unknown(where, part, choices)
            if key.startswith("scenario."):
                message += f" To add a new key, write +{key}=…"
            return message
        node = node[part]
        path.append(part)
    return f"Cannot override {key}."
