"""Let a signal stop a study without being mistaken for an estimator's failure."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class _Halt(BaseException):
    """Carries a signal handler's exception past every `except Exception`."""


@contextlib.contextmanager
def orderly_stop() -> Iterator[None]:
    """SIGTERM acts like Ctrl-C. What another handler raises, as submitit's does, is raised on leaving."""
    previous: dict[int, Any] = {}

    def handle(number: int, frame: Any) -> None:
        if not callable(previous[number]):
            raise KeyboardInterrupt
        try:
            previous[number](number, frame)
        except (Exception, SystemExit) as error:
            raise _Halt(error) from None

    if threading.current_thread() is threading.main_thread():
        for number in (getattr(signal, n) for n in ("SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, n)):
            current = signal.getsignal(number)
            if callable(current) or (number == signal.SIGTERM and current == signal.SIG_DFL):
                previous[number] = current
                signal.signal(number, handle)
    try:
        yield
    except _Halt as halt:
        raise halt.args[0] from None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
