"""All that rests on Hydra's private parts, or that differs between Hydra 1.3 and 1.4.

Hydra offers sweeps and its flags only through `@hydra.main`, which takes over the command line and the
errors. So we call the methods of the object behind it.
"""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
import omegaconf
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.version import VersionBase

from simstudy.config.schema import Config

PRIMARY = "config"  # conf/config.yaml
_SWEEPER = "hydra._internal.core_plugins.basic_sweeper.BasicSweeper"


def register_resolver(name: str, function: Callable[..., Any]) -> None:
    method = "register_new_resolver" if omegaconf.__version__.startswith("2.3.") else "register_resolver"
    getattr(omegaconf.OmegaConf, method)(name, function, replace=True)


def store_config(group: str, name: str, node: Any) -> None:
    """Replace any earlier config of that name. Hydra 1.4 does so only on request."""
    options: dict[str, Any] = {} if hydra.__version__.startswith("1.3.") else {"replace": True}
    ConfigStore.instance().store(group=group, name=name, node=node, **options)


@contextmanager
def initialized(folder: Path) -> Iterator[None]:
    """Hydra on this folder. A caller's own Hydra is set aside, and put back afterwards."""
    callers_hydra = GlobalHydra.instance().hydra
    callers_base = VersionBase.instance().version_base
    GlobalHydra.instance().clear()
    # 1.3 warns without a version_base, and 1.4 warns with one.
    base = {"version_base": "1.3"} if hydra.__version__.startswith("1.3.") else {}
    try:
        with hydra.initialize_config_dir(str(folder), job_name="simstudy", **base):
            yield
    finally:
        GlobalHydra.instance().hydra = callers_hydra
        VersionBase.instance().version_base = callers_base


def _application() -> Any:
    return GlobalHydra.instance().hydra


def selects_file(override: Override) -> bool:
    """Whether it chooses from a config group, as scenario=NAME does, rather than setting a value.

    A name outside the schema may be a group on hydra.searchpath, which only composing can tell.
    """
    key = override.key_or_group
    if re.split(r"[.\[]", key)[0] not in ("hydra", *Config.__dataclass_fields__):
        return True
    is_group = _application().config_loader.repository.group_exists(key)
    return is_group and not isinstance(override.value(), dict)


def apply_override(config: omegaconf.DictConfig, override: Override) -> None:
    ConfigLoaderImpl._apply_overrides_to_config([override], config)
    kind = "hydra" if override.is_hydra_override() else "task"
    config.hydra.overrides[kind].append(override.input_line)


def multirun(
    task: Callable[[omegaconf.DictConfig], None], settings: Sequence[str], runs: list[list[str]]
) -> None:
    """Launch exactly these runs. `settings` are the overrides of Hydra's own keys, which the runs share.

    Hydra's own expansion of a sweep keeps only one override for each key, so it is replaced.
    """
    sweeper: Any = Plugins.instance().class_name_to_class[_SWEEPER]  # an import would give another copy

    def batches(self: Any, _: Any, size: int | None) -> list[Any]:
        return list(self.split_overrides_to_chunks(runs, size))

    with patch.object(sweeper, "split_arguments", batches):
        _application().multirun(PRIMARY, task, [*runs[0], *settings, "++hydra.sweeper.params=null"])


def show_config(arguments: Namespace, overrides: list[str]) -> None:
    part = arguments.cfg
    package = arguments.package
    if arguments.resolve:
        overrides = ["hydra.job.num=0", *overrides]  # which the folder of a job's logs refers to
    if arguments.resolve and part == "hydra":  # Hydra would remove the keys that this part refers to
        part = "all"
        package = package or "hydra"
    _application().show_cfg(PRIMARY, overrides, part, package, arguments.resolve)


def show_help(parser: ArgumentParser, arguments: Namespace) -> None:
    if arguments.help:
        _application().app_help(PRIMARY, parser, arguments)
    else:
        _application().hydra_help(PRIMARY, parser, arguments)


def show_info(arguments: Namespace) -> None:
    _application().show_info(arguments.info, PRIMARY, arguments.overrides)


def complete_in_shell(arguments: Namespace) -> None:
    _application().shell_completion(PRIMARY, arguments.overrides)
