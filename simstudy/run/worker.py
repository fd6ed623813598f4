"""What runs inside a worker. It records its step, so that a crash or a hang can be traced to a method."""

import contextlib
import faulthandler
import importlib
import os
import pickle
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from simstudy.config.study import Study
from simstudy.processes import end_process, watch_parent
from simstudy.run.replicate import Step, run_steps
from simstudy.signals import REQUESTS_TO_STOP, SCHEDULERS_WARNINGS
from simstudy.store.chunks import Replicate
from simstudy.user_code.external_inputs import program_counter
from simstudy.user_code.modules import user_modules
from simstudy.user_code.r_plugins import REstimator

# A worker's place is the number of its step, from 0, or one of these.
LOADING = -2
DRAWING = -1
TIMEOUT_MARK = "Timeout"  # which is also how faulthandler begins
STUDY_FILE = "study.pickle"
_SIGNALS = (signal.SIGINT, *REQUESTS_TO_STOP, *SCHEDULERS_WARNINGS)

At = Callable[[int], AbstractContextManager[Any]]
"""Surrounds the work at each place."""


Done = Replicate | Exception


class Environment(NamedTuple):
    """What a user's code is to find in a local worker, which outlives a study."""

    path: list[str]
    directory: str
    environment: dict[str, str]

    @classmethod
    def here(cls) -> "Environment":
        return cls(list(sys.path), os.getcwd(), dict(os.environ))


def start(parent: int, installed_code: str = "") -> None:
    """Leave signals to the parent, which stores the finished work first; and never outlive it.

    joblib replaces its workers when these arguments change, which is what `installed_code` is for.
    """
    for number in _SIGNALS:  # a handler, because a user's subprocess would inherit SIG_IGN
        signal.signal(number, lambda *_: None)
    if os.name == "posix":
        os.setpgid(0, 0)  # so that its subprocesses can be ended with it
        os.register_at_fork(after_in_child=_restore_signals)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
    watch_parent(parent)


def _restore_signals() -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_DFL)


def compute(study: Study, number: int, steps: Sequence[Step], at: At = nullcontext) -> Replicate:
    _start_r(study, steps, at)
    if not study.watch_programs:
        return run_steps(study, number, steps, at=at)
    counter = program_counter()
    started_at = []

    @contextlib.contextmanager
    def watched(place: int) -> Iterator[None]:
        before = counter.started
        with at(place):
            yield
        if counter.started > before and place != DRAWING:
            started_at.append(place)

    replicate = run_steps(study, number, steps, at=watched)
    return replicate._replace(started_program=bool(started_at))


def _start_r(study: Study, steps: Sequence[Step], at: At) -> None:
    """Before the steps, so that neither a timeout nor a method's time counts the loading of R's packages."""
    labels = {label for step in steps for label, _ in step}
    for method in study.users_methods:
        if method.label in labels and isinstance(method.estimator.function, REstimator):
            with at(LOADING):
                method.estimator.function.start()


def or_error(work: Callable[[], Replicate]) -> Done:
    """Were an error raised, joblib would drop the replicates that had finished just before it."""
    try:
        return work()
    except Exception as error:
        try:
            copy: Exception = pickle.loads(pickle.dumps(error))
        except Exception:
            copy = RuntimeError(f"{type(error).__name__}: {error}")
        copy.add_note(f"In a worker:\n{traceback.format_exc()}")
        return copy


def unless_error(done: Done) -> Replicate:
    if isinstance(done, Exception):
        raise done
    return done


@lru_cache(maxsize=1)
def unpickled(pickled: bytes) -> Study:
    return pickle.loads(pickled)


def switch_study(parent: Environment, pickled: bytes, warm: bool) -> Study:
    """Forget the last study, and load this one. With `warm` also its kernels, so no timeout counts them."""
    for name in user_modules():
        del sys.modules[name]
    sys.path[:] = parent.path
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    os.chdir(parent.directory)
    threads = {name: value for name, value in os.environ.items() if name.endswith("_THREADS")}
    os.environ.clear()
    os.environ.update(parent.environment | threads)
    study: Study = pickle.loads(pickled)
    study.backend_class(load=warm)
    return study


def run_locally(folder: Path, timeout: float | None, number: int, steps: Sequence[Step]) -> Done:
    """For one of loky's workers. `folder` has the study, and receives this worker's note."""
    at = partial(_noted, folder / f"{os.getpid()}.note", number, timeout)
    with at(LOADING):
        study = _study_in(folder, timeout is not None)
    return or_error(partial(compute, study, number, steps, at))


@lru_cache(maxsize=1)
def _study_in(folder: Path, warm: bool) -> Study:
    parent, pickled = pickle.loads((folder / STUDY_FILE).read_bytes())
    return switch_study(parent, pickled, warm)


@contextlib.contextmanager
def _noted(path: Path, number: int, timeout: float | None, place: int) -> Iterator[None]:
    """The note is empty between places."""
    with path.open("w", buffering=1) as note, contextlib.ExitStack() as undo:
        print(number, place, file=note)
        undo.callback(note.truncate, 0)
        if timeout is not None and place not in (LOADING, DRAWING):
            undo.enter_context(_ended_after(timeout, note))
        yield
        sys.stdout.flush()


@contextlib.contextmanager
def _ended_after(timeout: float, note: TextIO) -> Iterator[None]:
    """Work that outlasts `timeout` marks the note, and ends the process."""

    def expire() -> None:
        print(TIMEOUT_MARK, file=note)
        end_process(os.getpid())

    timer = threading.Timer(timeout, expire)
    timer.start()
    # The timer cannot run while compiled code holds the interpreter's lock.
    faulthandler.dump_traceback_later(timeout + 1, exit=True, file=note)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()
        timer.cancel()
