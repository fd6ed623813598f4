"""Where replicates are computed: in this process, in loky's workers, or on the user's backend of joblib."""

import os
import tempfile
import uuid
import warnings
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import joblib
from joblib import Parallel, delayed
from joblib.parallel import LokyBackend, get_active_backend
from threadpoolctl import ThreadpoolController, threadpool_limits

from simstudy.config.study import MethodAtHorizon, Study
from simstudy.errors import StudyError, notify
from simstudy.processes import WorkerKilled as WorkerKilled
from simstudy.run import worker
from simstudy.run.loky_workers import LocalRun, closed
from simstudy.run.replicate import Step, steps
from simstudy.run.subprocesses import PickledStudy, run_in_subprocess
from simstudy.run.worker import Done
from simstudy.store.chunks import Replicate
from simstudy.user_code.modules import is_plugin
from simstudy.user_code.pickling import by_value

Task = tuple[int, Sequence[MethodAtHorizon]]  # a replicate's number, and what to run on it
Work = dict[int, list[Step]]  # the same, in steps
FEW_TASKS = 3  # which are done sooner than workers start
BATCH = 8  # replicates for each worker, on a backend that returns nothing before a whole call is done


def worker_count(n_jobs: int, launcher_cpus: int | None = None) -> int:
    """No more than Slurm gave this job, nor than Hydra's launcher did. `parallel_config` decides for -1."""
    backend, configured = get_active_backend()
    if n_jobs == -1 and configured:
        n_jobs = configured
    count = joblib.effective_n_jobs(n_jobs)
    if isinstance(backend, LokyBackend):
        for limit in (_slurm_cpus(), launcher_cpus):
            if limit:
                count = min(count, limit)
    return count


def _slurm_cpus() -> int | None:
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return None


@dataclass(frozen=True)
class Workers:
    """Where replicates are computed.

    With a `count` of one that is this process, where the calling program can watch its own estimator. They
    move to another process for a `timeout`, for a plugin's estimator, and after an `earlier_crash`.
    """

    count: int = 1
    timeout: float | None = None
    earlier_crash: bool = False

    def apart(self, study: Study, tasks: Sequence[Task]) -> bool:
        """Whether these tasks go to another process."""
        if self.earlier_crash or self.timeout is not None:
            return True
        labels = {label for _, fits in tasks for label, _ in fits}
        functions = [method.estimator.function for method in study.users_methods if method.label in labels]
        if any(is_plugin(getattr(function, "__module__", None)) for function in functions):
            return True
        worth_starting = bool(functions) or len(tasks) > FEW_TASKS
        return self.count > 1 and worth_starting

    def compute(self, study: Study, tasks: Sequence[Task]) -> Generator[Replicate, None, None]:
        """Yield the replicates as they finish. Linear algebra gets one thread, here and in each worker."""
        if not tasks:
            return
        work = {number: steps(study, fits) for number, fits in tasks}
        backend, _ = get_active_backend()
        if not isinstance(backend, LokyBackend):
            yield from self._on_chosen_backend(study, work, backend)
            return
        pickled = self._pickled_if_possible(study) if self.apart(study, tasks) else None
        if pickled is None:
            yield from _in_this_process(study, work)
        elif _loky_can_start():
            with tempfile.TemporaryDirectory(prefix="simstudy-", ignore_cleanup_errors=True) as folder:
                yield from LocalRun(study, pickled, self.count, self.timeout, Path(folder)).results(work)
        else:
            job = PickledStudy(uuid.uuid4().hex, pickled, self.timeout)
            for number, its_steps in work.items():
                yield worker.unless_error(run_in_subprocess(job, number, its_steps))

    def _on_chosen_backend(self, study: Study, work: Work, backend: Any) -> Iterator[Replicate]:
        pickled = _pickled(study)
        in_other_processes = not getattr(backend, "uses_threads", False)
        may_crash = study.users_code or study.users_methods
        if self.timeout is not None or (may_crash and in_other_processes):
            call = partial(delayed(run_in_subprocess), PickledStudy(uuid.uuid4().hex, pickled, self.timeout))
        else:
            call = partial(delayed(_run_anywhere), pickled)
        calls = [call(number, its_steps) for number, its_steps in work.items()]
        if backend.supports_return_generator:
            with closed(Parallel(self.count, return_as="generator_unordered")(calls)) as results:
                yield from results
            return
        size = BATCH * self.count
        with Parallel(self.count) as parallel:
            for start in range(0, len(calls), size):
                yield from map(worker.unless_error, parallel(calls[start : start + size]))

    def _pickled_if_possible(self, study: Study) -> bytes | None:
        """None if the study cannot be sent to a worker, and can do without one."""
        if self.count > 1 or self.timeout is not None:
            return _pickled(study)
        try:
            return by_value(study)
        except Exception as error:
            notify(f"{_cannot_send(error)} It runs in this process, where a crash would stop the study.")
            return None


def _pickled(study: Study) -> bytes:
    try:
        return by_value(study)
    except Exception as error:
        advice = "Create that object inside the function that uses it, or use n_jobs=1 and no timeout."
        raise StudyError(f"{_cannot_send(error)} {advice}") from error


def _cannot_send(error: Exception) -> str:
    return f"Your design or estimator cannot be sent to a worker: {error}."


def _loky_can_start() -> bool:
    """It cannot in a daemonic process, for one. joblib would then run the tasks in this process."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return bool(joblib.effective_n_jobs(2) > 1)


def _in_this_process(study: Study, work: Work) -> Iterator[Replicate]:
    with threadpool_limits(1):
        for number, its_steps in work.items():
            yield worker.compute(study, number, its_steps)


def _run_anywhere(pickled: bytes, number: int, its_steps: Sequence[Step]) -> Done:
    """For a backend of the user's, whose workers may be threads, or on other machines."""
    study = worker.unpickled(pickled)
    with _thread_pools().limit(limits=1):
        return worker.or_error(partial(worker.compute, study, number, its_steps))


_thread_pools = cache(ThreadpoolController)
