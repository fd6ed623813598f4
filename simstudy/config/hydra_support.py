"""All that rests on Hydra's private parts, or that differs between Hydra 1.3 and 1.4.

Hydra offers sweeps and its flags only through `@hydra.main`, which takes over the command line and the
errors. So we call the methods of the object behind it.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
import omegaconf
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.version import VersionBase

PRIMARY = "config"  # conf/config.yaml


def register_resolver(name: str, function: Callable[..., Any]) -> None:
    method = "register_new_resolver" if omegaconf.__version__.startswith("2.3.") else "register_resolver"
    getattr(omegaconf.OmegaConf, method)(name, function, replace=True)


def store_config(group: str, name: str, node: Any) -> None:
    """In place of any earlier one of that name, which 1.4 must be told."""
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


def multirun(task: Callable[[omegaconf.DictConfig], None], overrides: list[str]) -> None:
    _application().multirun(PRIMARY, task, overrides)


def show_config(arguments: Namespace, overrides: list[str]) -> None:
    _application().show_cfg(PRIMARY, overrides, arguments.cfg, arguments.package, arguments.resolve)


def show_help(parser: ArgumentParser, arguments: Namespace) -> None:
    if arguments.help:
        _application().app_help(PRIMARY, parser, arguments)
    else:
        _application().hydra_help(PRIMARY, parser, arguments)


def show_info(arguments: Namespace) -> None:
    _application().show_info(arguments.info, PRIMARY, arguments.overrides)


def complete_in_shell(arguments: Namespace) -> None:
    _application().shell_completion(PRIMARY, arguments.overrides)
