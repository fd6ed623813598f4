"""What runs inside a joblib worker. A local one notes where it is, so that a crash or hang has a culprit."""

import contextlib
import faulthandler
import importlib
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

from simstudy.config.study import Study
from simstudy.run.replicate import Step, run_steps
from simstudy.store.chunks import Replicate
from simstudy.user_code.modules import own_modules

Done = Replicate | Exception
LOADING, DRAWING = -2, -1  # where a worker is before its first step
TIMEOUT_MARK = "Timeout"  # which is also how faulthandler begins
STUDY_FILE = "study.pickle"
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)
]


class Surroundings(NamedTuple):
    """What a user's code is to find in a local worker, which outlives a study."""

    path: list[str]
    directory: str
    environment: dict[str, str]


def start(parent: int, installed_code: str) -> None:
    """Leave signals to the parent, which stores the finished work first; and never outlive it.

    joblib replaces its workers when these arguments change, which is what `installed_code` is for.
    """
    for number in _SIGNALS:  # a handler, because a user's subprocess would inherit SIG_IGN
        signal.signal(number, lambda *_: None)
    if os.name != "posix":
        return
    os.setpgid(0, 0)  # so that its subprocesses can be ended with it
    os.register_at_fork(after_in_child=lambda: [signal.signal(number, signal.SIG_DFL) for number in _SIGNALS])
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        end_process(os.getpid())

    threading.Thread(target=watch, daemon=True).start()


def end_process(pid: int) -> None:
    """With its subprocesses, where the system allows that."""
    with contextlib.suppress(OSError):
        os.killpg(pid, signal.SIGKILL) if os.name == "posix" else os.kill(pid, signal.SIGTERM)


def run_locally(folder: Path, timeout: float | None, number: int, steps: Sequence[Step]) -> Done:
    """`folder` has the study, and receives this worker's note."""
    at = partial(_noted, folder / f"{os.getpid()}.note", number, timeout)
    with at(LOADING):
        study = _settle_in(folder, timeout is not None)
    return _or_error(partial(run_steps, study, number, steps, at=at))


def run_anywhere(study: bytes, number: int, steps: Sequence[Step]) -> Done:
    """For a backend of the user's, whose workers may be threads, or on other machines."""
    loaded = _unpickled(study)
    with _thread_pools().limit(limits=1):
        return _or_error(partial(run_steps, loaded, number, steps))


_unpickled, _thread_pools = lru_cache(maxsize=1)(pickle.loads), cache(ThreadpoolController)


@lru_cache(maxsize=1)
def _settle_in(folder: Path, warm: bool) -> Study:
    around, pickled = pickle.loads((folder / STUDY_FILE).read_bytes())
    for name in own_modules():
        del sys.modules[name]
    sys.path[:], sys.dont_write_bytecode = around.path, True
    importlib.invalidate_caches()
    os.chdir(around.directory)
    threads = {name: value for name, value in os.environ.items() if name.endswith("_THREADS")}
    os.environ.clear()
    os.environ.update(around.environment | threads)
    study: Study = pickle.loads(pickled)
    study.backend_class(load=warm)  # so that no timeout counts it
    return study


@contextlib.contextmanager
def _noted(path: Path, number: int, timeout: float | None, place: int) -> Iterator[None]:
    """The note is empty between places. A step that outlasts `timeout` marks it, and ends the process."""
    with path.open("w", buffering=1) as note, contextlib.ExitStack() as undo:
        print(number, place, file=note)
        undo.callback(note.truncate, 0)
        if timeout is not None and place >= 0:

            def expire() -> None:
                print(TIMEOUT_MARK, file=note)
                end_process(os.getpid())

            timer = threading.Timer(timeout, expire)
            timer.start()
            undo.callback(timer.cancel)
            # The timer cannot run while compiled code holds the interpreter's lock.
            faulthandler.dump_traceback_later(timeout + 1, exit=True, file=note)
            undo.callback(faulthandler.cancel_dump_traceback_later)
        yield
        sys.stdout.flush()


def _or_error(work: Callable[[], Replicate]) -> Done:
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
