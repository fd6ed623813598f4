"""Compute replicates in worker processes, so that a crash or a timeout ends only that worker.

A thread attends to each worker, and is told each step that it begins. `worker.serve` is the other side.
"""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import threading
import uuid
from collections import defaultdict
from typing import Any

from simstudy.config.study import Study
from simstudy.errors import StudyError
from simstudy.processes import ONE_THREAD, Death, WorkerKilled, end_process
from simstudy.run import worker
from simstudy.run.crashes import Pending
from simstudy.run.replicate import Step
from simstudy.run.worker import Done
from simstudy.user_code.modules import is_defined_by_user

IDLE_SECONDS = 300  # after which a worker without work is ended
TIMEOUT_PARTS = 20
EXIT_SECONDS = 5  # that a worker has to exit, before it is killed
# The garbage collector would go through the libraries' objects again and again while they are imported.
_SERVE = """
import gc, sys
gc.disable()
sys.path[:] = sys.argv[2:]
from simstudy.run.worker import serve
serve(int(sys.argv[1]))
"""


class StudyInWorkers:
    """Computes a study's replicates in workers. A backend of joblib may first send it to another machine."""

    def __init__(self, study: Study, pickled: bytes, timeout: float | None) -> None:
        self.token = uuid.uuid4().hex  # which tells whether a worker has loaded it already
        self.pickled = pickled
        self.timeout = timeout
        # The fingerprints of code that a worker imports for itself, and so would keep after it changes.
        self.installed_code = {key for key, code in study.users_code.items() if not is_defined_by_user(code)}
        self.closed = False

    def compute(self, number: int, steps: list[Step]) -> Done:
        """An error is returned, for the reason that `worker.or_error` gives."""
        pending = Pending(number, steps)
        while not self.closed:
            child = _available_worker(self.installed_code)
            _busy[child] = self.token
            try:
                done = child.end(seconds=0) if self.closed else child.compute(self, pending)
            finally:
                del _busy[child]
            if not isinstance(done, Death):
                child.keep()
                return done
            try:
                if child.timed_out:
                    pending.timed_out(child.place, self.timeout)
                else:
                    pending.died(child.place, done)
            except (StudyError, WorkerKilled) as error:
                return error
        return WorkerKilled("the study was stopped")

    def close(self) -> None:
        """End the replicates that are under way."""
        self.closed = True
        for child, token in list(_busy.items()):
            if token == self.token:
                end_process(child.process.pid)


class _Subprocess:
    """A worker. It answers a request with each place that it reaches, and then with the result."""

    def __init__(self, installed_code: set[str]) -> None:
        self.process: Any = subprocess.Popen(
            [sys.executable, "-X", "faulthandler", "-c", _SERVE, str(os.getpid()), *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
            process_group=0,  # which Ctrl-C does not reach, and which holds the worker's own subprocesses
        )
        self.installed_code = installed_code
        self.token: str | None = None  # of the study that it has loaded; None before its first request
        self.place = worker.LOADING
        self.timed_out = False

    def compute(self, study: StudyInWorkers, pending: Pending) -> Done | Death:
        to_load = None
        if study.token != self.token:
            environment = worker.Environment(sys.path, sys.argv, os.getcwd(), dict(os.environ))
            to_load = environment, study.pickled, study.timeout is not None
        self.place = worker.LOADING
        try:
            if self.token is None:
                self._await_start()
            worker.send(self.process.stdin, (to_load, pending.number, pending.steps, pending.failures))
            done = self._await_result(study.timeout)
        except (EOFError, OSError, pickle.UnpicklingError):
            return self.end()
        except BaseException:
            self.end(seconds=0)
            raise
        self.token = "" if isinstance(done, Exception) else study.token
        return done

    def _await_start(self) -> None:
        """Skip whatever Python printed as it started."""
        for line in self.process.stdout:
            if line.endswith(worker.STARTED):
                return

    def _await_result(self, timeout: float | None) -> Done:
        while True:
            if timeout is None or self.place in (worker.LOADING, worker.DRAWING):
                answer = pickle.load(self.process.stdout)
            else:
                answer = self._await_end_of_step(timeout)
            if not isinstance(answer, int):
                return answer
            self.place = answer

    def _await_end_of_step(self, timeout: float) -> Done | int:
        answered = threading.Event()
        timer = threading.Thread(target=self._expire_unless, args=(answered, timeout))
        timer.start()
        try:
            answer = pickle.load(self.process.stdout)
        finally:
            answered.set()
            timer.join()
        if self.timed_out:  # just as the step ended
            raise EOFError
        return answer

    def _expire_unless(self, answered: threading.Event, timeout: float) -> None:
        """It waits in parts, so that a pause of this process, as by Ctrl-Z, uses up only one of them."""
        for _ in range(TIMEOUT_PARTS):
            if answered.wait(timeout / TIMEOUT_PARTS):
                return
        self.timed_out = True
        end_process(self.process.pid)

    def keep(self) -> None:
        """For later replicates and studies."""
        timer = threading.Timer(IDLE_SECONDS, self._end_if_idle)
        timer.daemon = True
        self.idle_timer = timer
        _idle[os.getpid()].append(self)
        timer.start()

    def _end_if_idle(self) -> None:
        with contextlib.suppress(ValueError):
            _idle[os.getpid()].remove(self)
            self.end()

    def ask_to_exit(self) -> None:
        with contextlib.suppress(OSError):
            self.process.stdin.close()

    def end(self, seconds: float = EXIT_SECONDS) -> Death:
        """Its subprocesses end with it."""
        self.ask_to_exit()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)
        end_process(self.process.pid)
        self.process.stdout.close()
        return Death(self.process.wait())


_busy: dict[_Subprocess, str] = {}  # with the token of its study
_idle: dict[int, list[_Subprocess]] = defaultdict(list)  # by their parent, since a fork inherits this


def _available_worker(installed_code: set[str]) -> _Subprocess:
    while True:
        try:
            child = _idle[os.getpid()].pop()
        except IndexError:
            return _Subprocess(installed_code)
        child.idle_timer.cancel()
        if child.installed_code == installed_code and child.process.poll() is None:
            return child
        child.end()


@atexit.register
def end_idle_workers() -> None:
    children = _idle.pop(os.getpid(), [])
    for child in children:
        child.ask_to_exit()
    for child in children:
        child.end()
