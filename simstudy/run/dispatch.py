"""Where replicates are computed: in this process, in local workers, or on the user's backend of joblib."""

import contextlib
import os
import pickle
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

import joblib
from joblib import Parallel, delayed
from joblib.parallel import LokyBackend, ThreadingBackend, get_active_backend
from threadpoolctl import ThreadpoolController, threadpool_limits

from simstudy.config.study import MethodAtHorizon, Study
from simstudy.errors import StudyError, notify
from simstudy.run import worker
from simstudy.run.replicate import Step, steps
from simstudy.run.subprocesses import StudyInWorkers
from simstudy.run.worker import Done
from simstudy.store.chunks import Replicate
from simstudy.user_code.modules import is_plugin
from simstudy.user_code.pickling import by_value

Task = tuple[int, Sequence[MethodAtHorizon]]  # a replicate's number, and what to run on it
Work = dict[int, list[Step]]  # the same, in steps
FEW_TASKS = 3  # which are done sooner than workers start
BATCH = 8  # replicates for each worker, on a backend that returns nothing before a whole call is done


def as_tasks(fits: Iterable[tuple[int, str, float]]) -> list[Task]:
    """These (replicate, method, horizon) fits, by replicate."""
    tasks: dict[int, list[MethodAtHorizon]] = {}
    for number, label, horizon in fits:
        tasks.setdefault(int(number), []).append((label, float(horizon)))
    return sorted(tasks.items())


def worker_count(n_jobs: int, launcher_cpus: int | None = None) -> int:
    """No more than Slurm gave this job, nor than Hydra's launcher did. `parallel_config` decides for -1."""
    backend, configured = get_active_backend()
    if n_jobs == -1 and configured:
        n_jobs = configured
    count = joblib.effective_n_jobs(n_jobs)
    if isinstance(backend, LokyBackend):
        count = min(count, _slurm_cpus() or count, launcher_cpus or count)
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
        if self.apart(study, tasks):
            try:
                pickled = _pickled(study)
            except StudyError as error:
                if self.count > 1 or self.timeout is not None:
                    raise
                notify(f"{error} It runs in this process, where a crash would stop the study.")
            else:
                yield from self._in_workers(study, pickled, work, ThreadingBackend())
                return
        with threadpool_limits(1):
            for number, its_steps in work.items():
                yield worker.compute(study, number, its_steps)

    def _on_chosen_backend(self, study: Study, work: Work, backend: Any) -> Iterator[Replicate]:
        """A crash would take down a process of Dask or multiprocessing, and hang the study.

        Dask's own threads also draw from `random`. So there the user's code runs in our workers too.
        """
        pickled = _pickled(study)
        in_other_processes = not getattr(backend, "uses_threads", False)
        may_crash = study.users_code or study.users_methods
        if self.timeout is not None or (may_crash and in_other_processes):
            return self._in_workers(study, pickled, work, backend)
        return self._in_parallel(partial(_run_anywhere, pickled), work, backend)

    def _in_workers(self, study: Study, pickled: bytes, work: Work, backend: Any) -> Iterator[Replicate]:
        with contextlib.closing(StudyInWorkers(study, pickled, self.timeout)) as in_workers:
            yield from self._in_parallel(in_workers.compute, work, backend)

    def _in_parallel(self, compute: Callable[..., Done], work: Work, backend: Any) -> Iterator[Replicate]:
        calls = [delayed(compute)(number, its_steps) for number, its_steps in work.items()]
        if not backend.supports_return_generator:
            size = BATCH * self.count
            with Parallel(self.count, backend) as parallel:
                for start in range(0, len(calls), size):
                    yield from map(_unless_error, parallel(calls[start : start + size]))
            return
        results = Parallel(self.count, backend, return_as="generator_unordered")(calls)
        try:
            yield from map(_unless_error, results)
        finally:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # a study that stops early does so on purpose
                results.close()


def _pickled(study: Study) -> bytes:
    try:
        return by_value(study)
    except Exception as error:
        refusal = StudyError(f"Your design or estimator cannot be sent to a worker: {error}.")
        refusal.add_note("Create that object in the function that uses it, or use n_jobs=1 and no timeout.")
        raise refusal from error


def _unless_error(done: Done) -> Replicate:
    if isinstance(done, Exception):
        raise done
    return done


def _run_anywhere(pickled: bytes, number: int, its_steps: Sequence[Step]) -> Done:
    """For a backend of the user's, whose workers may be threads, or on other machines."""
    study = _unpickled(pickled)
    with _thread_pools().limit(limits=1):
        return worker.or_error(partial(worker.compute, study, number, its_steps))


_unpickled = lru_cache(maxsize=1)(pickle.loads)
_thread_pools = cache(ThreadpoolController)
