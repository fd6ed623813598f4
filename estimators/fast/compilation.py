"""How the kernels are compiled, and where the machine code is kept.

numba's own cache misses an edit to a callee in another file, and needs a writable source folder. So the
code goes to a folder of the user's, named for every source file that it depends on and for the processor.
"""

import contextlib
import getpass
import hashlib
import os
import re
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding
from numba.extending import overload

Function = TypeVar("Function", bound=Callable[..., Any])

UNUSED_DAYS = 14  # after which other folders of machine code are deleted

# Fused multiply-add is the only liberty taken with IEEE arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_HELPER_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, **_OPTIONS}

index: Callable[[int], int] = cast(Any, np.int64)
"""An integer that numba does not treat as a literal, for which it would compile each callee again."""
flag: Callable[[bool], bool] = cast(Any, np.bool_)
"""The same for a truth value."""


def _cache_folder() -> Path | None:
    here = Path(__file__).parent
    digest = hashlib.sha256()
    for source in [
        *sorted(here.glob("*.py")),
        *(here.parent / "core" / name for name in ("problems.py", "cohort.py")),
    ]:
        if source.parent != here or re.search(
            r"(?m)^(@kernel|@helper|import numba|from numba)", source.read_text("utf-8")
        ):
            digest.update(source.read_bytes() + str(source.stat().st_mtime).encode())
    config: Any = numba.config
    machine = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), config.BOUNDSCHECK
    digest.update(repr((machine, numba.__version__, sys.version, str(here))).encode())
    roots: list[Callable[[], Path]] = [
        lambda: Path(os.environ["NUMBA_CACHE_DIR"]) / "simstudy",
        lambda: Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "simstudy",
        lambda: _private_temporary_folder(),
    ]
    for root in roots:
        with contextlib.suppress(OSError, KeyError, RuntimeError):
            folder = root() / digest.hexdigest()[:16]
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            os.utime(folder)
            _prune(folder.parent)
            return folder
    message = "No writable cache folder, so every process compiles the kernels anew. Set NUMBA_CACHE_DIR."
    warnings.warn(message, stacklevel=2)
    return None


def _prune(root: Path) -> None:
    for folder in root.glob("[0-9a-f]" * 16):
        with contextlib.suppress(OSError):
            if time.time() - folder.stat().st_mtime > UNUSED_DAYS * 86400:
                shutil.rmtree(folder)


def _private_temporary_folder() -> Path:
    folder = Path(tempfile.gettempdir()) / f"simstudy-{getpass.getuser()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    if hasattr(os, "getuid") and folder.lstat().st_uid != os.getuid():
        raise PermissionError(folder)  # machine code that someone else could have written
    return folder


CACHE = _cache_folder()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached, and releases the GIL."""
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(CACHE)
    try:
        return numba.njit(cache=CACHE is not None, nogil=True, **_OPTIONS)(function)
    finally:
        config.CACHE_DIR = previous


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It cannot allocate, and so counts no references."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def inline(function: Function) -> Function:
    """A helper that is small enough to be copied into its callers."""
    return numba.njit(forceinline=True, **_HELPER_OPTIONS)(function)


def by_type(stub: Callable[..., Any]) -> Callable[[Callable[[Any], Any]], None]:
    """Let a function of the first argument's numba type choose the helper that `stub` stands for."""

    def register(choose: Callable[[Any], Any]) -> None:
        options: Any = {key: value for key, value in _HELPER_OPTIONS.items() if key != "no_cpython_wrapper"}
        overload(stub, jit_options=options, strict=False)(lambda first, *rest: choose(first))

    return register


@contextlib.contextmanager
def first_compilation() -> Iterator[bool]:
    """Say whether the kernels have yet to be compiled, and let one process at a time do it."""
    if CACHE is None or (CACHE / "complete").exists():
        yield False
        return
    from filelock import FileLock

    lock = FileLock(CACHE / "lock")
    try:
        lock.acquire()
    except (NotImplementedError, OSError) as error:
        raise OSError(
            f"Cannot lock {CACHE}, where the compiled kernels are kept ({error}). Set NUMBA_CACHE_DIR to a "
            "folder on a local disk."
        ) from error
    try:
        yield not (CACHE / "complete").exists()
        (CACHE / "complete").touch()
    finally:
        lock.release()
