"""Replicates on loky's local processes. If one dies, the workers' notes say what was running."""

import contextlib
import os
import pickle
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any, NamedTuple

from joblib import Parallel, delayed, parallel_config

from simstudy.config.study import Study
from simstudy.processes import Death, WorkerKilled, end_process
from simstudy.run import worker
from simstudy.run.crashes import Pending, crashed_while_loading, killed
from simstudy.run.replicate import Step
from simstudy.store.chunks import Replicate
from simstudy.store.writing import write
from simstudy.user_code.modules import is_user_module


class _Note(NamedTuple):
    """Where a worker was when it ended."""

    replicate: int
    place: int
    timed_out: bool


class LocalRun:
    """`folder` is a temporary one, for the study and the notes."""

    def __init__(self, study: Study, pickled: bytes, count: int, timeout: float | None, folder: Path) -> None:
        self.study = study
        self.count = count
        self.timeout = timeout
        self.folder = folder
        self.pending: dict[int, Pending] = {}
        self.suspects: list[int] = []
        write(folder / worker.STUDY_FILE, pickle.dumps((worker.Environment.here(), pickled)))

    def results(self, work: dict[int, list[Step]]) -> Iterator[Replicate]:
        self.pending = {number: Pending(self.study, number, steps) for number, steps in work.items()}
        while self.pending:
            suspects = [number for number in self.suspects if number in self.pending]
            numbers = suspects or list(self.pending)
            try:
                for replicate in self._parallel(numbers, 1 if suspects else self.count):
                    yield self.pending.pop(replicate.number).with_failures(replicate)
            except WorkerKilled:  # a worker's report of its R process
                raise
            except BrokenExecutor as error:
                self._attribute_crash(_death(error))

    def _parallel(self, numbers: list[int], at_once: int) -> Iterator[Replicate]:
        """joblib runs a single job in this process. So that takes two workers, and one task at a time."""
        arguments = os.getpid(), self._installed_code()
        with parallel_config("loky", inner_max_num_threads=1, initializer=worker.start, initargs=arguments):
            parallel = Parallel(
                max(self.count, 2),
                return_as="generator_unordered",
                batch_size=1,
                pre_dispatch=1 if at_once == 1 else 2 * at_once,
            )
        call = delayed(worker.run_locally)
        calls = (call(self.folder, self.timeout, number, self.pending[number].steps) for number in numbers)
        with parallel, contextlib.ExitStack() as stack:
            with _ctrl_c_held():
                results = stack.enter_context(closed(parallel(calls)))
            yield from results

    def _installed_code(self) -> str:
        """The fingerprints of the user's code that workers import for themselves, and so might keep."""
        found = ""
        for code, item in self.study.users_code.items():
            home = str(getattr(item, "__module__", ""))
            if not is_user_module(home, sys.modules.get(home)):
                found += code
        return found

    def _attribute_crash(self, death: Death) -> None:
        notes = self._collect_notes()
        expired = [note for note in notes if note.timed_out]
        if expired:
            for note in expired:
                self.pending[note.replicate].timed_out(note.place, self.timeout)
        elif death.from_outside:
            running = []
            for note in notes:
                running += self.pending[note.replicate].running(note.place)
            raise killed(death, running)
        elif not notes:
            raise crashed_while_loading(death)
        elif len(notes) > 1:
            self.suspects = [note.replicate for note in notes]
        else:
            self.pending[notes[0].replicate].died(notes[0].place, death)

    def _collect_notes(self) -> list[_Note]:
        """This also ends whatever the workers had started."""
        notes = []
        for path in self.folder.glob("*.note"):
            end_process(int(path.stem))
            words = path.read_text(errors="replace").split()
            path.unlink()
            if words:
                notes.append(_Note(int(words[0]), int(words[1]), worker.TIMEOUT_MARK in words))
        return notes


def _death(error: BrokenExecutor) -> Death:
    """joblib gives the exit code only in its message, as "{SIGSEGV(-11)}", and on Windows not at all."""
    found = re.search(r"\{\w+\((-?\d+)\)", str(error))
    return Death(int(found[1]) if found else None)


@contextlib.contextmanager
def closed(results: Any) -> Iterator[Iterator[Replicate]]:
    """For joblib's generator. A study that stops early does so on purpose, which joblib would warn of."""
    try:
        yield map(worker.unless_error, results)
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
