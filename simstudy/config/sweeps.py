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
from simstudy.config.composition import compose, running_hydra, scenario_names
from simstudy.config.hydra_support import selects_file
from simstudy.config.overrides import parse, quote_override
from simstudy.errors import StudyError

MOST_RUNS = 10_000


def asks_for_sweep(typed: Sequence[str], config_dir: str | None) -> bool:
    """Whether hydra.mode is MULTIRUN, on the command line or in a config file."""
    return _hydra_node(_read(typed, config_dir), config_dir).mode == RunMode.MULTIRUN


def expand_sweep(typed: Sequence[str], config_dir: str | None) -> list[list[str]]:
    """The overrides of each run of a sweep. Each list is what a single run would be given."""
    return _runs(_read(typed, config_dir), config_dir)


def _runs(overrides: list[str], config_dir: str | None) -> list[list[str]]:
    runs = []
    for branch in _by_config_file(overrides, config_dir):
        params = _unused_params(branch, config_dir)
        if params:  # which may choose further files
            runs += _runs([*params, *branch], config_dir)
        else:
            runs += _combinations([_choices(override) for override in parse(branch)])
        _check_size(len(runs))
    return runs


def _by_config_file(overrides: list[str], config_dir: str | None) -> list[list[str]]:
    """The overrides once for each choice of files, as in scenario=a,b. Other keys keep all their values."""
    with running_hydra(config_dir):
        choices = [
            _choices(item) if selects_file(item) else [str(item.input_line)] for item in parse(overrides)
        ]
    return _combinations(choices)


def _unused_params(overrides: list[str], config_dir: str | None) -> list[str]:
    """The lines of hydra.sweeper.params for the keys that are not yet among the overrides."""
    params = _hydra_node(overrides, config_dir).sweeper.get("params") or {}
    given = {line.partition("=")[0].lstrip("+") for line in overrides}
    unused = [f"{key}={values}" for key, values in params.items() if key.lstrip("+") not in given]
    return _read(unused, config_dir)


def _hydra_node(overrides: Sequence[str], config_dir: str | None) -> Any:
    """Hydra's own settings in a sweep's first run."""
    first_run = [_choices(override)[0] for override in parse(overrides)]
    return compose(first_run, config_dir, modify_scenario=False).hydra


def _read(typed: Sequence[str], config_dir: str | None) -> list[str]:
    """The lines in Hydra's grammar, with the scenarios that a glob matches named.

    No glob matches like_cohort, which needs a file.
    """
    overrides = [quote_override(line, sweep=True) for line in typed]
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


def _choices(override: Override) -> list[str]:
    """A line for each of an override's values."""
    if not override.is_sweep_override():
        return [str(override.input_line)]
    if not override.is_discrete_sweep():
        raise StudyError(f"Cannot expand the sweep: {override.input_line} does not list its values.")
    try:
        values = list(islice(override.sweep_string_iterator(), MOST_RUNS + 1))
    except (HydraException, ValueError) as error:
        raise StudyError(f"Cannot expand the sweep: {error}") from error
    if not values:
        raise StudyError(f"Cannot expand the sweep: {override.input_line} has no values.")
    return [f"{override.get_key_element()}={value}" for value in values]


def _combinations(choices: list[list[str]]) -> list[list[str]]:
    _check_size(prod(map(len, choices)))
    return [list(lines) for lines in product(*choices)]


def _check_size(runs: int) -> None:
    if runs > MOST_RUNS:
        raise StudyError(f"This sweep has more than {MOST_RUNS:,} cells, which is the limit. Split it.")
