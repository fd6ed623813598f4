"""Where the kernels' machine code is kept. This does not import numba, which is slow to load.

numba's own cache misses an edit to a callee in another file, and needs a writable source folder. So the
code goes to a folder of the user's, named for every source file that it depends on and for the processor.
Installations of the same source share it.
"""

import contextlib
import gc
import getpass
import hashlib
import os
import re
import shutil
import socket
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Collection
from importlib import metadata
from itertools import product, starmap
from pathlib import Path

from llvmlite import binding

UNUSED_DAYS = 14  # after which other folders of machine code are deleted
LONGEST_WAIT = 600  # seconds for another process to finish compiling


def _kernel_sources() -> list[Path]:
    """The files whose text decides the machine code."""
    here = Path(__file__).parent
    has_kernels = re.compile(r"(?m)^(@kernel|@helper|import numba|from numba)")
    kernels = [path for path in sorted(here.glob("*.py")) if has_kernels.search(path.read_text("utf-8"))]
    constants = here.parent / "models" / "maximum_likelihood.py"
    return [*kernels, constants, here.parent / "data" / "counting_process.py"]


def _cache_folder() -> Path | None:
    digest = hashlib.sha256()
    for source in _kernel_sources():
        digest.update(source.read_bytes())
    machine = (
        binding.get_host_cpu_name(),
        binding.get_host_cpu_features().flatten(),
        os.environ.get("NUMBA_BOUNDSCHECK"),
    )
    digest.update(repr((machine, metadata.version("numba"), sys.version)).encode())
    roots: list[Callable[[], Path]] = [
        lambda: Path(os.environ["NUMBA_CACHE_DIR"]) / "simstudy",
        lambda: Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "simstudy",
        _private_temporary_folder,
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


def is_compiled(name: str, precision: str = "double") -> bool:
    """Whether the set of kernels with that name is in the cache."""
    return CACHE is not None and (CACHE / f"{name}-{precision}.done").exists()


def compile_missing(names: Collection[str], precisions: list[str], run: Callable[[str, str], None]) -> None:
    """Call `run(name, precision)` for each set of kernels that the cache lacks.

    The two precisions share hardly any code, and take about as long. So a process first compiles whichever
    no other process is compiling, and only then waits for the rest.
    """
    steps = list(product(names, precisions))
    if CACHE is None or all(starmap(is_compiled, steps)):
        return
    _show_progress(steps)
    for wait, precision in product((False, True), precisions):
        if all(is_compiled(name, precision) for name in names):
            continue
        with contextlib.ExitStack() as stack:
            if not _may_compile(stack, CACHE / f"{socket.gethostname()}-{precision}.lock", wait):
                continue
            for name in names:
                if not is_compiled(name, precision):
                    run(name, precision)
                    gc.collect(0)  # the compiler's garbage, in a worker whose collector is still off
                    (CACHE / f"{name}-{precision}.done").touch()
                    _show_progress(steps)


def _may_compile(stack: contextlib.ExitStack, path: Path, wait: bool) -> bool:
    """Try to take the lock. It only avoids duplicate work, so after waiting a process compiles without it.

    Each machine has its own lock: without flock, no machine can tell that another's process was killed.
    """
    from filelock import FileLock

    try:
        stack.enter_context(FileLock(path, timeout=LONGEST_WAIT if wait else 0))
    except (NotImplementedError, OSError):  # a timeout, or a file system without locks
        return wait
    return True


def _show_progress(steps: list[tuple[str, str]]) -> None:
    done = sum(starmap(is_compiled, steps))
    text = f"Compiling the estimators, once for this installation: {done} of {len(steps)} steps done."
    end = "\r" if sys.stderr.isatty() and done < len(steps) else "\n"
    print(text + end, end="", file=sys.stderr, flush=True)
