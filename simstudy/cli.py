"""The command line: check every run of the request first, then run it here or hand it to Hydra's launcher."""

import logging
import os
import sys
from concurrent.futures import BrokenExecutor
from typing import Any

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from simstudy.commands import short_errors
from simstudy.config.build import build_job, check_formulas
from simstudy.config.composition import CONF, compose, expand_sweep, search_path
from simstudy.config.study import Job
from simstudy.errors import StudyError
from simstudy.run.pilot import dry_run
from simstudy.run.replay import replay
from simstudy.run.runner import notify, run_job
from simstudy.store.manifest import register
from simstudy.store.writing import WriteError

log = logging.getLogger("simstudy")
RESUME = "What was stored is safe, and the same command carries on from there."


def main() -> None:
    parser = get_args_parser()
    parser.prog = "python -m simstudy"
    arguments = parser.parse_intermixed_args()
    overrides, folder = arguments.overrides, arguments.config_dir
    with short_errors():
        if arguments.config_path or arguments.config_name:
            raise StudyError("Give your own configs with --config-dir FOLDER scenario=NAME.")
        if arguments.multirun or "hydra.mode=MULTIRUN" in overrides:
            _check_sweep(overrides, folder)
            _hand_to_hydra(["--multirun", *overrides, *search_path(folder)])
        elif arguments.help or arguments.hydra_help or arguments.cfg or arguments.info:
            compose(overrides, folder)
            _hand_to_hydra(sys.argv[1:])
        else:
            config = compose(overrides, folder)
            if _launcher_cpus(config.hydra) is not None:
                raise StudyError("A launcher is used only in a sweep. Add -m.")
            job = build_job(config, config.hydra)
            check_formulas(job.study)
            _run_here(job)


def _check_sweep(overrides: list[str], folder: str | None) -> None:
    """Check every run, and then register them all, so that `status` shows those that have yet to start."""
    jobs: dict[str, Job] = {}
    for own in expand_sweep(overrides, folder):
        config = compose(own, folder)
        job = build_job(config, config.hydra)
        if str(job.folder) not in jobs:
            check_formulas(job.study)
            jobs[str(job.folder)] = job
    for job in jobs.values():
        if not job.dry_run and job.replay is None:
            for notice in register(job)[1]:
                notify(notice)


def _run_here(job: Job) -> None:
    try:
        execute(job)
    except KeyboardInterrupt:
        notify(f"Interrupted. {RESUME}")
        sys.exit(130)
    except BrokenExecutor:
        notify(f"Error: a worker died, perhaps for lack of memory. {RESUME}")
        sys.exit(1)
    except WriteError as error:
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
        print(f"Results: {job.folder}", flush=True)


def task(config: DictConfig) -> None:
    """One run of a sweep. Hydra swallows a job's exception, so it is logged here."""
    node: Any = HydraConfig.get()
    try:
        execute(build_job(config, node), _launcher_cpus(node))
    except Exception as error:
        log.exception("This job failed.")
        if _launcher_cpus(node) is not None:
            sys.excepthook(type(error), error, error.__traceback__)  # into the launcher's own log
        summary = f"{type(error).__name__}: {error}"
        raise StudyError(f"Job {node.job.num} failed ({summary}). See {node.runtime.output_dir}.") from None


def _hand_to_hydra(arguments: list[str]) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra raises, and does not print a traceback of its own
    sys.argv = [sys.argv[0], *arguments]
    hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(task)()


def _launcher_cpus(node: Any) -> int | None:
    """The CPUs of each job under submitit, and None under any other launcher."""
    return (node.launcher.cpus_per_task or 1) if "submitit" in node.launcher._target_ else None
