"""Let a signal stop a study without being mistaken for an estimator's failure."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any


def signals_named(*names: str) -> list[int]:
    """Those of these signals that this system has."""
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


REQUESTS_TO_STOP = signals_named("SIGTERM", "SIGHUP")
SCHEDULERS_WARNINGS = signals_named("SIGUSR1", "SIGUSR2")


class _Halt(BaseException):
    """Carries a signal handler's exception past every `except Exception`."""


_raised: list[BaseException] = []  # by signals, within the present `orderly_stop`


def stop_if_interrupted() -> None:
    """Call this before keeping a result. A user's bare `except` may have caught a signal's exception."""
    if _raised:
        raise _raised[0]


@contextlib.contextmanager
def orderly_stop() -> Iterator[None]:
    """SIGTERM and SIGHUP act like Ctrl-C, unless they are ignored, as under nohup.

    What another handler raises, as submitit's does, is raised on leaving.
    """
    previous: dict[int, Any] = {}
    owner = os.getpid()

    def handle(number: int, frame: Any) -> None:
        if os.getpid() != owner:  # a forked worker has inherited this handler
            signal.signal(number, previous[number])
            signal.raise_signal(number)
            return
        handler = previous[number] if callable(previous[number]) else signal.default_int_handler
        try:
            handler(number, frame)
        except BaseException as error:
            _raised.append(_Halt(error) if isinstance(error, Exception | SystemExit) else error)
            raise _raised[-1] from None

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, *REQUESTS_TO_STOP, *SCHEDULERS_WARNINGS):
            handler = signal.getsignal(number)
            would_end_us = number in REQUESTS_TO_STOP and handler == signal.SIG_DFL
            if callable(handler) or would_end_us:
                previous[number] = handler
                signal.signal(number, handle)
    try:
        yield
        stop_if_interrupted()
    except _Halt as halt:
        raise halt.args[0] from None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        _raised.clear()
