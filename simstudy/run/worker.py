"""The inside of a worker process. It says where it is, so that a crash or a hang has a culprit."""

import contextlib
import importlib
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from estimators.backends import backend_class
from simstudy.run.replicate import Drawn
from simstudy.user_code.modules import own_modules

IDLE_SECONDS = 300


class Said(Enum):
    """A worker's messages. After DRAWN, and after each ROWS but the last, it starts its next step."""

    READY = auto()
    DRAWN = auto()
    ROWS = auto()
    RAISED = auto()


class Parcel(NamedTuple):
    """A pickled study, and the surroundings that its code is to find.

    `imported` identifies any of the user's code that a worker must import, and so cannot replace later.
    """

    study: bytes
    path: list[str]
    folders: tuple[Path, ...]
    directory: str
    environment: dict[str, str]
    warm: bool
    imported: str


def serve(pipe: Any, parent: int) -> None:
    """Take a `Parcel` for each study, and then (number, steps) for each replicate."""
    _follow(parent)
    folders: tuple[Path, ...] = ()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            message = pipe.recv()
            try:
                if message is None:  # the study is over, and another may follow
                    if not pipe.poll(IDLE_SECONDS):
                        return
                elif isinstance(message, Parcel):
                    _settle_in(message, folders)
                    study, folders = cloudpickle.loads(message.study), message.folders
                    backend = backend_class(study.backend)
                    if message.warm:
                        backend.warm_up()
                    pipe.send((Said.READY, None))
                else:
                    drawn = Drawn(study, message[0], backend)
                    pipe.send((Said.DRAWN, drawn.censored))
                    for step in message[1]:
                        pipe.send((Said.ROWS, drawn.run(step)))
                    sys.stdout.flush()
            except Exception as error:
                pipe.send((Said.RAISED, (_portable(error), traceback.format_exc())))


def _settle_in(parcel: Parcel, earlier: tuple[Path, ...]) -> None:
    """A worker outlives a study, and the user's files, folder and environment may have changed since."""
    for name in own_modules((*earlier, *parcel.folders)):
        del sys.modules[name]
    sys.path[:], sys.dont_write_bytecode = parcel.path, True
    importlib.invalidate_caches()
    os.chdir(parcel.directory)
    os.environ.clear()
    os.environ.update(parcel.environment)


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _follow(parent: int) -> None:
    """Leave signals to the parent, which stores the finished work first; and never outlive it."""
    for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
