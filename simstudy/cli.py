"""The command line: check every run of the request first, then run it here or hand it to Hydra's launcher."""

import argparse
import logging
import sys
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from estimators.presentation.text import tolerant_output
from simstudy.commands import add_version, short_errors
from simstudy.config.build import build_job, check_on_data
from simstudy.config.composition import (
    compose,
    configured_sweep,
    expand_sweep,
    first_cause,
    started,
    without_globs,
)
from simstudy.config.overrides import as_meant
from simstudy.config.study import Job
from simstudy.errors import StudyError, notify
from simstudy.run.dispatch import WorkerKilled
from simstudy.run.pilot import dry_run
from simstudy.run.replay import replay
from simstudy.run.reuse import StoredRuns
from simstudy.run.runner import run_job
from simstudy.store.writing import WriteError

log = logging.getLogger("simstudy")
RESUME = "What was stored is safe, and the same command carries on from there."
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def _parser() -> argparse.ArgumentParser:
    """Hydra's flags. Its own parser does not start on Python 3.14."""
    parser = argparse.ArgumentParser("python -m simstudy", add_help=False)
    add: Any = parser.add_argument
    add("overrides", nargs="*", help="key=value, to override the config")
    add("--help", "-h", action="store_true", help="show the keys")
    add("--hydra-help", action="store_true", help="show these flags")
    add_version(parser)
    add("--cfg", "-c", choices=("job", "hydra", "all"), help="show the config, and run nothing")
    add("--resolve", action="store_true", help="with --cfg or --help, fill in the interpolations")
    add("--package", "-p", help="with --cfg, the part to show")
    add("--run", "-r", action="store_true", help="run one study")
    add("--multirun", "-m", action="store_true", help="run a sweep")
    add("--shell-completion", "-sc", action="store_true", help="install or remove tab completion")
    add("--config-dir", "-cd", help="a folder with your own scenario/ files")
    add("--info", "-i", nargs="?", const="all", choices=_INFO, help="show how Hydra composes the config")
    for flags in (("--config-path", "-cp"), ("--config-name", "-cn")):
        add(*flags, help="not available: use --config-dir")
    return parser


def main() -> None:
    parser = _parser()
    arguments = parser.parse_intermixed_args()
    with short_errors():
        if arguments.config_path or arguments.config_name:
            raise StudyError("Give your own configs with --config-dir FOLDER scenario=NAME.")
        folder, sweep = (
            arguments.config_dir,
            arguments.multirun or "hydra.mode=MULTIRUN" in arguments.overrides,
        )
        overrides = [as_meant(line, sweep) for line in arguments.overrides]
        if folder or any("hydra.sweeper" in line for line in overrides):  # our own configs hold no sweep
            in_file, params = configured_sweep(without_globs(overrides, folder), folder)
            sweep = sweep or in_file
            overrides = [as_meant(line, sweep) for line in (*params * sweep, *arguments.overrides)]
        overrides = without_globs(overrides, folder) if sweep else overrides
        runs = expand_sweep(overrides) if sweep else [overrides]
        if (
            arguments.help
            or arguments.hydra_help
            or arguments.cfg
            or arguments.info
            or arguments.shell_completion
        ):
            _show(arguments, parser, runs)
        elif arguments.resolve or (arguments.run and sweep):
            raise StudyError("--resolve goes with --cfg or --help, and --run does not go with --multirun.")
        elif sweep:
            _check_sweep(runs, folder)
            with started(folder) as hydra:
                hydra.multirun("config", task, overrides)
        else:
            config = compose(overrides, folder)
            if "submitit" in config.hydra.launcher._target_:
                raise StudyError("A launcher is used only in a sweep. Add -m.")
            _run_here(_checked(config))


def _show(arguments: argparse.Namespace, parser: argparse.ArgumentParser, runs: list[list[str]]) -> None:
    """Hydra's flags that run nothing. With a sweep, --cfg shows each of its runs and the others its first."""
    arguments.overrides = runs[0]
    for own in () if arguments.shell_completion else runs if arguments.cfg else runs[:1]:
        compose(own, arguments.config_dir)
    with started(arguments.config_dir) as hydra:
        try:
            if arguments.help or arguments.hydra_help:
                (hydra.app_help if arguments.help else hydra.hydra_help)("config", parser, arguments)
            elif arguments.cfg:
                for own in runs:
                    print(*([f"--- # {' '.join(own)}\n"] if len(runs) > 1 else []), end="")
                    hydra.show_cfg("config", own, arguments.cfg, arguments.package, arguments.resolve)
            elif arguments.info:
                hydra.show_info(arguments.info, "config", runs[0])
            else:
                hydra.shell_completion("config", runs[0])
        except (HydraException, OmegaConfBaseException, ValueError) as error:
            raise StudyError(first_cause(error)) from error


def _checked(config: DictConfig) -> Job:
    job = build_job(config, config.hydra)
    for notice in check_on_data(job.study):
        notify(notice)
    return job


def _check_sweep(runs: list[list[str]], folder: str | None) -> None:
    """Check every run, and then announce them all, so that `status` shows those that have yet to start."""
    studies, common = {}, set.intersection(*map(set, runs))
    for own in runs:
        try:
            job = _checked(compose(own, folder))
        except StudyError as error:
            if swept := [line for line in own if line not in common]:
                error.add_note(f"This is in the run with {' '.join(swept)}.")
            raise
        if not job.dry_run and job.replay is None and job.folder not in studies:
            studies[job.folder] = StoredRuns(job)
    if (
        len(studies)
        < (distinct := len({tuple(k for k in own if not k.startswith("shard=")) for own in runs}))
        and studies
    ):
        notify(
            f"These {distinct} configs make only {len(studies)} different studies: some keys change nothing."
        )
    for earlier in studies.values():
        earlier.announce()


def _run_here(job: Job) -> None:
    try:
        execute(job)
    except KeyboardInterrupt:
        notify(f"Interrupted. {RESUME}")
        sys.exit(130)
    except (WorkerKilled, WriteError) as error:
        notify(f"Error: {error}. {RESUME}")
        sys.exit(1)


def execute(job: Job, launcher_cpus: int | None = None) -> None:
    if job.dry_run:
        print(dry_run(job, launcher_cpus))
    elif job.replay is not None:
        print(replay(job, job.replay))
    else:
        results = run_job(job, launcher_cpus=launcher_cpus)
        if results.partial:
            print(
                f"Shard {job.shard} is done. The study is partial: {results.done} of {job.replicates} "
                "replicates."
            )
        else:
            print(f"\n{results!r}\n")
        print(f"Results: {results.folder}", flush=True)


def task(config: DictConfig) -> None:
    """One run of a sweep. Hydra swallows a job's exception, so it is logged here."""
    node: Any = HydraConfig.get()
    launcher, cpus = node.launcher._target_, None
    if "submitit" in launcher:  # Slurm decides for itself what a job gets by default
        cpus = node.launcher.cpus_per_task or (1 if "Local" in launcher else None)
    tolerant_output()
    try:
        execute(build_job(config, node), cpus)
    except Exception as error:
        log.exception("This job failed.")
        if "submitit" in launcher:
            sys.excepthook(type(error), error, error.__traceback__)  # into the launcher's own log
        summary, given = f"{type(error).__name__}: {error}", " ".join(node.overrides.task)
        raise StudyError(
            f"Job {node.job.num} failed ({summary}), with {given}. See {node.runtime.output_dir}."
        ) from None
