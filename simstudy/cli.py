"""The command line: check every run of the request first, then run it here or hand it to Hydra's launcher."""

import argparse
import logging
import sys
from collections import defaultdict
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from estimators.formatting.text import tolerant_output
from simstudy.commands import add_version, short_errors
from simstudy.config import hydra_support
from simstudy.config.build import build_job, check_on_data
from simstudy.config.composition import compose, config_errors, running_hydra
from simstudy.config.overrides import quote_override
from simstudy.config.study import Job
from simstudy.config.sweeps import asks_for_sweep, expand_sweep
from simstudy.errors import StudyError, notify
from simstudy.processes import WorkerKilled
from simstudy.run.pilot import dry_run
from simstudy.run.replay import replay
from simstudy.run.reuse import StoredRuns
from simstudy.run.runner import run_job
from simstudy.store.writing import WriteError

log = logging.getLogger("simstudy")
RESUME = "The stored results are safe. Give the same command again to resume."
_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
ByLauncher = dict[tuple[str, tuple[str, ...]], list[list[str]]]
"""The overrides of a sweep's runs, by their launcher and their overrides of Hydra's own keys."""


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
    with short_errors(), config_errors():
        if arguments.config_path or arguments.config_name:
            raise StudyError("Give your own configs with --config-dir FOLDER scenario=NAME.")
        folder = arguments.config_dir
        if arguments.shell_completion:  # whose arguments are no config keys
            with running_hydra(folder):
                hydra_support.complete_in_shell(arguments)
            return
        is_sweep = arguments.multirun or asks_for_sweep(arguments.overrides, folder)
        if is_sweep:
            runs = expand_sweep(arguments.overrides, folder)
        else:
            runs = [[quote_override(line, sweep=False) for line in arguments.overrides]]

        if arguments.help or arguments.hydra_help or arguments.cfg or arguments.info:
            _show(arguments, parser, runs)
        elif arguments.resolve or (arguments.run and is_sweep):
            raise StudyError("--resolve goes with --cfg or --help, and --run does not go with --multirun.")
        elif is_sweep:
            _launch(_check_sweep(runs, folder), folder)
        else:
            _run_here(runs[0], folder)


def _show(arguments: argparse.Namespace, parser: argparse.ArgumentParser, runs: list[list[str]]) -> None:
    """Hydra's flags that run nothing. With a sweep, --cfg shows each of its runs and the others its first."""
    arguments.overrides = runs[0]
    shown = runs if arguments.cfg else runs[:1]
    for overrides in shown:
        compose(overrides, arguments.config_dir)  # whose errors name the valid choices
    with running_hydra(arguments.config_dir):
        if arguments.help or arguments.hydra_help:
            hydra_support.show_help(parser, arguments)
        elif arguments.cfg:
            for overrides in shown:
                if len(shown) > 1:
                    print(f"--- # {' '.join(overrides)}")
                hydra_support.show_config(arguments, overrides)
        else:
            hydra_support.show_info(arguments)


def _checked(config: DictConfig) -> Job:
    job = build_job(config, config.hydra)
    check_on_data(job.study)
    return job


def _check_sweep(runs: list[list[str]], folder: str | None) -> ByLauncher:
    """Check every run, and then create their folders, so that `status` shows those yet to start."""
    common = set.intersection(*map(set, runs))
    studies = {}
    by_launcher: ByLauncher = defaultdict(list)
    for overrides in runs:
        try:
            config = compose(overrides, folder)
            job = _checked(config)
        except StudyError as error:
            swept = [line for line in overrides if line not in common]
            if swept:
                error.add_note(f"This is in the cell with {' '.join(swept)}.")
            raise
        given = config.hydra.overrides
        by_launcher[str(config.hydra.launcher), tuple(given.hydra)].append(list(given.task))
        stores_results = not job.dry_run and job.replay is None
        if stores_results and job.folder not in studies:
            studies[job.folder] = StoredRuns(job)
    configs = len(set(map(_without_shard, runs)))
    if 0 < len(studies) < configs:
        notify(
            f"These {configs} configs make only {len(studies)} different studies: some keys change nothing."
        )
    for stored in studies.values():
        stored.announce()
    return by_launcher


def _without_shard(overrides: list[str]) -> tuple[str, ...]:
    return tuple(line for line in overrides if not line.startswith("shard="))


def _launch(by_launcher: ByLauncher, folder: str | None) -> None:
    """A job that fails stops no other. The first failure is raised at the end."""
    failures = []
    for (_, settings), runs in by_launcher.items():
        try:
            with running_hydra(folder):
                hydra_support.multirun(task, settings, runs)
        except StudyError as error:
            failures.append(error)
        except RuntimeError as error:  # as submitit raises if sbatch refuses a job, or a job is cancelled
            failures.append(StudyError(f"The launcher failed: {error}\n{RESUME}"))
    if failures:
        raise failures[0]


def _run_here(overrides: list[str], folder: str | None) -> None:
    config = compose(overrides, folder)
    if "submitit" in config.hydra.launcher._target_:
        raise StudyError("A launcher is used only in a sweep. Add -m.")
    job = _checked(config)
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
    tolerant_output()
    try:
        execute(build_job(config, node), _launcher_cpus(node.launcher))
    except Exception as error:
        log.exception("This job failed.")
        if "submitit" in node.launcher._target_:
            sys.excepthook(type(error), error, error.__traceback__)  # into the launcher's own log
        cause = f"{type(error).__name__}: {error}"
        overrides = " ".join(node.overrides.task)
        raise StudyError(
            f"Job {node.job.num} failed ({cause}), with {overrides}. See {node.runtime.output_dir}."
        ) from None


def _launcher_cpus(launcher: DictConfig) -> int | None:
    """The CPUs that the launcher gives each job, if it decides that."""
    if "submitit" not in launcher._target_:
        return None
    if launcher.cpus_per_task:
        return launcher.cpus_per_task
    return 1 if "Local" in launcher._target_ else None  # Slurm has its own default
