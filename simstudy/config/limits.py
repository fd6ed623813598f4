"""The values that a config's top-level keys may have."""

import re

from estimators.specifications.method import OPTIONS
from estimators.specifications.registry import BACKENDS
from simstudy.config.fields import choose
from simstudy.config.schema import Config
from simstudy.errors import StudyError

MINIMA = {"n": 2, "replicates": 1, "bootstrap": 0, "seed": 0, "shards": 1, "truth_draws": 2}
MAXIMA = {"n": 50_000_000, "replicates": 2_000_000, "bootstrap": 100_000, "truth_draws": 10**10}


def check_limits(config: Config) -> None:
    _check_counts(config)
    choose("variance", config.variance, OPTIONS["variance"].choices)
    choose("backend", config.backend, BACKENDS)
    if config.bootstrap == 1:
        raise StudyError("bootstrap must be 0, or at least 2.")
    if not 0 < config.level < 1:
        raise StudyError("level must be between 0 and 1, such as 0.95.")
    _check_running(config)
    if not re.fullmatch(r"\w[\w.+=-]*", config.scenario.name or ""):
        raise StudyError("scenario.name becomes a folder's name, so use only letters, digits and _ . + = -")


def _check_counts(config: Config) -> None:
    for key, least in MINIMA.items():
        value = getattr(config, key)
        if value is None:
            continue
        if value < least:
            raise StudyError(f"{key} must be at least {least}, not {value:,}.")
        if key in MAXIMA and value > MAXIMA[key]:
            raise StudyError(f"{key} must be at most {MAXIMA[key]:,}, not {value:,}.")


def _check_running(config: Config) -> None:
    """The keys that say how this process is to run the study."""
    if config.n_jobs < 1 and config.n_jobs != -1:
        raise StudyError("n_jobs must be at least 1, or -1 for all CPUs.")
    if config.timeout is not None and not 0 < config.timeout < 1e7:
        raise StudyError("timeout must be a positive number of seconds, below 1e7.")
    if not config.target_mcse > 0:
        raise StudyError("target_mcse must be positive.")
    if config.replay is not None and config.replay < 1:
        raise StudyError("replay must be a replicate's number, from 1 up.")
    if config.replay is not None and config.dry_run:
        raise StudyError("Give replay or dry_run, not both.")
    unsharded = config.shard is None and config.shards == 1
    if not unsharded and config.shard not in range(config.shards):
        raise StudyError(
            f"With shards={config.shards}, shard must be from 0 to {config.shards - 1}. "
            f'To run them all, use -m "shard=range({config.shards})".'
        )
