"""Compose configs with Hydra, and turn its errors into short messages that give the valid choices."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra import compose as hydra_compose
from hydra import initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from estimators.errors import unknown
from simstudy.config import schema
from simstudy.errors import StudyError

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""The configs: inside the package in a wheel, and beside it in a checkout."""

ConfigStore.instance().store(name="schema", node=schema.Config)


def scenario_names(folder: Path = CONF) -> list[str]:
    return sorted(path.stem for path in (folder / "scenario").glob("*.yaml"))


def search_path(config_dir: str | Path | None) -> list[str]:
    """The override that adds a user's folder. Hydra would silently prefer a built-in of the same name."""
    if config_dir is None:
        return []
    folder = Path(config_dir).resolve()
    if not folder.is_dir():
        raise StudyError(f"The config folder {config_dir} does not exist.")
    for own in folder.glob("*/**/*.yaml") if folder != CONF else ():
        built_in = CONF / own.relative_to(folder)
        if built_in.exists() and built_in.read_bytes() != own.read_bytes():
            raise StudyError(f"{own} has the name of a built-in config, and would be ignored. Rename it.")
    quoted = str(folder).replace('"', '\\"')
    return [f'hydra.searchpath=["file://{quoted}"]']


@contextmanager
def _hydra() -> Iterator[None]:
    """Start Hydra on our configs, leaving a caller's own instance as it was."""
    instance = GlobalHydra.instance()
    previous, instance.hydra = instance.hydra, None
    try:
        with initialize_config_dir(str(CONF), job_name="simstudy", version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = previous


def compose(overrides: Sequence[str], config_dir: str | Path | None = None) -> DictConfig:
    """One run's config, with Hydra's own node."""
    extra = search_path(config_dir)
    for override in _parse(overrides):
        if override.is_sweep_override():
            raise StudyError(f"{override.input_line} gives several values. Add -m to run a sweep.")
    with _hydra():
        try:
            return hydra_compose("config", [*overrides, *extra], return_hydra_config=True)
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
            raise StudyError(_explain(error, overrides, extra)) from error


def expand_sweep(overrides: Sequence[str], config_dir: str | Path | None) -> list[list[str]]:
    """The overrides of each run of a sweep."""
    from hydra._internal.core_plugins.basic_sweeper import BasicSweeper

    parsed = _parse(overrides)
    names = scenario_names() + (scenario_names(Path(config_dir)) if config_dir else [])
    for position, override in enumerate(parsed):
        value: Any = override.value()
        if hasattr(value, "filter") and override.key_or_group == "scenario":  # glob(...)
            if not (matches := value.filter(names)):
                raise StudyError(unknown("scenario", str(override.input_line).partition("=")[2], names))
            parsed[position] = _parse([f"scenario={','.join(matches)}"])[0]
    try:
        return BasicSweeper.split_arguments(parsed, None)[0]
    except (HydraException, ValueError) as error:
        raise StudyError(f"Cannot expand the sweep: {error}") from error


def _parse(overrides: Sequence[str]) -> list[Override]:
    parser, parsed = OverridesParser.create(), []
    for override in overrides:
        try:
            parsed += parser.parse_overrides([override])
        except OverrideParseException as error:
            raise StudyError(
                f"Cannot read {override!r}. Write key=value, and quote a value with brackets or commas "
                "twice, as in key=\"'C(site) + age'\"."
            ) from error
    return parsed


def _explain(error: BaseException, overrides: Sequence[str], extra: list[str]) -> str:
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and "submitit" in name and "submitit_local" not in error.options:
            return "This launcher needs the slurm extra: pip install hydra-submitit-launcher."
        return unknown(group, name, error.options)
    if match := re.match(r"Could not override '([^']*)'", str(error)):
        return _unknown_key(match[1], overrides, extra)
    return first_cause(error)


def first_cause(error: BaseException) -> str:
    """The message of the error that names the key, from under those that wrap it."""
    cause = error
    while not getattr(cause, "full_key", None) and (deeper := cause.__cause__ or cause.__context__):
        cause = deeper
    if (match := re.match(r"Key '(.*)' not in '(\w+)'", str(cause))) and hasattr(schema, match[2]):
        return unknown("key", match[1], getattr(schema, match[2]).__dataclass_fields__)
    if isinstance(cause, OmegaConfBaseException) and cause.full_key:
        return f"{cause.full_key}: {str(cause).splitlines()[0]}"
    return " ".join(str(cause).split("Config search path")[0].split())


def _unknown_key(key: str, overrides: Sequence[str], extra: list[str]) -> str:
    groups = [line for line in overrides if re.match(r"(scenario|hydra/launcher)=", line)]
    node: Any = hydra_compose("config", [*groups, *extra], return_hydra_config=True)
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
