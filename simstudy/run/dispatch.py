"""Hand replicates to joblib. A method that crashes or hangs a worker fails, and the replicate goes on."""

import contextlib
import os
import pickle
import re
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import joblib
from joblib import Parallel, delayed, parallel_config
from joblib.parallel import LokyBackend, get_active_backend
from threadpoolctl import threadpool_limits

from estimators.errors import listing
from simstudy.config.study import MethodAtHorizon, Study
from simstudy.errors import StudyError, notify
from simstudy.run import worker
from simstudy.run.replicate import Step, failed, run_steps, steps
from simstudy.store.chunks import MethodResult, Replicate
from simstudy.store.writing import write
from simstudy.user_code.modules import PLUGIN_PREFIX, is_own
from simstudy.user_code.pickling import by_value

Task = tuple[int, Sequence[MethodAtHorizon]]  # a replicate's number, and what to run on it
FEW_TASKS = 3  # which are done sooner than workers start
TIMED_OUT = "it took longer than the timeout"
_CRASHES = (
    "SIGSEGV",
    "SIGABRT",
    "SIGBUS",
    "SIGFPE",
    "SIGILL",
    "SIGTRAP",
    "SIGSYS",
)  # others come from outside


class WorkerKilled(BrokenExecutor):
    """Something outside the study killed a worker, which is no method's failure."""


