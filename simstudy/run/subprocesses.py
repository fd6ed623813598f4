"""Run a user's code in a subprocess, on joblib backends other than loky.

Under Dask or multiprocessing, a crash would take down a worker that is not ours, and hang the study. Dask's
own threads also draw from `random`. And in a daemonic process, joblib starts no workers at all.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from functools import partial
from typing import IO, Any, NamedTuple

from threadpoolctl import threadpool_limits

from simstudy.config.study import Study
from simstudy.processes import Death, end_process
from simstudy.run import worker
from simstudy.run.crashes import Pending
from simstudy.run.replicate import Step
from simstudy.run.worker import Done
from simstudy.store.chunks import Replicate

_SERVE = "import sys; sys.path[:] = sys.argv[1:]; from simstudy.run.subprocesses import serve; serve()"
_of_thread = threading.local()


class PickledStudy(NamedTuple):
    """A study for a subprocess. Its `token` tells whether the subprocess has loaded it already."""

    token: str
    pickled: bytes
    timeout: float | None


def run_in_subprocess(job: PickledStudy, number: int, steps: list[Step]) -> Done:
    """In this thread's subprocess, which is kept for later replicates and studies."""
    return worker.or_error(partial(_finish, job, number, steps))


def _finish(job: PickledStudy, number: int, steps: list[Step]) -> Replicate:
    pending = Pending(worker.unpickled(job.pickled), number, steps)
    while True:
        child = getattr(_of_thread, "child", None)
        if child is None or not child.is_ready():
            child = _of_thread.child = _Subprocess()
        done = child.compute(job, pending.number, pending.steps)
        if not isinstance(done, Death):
            return pending.with_failures(worker.unless_error(done))
        if child.timed_out:
            pending.timed_out(child.place, job.timeout)
        else:
            pending.died(child.place, done)


class _Subprocess:
    """The side that asks. The process answers with each place that it reaches, and then with the result."""

    def __init__(self) -> None:
        command = [sys.executable, "-c", _SERVE, *map(str, sys.path)]
        self.process: Any = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.owner = os.getpid()
        self.token = ""  # of the study that it has loaded
        self.place = worker.LOADING
        self.timed_out = False

    def is_ready(self) -> bool:
        return self.owner == os.getpid() and not self.timed_out and self.process.poll() is None

    def compute(self, job: PickledStudy, number: int, steps: list[Step]) -> Done | Death:
        study = None
        if job.token != self.token:
            study = worker.Environment.here(), job.pickled, job.timeout is not None
        self.place = worker.LOADING
        try:
            _send(self.process.stdin, (study, number, steps))
            done = self._await_result(job.timeout)
        except (EOFError, OSError, pickle.UnpicklingError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(5)
            return self._end()
        except BaseException:
            self._end()
            raise
        self.token = "" if isinstance(done, Exception) else job.token
        return done

    def _await_result(self, timeout: float | None) -> Done:
        while True:
            in_a_step = self.place not in (worker.LOADING, worker.DRAWING)
            with self._limited_to(timeout if in_a_step else None):
                answer = pickle.load(self.process.stdout)
            if not isinstance(answer, int):
                return answer
            if self.timed_out:  # just as the step ended
                raise EOFError
            self.place = answer

    @contextlib.contextmanager
    def _limited_to(self, seconds: float | None) -> Iterator[None]:
        if seconds is None:
            yield
            return
        timer = threading.Timer(seconds, self._expire)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()

    def _expire(self) -> None:
        self.timed_out = True
        end_process(self.process.pid)

    def _end(self) -> Death:
        end_process(self.process.pid)
        for pipe in (self.process.stdin, self.process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()
        return Death(self.process.wait())


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def serve() -> None:
    """The subprocess's own side. It ends when the other side closes the pipe."""
    worker.start(os.getppid())
    requests, answers = _take_over_the_pipes()
    loaded: list[Study] = []

    @contextlib.contextmanager
    def at(place: int) -> Iterator[None]:
        _send(answers, place)
        yield
        sys.stdout.flush()

    def compute(new_study: Any, number: int, steps: list[Step]) -> Replicate:
        if new_study is not None:
            loaded[:] = [worker.switch_study(*new_study)]
            threadpool_limits(1)
        return worker.compute(loaded[0], number, steps, at)

    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            request = pickle.load(requests)
            _send(answers, worker.or_error(partial(compute, *request)))


def _take_over_the_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """From then on, the user's code reads nothing from stdin, and what it prints goes to stderr."""
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if os.name == "posix":  # or a forked child would hide this process's death
        os.register_at_fork(after_in_child=answers.close)
    return requests, answers
