"""From the overrides that a user types to the runs of a sweep."""

from collections.abc import Sequence
from itertools import islice, product
from math import prod
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from hydra.types import RunMode

from estimators.errors import unknown
from simstudy.config.composition import compose, scenario_names
from simstudy.config.overrides import as_meant, parse
from simstudy.errors import StudyError

MOST_RUNS = 10_000


def asks_for_sweep(typed: Sequence[str], config_dir: str | None) -> bool:
    """Whether hydra.mode is MULTIRUN, on the command line or in a config file."""
    if "hydra.mode=MULTIRUN" in typed:
        return True
    if config_dir is None:  # our own configs hold no sweep
        return False
    overrides = without_globs([as_meant(line, sweep=False) for line in typed], config_dir)
    return _hydra_node(overrides, config_dir).mode == RunMode.MULTIRUN


def find_sweeps(typed: Sequence[str], config_dir: str | None) -> list[list[str]]:
    """The overrides of each sweep that Hydra is to run, with any hydra.sweeper.params written out.

    Hydra reads those only once for a sweep. So files that hold different ones each get a sweep of their own.
    """
    overrides = without_globs([as_meant(line, sweep=True) for line in typed], config_dir)
    if config_dir is None and not any("hydra.sweeper" in line for line in overrides):
        return [overrides]
    sweeps = _with_params(overrides, config_dir)
    _check_size(sum(len(expand_sweep(sweep)) for sweep in sweeps))
    return sweeps


def _with_params(overrides: list[str], config_dir: str | None) -> list[list[str]]:
    branches = _by_config_file(overrides, config_dir)
    params = [_unused_params(branch, config_dir) for branch in branches]
    if any(lines != params[0] for lines in params):
        sweeps = []
        for branch in branches:
            sweeps += _with_params(branch, config_dir)
        return sweeps
    if not params[0]:
        return [overrides]
    return _with_params([*params[0], *overrides], config_dir)  # which may choose further files


def _by_config_file(overrides: list[str], config_dir: str | None) -> list[list[str]]:
    """The overrides once for each choice of files, as in scenario=a,b. Other keys keep all their values."""
    groups = _hydra_node(overrides, config_dir).runtime.choices
    choices = []
    for line, override in zip(overrides, parse(overrides), strict=True):
        is_group = override.get_key_element().lstrip("+") in groups
        choices.append(_choices(override) if is_group and override.is_sweep_override() else [line])
    return _combinations(choices)


def _unused_params(overrides: list[str], config_dir: str | None) -> list[str]:
    """The lines of hydra.sweeper.params for the keys that are not yet among the overrides."""
    params = _hydra_node(overrides, config_dir).sweeper.get("params") or {}
    given = {line.partition("=")[0].lstrip("+") for line in overrides}
    lines = []
    for key, values in params.items():
        if key.lstrip("+") not in given:
            lines.append(as_meant(f"{key}={values}", sweep=True))
    return without_globs(lines, config_dir)


def _hydra_node(overrides: Sequence[str], config_dir: str | None) -> Any:
    """Hydra's own settings in a sweep's first run."""
    first_run = []
    for line, override in zip(overrides, parse(overrides), strict=True):
        first_run.append(_choices(override)[0] if override.is_sweep_override() else line)
    return compose(first_run, config_dir).hydra


def without_globs(overrides: Sequence[str], config_dir: str | Path | None) -> list[str]:
    """Name the scenarios that a glob matches. like_cohort is not among them, since it needs a file."""
    names = set(scenario_names()) - {"like_cohort"}
    if config_dir:
        names.update(scenario_names(Path(config_dir).expanduser()))
    lines = []
    for line, override in zip(overrides, parse(overrides), strict=True):
        value: Any = override.value()
        if override.key_or_group == "scenario" and hasattr(value, "filter"):
            matches = value.filter(sorted(names))
            if not matches:
                raise StudyError(unknown("scenario", line.partition("=")[2], sorted(names)))
            line = f"scenario={','.join(matches)}"
        lines.append(line)
    return lines


def expand_sweep(overrides: Sequence[str]) -> list[list[str]]:
    """The overrides of each run, as Hydra's sweeper has them. Of two for one key, the later counts."""
    choices = {override.get_key_element(): _choices(override) for override in parse(overrides)}
    return _combinations(list(choices.values()))


def _choices(override: Override) -> list[str]:
    """A line for each of an override's values."""
    key = override.get_key_element()
    if not override.is_sweep_override():
        return [f"{key}={override.get_value_element_as_str()}"]
    if not override.is_discrete_sweep():
        raise StudyError(f"Cannot expand the sweep: {override.input_line} does not list its values.")
    try:
        values = list(islice(override.sweep_string_iterator(), MOST_RUNS + 1))
    except (HydraException, ValueError) as error:
        raise StudyError(f"Cannot expand the sweep: {error}") from error
    if not values:
        raise StudyError(f"Cannot expand the sweep: {override.input_line} has no values.")
    return [f"{key}={value}" for value in values]


def _combinations(choices: list[list[str]]) -> list[list[str]]:
    _check_size(prod(map(len, choices)))
    return [list(lines) for lines in product(*choices)]


def _check_size(runs: int) -> None:
    if runs > MOST_RUNS:
        raise StudyError(f"This sweep has more than {MOST_RUNS:,} runs, which is the limit. Split it.")
