"""Processes that work for this one: they never outlive it, and their deaths have a cause."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from typing import NamedTuple

import psutil

from simstudy.signals import orderly_stop

_LIBRARIES = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR", "R_DATATABLE")
ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in _LIBRARIES} | {"VECLIB_MAXIMUM_THREADS": "1"}
"""The environment variables of a process that has one CPU to itself."""
_CRASHES = ("SIGSEGV", "SIGABRT", "SIGBUS", "SIGFPE", "SIGILL", "SIGTRAP", "SIGSYS")


class WorkerKilled(BrokenExecutor):
    """Something outside the study killed a worker, which is no method's failure."""


class Death(NamedTuple):
    """How a process ended. A negative `code` is a signal's number."""

    code: int

    @property
    def by_signal(self) -> bool:
        return self.code < 0

    @property
    def cause(self) -> str:
        if not self.by_signal:
            return f"exit code {self.code}"
        names = {member.value: member.name for member in signal.Signals}
        return names.get(-self.code, f"signal {-self.code}")

    @property
    def from_outside(self) -> bool:
        """Whether something else killed it, as the system does when memory runs out."""
        return self.by_signal and self.cause not in _CRASHES

    @property
    def failure(self) -> str:
        """The reason that is stored for the method that was running."""
        verb = "crashed" if self.by_signal else "ended"
        return f"it {verb} its process ({self.cause})"


@contextlib.contextmanager
def workers_tied_to_this_process() -> Iterator[None]:
    """The workers of a `Parallel` that is made in here end with this process, however that ends."""
    from joblib.parallel import LokyBackend, get_active_backend, parallel_config

    with orderly_stop(), contextlib.ExitStack() as stack:
        if isinstance(get_active_backend()[0], LokyBackend):
            stack.enter_context(parallel_config("loky", initializer=watch_parent, initargs=(os.getpid(),)))
        yield


def watch_parent(parent: int) -> None:
    """Call this in a worker. It then ends, with its subprocesses, soon after its parent does."""

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        end_process(os.getpid())

    threading.Thread(target=watch, daemon=True).start()


def end_process(pid: int) -> None:
    """End a process and its subprocesses. If it leads a process group, that holds even after its death."""
    if os.name == "posix":
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
            return
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(pid)
        for child in process.children(recursive=True):
            with contextlib.suppress(psutil.Error):
                child.kill()
        process.kill()
