"""Lazy imports, which let a command answer Ctrl-C from its first moment, and imports of a user's files."""

import contextlib
import gc
import os
import signal
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any


def on_first_use(
    namespace: dict[str, Any], **homes: str
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`, given the module that defines each public name."""

    def attribute(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        return getattr(import_module(homes[name]), name)

    def names() -> list[str]:
        return sorted({*namespace, *homes})

    return attribute, names


@contextlib.contextmanager
def importing(module: str) -> Iterator[None]:
    """Around a command's imports, where a library may turn KeyboardInterrupt into any other error.

    The imported objects are kept from the garbage collector, which would spend 0.4 seconds on them.
    """

    def leave(*_: Any) -> None:
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(130)

    is_command = module == "__main__" and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_command:
        signal.signal(signal.SIGINT, leave)
        gc.disable()
    yield
    if is_command:
        gc.freeze()
        gc.enable()
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextlib.contextmanager
def no_bytecode_cache() -> Iterator[None]:
    """Python's cache misses an edit made within the same second that leaves the file's size as it was."""
    previous = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        yield
    finally:
        sys.dont_write_bytecode = previous
