"""What runs inside a worker. It reports each step, so that a crash or a hang can be traced to a method."""

import contextlib
import gc
import importlib
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import IO, Any, NamedTuple

from joblib import parallel_config

from simstudy.config.study import Study
from simstudy.processes import ONE_THREAD, watch_parent
from simstudy.run.replicate import Step, failed, run_steps
from simstudy.signals import REQUESTS_TO_STOP, SCHEDULERS_WARNINGS
from simstudy.store.chunks import Replicate
from simstudy.user_code.external_inputs import program_counter
from simstudy.user_code.modules import user_modules
from simstudy.user_code.r_plugins import REstimator

# A worker's place is the number of its step, from 0, or one of these.
LOADING = -2
DRAWING = -1
STARTED = b"The worker has started.\n"
_SIGNALS = (signal.SIGINT, *REQUESTS_TO_STOP, *SCHEDULERS_WARNINGS)

At = Callable[[int], AbstractContextManager[Any]]
"""Surrounds the work at each place."""


Done = Replicate | Exception


class Environment(NamedTuple):
    """What a user's code is to find in a worker, which outlives a study."""

    path: list[str]
    arguments: list[str]
    directory: str
    environment: dict[str, str]


def serve(parent: int) -> None:
    """Answer the parent's requests, until it closes the pipe."""
    _leave_signals_to_the_parent()
    watch_parent(parent)
    requests, answers = _take_over_the_pipes()
    loaded: list[Study] = []

    @contextlib.contextmanager
    def at(place: int) -> Iterator[None]:
        send(answers, place)
        yield
        sys.stdout.flush()

    def answer(to_load: Any, number: int, steps: list[Step], failures: dict[Step, str]) -> Replicate:
        if to_load is not None:
            loaded[:] = [_switch_study(*to_load)]
        replicate = compute(loaded[0], number, steps, at)
        for step, reason in failures.items():
            replicate.rows.update(failed(loaded[0], step, reason))
        return replicate

    # If a user's estimator uses joblib, it gets threads, as it does in joblib's own workers.
    with contextlib.suppress(EOFError, BrokenPipeError), parallel_config("threading"):
        while True:
            request = pickle.load(requests)
            send(answers, or_error(partial(answer, *request)))


def send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _take_over_the_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """From then on, the user's code reads nothing from stdin, and what it prints goes to stderr."""
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr  # which is not buffered, so that a crash loses nothing
    if os.name == "posix":  # or a forked child would hide this process's death
        os.register_at_fork(after_in_child=answers.close)
    answers.write(STARTED)
    answers.flush()
    return requests, answers


def _leave_signals_to_the_parent() -> None:
    """The parent stores the finished work, and then ends its workers."""
    for number in _SIGNALS:  # a handler, because a user's subprocess would inherit SIG_IGN
        signal.signal(number, lambda *_: None)
    if os.name == "posix":
        os.register_at_fork(after_in_child=_restore_signals)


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


def _switch_study(parent: Environment, pickled: bytes, warm: bool) -> Study:
    """Forget the last study, and load this one. With `warm` also its kernels, so no timeout counts them."""
    for name in user_modules():
        del sys.modules[name]
    sys.path[:] = parent.path
    sys.argv[:] = parent.arguments
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    os.chdir(parent.directory)
    os.environ.clear()
    os.environ.update(parent.environment | ONE_THREAD)
    study: Study = pickle.loads(pickled)
    study.backend_class(load=warm)
    if not gc.isenabled():  # as it has been since this process started
        gc.freeze()
        gc.enable()
    return study
