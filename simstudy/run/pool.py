"""Worker processes under supervision. A method that crashes or hangs one fails, and the replicate goes on.

joblib's Parallel cannot say which task killed a worker, nor stop one task, so this drives its processes.
"""

import contextlib
import math
import os
import signal
import time
import warnings
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, field
from multiprocessing import connection, util
from typing import Any

import numpy as np
from joblib.externals.loky.backend.context import get_context
from joblib.externals.loky.backend.utils import kill_process_tree

from estimators.core.estimands import estimands
from estimators.errors import listing
from simstudy.config.study import Study
from simstudy.errors import StudyError
from simstudy.run.replicate import Step, steps
from simstudy.run.worker import Parcel, Said, serve
from simstudy.store.chunks import MethodResult, Replicate

Task = tuple[int, Sequence[str]]  # a replicate's number, and the labels of the methods to run on it
TIMED_OUT = "it took longer than the timeout"
ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "NUMBA_NUM_THREADS",
    ),
    "1",
)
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


class _InWorker(Exception):
    """Carries a worker's traceback."""


@dataclass
class _Work:
    number: int
    labels: Sequence[str]
    steps: list[Step]
    rows: dict[str, MethodResult] = field(default_factory=dict)
    censored: float = math.nan
    started: float | None = None


class _Worker:
    def __init__(self) -> None:
        context = get_context("loky")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=serve, args=(theirs, os.getpid()), env=ONE_THREAD)
        self.process.start()
        theirs.close()
        self.work: _Work | None = None
        self.step_began: float | None = None
        self.reused, self.imported = False, ""

    def send(self, message: Any) -> None:
        with contextlib.suppress(OSError):  # its death is found when it is next listened to
            self.pipe.send(message)

    def stop(self) -> None:
        if self.process.is_alive():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without psutil or pgrep it kills the worker alone
                kill_process_tree(self.process) if self.work else os.kill(self.process.pid, _KILL)
        self.process.join()
        self.pipe.close()


_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
_idle: list[_Worker] = []  # kept for the next run of a sweep, since starting one takes a second or two


def _stop_idle() -> None:
    while _idle:
        _idle.pop().stop()


util.Finalize(None, _stop_idle, exitpriority=100)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


class Pool:
    def __init__(self, study: Study, parcel: Parcel, tasks: Sequence[Task], timeout: float | None) -> None:
        self.study, self.parcel, self.timeout = study, parcel, timeout or math.inf
        self.waiting, self.resumed = iter(tasks), deque[_Work]()
        self.active: list[_Worker] = []

    def results(self, size: int) -> Generator[Replicate, None, None]:
        """Yield the replicates as they finish."""
        try:
            for _ in range(size):
                self._enlist()
            while self.active:
                began = min((w.step_began for w in self.active if w.step_began is not None), default=math.inf)
                patience = min(max(began + self.timeout - time.monotonic(), 0.0), 1.0)
                speaking = connection.wait([worker.pipe for worker in self.active], patience)
                for worker in list(self.active):
                    if worker.pipe in speaking or worker.pipe.poll():
                        yield from self._listen(worker)
                    elif not worker.process.is_alive():  # a child of its own may hold the pipe open
                        yield from self._after_death(worker)
                    elif (
                        worker.step_began is not None and time.monotonic() - worker.step_began > self.timeout
                    ):
                        yield from self._fail_step(worker, f"{TIMED_OUT} of {self.timeout:g} s")
        finally:
            for worker in self.active:
                worker.stop()

    def _enlist(self) -> None:
        while _idle and self.parcel.imported and _idle[-1].imported not in ("", self.parcel.imported):
            _idle.pop().stop()
        worker = _idle.pop() if _idle else _Worker()
        worker.imported = self.parcel.imported or worker.imported
        self.active.append(worker)
        worker.send(self.parcel)

    def _assign(self, worker: _Worker) -> None:
        worker.step_began, worker.reused = None, False
        if self.resumed:
            worker.work = self.resumed.popleft()
        else:
            task = next(self.waiting, None)
            worker.work = task and _Work(*task, steps(self.study, task[1]), started=time.monotonic())
        if worker.work:
            worker.send((worker.work.number, worker.work.steps))
        else:
            worker.send(None)
            worker.reused = True
            self.active.remove(worker)
            _idle.append(worker)

    def _listen(self, worker: _Worker) -> list[Replicate]:
        try:
            said, content = worker.pipe.recv()
        except (EOFError, OSError):
            return self._after_death(worker)
        work = worker.work
        if said is Said.RAISED:
            if work:
                content[0].add_note(f"This happened in replicate {work.number}.")
            raise content[0] from _InWorker(f"\n{content[1]}")
        if work is None:
            self._assign(worker)
            return []
        worker.step_began = time.monotonic()
        if said is Said.DRAWN:
            work.censored = content
            return []
        work.rows |= content
        work.steps.pop(0)
        if work.steps:
            return []
        self._assign(worker)
        return [_finished(work)]

    def _after_death(self, worker: _Worker) -> list[Replicate]:
        worker.process.join()
        code, work = worker.process.exitcode, worker.work
        if worker.reused:  # it had left, after waiting long enough for another study
            self._replace(worker)
            return []
        cause = signal.Signals(-code).name if -code in set(signal.Signals) else f"exit code {code}"
        running = (
            f" while it ran {listing(work.steps[0], 3)} on replicate {work.number}"
            if work and worker.step_began
            else ""
        )
        if code < 0 and cause not in _CRASHES:
            raise WorkerKilled(f"a worker died of {cause}{running}, perhaps for lack of memory")
        if not running:
            place = f"the design drew replicate {work.number}" if work else "it loaded the study"
            raise StudyError(f"A worker crashed ({cause}) while {place}.")
        return self._fail_step(worker, f"it {'crashed' if code < 0 else 'ended'} its process ({cause})")

    def _fail_step(self, worker: _Worker, reason: str) -> list[Replicate]:
        """A step of several methods is taken apart, to find the one at fault."""
        work = worker.work
        assert work is not None
        step = work.steps.pop(0)
        if len(step) > 1:
            work.steps[:0] = [(label,) for label in step]
        else:
            nothing = np.full(len(estimands(self.study.design.arms)), np.nan)
            work.rows[step[0]] = MethodResult(nothing, nothing, reason)
        self._replace(worker)
        if work.steps:
            self.resumed.append(work)
        return [] if work.steps else [_finished(work)]

    def _replace(self, worker: _Worker) -> None:
        worker.stop()
        self.active.remove(worker)
        self._enlist()


def _finished(work: _Work) -> Replicate:
    rows = {label: work.rows[label] for label in work.labels}
    return Replicate(work.number, rows, work.censored, time.monotonic() - (work.started or 0.0))