def worker_count(n_jobs: int, launcher_cpus: int | None = None) -> int:
    """No more than Slurm gave this job, nor than Hydra's launcher did. `parallel_config` decides for -1."""
    backend, configured = get_active_backend()
    n_jobs = configured if n_jobs == -1 and configured else n_jobs
    if not isinstance(backend, LokyBackend):
        return joblib.effective_n_jobs(n_jobs)
    given = (os.environ.get(name, "") for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"))
    slurm = next((int(text) for text in given if text.isdigit()), None)
    return min(filter(None, [joblib.effective_n_jobs(n_jobs), slurm, launcher_cpus]))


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
        labels = {label for _, own in tasks for label, _ in own}
        users = [m.estimator.function for m in study.methods if m.estimator.function and m.label in labels]
        plugins = any(str(getattr(own, "__module__", "")).startswith(PLUGIN_PREFIX) for own in users)
        worthwhile = self.count > 1 and (len(tasks) > FEW_TASKS or bool(users))
        return worthwhile or plugins or self.earlier_crash or self.timeout is not None

    def compute(self, study: Study, tasks: Sequence[Task]) -> Generator[Replicate, None, None]:
        """Yield the replicates as they finish. Linear algebra gets one thread, here and in each worker."""
        work, backend = {number: steps(study, own) for number, own in tasks}, get_active_backend()[0]
        if not work:
            return
        if not isinstance(backend, LokyBackend):
            yield from self._on_chosen_backend(study, work, backend)
        elif self.apart(study, tasks) and (pickled := self._pickled(study)):
            with tempfile.TemporaryDirectory(prefix="simstudy-", ignore_cleanup_errors=True) as folder:
                yield from _LocalRun(self, study, pickled, work, Path(folder)).results()
        else:
            with threadpool_limits(1):
                yield from (run_steps(study, *task) for task in work.items())

    def _on_chosen_backend(
        self, study: Study, work: dict[int, list[Step]], backend: Any
    ) -> Iterator[Replicate]:
        if self.timeout is not None:
            raise StudyError("timeout works by ending a worker, so it needs joblib's default backend, loky.")
        pickled = self._pickled(study, required=True)
        calls = [delayed(worker.run_anywhere)(pickled, *task) for task in work.items()]
        if backend.supports_return_generator:
            with _closed(Parallel(self.count, return_as="generator_unordered")(calls)) as results:
                yield from results
            return
        for start in range(0, len(calls), 8 * self.count):  # so that work is still stored as it goes
            yield from map(_replicate, Parallel(self.count)(calls[start : start + 8 * self.count]))

    def _pickled(self, study: Study, required: bool = False) -> bytes | None:
        try:
            return by_value(study)
        except Exception as error:
            cause = f"Your design or estimator cannot be sent to a worker: {error}."
            if required or self.count > 1 or self.timeout is not None:
                raise StudyError(
                    f"{cause} Create that object inside the function that uses it, or use n_jobs=1 and no "
                    "timeout."
                ) from error
            notify(f"{cause} It runs in this process, where a crash would stop the study.")
            return None


class _LocalRun:
    """Replicates on local processes. When one dies, the workers' notes say which replicates are suspects."""

    def __init__(
        self, workers: Workers, study: Study, pickled: bytes, work: dict[int, list[Step]], folder: Path
    ) -> None:
        self.workers, self.study, self.work, self.folder = workers, study, work, folder
        self.failures: dict[int, dict[Any, MethodResult]] = {number: {} for number in work}
        self.suspects: list[int] = []
        around = worker.Surroundings(list(sys.path), os.getcwd(), dict(os.environ))
        write(folder / worker.STUDY_FILE, pickle.dumps((around, pickled)))

    def results(self) -> Iterator[Replicate]:
        while self.work:
            alone = [number for number in self.suspects if number in self.work]
            try:
                for done in self._parallel(alone or list(self.work), 1 if alone else self.workers.count):
                    del self.work[done.number]
                    yield done._replace(rows=done.rows | self.failures[done.number])
            except BrokenExecutor as error:
                self._blame(error)

    def _parallel(self, numbers: list[int], count: int) -> Iterator[Replicate]:
        """joblib runs a single job in this process. So that takes two workers, and one task at a time."""
        homes = {code: str(getattr(own, "__module__", "")) for code, own in self.study.users_code.items()}
        installed = "".join(code for code, home in homes.items() if not is_own(home, sys.modules.get(home)))
        starting = {"initializer": worker.start, "initargs": (os.getpid(), installed)}
        with parallel_config("loky", inner_max_num_threads=1, **starting):
            size, ahead = max(self.workers.count, 2), 2 * count if count > 1 else 1
            parallel = Parallel(size, return_as="generator_unordered", batch_size=1, pre_dispatch=ahead)
        call = delayed(worker.run_locally)
        with parallel, contextlib.ExitStack() as stack:
            with _ctrl_c_held():
                calls = (call(self.folder, self.workers.timeout, k, self.work[k]) for k in numbers)
                results = stack.enter_context(_closed(parallel(calls)))
            yield from results

    def _blame(self, error: BrokenExecutor) -> None:
        notes: list[list[str]] = []
        for path in self.folder.glob("*.note"):
            worker.end_process(int(path.stem))
            notes += filter(None, [path.read_text(errors="replace").split()])
            path.unlink()
        if expired := [note for note in notes if worker.TIMEOUT_MARK in note]:
            for number, place, *_ in expired:
                self._fail(int(number), int(place), f"{TIMED_OUT} of {self.workers.timeout:g} s")
            return
        # joblib gives the exit code only in its message, and on Windows not at all.
        found = re.search(r"\{(\w+)\((-?\d+)\)", str(error))
        signalled = found is not None and int(found[2]) < 0
        cause = "exit code unknown" if found is None else found[1] if signalled else f"exit code {found[2]}"
        places = [(int(note[0]), int(note[1])) for note in notes]
        if signalled and cause not in _CRASHES:
            running = listing(
                f"{listing(dict(self.work[k][at]), 3)} on replicate {k}" for k, at in places if at >= 0
            )
            raise WorkerKilled(
                f"a worker died of {cause}{running and ' during '}{running}, perhaps for lack of memory"
            )
        if len(places) > 1:
            self.suspects = [number for number, _ in places]
        elif not places or places[0][1] == worker.LOADING:
            raise StudyError(f"A worker crashed ({cause}) while it loaded the study.") from error
        elif places[0][1] == worker.DRAWING:
            raise StudyError(f"A worker crashed ({cause}) while the design drew replicate {places[0][0]}.")
        else:
            self._fail(*places[0], f"it {'crashed' if signalled else 'ended'} its process ({cause})")

    def _fail(self, number: int, place: int, reason: str) -> None:
        """A step of several methods is taken apart, to find the one at fault."""
        step = self.work[number].pop(place)
        if len(step) > 1:
            self.work[number] += [(fit,) for fit in step]
        else:
            self.failures[number] |= failed(self.study, step, reason)


def _replicate(done: worker.Done) -> Replicate:
    if isinstance(done, Exception):
        raise done
    return done


@contextlib.contextmanager
def _closed(results: Any) -> Iterator[Iterator[Replicate]]:
    """A study that stops early does so on purpose, which joblib would warn of."""
    try:
        yield map(_replicate, results)
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            results.close()


@contextlib.contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """A new worker inherits this, so that Ctrl-C cannot reach it before it has its own handler."""
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        yield
        return
    resource_tracker.ensure_running()  # which the first worker would start, and which unblocks the signal
    heard: list[int] = []  # by another thread, which would stop this one halfway through starting a worker
    handler = signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    for number in heard:
        signal.raise_signal(number)
